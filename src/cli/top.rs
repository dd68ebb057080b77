//! `forebay top`

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Context;

use super::remote::Remote;
use super::terminal::{escaped, show};
use crate::admin::{Summary, TitleRow};
use crate::lab::table::aligned;

const INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Rows of each table, and characters of a name. A longer name is shown by its end, which tells titles apart.
const MAX_ROWS: usize = 5;
const MAX_NAME_CHARS: usize = 60;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// Print the figures once, and end
    #[arg(long)]
    once: bool,
    /// Print the router's answer, which is JSON, once
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let clear = if std::io::stdout().is_terminal() && !args.once { CLEAR_SCREEN } else { "" };
    Remote::watch(async {
        loop {
            let json = args.remote.get_line("/top").await?;
            let summary =
                serde_json::from_str(&json).context("the answer is not that of this release of forebay")?;
            let text = if args.json { escaped(&json) } else { format!("{clear}{}\n", as_text(&summary)) };
            if !show(&text)? || args.once || args.json {
                return Ok(());
            }
            tokio::time::sleep(INTERVAL).await;
        }
    })
}

fn as_text(summary: &Summary) -> String {
    let seconds = summary.seconds.max(0.001);
    let rate = |count: u64| format!("{:.1}", count as f64 / seconds);
    let megabits = |bytes: u64| format!("{:.1}", bytes as f64 * 8e-6 / seconds);
    let percent = |part: u64, whole: u64| {
        if whole == 0 { "-".into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
    };
    let totals = format!(
        "In the last {seconds:.0} s: {} requests/s, {} Mb/s, byte hit ratio {}, {} with 5xx",
        rate(summary.requests),
        megabits(summary.served_bytes),
        percent(summary.served_bytes.saturating_sub(summary.upstream_bytes), summary.served_bytes),
        percent(summary.server_errors, summary.requests),
    );
    let problems: Vec<_> = summary.problems.iter().map(|problem| format!("! {}", escaped(problem))).collect();

    let routes = summary.routes.iter().map(|row| {
        let counts = [row.client_errors, row.server_errors, row.starvations].map(|count| count.to_string());
        [vec![row.route.clone(), rate(row.requests), megabits(row.bytes)], counts.into()].concat()
    });
    let mut links: Vec<_> = summary.links.iter().collect();
    links.sort_by_key(|row| std::cmp::Reverse((row.failures, row.requests)));
    let links = links.into_iter().map(|row| {
        let wait = row.mean_seconds.map_or("-".into(), |seconds| format!("{:.1}", seconds * 1000.0));
        vec![row.link.clone(), rate(row.requests), percent(row.failures, row.requests), wait]
    });
    let reasons = summary.reasons.iter();
    let reasons = reasons
        .map(|row| vec![row.reason.clone(), rate(row.requests), percent(row.requests, summary.requests)]);
    let title = |row: &TitleRow| {
        vec![
            row.title.clone(),
            megabits(row.counts.bytes),
            row.counts.requests.to_string(),
            row.counts.misses.to_string(),
        ]
    };
    let parts = [
        totals,
        problems.join("\n"),
        table(&["ROUTE", "REQ/S", "Mb/s", "4xx", "5xx", "STALLS"], routes),
        table(&["LINK", "REQ/S", "FAILED", "ANSWER ms"], links),
        table(&["REASON", "REQ/S", "SHARE"], reasons),
        table(&["TITLE, BY BYTES", "Mb/s", "REQUESTS", "MISSES"], summary.titles_by_bytes.iter().map(title)),
        table(
            &["TITLE, BY MISSES", "Mb/s", "REQUESTS", "MISSES"],
            summary.titles_by_misses.iter().map(title),
        ),
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n")
}

/// Empty if there are no rows. Each row begins with a name.
fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut all = vec![header.iter().map(|cell| cell.to_string()).collect()];
    for mut row in rows.take(MAX_ROWS) {
        let name = escaped(&row[0]);
        let excess = name.chars().count().saturating_sub(MAX_NAME_CHARS);
        row[0] = if excess == 0 {
            name
        } else {
            format!("…{}", name.chars().skip(excess + 1).collect::<String>())
        };
        all.push(row);
    }
    if all.len() == 1 { String::new() } else { aligned(&all, 1) }
}
