//! Builds the XDP programs that tests and benchmarks attach.

fn main() {
    ebpf_toolchain::embed("lab-ebpf", "ebpf");
}
