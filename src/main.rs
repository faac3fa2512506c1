//! The `h2c` binary.

fn main() -> std::process::ExitCode {
    h2c::main()
}
