//! Builds the XDP program that the binary embeds.

fn main() {
    println!("cargo::rerun-if-changed=../resolver-common");
    ebpf_toolchain::embed("resolver-ebpf", "../resolver-ebpf");
}
