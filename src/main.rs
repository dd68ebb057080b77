//! The program. `cli/` has its subcommands.

fn main() -> std::process::ExitCode {
    forebay::cli::main()
}
