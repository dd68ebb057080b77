//! `forebay reload`

use anyhow::Context;

use super::process;
use super::remote::Remote;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// Print the router's answer, which is JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let report = args.remote.command("/reload", String::new(), "reload")?;
    let waiting =
        report["needs_restart"].as_array().context("the answer is not that of a forebay admin listener")?;
    let waiting: Vec<_> = waiting.iter().filter_map(|key| key.as_str()).collect();
    for warning in report["warnings"].as_array().into_iter().flatten().filter_map(|text| text.as_str()) {
        tracing::warn!("{warning}");
    }
    process::print(match (args.json, waiting.is_empty()) {
        (true, _) => report.to_string(),
        (false, true) => "reloaded".into(),
        (false, false) => format!("reloaded, but these need a restart: {}", waiting.join(", ")),
    })
}
