//! The program. `cli/` has its subcommands.

/// A request makes a few dozen small allocations, and a fetch a large one for each read.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    forebay::cli::main()
}
