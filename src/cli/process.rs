//! What every subcommand needs of its process: logs and output.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::Context;
use tracing_subscriber::EnvFilter;

pub fn start_logging(default_level: &str) {
    let filter = ["FOREBAY_LOG", "RUST_LOG"].into_iter().find_map(|name| std::env::var(name).ok());
    let filter = filter.filter(|filter| !filter.is_empty()).unwrap_or(default_level.into());
    tracing_subscriber::fmt()
        // That crate's traces have a bucket's access key.
        .with_env_filter(EnvFilter::new(filter).add_directive("aws_sigv4=off".parse().unwrap_or_default()))
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// Unlike `println!`, this does not panic when the reader of a pipe has left.
pub fn print(result: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{result}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot write the result")
        }
        _ => Ok(()),
    }
}

pub fn print_json(result: &impl serde::Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string_pretty(result)?)
}

pub fn report_error(error: anyhow::Error) -> ExitCode {
    let _ = writeln!(io::stderr(), "error: {error:#}");
    ExitCode::FAILURE
}
