//! `forebay inspect`

use anyhow::Context;

use super::remote::Remote;
use super::terminal::{escaped, show};
use crate::http::{Inspection, StoredCopy};
use crate::lab::table::aligned;

/// Of each tier. The JSON has more.
const MAX_RANGES: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// A URL as viewers use it, or a path
    #[arg(value_name = "URL")]
    url: String,
    #[command(flatten)]
    remote: Remote,
    /// Print the router's answer, which is JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let query = form_urlencoded::Serializer::new(String::new()).append_pair("url", &args.url).finish();
    Remote::watch(async {
        let json = args.remote.get_line(&format!("/inspect?{query}")).await?;
        let inspection =
            serde_json::from_str(&json).context("the answer is not that of this release of forebay")?;
        show(&if args.json { escaped(&json) } else { as_text(inspection) }).map(drop)
    })
}

type Rows = Vec<(&'static str, Option<String>)>;

fn as_text(inspection: Inspection) -> String {
    let Inspection { route, key, stored, copy, vary, variants, next, reason, meaning, remedy } = inspection;
    let mut rows: Rows =
        vec![("route", route), ("key", key), ("stored", Some(if stored { "yes" } else { "no" }.into()))];
    rows.extend([("reason", reason), ("", meaning), ("", remedy), ("next", next)]);
    if vary.is_empty() {
        rows.extend(rows_of(copy));
    } else {
        rows.push(("varies by", Some(vary.join(", "))));
        rows.extend(variants.into_iter().flat_map(rows_of));
    }
    let rows = rows.into_iter().filter_map(|(label, text)| Some(vec![label.into(), escaped(&text?)]));
    aligned(&rows.collect::<Vec<_>>(), 2)
}

fn rows_of(copy: StoredCopy) -> Rows {
    let ranges = |ranges: &[[u64; 2]]| {
        let listed: Vec<_> =
            ranges.iter().take(MAX_RANGES).map(|[first, last]| format!("{first}-{last}")).collect();
        let more = if ranges.len() > MAX_RANGES { ", …" } else { "" };
        (!ranges.is_empty()).then(|| format!("bytes {}{more}", listed.join(", ")))
    };
    let length = copy.length.map_or("an unknown length".into(), |length| length.to_string());
    let lifetime = |ttl: f64| {
        if ttl > 0.0 { format!("fresh for {ttl:.0} s") } else { format!("expired {:.0} s ago", -ttl) }
    };
    vec![
        ("variant", copy.variant),
        (
            "response",
            copy.status
                .map(|status| format!("{status}, with {} bytes of {length} stored", copy.stored_bytes)),
        ),
        ("lifetime", copy.ttl.filter(|_| copy.stored_bytes > 0 || copy.length == Some(0)).map(lifetime)),
        ("price", copy.price.map(|price| price.to_string())),
        ("in SoV", ranges(&copy.sov)),
        ("in Swap", ranges(&copy.swap)),
        ("on disk", ranges(&copy.disk)),
    ]
}
