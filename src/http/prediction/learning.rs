//! Fills the manifest index from the manifests that pass through, and after a restart from those that are stored.
//!
//! Learning never changes or delays a client's response.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::segments::SegmentPrefetcher;
use crate::http::cache::{range, stored_headers};
use crate::http::origin::client_request::ClientRequest;
use crate::http::request::{OriginClients, RoutedRequest};
use crate::http::routes::{self, Routes, Target, UrlArgument};
use crate::manifest::{MAX_BYTES, Manifest, Reference, Segment};
use crate::metrics::Predictor;
use crate::object::{CacheStatus, Object, SovPriority};
use crate::prefetch::Successor;
use crate::router::{Cause, Found, Router, is_on_disk};

/// The RAM that is reserved for a manifest of unknown length.
const USUAL_BYTES: u64 = 256 << 10;

pub struct ManifestLearner {
    router: Arc<Router>,
    routes: Arc<Routes>,
    prefetcher: Arc<SegmentPrefetcher>,
    /// Limits the bytes of manifests that wait to be parsed.
    queued_bytes: Arc<Semaphore>,
    /// Lets one manifest be parsed at a time.
    parser: Arc<Semaphore>,
}

impl ManifestLearner {
    /// After a reload, the new learner shares its limits with the `old` one.
    pub fn new(
        router: &Arc<Router>,
        routes: &Arc<Routes>,
        prefetcher: &Arc<SegmentPrefetcher>,
        old: Option<&Self>,
    ) -> Arc<Self> {
        Arc::new(Self {
            router: router.clone(),
            routes: routes.clone(),
            prefetcher: prefetcher.clone(),
            queued_bytes: old
                .map_or_else(|| Semaphore::new(2 * MAX_BYTES).into(), |old| old.queued_bytes.clone()),
            parser: old.map_or_else(|| Semaphore::new(1).into(), |old| old.parser.clone()),
        })
    }

    /// Learns from an object that is about to be served, if it is a manifest that the index lacks.
    pub fn on_object(
        self: &Arc<Self>,
        request: &Arc<RoutedRequest>,
        found: &Found,
        status: StatusCode,
        headers: &HeaderMap,
    ) {
        if !self.wants(&request.target, status, headers) {
            return;
        }
        let object = &found.object;
        object.set_sov_priority(SovPriority::Whole);
        let Some(permit) =
            self.reserve(if object.has_unknown_length() { USUAL_BYTES } else { object.length() })
        else {
            tracing::debug!(name = %object.name, "not learned: it is larger than 8 MiB, or others are waiting");
            return;
        };
        let key = key_of(request);
        let predictors = &self.prefetcher.predictors;
        let is_known = predictors.manifests().knows(&key);
        if object.mark_parsed() && is_known {
            return self.prefetch_start(request);
        }
        if !is_known {
            // An empty entry keeps the next request from parsing the manifest too.
            let mut index = predictors.manifests_mut();
            if !index.knows(&key) {
                index.learn(&key, Predictor::Hls, &[]);
            }
        }
        let (learner, request, found) = (self.clone(), request.clone(), found.clone());
        tokio::spawn(async move {
            let object = found.object.clone();
            if let Some(bytes) = learner.router.read_whole(found, request.upstream(), MAX_BYTES).await
                && learner.learn(&request, bytes).await
            {
                object.mark_ended();
            }
            drop(permit);
        });
    }

    /// Starts a copy of a response that is passed, if it is a whole manifest.
    pub fn on_pass(
        self: &Arc<Self>,
        request: &Arc<RoutedRequest>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Option<Box<ManifestCopy>> {
        let is_whole = range::answered(headers).is_none_or(|(span, length)| span.bytes() == length);
        if !is_whole || !self.wants(&request.target, status, headers) {
            return None;
        }
        let permit = self.reserve(0)?;
        Some(Box::new(ManifestCopy {
            learner: self.clone(),
            request: request.clone(),
            bytes: Vec::new(),
            permit,
        }))
    }

    /// Learns from the manifests in SoV. Viewers who were watching before a restart do not request theirs again.
    pub async fn learn_stored(self: &Arc<Self>, origin_clients: &Arc<OriginClients>) {
        for object in self.router.store.objects_after_warm_restart().await {
            let Some(target) = self.target_if_manifest(&object) else { continue };
            let request = origin_clients.internal_request(target, Cause::Prefetch { may_fetch: false });
            if !is_on_disk(&self.router.store, &object)
                || self.prefetcher.predictors.manifests().knows(&key_of(&request))
            {
                continue;
            }
            let found = Found::new(object, CacheStatus::Ram);
            if let Some(bytes) = self.router.read_whole(found, request.upstream(), MAX_BYTES).await {
                self.learn(&request, bytes).await;
            }
        }
    }

    fn target_if_manifest(&self, object: &Object) -> Option<Target> {
        if !self.prefetcher.is_enabled || object.name.is_ndn() || object.is_vary_marker() {
            return None;
        }
        let path = routes::target_in(&object.name);
        let target = self.routes.resolve(routes::host_in(&object.name), &path.try_into().ok()?).ok()?;
        let (status, headers) = stored_headers::decode(&object.metadata().raw_headers);
        self.wants(&target, status, &headers).then_some(target)
    }

    fn wants(&self, target: &Target, status: StatusCode, headers: &HeaderMap) -> bool {
        self.prefetcher.is_enabled && status.is_success() && target.is_manifest(headers)
    }

    fn reserve(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        if bytes > MAX_BYTES as u64 {
            return None;
        }
        self.queued_bytes.clone().try_acquire_many_owned(bytes as u32).ok()
    }

    /// Returns whether the manifest is valid and not live.
    async fn learn(self: &Arc<Self>, request: &Arc<RoutedRequest>, bytes: Vec<u8>) -> bool {
        let _permit = self.parser.acquire().await;
        let parsing = tokio::task::spawn_blocking({
            let (learner, request) = (self.clone(), request.clone());
            move || learner.parse_and_index(&request, &bytes)
        });
        let has_ended = parsing.await.unwrap_or(false);
        self.prefetch_start(request);
        has_ended
    }

    fn parse_and_index(&self, request: &ClientRequest, bytes: &[u8]) -> bool {
        let name = &request.target.name;
        let predictors = &self.prefetcher.predictors;
        let manifest =
            Manifest::read_at_most(predictors.max_references, bytes, &request.target.manifest_url())
                .unwrap_or_else(|error| Manifest { error: Some(error), ..Manifest::default() });
        if let Some(error) = manifest.error {
            tracing::debug!(%name, "not learned in full: {}", error.0);
        }
        let key = key_of(request);
        let predictor = if manifest.is_dash { Predictor::Dash } else { Predictor::Hls };
        let mut sequences = self.sequences(&manifest, request.host());
        while !predictors.manifests_mut().learn(&key, predictor, &sequences)
            && sequences.iter().any(|sequence| !sequence.is_empty())
        {
            tracing::debug!(%name, "not learned in full: it needs more RAM");
            for sequence in &mut sequences {
                // A live viewer is near the end.
                if manifest.is_live {
                    sequence.drain(..sequence.len().div_ceil(2));
                } else {
                    sequence.truncate(sequence.len() / 2);
                }
            }
        }
        !manifest.is_live && manifest.error.is_none()
    }

    /// One sequence for each track's segments, and one for its parts.
    fn sequences(&self, manifest: &Manifest, host: &str) -> Vec<Vec<Successor>> {
        let is_own = manifest.is_own(host);
        let mut seen = HashSet::new();
        let mut sequences = Vec::new();
        for track in manifest.tracks.iter().chain(&manifest.alternatives) {
            for segments in [&track.segments, &track.parts] {
                let own = segments.iter().filter(|segment| is_own(&segment.at.url));
                let sequence = self.sequence(host, own, manifest.is_live);
                // Base URLs that differ only in their host often lead to the same names.
                if seen.insert(digest_of(&sequence)) {
                    sequences.push(sequence);
                }
            }
        }
        sequences
    }

    /// The segments' cache keys, in the order in which a player requests them.
    fn sequence<'a>(
        &self,
        host: &str,
        segments: impl Iterator<Item = &'a Segment>,
        is_live: bool,
    ) -> Vec<Successor> {
        let successor = |reference: &Reference, sov_priority| {
            let url: UrlArgument = reference.url.parse().ok()?;
            let target = self.routes.resolve(url.host.as_deref().unwrap_or(host), &url.target).ok()?;
            let name = String::from_utf8(target.name.as_bytes().into()).ok()?;
            Some(Successor { name, range: reference.range.clone(), sov_priority })
        };
        let mut sequence = Vec::new();
        let mut previous_init = &None;
        for (position, segment) in segments.enumerate() {
            // A live viewer starts near the end, so the first init segment leads to no segment in particular.
            if segment.init != *previous_init && !(is_live && position == 0) {
                sequence.extend(segment.init.as_deref().and_then(|init| successor(init, SovPriority::Whole)));
            }
            previous_init = &segment.init;
            let sov_priority =
                if position == 0 && !is_live { SovPriority::Start } else { SovPriority::Later };
            sequence.extend(successor(&segment.at, sov_priority));
        }
        sequence
    }

    /// Prefetches the start of an on-demand HLS playlist. A DASH manifest does not tell which track will be played.
    fn prefetch_start(&self, request: &RoutedRequest) {
        let start = self.prefetcher.predictors.manifests().start_of(&key_of(request), 2);
        let Some(mut start) = start else { return };
        if request.client.is_none() || start.predictor != Predictor::Hls {
            return;
        }
        start.next.retain(|next| next.sov_priority != SovPriority::Later);
        if let Some(prefetch) = self.prefetcher.prefetch(request, &start, true) {
            prefetch.after(None);
        }
    }
}

/// A copy of a manifest that is being passed to one client. The manifest is learned once it is complete.
pub struct ManifestCopy {
    learner: Arc<ManifestLearner>,
    request: Arc<RoutedRequest>,
    bytes: Vec<u8>,
    permit: OwnedSemaphorePermit,
}

impl ManifestCopy {
    /// Returns `None` once the copy is too large.
    pub fn append(mut self: Box<Self>, slice: &[u8]) -> Option<Box<Self>> {
        if self.bytes.len() + slice.len() > MAX_BYTES {
            return None;
        }
        self.permit.merge(self.learner.reserve(slice.len() as u64)?);
        self.bytes.extend_from_slice(slice);
        Some(self)
    }

    pub fn finish(self) {
        tokio::spawn(async move {
            self.learner.learn(&self.request, self.bytes).await;
            drop(self.permit);
        });
    }
}

/// The manifest's key in the index. Each blocking reload of a live playlist has a name of its own, but the same key.
fn key_of(request: &ClientRequest) -> String {
    let name = String::from_utf8_lossy(request.target.name.as_bytes());
    name.split(['?', '&']).filter(|part| !part.starts_with("_HLS_")).collect::<Vec<_>>().join("&")
}

fn digest_of(sequence: &[Successor]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for successor in sequence {
        (&successor.name, &successor.range).hash(&mut hasher);
    }
    hasher.finish()
}
