fn main() -> std::process::ExitCode {
    xdpdns::commands::main()
}
