//! A route's `compress`: gzips a text object once, and keeps the result in RAM for all viewers who accept it.
//!
//! The result is kept by the object's identity, and is only ever found through a lookup of that object. So it expires
//! and is purged together with it.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::{HeaderMap, HeaderValue, Method, header};
use tokio::sync::{OnceCell, Semaphore};

use super::cache::directives::Directives;
use super::cache::{headers, stored_headers};
use super::request::RoutedRequest;
use super::routes::Target;
use crate::object::ObjectId;
use crate::router::{Found, Router};
use crate::runtime::BoundedCache;
use crate::runtime::memory::{self, Charge};

/// Less than this fits into one packet anyway.
const MIN_BYTES: u64 = 256;
const MAX_BYTES: u64 = 8 << 20;

/// A body of unknown length that takes longer than this to arrive is sent as it is.
const LENGTH_WAIT: Duration = Duration::from_millis(100);

/// The results take at most one of so many parts of the connections' memory.
const MEMORY_PARTS: usize = 8;

/// Further objects wait for their turn.
const MAX_THREADS: usize = 2;

const TEXT_TYPES: [&str; 4] = ["json", "xml", "javascript", "subrip"];
const TEXT_SUFFIXES: [&str; 3] = [".vtt", ".srt", ".ttml"];

/// Origins without a table of video types call these text.
const MEDIA_SUFFIXES: [&str; 4] = [".ts", ".m4s", ".mp4", ".aac"];

/// Holds `None` if the object does not shrink, or not enough to be kept.
type Compressed = Arc<OnceCell<Option<Bytes>>>;

pub struct Compressor {
    results: BoundedCache<ObjectId, Compressed>,
    threads: Semaphore,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { results: BoundedCache::with_one_of(MEMORY_PARTS), threads: Semaphore::new(MAX_THREADS) }
    }
}

impl Compressor {
    /// The body for a 200 with these `headers`, if it is to be compressed. Changes the headers to fit.
    pub async fn gzip(
        &self,
        router: &Router,
        request: &Arc<RoutedRequest>,
        found: &Found,
        headers: &mut HeaderMap,
    ) -> Option<Bytes> {
        if !is_compressible(&request.target, headers) {
            return None;
        }
        if !headers::list(headers, header::VARY).any(|name| name.eq_ignore_ascii_case(b"accept-encoding")) {
            headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
        }
        let head = &request.head;
        if !request.accepts_gzip() || head.method != Method::GET || head.headers.contains_key(header::RANGE) {
            return None;
        }
        let object = &found.object;
        if object.has_unknown_length() {
            let _ = tokio::time::timeout(LENGTH_WAIT, router.await_length(object)).await;
        }
        if !(MIN_BYTES..=MAX_BYTES).contains(&object.length()) {
            return None;
        }
        let result = self.results.update(object.id, Compressed::default, |result| result.clone());
        let compress = async || {
            let gzipped = self.compress(router, request, found).await.ok_or(())?;
            let is_kept = gzipped.len() < (object.length() as usize).min(self.results.max_entry_bytes());
            let gzipped = is_kept.then(|| Bytes::from(gzipped.into_boxed_slice()));
            self.results.insert(object.id, result.clone(), gzipped.as_ref().map_or(0, Bytes::len));
            Ok::<_, ()>(gzipped)
        };
        let gzipped = result.get_or_try_init(compress).await.ok()?.clone()?;
        mark_as_gzip(headers);
        Some(gzipped)
    }

    /// `None` if the object cannot be read, or if memory is short. The next request then tries again.
    async fn compress(
        &self,
        router: &Router,
        request: &Arc<RoutedRequest>,
        found: &Found,
    ) -> Option<Vec<u8>> {
        if !memory::has_room(memory::Need::Connection) {
            return None;
        }
        let charge = Charge::new(2 * found.object.length() as usize);
        let plain = router.read_whole(found.clone(), request.upstream(), MAX_BYTES as usize).await?;
        let _thread = self.threads.acquire().await;
        router.metrics.compressions.inc();
        let compressing = tokio::task::spawn_blocking(move || {
            let _charge = charge;
            let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
            encoder.write_all(&plain).and_then(|()| encoder.finish())
        });
        compressing.await.ok()?.ok()
    }
}

fn is_compressible(target: &Target, response: &HeaderMap) -> bool {
    let kind = headers::text(response, header::CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    let ends_in =
        |suffixes: &[&str]| suffixes.iter().any(|suffix| target.path_and_query.path().ends_with(suffix));
    let has_text_type = kind.starts_with("text/") && !kind.starts_with("text/event-stream")
        || TEXT_TYPES.iter().any(|word| kind.contains(word));
    (target.is_manifest(response) || ends_in(&TEXT_SUFFIXES) || has_text_type && !ends_in(&MEDIA_SUFFIXES))
        && !response.contains_key(header::CONTENT_ENCODING)
        && !Directives::of(response).has("no-transform")
}

/// The ETag becomes weak, so that nobody joins these bytes with a range of the plain ones.
fn mark_as_gzip(response: &mut HeaderMap) {
    response.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    stored_headers::remove_digests(response);
    if let Some(etag) = response.get_mut(header::ETAG).filter(|etag| !etag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", etag.as_bytes()].concat())
    {
        *etag = weak;
    }
}
