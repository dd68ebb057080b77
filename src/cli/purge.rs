//! `forebay purge`

use anyhow::ensure;

use super::process;
use super::remote::Remote;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    what: What,
    #[command(flatten)]
    remote: Remote,
    /// Make the content stale instead of removing it: it is revalidated, and can stand in for a failing origin
    #[arg(long)]
    soft: bool,
    /// Only on this router, and not on the other members of its network
    #[arg(long)]
    local: bool,
    /// Print the router's answer, which is JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
struct What {
    /// URLs as viewers use them, or paths, which stand for every host
    #[arg(value_name = "URL")]
    urls: Vec<String>,
    /// Everything that starts with this URL or path, or is under an NDN name such as ndn:/film; repeat it for several
    #[arg(long, value_name = "URL")]
    prefix: Vec<String>,
    /// Everything that the origin sent with this tag in Surrogate-Key or Cache-Tag; repeat it for several
    #[arg(long)]
    tag: Vec<String>,
    /// Everything
    #[arg(long)]
    all: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let What { urls, prefix, tag, all } = &args.what;
    let form = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(urls.iter().map(|url| ("url", url)))
        .extend_pairs(prefix.iter().map(|prefix| ("prefix", prefix)))
        .extend_pairs(tag.iter().map(|tag| ("tag", tag)))
        .extend_pairs(all.then_some(("all", "true")))
        .extend_pairs(args.soft.then_some(("soft", "true")))
        .extend_pairs(args.local.then_some(("local", "true")))
        .finish();
    let report = args.remote.command("/purge", form, "purge")?;
    ensure!(report["urls"].is_u64(), "the answer is not that of a forebay admin listener");
    let others = report["other_members"].as_u64().filter(|&others| others > 0);
    let place = others.map(|others| format!(", here and on {others} other members")).unwrap_or_default();
    if report["widened"] == true && !args.json {
        eprintln!(
            "the list of purges is full, so some other old content is purged too; the router's log says which"
        );
    }
    if let Some(hint) = report["hint"].as_str() {
        eprintln!("hint: {hint}");
    }
    let purged = if args.soft { "soft-purged" } else { "purged" };
    let (urls, prefixes, tags) = (&report["urls"], &report["prefixes"], &report["tags"]);
    process::print(match (args.json, all, tag.is_empty()) {
        (true, ..) => report.to_string(),
        (false, true, _) => format!("{purged} everything{place}"),
        (false, false, true) => format!("{purged} {urls} URLs and {prefixes} prefixes{place}"),
        (false, false, false) => format!("{purged} {urls} URLs, {prefixes} prefixes and {tags} tags{place}"),
    })
}
