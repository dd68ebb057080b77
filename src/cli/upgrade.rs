//! `forebay upgrade`

use std::time::Duration;

use anyhow::Context;

use super::process;
use super::remote::Remote;

/// This is longer than all the steps of an upgrade may take together.
const TIMEOUT: Duration = Duration::from_secs(720);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// Print the router's answer, which is JSON
    #[arg(long)]
    json: bool,
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    args.remote.timeout = TIMEOUT;
    let report = args.remote.command("/upgrade", String::new(), "upgrade")?;
    let (pid, version) = (report["pid"].as_u64().zip(report["version"].as_str()))
        .context("the answer is not that of a forebay admin listener")?;
    process::print(if args.json {
        report.to_string()
    } else {
        format!("upgraded: forebay {version} is serving as process {pid}")
    })
}
