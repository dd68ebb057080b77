//! `forebay push`

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::process;
use super::remote::Remote;
use crate::admin::{Event, MAX_BODY_BYTES};
use crate::config::text;
use crate::config::units::{self, rounded_size};
use crate::daemon::workers;
use crate::lab::traffic::Progress;

#[derive(clap::Args)]
pub struct Args {
    /// A file with a URL or a path on each line; - for standard input; or one URL, or a path that is no
    /// file here. A manifest stands for itself and all that it names
    #[arg(value_name = "FILE|URL")]
    list: PathBuf,
    /// How fast to fetch
    #[arg(long, default_value = "100Mbps", value_parser = units::bitrate)]
    rate: f64,
    /// Ask the origin whether what is stored has changed, even if it is fresh
    #[arg(long)]
    refresh: bool,
    #[command(flatten)]
    remote: Remote,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let file = if args.list == Path::new("-") { Path::new("/dev/stdin") } else { &args.list };
    let text = args.list.to_string_lossy();
    let is_path = text.starts_with('/') && !may_be_a_list(file);
    let is_url = is_path || text.contains("://");
    let list = if is_url { Ok(text.into()) } else { text::read(file, MAX_BODY_BYTES as u64) };
    let list = list.with_context(|| format!("cannot read the list of URLs {}", args.list.display()))?;
    workers::run(Some(1), async |stop| {
        tokio::select! {
            outcome = push(args, &list, is_path) => outcome,
            () = stop => bail!("interrupted; what was pushed so far stays"),
        }
    })
}

fn may_be_a_list(file: &Path) -> bool {
    match file.metadata() {
        Ok(found) => !found.is_dir(),
        Err(error) => error.kind() == ErrorKind::PermissionDenied,
    }
}

/// `is_path` tells that `list` is the argument itself, which may also be a mistyped file name.
async fn push(args: &Args, list: &str, is_path: bool) -> anyhow::Result<()> {
    let refresh = if args.refresh { "&refresh=true" } else { "" };
    let mut events = args.remote.post(&format!("/push?rate={}{refresh}", args.rate), list.into()).await?;
    let mut progress = Progress::new();
    let mut done = 0;
    let mut failures = Vec::new();
    let (stored, failed, fetched_bytes) = loop {
        let event = events.next().await?.context("the router stopped before the push was done")?;
        match serde_json::from_str(&event).context("the answer is not that of a forebay admin listener")? {
            Event::Stored { .. } => done += 1,
            Event::Failed { line, url, error } => failures.push((line, url, error)),
            Event::Progress { urls: all, fetched_bytes } => {
                let state = || format!("{done} of {all} stored, {} fetched", rounded_size(fetched_bytes));
                progress.show((done + failures.len()) as f64 / all as f64, state);
            }
            Event::Done { stored, failed, fetched_bytes } => break (stored, failed, fetched_bytes),
        }
    };
    drop(progress);
    failures.sort();
    let all = stored + failed;
    if args.json {
        let failures: Vec<_> = failures
            .iter()
            .map(|(line, url, error)| serde_json::json!({ "line": line, "url": url, "error": error }))
            .collect();
        process::print_json(
            &serde_json::json!({ "stored": stored, "fetched_bytes": fetched_bytes, "failures": failures }),
        )?;
    } else {
        for (line, url, error) in &failures {
            process::print(format_args!("line {line}: {error}: {url}"))?;
        }
        let fetched = rounded_size(fetched_bytes);
        process::print(format_args!("stored {stored} of {all} URLs, and fetched {fetched}"))?;
    }
    let note =
        if is_path && all == 1 { "; no file has that name, so it was taken as a URL's path" } else { "" };
    ensure!(failed == 0, "{failed} URLs were not stored{note}");
    Ok(())
}
