//! `forebay tail`

use std::time::Duration;

use anyhow::Context;
use serde_json::Value;

use super::remote::Remote;
use super::terminal::{escaped, show};

const RECONNECT_PAUSE: Duration = Duration::from_millis(20);

/// Each filter may be repeated. A request is shown if it matches one value of each filter that is given.
#[derive(clap::Args)]
pub struct Args {
    /// Only requests with this status, such as 404 or 5xx
    #[arg(long, value_delimiter = ',')]
    status: Vec<String>,
    /// Only requests on the route with this name
    #[arg(long, value_name = "NAME")]
    route: Vec<String>,
    /// Only requests with this reason, such as set_cookie
    #[arg(long, value_delimiter = ',')]
    reason: Vec<String>,
    /// Only requests from this address or network
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    client: Vec<String>,
    /// Only requests whose path contains this text
    #[arg(long, value_name = "TEXT")]
    path: Vec<String>,
    #[command(flatten)]
    remote: Remote,
    /// Print each request as the access log's JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let Args { status, route, reason, client, path, .. } = args;
    let mut query = form_urlencoded::Serializer::new(String::new());
    for (key, values) in
        [("status", status), ("route", route), ("reason", reason), ("client", client), ("path", path)]
    {
        query.extend_pairs(values.iter().map(|value| (key, value)));
    }
    let target = format!("/tail?{}", query.finish());
    Remote::watch(async {
        // An upgrade ends the answer, and the next request reaches the new process.
        loop {
            let mut lines = args.remote.get(&target).await?;
            tracing::info!("showing each request as it ends");
            while let Some(line) = lines.next().await.context("the router has stopped")? {
                let Ok(request) = serde_json::from_str::<Value>(&line) else { continue };
                if let Some(dropped) = request["dropped"].as_u64() {
                    tracing::warn!("{dropped} requests were left out, since they came too fast");
                } else if !show(&escaped(&if args.json { line } else { as_text(&request) }))? {
                    return Ok(());
                }
            }
            tokio::time::sleep(RECONNECT_PAUSE).await;
        }
    })
}

fn as_text(request: &Value) -> String {
    let text = |key: &str| request[key].as_str().unwrap_or_default();
    let milliseconds = |key: &str| format!("{:.1} ms", request[key].as_f64().unwrap_or_default() * 1000.0);
    let outcome = if text("reason").is_empty() { "hit" } else { text("reason") };
    let mut line = format!(
        "{} {} {} {} {}{}  {} B  {}  {outcome}",
        text("time").get(11..23).unwrap_or_default(),
        text("client"),
        request["status"],
        text("method"),
        text("host"),
        text("target"),
        request["bytes"],
        milliseconds("seconds"),
    );
    if !text("link").is_empty() {
        let status =
            request["upstream_status"].as_u64().map_or("no answer".into(), |status| status.to_string());
        line += &format!("  ({}: {status} after {})", text("link"), milliseconds("upstream_seconds"));
    }
    line
}
