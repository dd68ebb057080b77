//! `POST /purge`: removes content or makes it stale, by URL, prefix or tag, on this router and on the other members.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::OptionFuture;
use http::{Response, StatusCode};

use super::form::boolean;
use super::response::{Refusal, bad_request, json_response};
use crate::http::{Body, Routes, Server, UrlArgument};
use crate::ndn::PacketName;
use crate::object::Purge;
use crate::packet::NameBuf;

const MAX_URLS: usize = 10_000;
const MAX_PREFIXES: usize = 100;
const MAX_TAGS: usize = 256;
/// A bare path is one name for each host.
const MAX_NAMES: usize = 1_000_000;
/// Each name of a soft purge becomes a ban, which costs far more than a tombstone.
const MAX_SOFT_NAMES: usize = 20_000;

const EXPECTED: &str = "expected url=URL, prefix=URL, tag=TAG or all=true";

/// `*` and `,` are ordinary characters, so the purge is carried out as it was given.
const STAR_HINT: &str = "a * is not a wildcard, so only that exact URL was purged; to purge all that starts with a URL, use --prefix (prefix=URL)";
const TAG_HINT: &str =
    "a tag is taken whole, with any * or comma in it; to purge several tags, repeat --tag (tag=TAG)";

/// How long a purge waits for disks that are loading, or that hang.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Command {
    purge: Purge,
    /// How many URLs and prefixes the operator gave. Each can stand for several names or prefixes.
    url_count: usize,
    prefix_count: usize,
    is_all: bool,
    is_local: bool,
    has_ndn_names: bool,
    /// Set if the operator has probably meant something else.
    hint: Option<&'static str>,
}

impl Command {
    fn parse(form: &str, routes: &Routes) -> Result<Self, String> {
        let mut command = Self::default();
        for (key, value) in form_urlencoded::parse(form.as_bytes()) {
            match (&*key, &*value) {
                ("url" | "prefix", text) if text.trim().starts_with("ndn:") => {
                    command.add_ndn(text.parse()?, routes)?
                }
                ("url", text) => command.add_url(text.parse()?, routes)?,
                ("prefix", text) => command.add_prefix(text.parse()?, routes)?,
                ("tag", text) => command.add_tag(text)?,
                ("all", text) => command.is_all = boolean(&key, text)?,
                ("soft", text) => command.purge.is_soft = boolean(&key, text)?,
                ("local", text) => command.is_local = boolean(&key, text)?,
                _ => return Err(format!("{EXPECTED}, found {key:?}")),
            }
            command.check_limits()?;
        }
        let purge = &mut command.purge;
        if command.is_all {
            purge.prefixes.push(Vec::new());
        }
        if purge.names.is_empty() && purge.prefixes.is_empty() && purge.tags.is_empty() {
            return Err(EXPECTED.into());
        }
        if purge.is_soft && command.has_ndn_names {
            return Err("NDN packets cannot be revalidated, so purge them without soft=true".into());
        }
        Ok(command)
    }

    fn check_limits(&self) -> Result<(), String> {
        if self.url_count > MAX_URLS || self.prefix_count > MAX_PREFIXES || self.purge.tags.len() > MAX_TAGS {
            return Err(format!(
                "one purge takes at most {MAX_URLS} URLs, {MAX_PREFIXES} prefixes and {MAX_TAGS} tags"
            ));
        }
        let max_names = if self.purge.is_soft { MAX_SOFT_NAMES } else { MAX_NAMES };
        if self.purge.names.len() > max_names {
            return Err(format!(
                "these paths are more than {max_names} URLs on all hosts; name their hosts, or purge a prefix"
            ));
        }
        Ok(())
    }

    fn add_url(&mut self, url: UrlArgument, routes: &Routes) -> Result<(), String> {
        if url.target.as_str().ends_with('*') {
            self.hint = Some(STAR_HINT);
        }
        for (position, spelling) in url.spellings().enumerate() {
            match routes.targets_of(&spelling) {
                Ok(targets) => self.purge.names.extend(targets.into_iter().map(|target| target.name)),
                // Only the first spelling has to have a route.
                Err(why) if position == 0 => return Err(why),
                Err(_) => {}
            }
        }
        self.url_count += 1;
        Ok(())
    }

    fn add_prefix(&mut self, url: UrlArgument, routes: &Routes) -> Result<(), String> {
        let prefixes: Vec<_> = url.spellings().flat_map(|url| routes.prefixes_of(&url)).collect();
        if prefixes.is_empty() {
            return Err("no HTTP route has this host; an NDN name starts with ndn:".into());
        }
        self.purge.prefixes.extend(prefixes);
        self.prefix_count += 1;
        Ok(())
    }

    fn add_tag(&mut self, tag: &str) -> Result<(), String> {
        if tag.ends_with('*') || tag.contains(',') {
            self.hint.get_or_insert(TAG_HINT);
        }
        self.purge.tags.push(tag.parse()?);
        Ok(())
    }

    fn add_ndn(&mut self, prefix: NameBuf, routes: &Routes) -> Result<(), String> {
        if let Some(route) = routes.publishing(prefix.as_name()) {
            let path = &route.prefix;
            return Err(format!("{prefix} comes from an HTTP origin; purge it by its path, under {path}"));
        }
        self.has_ndn_names = true;
        self.purge.names.extend(PacketName::packs_overlapping(prefix.as_name()));
        self.purge.prefixes.push(PacketName::prefix_of(prefix.as_name()));
        self.prefix_count += 1;
        Ok(())
    }
}

/// Purges nothing unless all of `form` is valid.
pub async fn run(server: &Server, form: &str, client: IpAddr) -> Result<Response<Body>, Refusal> {
    let Command { purge, url_count, prefix_count, is_all, is_local, hint, .. } =
        Command::parse(form, &server.routes).map_err(bad_request)?;
    // This comes first, since a purge whose client disconnects may still have an effect.
    tracing::info!("purge requested by {client}: all={is_all} local={is_local} {purge}");
    let cluster = server.origin_clients.cluster.as_ref().filter(|_| !is_local);
    let unavailable = |why: String| (StatusCode::SERVICE_UNAVAILABLE, why);
    let mut reached = 0;
    let mut widened = false;
    // During the first round, one member may fetch the old content from another that has yet to purge.
    let rounds = if cluster.is_some() { 2 } else { 1 };
    for _ in 0..rounds {
        let local = tokio::time::timeout(TIMEOUT, server.router.store.purge(&purge));
        let remote = OptionFuture::from(cluster.map(|cluster| cluster.purge(&purge)));
        let (local, remote) = tokio::join!(local, remote);
        let local = local
            .map_err(|_| unavailable("the disks are not ready; repeat the purge".into()))?
            .map_err(|error| unavailable(error.to_string()))?;
        widened |= local.has_widened;
        let failures;
        (reached, failures) = remote.unwrap_or_default();
        if !failures.is_empty() {
            let failures = failures.join(", ");
            let why = format!("purged here and on {reached} other members, but {failures}; repeat the purge");
            return Err((StatusCode::BAD_GATEWAY, why));
        }
    }
    let mut report = serde_json::json!({
        "urls": url_count, "prefixes": prefix_count, "tags": purge.tags.len(), "all": is_all, "soft": purge.is_soft,
        "other_members": reached, "widened": widened,
    });
    if let Some(hint) = hint {
        report["hint"] = hint.into();
    }
    Ok(json_response(report))
}
