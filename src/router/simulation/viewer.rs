//! Viewers. Each request uses the router as the HTTP handler does, and checks all that it gets.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::content::{Headers, Version};
use super::process::{Process, TIME_LIMIT};
use super::random::Random;
use crate::metrics::Predictor;
use crate::object::{ByteRange, CacheStatus, Failure, Offset, Span};
use crate::router::{Found, Lookup, Prediction, PrefetchStart, Refresh, Request, Router};
use crate::runtime::Timestamp;
use crate::upstream::PassResponse;

/// How often a request looks its object up again, as in the HTTP handler.
const MAX_RESTARTS: usize = 3;

/// A slow viewer's socket holds so many slices.
const HELD_SLICES: usize = 2;

#[derive(Debug)]
enum Ending {
    Complete,
    /// The face would send the viewer's own request to the origin.
    Passed,
    Abandoned,
    ErrorResponse,
    Failed(Failure),
    CutOff(Failure),
}

/// Makes a few requests, one after another. Each is often for the next file, as a player's would be.
pub async fn watch(process: Arc<Process>, mut random: Random) {
    let files = process.world.plan.files;
    let language = random.pick(&[0, 1]);
    let mut file = 0;
    for _ in 0..random.within(2..8) {
        sleep(random.millis_up_to(&[0, 10, 100, 100, 3000])).await;
        file = if random.chance(0.5) { (file + 1) % files } else { random.index(files) };
        Exchange::begin(process.clone(), file, language, random.split()).run().await;
    }
}

fn draw_range(length: u64, random: &mut Random) -> ByteRange {
    let start = random.within(0..length + length / 20 + 1);
    match random.within(0..20) {
        0..10 => ByteRange::WHOLE,
        10..15 => ByteRange::Span(Span::new(start, start + random.within(1..100_000))),
        15 => ByteRange::Span(Span::new(0, random.within(1..40_000))),
        16 | 17 => ByteRange::Span(Span { start: Offset(start), ..Span::ALL }),
        18 => ByteRange::Last(random.within(1..50_000)),
        _ => ByteRange::MetadataOnly,
    }
}

/// One request and its response.
struct Exchange {
    process: Arc<Process>,
    router: Arc<Router>,
    random: Random,
    began_at: u64,
    file: usize,
    language: u8,
    request: Request,
    /// The oldest version that the request has met.
    oldest_version: u64,
    prefetch: Option<PrefetchStart>,
}

impl Exchange {
    fn begin(process: Arc<Process>, file: usize, language: u8, mut random: Random) -> Self {
        let version = process.world.current_version(file);
        let range = draw_range(version.length, &mut random);
        let began_at =
            process.world.record("request", format_args!("file {file}, language {language}, {range:?}"));
        let mut request = process.request(began_at, file, language, range, &mut random);
        if random.chance(0.05) {
            request.refresh = Some(random.pick(&[Refresh::Bytes, Refresh::Headers]));
        }
        let router = process.router();
        Self {
            process,
            router,
            random,
            began_at,
            file,
            language,
            request,
            oldest_version: version.id,
            prefetch: None,
        }
    }

    async fn run(mut self) {
        let began_at = self.began_at;
        self.predict();
        let is_impatient = self.random.chance(0.12);
        let limit = if is_impatient { self.random.millis_up_to(&[10, 100, 1000]) } else { TIME_LIMIT };
        let ending = timeout(limit, self.respond()).await.unwrap_or_else(|_| {
            assert!(is_impatient, "request #{began_at} never ended");
            Ending::Abandoned
        });

        let world = &self.process.world;
        let (event, failure) = match &ending {
            Ending::Complete => ("complete", None),
            Ending::Passed => ("passed", None),
            Ending::Abandoned => ("abandoned", None),
            Ending::ErrorResponse => ("error response", None),
            Ending::Failed(failure) => ("failed", Some(failure)),
            Ending::CutOff(failure) => ("cut off", Some(failure)),
        };
        world.record(event, format_args!("#{began_at}, {ending:?}"));
        if let Some(failure) = failure {
            // The rest of a version cannot be had once the origin has replaced it.
            let is_replaced = self.oldest_version != world.current_version(self.file).id;
            assert!(
                world.plan.has_faults() || is_replaced && failure.is_due_to_range(),
                "request #{began_at} ended with {ending:?}, although nothing is faulty"
            );
        }
    }

    /// Sometimes predicts that the next files will be requested.
    fn predict(&mut self) {
        let Self { process, random, .. } = self;
        let prefetcher = process.prefetcher();
        if prefetcher.record_request(&self.request).is_some() {
            process.world.count("prefetch hit");
        }
        let mut predictions = Vec::new();
        for ahead in 1..=random.pick(&[0, 0, 0, 1, 2]) {
            let file = (self.file + ahead) % process.world.plan.files;
            predictions.push(Prediction {
                request: process.request(self.began_at, file, self.language, ByteRange::WHOLE, random),
                predictor: Predictor::Hls,
                may_fetch: random.chance(0.7),
                is_listed: random.chance(0.5),
            });
        }
        self.prefetch = prefetcher.prefetch(predictions);
    }

    async fn respond(&mut self) -> Ending {
        for _ in 0..=MAX_RESTARTS {
            let found = match self.router.lookup(&self.request).await {
                Ok(Lookup::Found(found)) => found,
                Ok(Lookup::Pass(Some(response))) => return self.pass(response).await,
                Ok(Lookup::Pass(None)) => break,
                Err(failure) => return Ending::Failed(failure),
            };
            match self.respond_with(found).await {
                Ok(ending) => return ending,
                Err(Failure::Changed | Failure::Lost) => self.process.world.count("started over"),
                Err(Failure::Refused | Failure::Invalid(_)) => break,
                Err(failure) => return Ending::Failed(failure),
            }
        }
        Ending::Passed
    }

    async fn pass(&mut self, response: PassResponse) -> Ending {
        let headers = Headers::decode(&response.raw_headers).unwrap();
        assert_eq!(headers.request, self.began_at, "an uncacheable response went to another viewer");
        let version = self.check_headers(headers);
        self.process.world.count("uncacheable response");
        self.read_body(response.body, &version, Span::ALL).await
    }

    /// An error means that the response has not begun.
    async fn respond_with(&mut self, found: Found) -> Result<Ending, Failure> {
        let world = self.process.world.clone();
        let object = found.object.clone();
        let Some(headers) = Headers::decode(&object.metadata().raw_headers) else {
            return Ok(Ending::ErrorResponse);
        };
        world.record(&format!("found {:?}", found.status), format_args!("#{}, {headers:?}", self.began_at));
        if found.collapsed {
            world.count("collapsed");
        }
        if object.name.is_variant() {
            world.count("variant");
        }
        let version = self.check_headers(headers);
        self.check_soft_purge(&found, headers, &version);
        assert!(version.is_cacheable, "request #{} found an uncacheable version", self.began_at);

        let span = self.select_span(&found).await?;
        assert!(
            object.has_unknown_length() || object.length() == version.length,
            "request #{} found a wrong length",
            self.began_at
        );
        if span.is_empty() {
            return Ok(Ending::Complete);
        }
        let mut reader = self.router.read(found, self.request.upstream.clone(), span);
        let tier = reader.begin().await?;
        world.record(&format!("first byte from {tier:?}"), format_args!("#{}, {span:?}", self.began_at));
        if let Some(prefetch) = self.prefetch.take() {
            prefetch.after(Some(object));
        }
        let takes_ready_slices = self.random.chance(0.5);
        // Small limits stand for the window of an HTTP/2 stream.
        let limit = self.random.pick(&[usize::MAX, usize::MAX, 20_000, 6000]);
        let mut random = self.random.split();
        if self.random.chance(0.05) {
            world.count("stall before the first byte");
            sleep(self.random.millis_up_to(&[500, 6000])).await;
        }
        let mut has_begun = false;
        let body = stream::poll_fn(move |task| {
            let max_bytes = if limit == usize::MAX { limit } else { 1 + random.index(limit) };
            let ready = if takes_ready_slices && has_begun { reader.ready_slice(max_bytes) } else { None };
            let slice = match ready {
                Some(slice) => Some(Ok(slice)).into(),
                None => reader.poll_slice(task, max_bytes),
            };
            has_begun = slice.is_ready();
            if let Poll::Ready(Some(Ok(slice))) = &slice {
                assert!((1..=max_bytes).contains(&slice.len()), "a slice has {} bytes", slice.len());
            }
            slice
        });
        Ok(self.read_body(body, &version, span).await)
    }

    /// The bytes that answer the request. While the length is unknown, a range gets a moment to arrive, and
    /// otherwise the answer is the whole object.
    async fn select_span(&mut self, found: &Found) -> Result<Span, Failure> {
        let (object, range) = (&found.object, self.request.range);
        if !object.has_unknown_length() || range == ByteRange::MetadataOnly {
            return Ok(range.within(object.length()));
        }
        self.process.world.count("unknown length");
        match range {
            ByteRange::WHOLE => return Ok(Span::ALL),
            ByteRange::Span(span) if span.end != Span::ALL.end => {
                if self.router.await_byte(object, Offset(span.end.0 - 1)).await {
                    return Ok(span);
                }
            }
            _ => self.router.await_length(object).await,
        }
        if !object.has_unknown_length() {
            return Ok(range.within(object.length()));
        }
        self.request.range = ByteRange::WHOLE;
        if self.router.can_complete(object, ByteRange::WHOLE) { Ok(Span::ALL) } else { Err(Failure::Lost) }
    }

    /// Checks that the response is for this file and language, and that no purge covers it. Returns its version.
    fn check_headers(&mut self, headers: Headers) -> Version {
        let (world, began_at) = (&self.process.world, self.began_at);
        let version = world.version(headers.version);
        assert_eq!(version.file, self.file, "request #{began_at} got another file");
        assert_eq!(headers.tag, version.tag(self.language), "request #{began_at} got another variant");
        self.oldest_version = self.oldest_version.min(version.id);

        let mut history = world.history.lock();
        let Some(purge) = history.last_purge(self.file, false, began_at, world.has_lost_records()) else {
            return version;
        };
        assert!(
            headers.fetched_at > purge.began_at,
            "request #{began_at} got what #{} fetched, after purge #{}",
            headers.fetched_at,
            purge.began_at
        );
        let is_after_restart = purge.began_at < history.started_at;
        history.count(
            if is_after_restart { "response after a purge and a restart" } else { "response after a purge" },
            1,
        );
        version
    }

    /// Checks that what a soft purge covers has been revalidated since, or else is stale and may be served so.
    fn check_soft_purge(&self, found: &Found, headers: Headers, version: &Version) {
        let (world, began_at) = (&self.process.world, self.began_at);
        let mut history = world.history.lock();
        let Some(purge) = history.last_purge(self.file, true, began_at, world.has_lost_records()) else {
            return;
        };
        if headers.validated_at > purge.began_at {
            return history.count("response validated after a soft purge", 1);
        }
        let metadata = found.object.metadata();
        let may_be_stale = found.status == CacheStatus::Stale
            || !metadata.stale_limits.while_revalidate.is_zero()
            || !version.tells_length;
        assert!(
            metadata.expires <= Timestamp::now() && may_be_stale,
            "request #{began_at} got what #{} validated, after soft purge #{}",
            headers.validated_at,
            purge.began_at
        );
        history.count("stale response after a soft purge", 1);
    }

    /// Checks each byte of the body, and that the body ends cleanly only at the end of `span`.
    async fn read_body(
        &mut self,
        mut body: impl Stream<Item = Result<Bytes, Failure>> + Unpin,
        version: &Version,
        span: Span,
    ) -> Ending {
        let began_at = self.began_at;
        let expected = version.bytes(self.language, ByteRange::Span(span).within(version.length));
        let is_slow = self.random.chance(0.25);
        let leaves_after =
            if self.random.chance(0.1) { self.random.index(expected.len() + 1) } else { usize::MAX };
        let mut pauses_left = 8;
        let mut held = VecDeque::new();
        let mut received = 0;
        while let Some(slice) = body.next().await {
            let slice = match slice {
                Ok(slice) => slice,
                Err(failure) => return Ending::CutOff(failure),
            };
            let is_right = |at: usize, slice: &[u8]| expected[at..].starts_with(slice);
            assert!(
                is_right(received, &slice),
                "request #{began_at} got wrong bytes, {received} into its body"
            );
            held.push_back((received, slice.clone()));
            received += slice.len();
            if received > leaves_after {
                return Ending::Abandoned;
            }
            if is_slow && pauses_left > 0 && self.random.chance(0.5) {
                pauses_left -= 1;
                sleep(Duration::from_millis(1) + self.random.millis_up_to(&[20, 20, 500, 4000])).await;
                let is_intact = held.iter().all(|(at, slice)| is_right(*at, slice));
                assert!(is_intact, "bytes changed while request #{began_at} held them");
            }
            if held.len() >= HELD_SLICES {
                held.pop_front();
            }
        }
        assert_eq!(received, expected.len(), "the body of request #{began_at} ended cleanly, but short");
        Ending::Complete
    }
}
