//! Serves the bytes of one response, slice by slice. This is where a hit is served: each slice is a counted
//! reference into SoV or Swap, and the [`Scheduler`] brings what is not there yet.
//!
//! A reader moves only when its face asks. Between slices it holds at most its first bytes, and only while few bytes
//! are pinned. So a viewer who pauses costs little more than what its socket holds.

mod gaps;
mod refetch;
mod scheduler;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, ready};

use bytes::Bytes;
use futures_util::stream::{BoxStream, StreamExt};
use tokio::time::Instant;

pub use scheduler::Scheduler;

use self::refetch::{Refetch, SentDigest};
use super::context::Context;
use super::found::Found;
use super::in_flight::{Source, Wait};
use crate::metrics::Tier;
use crate::object::{BatchNo, Failure, Offset, RunNo, Span};
use crate::runtime::memory;
use crate::store::Buffer;
use crate::upstream::Upstream;

/// When sockets have pinned all of a pool that they may, a viewer gets copies of this size instead.
const COPY_BYTES: usize = 16 << 10;

/// How much of a paced batch is read before the response begins, when its viewer may never take a byte.
const BEGIN_BYTES: usize = 1 << 10;

/// The size of the copy that [`Reader::keep_first`] makes.
const COMPARED_BYTES: usize = 4 << 10;

/// How often to look for the same byte. A damaged read, or a fetch that stops as it is joined, costs one attempt.
const MAX_ATTEMPTS: u32 = 16;

/// Bytes from the reader's position on.
enum NextBytes {
    InPool(Buffer),
    /// Bytes that are pinned already, or on the heap.
    Ready(Bytes),
}

pub struct Reader {
    scheduler: Scheduler,
    /// The bytes that the face has yet to be given.
    rest: Span,
    /// The batch that the reader is in.
    current: Option<BatchNo>,
    /// When the reader entered that batch, or last had to wait in it. `None` if no other batch follows.
    batch_began: Option<Instant>,
    waiting: Option<(Wait, Source)>,
    attempts: u32,
    /// What is left of the bytes that [`Self::begin`] found, if they could be pinned. If not, they are looked up again.
    first: Option<(Bytes, Tier)>,
    /// Whether those bytes were in SoV, and the reader has yet to pass them.
    is_in_sov: bool,
    /// Kept only if no validator could prove that a refetch brings the same version.
    sent: Option<Box<SentDigest>>,
    /// The rest of the response, once a gap could not be filled.
    refetch: Option<BoxStream<'static, Result<Bytes, Failure>>>,
    /// What `refetch` has brought, and the face has yet to be given.
    refetched: Bytes,
    /// Whether the bytes go to a viewer, and so count as served and as popular.
    is_counted: bool,
    /// The run that last counted toward popularity.
    counted_run: Option<RunNo>,
}

impl Reader {
    pub(super) fn new(context: Arc<Context>, found: Found, upstream: Option<Upstream>, span: Span) -> Self {
        let may_need_digest = !found.object.can_fetch_parts();
        Self {
            scheduler: Scheduler::new(context, found, upstream, span),
            rest: span,
            current: None,
            batch_began: None,
            waiting: None,
            attempts: 0,
            first: None,
            is_in_sov: false,
            sent: may_need_digest.then(|| Box::new(SentDigest::new(span.start))),
            refetch: None,
            refetched: Bytes::new(),
            is_counted: true,
            counted_run: None,
        }
    }

    /// For bytes that go to no viewer.
    pub(super) fn uncounted(mut self) -> Self {
        self.is_counted = false;
        self
    }

    /// Reads to the end or to a failure, only to bring the bytes into the cache. Returns how many there were.
    pub(super) async fn discard(mut self) -> u64 {
        self.is_counted = false;
        let mut bytes = 0;
        while let Some(Ok(slice)) = self.next_slice().await {
            bytes += slice.len() as u64;
        }
        bytes
    }

    /// Tells the read-ahead window that the viewer takes so many bytes at a time.
    pub fn expect_bursts(&mut self, bytes: u64) {
        self.scheduler.window.expect_bursts(self.scheduler.context.store.geometry.batches_in(bytes));
    }

    /// Waits for the first byte, while the face can still send an error status. Returns the tier that had the byte.
    pub async fn begin(&mut self) -> Result<Tier, Failure> {
        let found = match self.start_from_sov() {
            Some(start) => Some((NextBytes::InPool(start), Tier::Sov)),
            None => poll_fn(|task| self.poll_bytes(task, BEGIN_BYTES)).await?,
        };
        let tier = found.as_ref().map_or(Tier::Upstream, |(_, tier)| *tier);
        (self.is_in_sov, self.attempts) = (tier == Tier::Sov, 0);
        self.first = match found {
            Some((NextBytes::InPool(bytes), _)) => self.keep_first(bytes).map(|bytes| (bytes, tier)),
            Some((NextBytes::Ready(bytes), _)) => Some((bytes, tier)),
            None => None,
        };
        // A response that is held whole needs no refetch.
        let held_bytes = self.first.as_ref().map_or(0, |(bytes, _)| bytes.len() as u64);
        if self.sent.is_some() && self.remaining_bytes().unwrap_or(self.rest.bytes()) <= held_bytes {
            self.sent = None;
        }
        self.scheduler.check_first_gap().await?;
        Ok(tier)
    }

    /// Pins the first bytes until the face takes them, if the pool can spare that. If not, they may be evicted. An
    /// object without a validator then keeps a copy of a few, since a refetch has to be compared with some sent bytes.
    fn keep_first(&self, bytes: Buffer) -> Option<Bytes> {
        let copy = || memory::charged(bytes[..bytes.len().min(COMPARED_BYTES)].to_vec());
        bytes.clone().pin_early().or_else(|| self.sent.is_some().then(copy))
    }

    /// `None` while the object's length is unknown.
    pub fn remaining_bytes(&self) -> Option<u64> {
        let object = &self.scheduler.object;
        let is_known = !object.has_unknown_length() || self.rest.start >= self.rest.end;
        is_known.then(|| self.rest.end.min(Offset(object.length())) - self.rest.start)
    }

    /// How much of the response is left in the batch that the reader is in.
    pub fn bytes_left_in_batch(&self) -> u64 {
        let geometry = self.scheduler.context.store.geometry;
        let batch = geometry.span_of(geometry.batch_at(self.rest.start), self.scheduler.object.length());
        batch.end.min(self.rest.end) - self.rest.start
    }

    pub fn is_done(&self) -> bool {
        self.remaining_bytes() == Some(0)
    }

    /// Whether a fetch is bringing bytes for this response.
    pub fn is_fetching(&self) -> bool {
        self.scheduler.is_fetching()
    }

    pub async fn next_slice(&mut self) -> Option<Result<Bytes, Failure>> {
        poll_fn(|task| self.poll_slice(task, usize::MAX)).await
    }

    /// The next slice, of no more than `max_bytes`, which is at least 1.
    pub fn poll_slice(
        &mut self,
        task: &mut task::Context<'_>,
        max_bytes: usize,
    ) -> Poll<Option<Result<Bytes, Failure>>> {
        let slice = ready!(self.poll_cache_or_refetch(task, max_bytes));
        if let Err(failure) = &slice {
            tracing::warn!(name = %self.scheduler.object.name, at = self.rest.start.0, "a response was cut off: {failure}");
            if self.is_counted {
                self.scheduler.context.metrics.aborted_responses.inc();
            }
        }
        Poll::Ready(slice.transpose())
    }

    /// The next slice, if it is in Swap and sockets have not pinned much of Swap already.
    pub fn ready_slice(&mut self, max_bytes: usize) -> Option<Bytes> {
        let store = &self.scheduler.context.store;
        if self.is_done()
            || self.refetch.is_some()
            || self.waiting.is_some()
            || !store.swap.pool.pins_freely()
        {
            return None;
        }
        if let Some((bytes, tier)) = &self.first {
            return Some(self.hand_over(NextBytes::Ready(bytes.clone()), *tier, max_bytes));
        }
        let (bytes, tier) = self.look_in_swap(store.geometry.batch_at(self.rest.start))?;
        let batch = self.enter_batch();
        self.scheduler.read_ahead(batch + 1);
        Some(self.hand_over(bytes, tier, max_bytes))
    }

    fn poll_cache_or_refetch(
        &mut self,
        task: &mut task::Context<'_>,
        max_bytes: usize,
    ) -> Poll<Result<Option<Bytes>, Failure>> {
        loop {
            if let Some(refetch) = &mut self.refetch {
                if self.refetched.is_empty() {
                    self.refetched = ready!(refetch.poll_next_unpin(task)).transpose()?.unwrap_or_default();
                }
                let slice = self.refetched.split_to(self.refetched.len().min(max_bytes));
                let slice = Some(slice).filter(|slice| !slice.is_empty());
                match &slice {
                    Some(slice) => self.advance(slice.len(), Tier::Upstream),
                    None => self.rest.end = self.rest.start,
                }
                return Poll::Ready(Ok(slice));
            }
            let found = match &self.first {
                Some((bytes, tier)) => Ok(Some((NextBytes::Ready(bytes.clone()), *tier))),
                None => ready!(self.poll_bytes(task, max_bytes)),
            };
            match found {
                Ok(found) => {
                    return Poll::Ready(
                        Ok(found.map(|(bytes, tier)| self.hand_over(bytes, tier, max_bytes))),
                    );
                }
                Err(failure) => self.begin_refetch(failure)?,
            }
        }
    }

    /// Returns the `failure` if sending the viewer's own request again could not help.
    fn begin_refetch(&mut self, failure: Failure) -> Result<(), Failure> {
        let Scheduler { context, object, upstream, .. } = &self.scheduler;
        let may_help = failure.is_due_to_range() && self.is_counted;
        let Some(upstream) = upstream.clone().filter(|_| may_help) else { return Err(failure) };
        let refetch = Refetch {
            links: context.links.clone(),
            upstream,
            object: object.clone(),
            sent: self.sent.take(),
            rest: Span { end: self.rest.end.min(Offset(object.length())), ..self.rest },
            failure,
        };
        self.refetch = Some(refetch.run());
        Ok(())
    }

    /// Answers from SoV at once, and starts to read the next batch while those bytes are on their way. SoV answers
    /// only if that batch is stored: if the origin failed to bring it, the response could no longer say so.
    fn start_from_sov(&mut self) -> Option<Buffer> {
        let (store, object) = (&self.scheduler.context.store, &self.scheduler.object);
        let is_past_start = self.rest.start.0 >= store.geometry.start_bytes.min(object.length());
        if is_past_start || self.scheduler.is_from_link(self.rest.start) {
            return None;
        }
        // The start has only just come from the SSD, with the rest of its batch.
        if self.scheduler.has_read_metadata && store.swap.refresh(object.id, BatchNo(0)) {
            return None;
        }
        let start = store.start_of(object)?;
        let end = Offset(start.len() as u64);
        let next = store.geometry.batch_at(end);
        if self.rest.end.0.min(object.length()) > end.0 && !store.holds(object, next) {
            return None;
        }
        let is_whole = end.0 == object.length();
        self.enter_batch();
        if !is_whole {
            self.scheduler.read_ahead(next);
        }
        Some(start.slice(self.rest.start.0 as usize..end.0 as usize))
    }

    /// The bytes from `rest.start` on, as far as their batch has them; `None` at the end of the response.
    fn poll_bytes(
        &mut self,
        task: &mut task::Context<'_>,
        max_bytes: usize,
    ) -> Poll<Result<Option<(NextBytes, Tier)>, Failure>> {
        if self.is_in_sov
            && !self.is_done()
            && let Some(start) = self.start_from_sov()
        {
            return Poll::Ready(Ok(Some((NextBytes::InPool(start), Tier::Sov))));
        }
        self.is_in_sov = false;
        loop {
            if let Some((wait, source)) = &mut self.waiting {
                let answer = ready!(Pin::new(wait).poll(task));
                let tier = if *source == Source::Disk { Tier::Disk } else { Tier::Upstream };
                self.waiting = None;
                self.batch_began = self.batch_began.map(|_| Instant::now());
                match answer {
                    Ok(Ok(bytes)) => return Poll::Ready(Ok(Some((NextBytes::InPool(bytes), tier)))),
                    // The origin may have refused another viewer's credentials, and accept this one's.
                    Ok(Err(Failure::Refused)) if self.attempts == 1 => {}
                    Ok(Err(failure)) => return Poll::Ready(Err(failure)),
                    Err(_look_again) => {}
                }
            }
            if self.is_done() {
                return Poll::Ready(Ok(None));
            }
            let batch = self.enter_batch();
            let part =
                self.scheduler.part_at(self.rest.start).map(|part| (NextBytes::Ready(part), Tier::Upstream));
            let found = part.or_else(|| self.look_in_swap(batch));
            if found.is_none() {
                self.attempts += 1;
                if self.attempts > MAX_ATTEMPTS {
                    return Poll::Ready(Err(Failure::Overloaded));
                }
                self.waiting =
                    self.scheduler.demand_some(self.rest.start, self.is_counted.then_some(max_bytes))?;
            }
            self.scheduler.read_ahead(batch + 1);
            if found.is_some() {
                return Poll::Ready(Ok(found));
            }
        }
    }

    fn look_in_swap(&self, batch: BatchNo) -> Option<(NextBytes, Tier)> {
        let (store, object) = (&self.scheduler.context.store, &self.scheduler.object);
        let offset = self.rest.start;
        let bytes = store.swap.get(object.id, batch)?;
        if offset.0 == 0 {
            store.keep_start(object, &bytes);
        }
        let unread = (offset - store.geometry.start_of(batch)) as usize..bytes.len();
        if unread.is_empty() {
            return None;
        }
        let tier = if self.scheduler.is_from_link(offset) {
            Tier::Upstream
        } else if self.scheduler.has_read_metadata && batch == BatchNo(0) {
            Tier::Disk
        } else {
            Tier::Swap
        };
        Some((NextBytes::InPool(bytes.slice(unread)), tier))
    }

    /// Returns the batch that the reader is in. If that is a new one, this tells the window and the scheduler.
    fn enter_batch(&mut self) -> BatchNo {
        let geometry = self.scheduler.context.store.geometry;
        let batch = geometry.batch_at(self.rest.start);
        if self.current.replace(batch) == Some(batch) {
            return batch;
        }
        // A response within one batch never reads the clock.
        if self.batch_began.is_some() || self.rest.end > geometry.start_of(batch + 1) {
            let now = Instant::now();
            if let Some(began) = self.batch_began.replace(now) {
                self.scheduler.window.step(now - began);
            }
        }
        self.scheduler.enter(self.rest.start);
        batch
    }

    /// Pins the requested part of `bytes` for the socket, or copies some of it.
    fn hand_over(&mut self, bytes: NextBytes, tier: Tier, max_bytes: usize) -> Bytes {
        let max_bytes = self.rest.bytes().min(max_bytes as u64) as usize;
        let slice = match bytes {
            NextBytes::Ready(mut bytes) => {
                bytes.truncate(max_bytes);
                bytes
            }
            NextBytes::InPool(bytes) => {
                let wanted = max_bytes.min(bytes.len());
                let copy = |bytes: Buffer| memory::charged(bytes[..wanted.min(COPY_BYTES)].to_vec());
                bytes.slice(0..wanted).pin().unwrap_or_else(copy)
            }
        };
        if let Some(sent) = &mut self.sent {
            sent.add(&slice);
        }
        self.advance(slice.len(), tier);
        self.scheduler.record_taken(self.rest.start);
        self.attempts = 0;
        let has_more = |(first, _): &(Bytes, Tier)| first.len() > slice.len() && !self.rest.is_empty();
        self.first =
            self.first.take().filter(has_more).map(|(first, tier)| (first.slice(slice.len()..), tier));
        slice
    }

    /// Moves on by so many `bytes`, and counts them.
    fn advance(&mut self, bytes: usize, tier: Tier) {
        let Scheduler { context, object, price, .. } = &self.scheduler;
        let Context { store, metrics, .. } = &**context;
        let batch = store.geometry.batch_at(self.rest.start);
        self.rest.start = self.rest.start + bytes as u64;
        if !self.is_counted {
            return;
        }
        metrics.served_bytes[tier].inc_by(bytes as u64);
        metrics.savings.served(bytes, if self.refetch.is_some() { 0.0 } else { price.0 });

        // A run counts toward popularity only now, so that admission has decided without this request.
        let run = store.geometry.run_of(batch);
        let previous = self.counted_run.replace(run);
        if previous != Some(run) {
            store.record_request(object, batch, *price, tier == Tier::Upstream);
        }
        // The metadata is stored with the first run, and a request for any part needs it.
        if previous.is_none() && run != RunNo(0) {
            store.record_request(object, BatchNo(0), *price, false);
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if !self.is_done() {
            self.scheduler.abandon();
        }
    }
}
