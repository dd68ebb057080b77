//! `POST /push`: stores a list of URLs at a limited rate, and for each manifest all that it names.
//!
//! The response is a line of JSON for each [`Event`]. The push ends if the client disconnects.

use std::collections::{HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Response;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::form::boolean;
use super::response::{Refusal, bad_request, ok_response};
use crate::config::{text, units};
use crate::http::{Body, Server, UrlArgument, push};
use crate::manifest::{self, Manifest, ParseError};

const DEFAULT_BITS_PER_SECOND: f64 = 100e6;
const CONCURRENCY: usize = 4;
/// How many URLs the manifests of one push may name.
const MAX_URLS: usize = 1_000_000;
const HEARTBEAT: Duration = Duration::from_secs(1);

/// Timers are coarse, so the throttle may catch up by this much.
const SLACK: Duration = Duration::from_millis(10);

#[derive(Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    /// `line` is the URL's line in the list, or that of the manifest that has named it.
    Stored {
        line: usize,
        url: String,
        bytes: u64,
    },
    Failed {
        line: usize,
        url: String,
        error: String,
    },
    Progress {
        urls: usize,
        fetched_bytes: u64,
    },
    /// The last event.
    Done {
        stored: u64,
        failed: u64,
        fetched_bytes: u64,
    },
}

/// Shares one rate among the fetches of a push.
struct Throttle {
    bits_per_second: f64,
    free_at: Mutex<Instant>,
    fetched_bytes: AtomicU64,
}

impl Throttle {
    fn take(&self, bytes: usize) -> tokio::time::Sleep {
        self.fetched_bytes.fetch_add(bytes as u64, Relaxed);
        let mut free_at = self.free_at.lock();
        *free_at = (*free_at).max(Instant::now() - SLACK)
            + Duration::from_secs_f64(bytes as f64 * 8.0 / self.bits_per_second);
        tokio::time::sleep_until(*free_at)
    }
}

/// Pushes nothing unless every line of `list` is a URL.
pub fn start(
    server: Arc<Server>,
    query: &str,
    list: &str,
    client: IpAddr,
) -> Result<Response<Body>, Refusal> {
    let mut bits_per_second = DEFAULT_BITS_PER_SECOND;
    let mut is_refresh = false;
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*key {
            "rate" => {
                bits_per_second =
                    units::bitrate(&value).map_err(|problem| bad_request(format!("rate: {problem}")))?
            }
            "refresh" => is_refresh = boolean(&key, &value).map_err(bad_request)?,
            _ => return Err(bad_request(format!("expected rate or refresh, found {key:?}"))),
        }
    }
    let mut urls = VecDeque::<(usize, UrlArgument)>::new();
    for (line, text) in text::entries(list) {
        urls.push_back((line, text.parse().map_err(|why| bad_request(format!("line {line}: {why}")))?));
    }
    let (_, first) = urls.front().ok_or_else(|| bad_request("expected a URL on each line of the body"))?;
    // A name holds no token, as the URL may.
    let first = server.routes.targets_of(first).ok().and_then(|targets| targets.into_iter().next());
    let first = first.map(|target| format!(" first={}", target.name)).unwrap_or_default();
    tracing::info!("push requested by {client}: refresh={is_refresh} urls={}{first}", urls.len());

    let (events, mut receiver) = mpsc::channel(64);
    let throttle = Throttle { bits_per_second, free_at: Mutex::new(Instant::now()), fetched_bytes: 0.into() };
    let job = Job { server, client, is_refresh, throttle, known_urls: urls.len().into(), events };
    tokio::spawn(async move {
        tokio::select! {
            () = job.push_all(urls) => {}
            () = job.report_progress() => tracing::warn!("the push requested by {client} stops, since it has disconnected"),
        }
    });
    let line = |event| Ok(Bytes::from(serde_json::to_string(&event).unwrap_or_default() + "\n"));
    let lines = stream::poll_fn(move |context| receiver.poll_recv(context)).map(line);
    Ok(ok_response("application/x-ndjson", Body::stream(lines.boxed(), None)))
}

struct Job {
    server: Arc<Server>,
    client: IpAddr,
    is_refresh: bool,
    throttle: Throttle,
    known_urls: AtomicUsize,
    events: mpsc::Sender<Event>,
}

/// The result of storing one URL.
#[derive(Default)]
struct Stored {
    bytes: u64,
    /// The URLs that it names, if it is a manifest.
    children: Vec<String>,
    /// Why `children` may be incomplete.
    error: Option<String>,
}

impl Job {
    /// Returns when the client has disconnected.
    async fn report_progress(&self) {
        loop {
            let fetched_bytes = self.throttle.fetched_bytes.load(Relaxed);
            let progress = Event::Progress { urls: self.known_urls.load(Relaxed), fetched_bytes };
            if self.events.send(progress).await.is_err() {
                return;
            }
            tokio::time::sleep(HEARTBEAT).await;
        }
    }

    async fn push_all(&self, mut queue: VecDeque<(usize, UrlArgument)>) {
        let (mut stored, mut failed) = (0, 0);
        let mut seen_children = HashSet::new();
        let mut running = stream::FuturesUnordered::new();
        loop {
            while running.len() < CONCURRENCY
                && let Some((line, url)) = queue.pop_front()
            {
                running.push(async move { (self.push_one(&url).await, line, url) });
            }
            let Some((outcome, line, url)) = running.next().await else { break };
            let Stored { bytes, children, mut error } =
                outcome.unwrap_or_else(|error| Stored { error: Some(error), ..Stored::default() });
            for child in children {
                if seen_children.len() == MAX_URLS {
                    error = Some(format!("manifests name more than {MAX_URLS} URLs"));
                    break;
                }
                let child = manifest::url::resolve(&format!("{}/", url.site), &child);
                if seen_children.insert(xxhash_rust::xxh3::xxh3_128(child.as_bytes())) {
                    match child.parse() {
                        Ok(child) => queue.push_back((line, child)),
                        Err(why) => error = Some(format!("among its URLs: {why}")),
                    }
                    self.known_urls.fetch_add(1, Relaxed);
                }
            }
            let url = format!("{}{}", url.site, url.target);
            let event = if let Some(error) = error {
                failed += 1;
                Event::Failed { line, url, error }
            } else {
                stored += 1;
                Event::Stored { line, url, bytes }
            };
            let _ = self.events.send(event).await;
        }
        let fetched_bytes = self.throttle.fetched_bytes.load(Relaxed);
        tracing::info!(stored, failed, fetched_bytes, "the push requested by {} is done", self.client);
        let _ = self.events.send(Event::Done { stored, failed, fetched_bytes }).await;
    }

    /// Stores `url` under each host on which it has a route.
    async fn push_one(&self, url: &UrlArgument) -> Result<Stored, String> {
        let Server { router, routes, origin_clients, .. } = &*self.server;
        let explain = |error: ParseError| format!("it is stored, but as a manifest {}", error.0);
        let mut stored = Stored::default();
        for target in routes.targets_of(url)? {
            let manifest_url = target.manifest_url();
            let pushed =
                push(router, origin_clients, target, self.is_refresh, |bytes| self.throttle.take(bytes))
                    .await?;
            stored.bytes += pushed.length;
            let Some(content) = pushed.manifest else { continue };

            let manifest = Manifest::read(&content, &manifest_url).map_err(explain)?;
            let is_own = manifest.is_own(url.host.as_deref().unwrap_or_default());
            let children: Vec<_> = manifest.urls().filter(|url| is_own(url)).map(String::from).collect();
            let error = manifest.error.or(children.is_empty().then_some(ParseError("it lists no segment")));
            stored.error = stored.error.or(error.map(explain));
            stored.children.extend(children);
        }
        Ok(stored)
    }
}
