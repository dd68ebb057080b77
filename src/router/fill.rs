//! Puts the bytes of one fetch into batches in Swap, and on to the SSD if they are admitted.
//!
//! A fill takes bytes only a little ahead of its readers, and TCP holds the rest of the origin's response back.
//! That response is given up only when too many fills are paused, and only if a range can resume it.
//! [`RoomSearch`] decides whether a batch is read whole or paced.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};

use super::complete_batch::complete_batch;
use super::context::Context;
use super::fill_room::{Arriving, PartialBatch, RoomSearch};
use super::in_flight::{InFlight, Source, Stop};
use super::pit::PendingIo;
use super::unread::HeldBatch;
use crate::object::{BatchNo, Failure, Object, Offset, Span};
use crate::runtime::memory::{self, Charge};
use crate::store::disk::Reservation;
use crate::store::{BatchState, Buffer, BufferMut, Writer};
use crate::upstream::{Body, LinkId, Ranges, RouteId};

/// The most that a paced batch is read at once.
const PART_BYTES: usize = 16 << 10;

/// About what a fetch's task and its PIT entry take on the heap.
const FETCH_BYTES: usize = 4 << 10;

/// How long a whole batch that cannot be held for its reader waits for room in the write queue.
const WRITE_QUEUE_WAIT: Duration = Duration::from_secs(2);

/// A fill without readers ends once a batch has taken this long.
const NO_READERS_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a response waits for its viewer's next range, if no new request could bring that range.
const NEXT_RANGE_TIMEOUT: Duration = Duration::from_secs(15);

/// A batch that takes longer than this to arrive moves out of Swap, if other fills may need the room. So does
/// a paced batch whose viewer pauses this long.
const SLOW_BATCH: Duration = Duration::from_millis(500);

/// If a response breaks off after the fill has paused this long, the origin may have closed it for that pause.
const LONG_PAUSE: Duration = Duration::from_secs(1);

pub struct Fill {
    context: Arc<Context>,
    object: Arc<Object>,
    route: RouteId,
    /// `None` unless the bytes are admitted to the SSD.
    writer: Option<Writer>,
    /// `None` between batches.
    arriving: Option<Arriving>,
    batch_began: Instant,
    /// The bytes that have yet to arrive.
    rest: Span,
    /// Whether a range request can be expected to bring the rest.
    is_resumable: bool,
    /// Whether the viewer asked for a range, and only this response could bring its next one.
    awaits_next_range: bool,
    had_long_pause: bool,
    _charge: Charge,
    /// Last, so that the writer has handed its batches to the SSD before the PIT entry goes.
    pending: PendingIo,
}

impl Fill {
    pub fn new(context: Arc<Context>, object: Arc<Object>, route: RouteId, pending: PendingIo) -> Self {
        let is_admitted = pending.io.source == Source::Link { admitted: true };
        Self {
            writer: is_admitted.then(|| Writer::new(context.store.clone(), object.clone())),
            context,
            object,
            route,
            arriving: None,
            batch_began: Instant::now(),
            rest: pending.io.pending(),
            is_resumable: false,
            awaits_next_range: false,
            had_long_pause: false,
            _charge: Charge::new(FETCH_BYTES),
            pending,
        }
    }

    pub fn io(&self) -> &InFlight {
        &self.pending.io
    }

    pub fn rest(&self) -> Span {
        self.rest
    }

    pub fn has_readers(&self) -> bool {
        self.io().progress().readers > 0
    }

    /// Whether the fill has paused long for its readers since the last call.
    pub fn take_long_pause(&mut self) -> bool {
        std::mem::take(&mut self.had_long_pause)
    }

    pub fn stop_storing(&mut self) {
        self.writer = None;
    }

    /// Takes on more bytes than were planned. None may have arrived yet.
    pub fn widen(&mut self, span: Span) {
        self.rest = span;
        self.io().widen(span);
    }

    /// Records that the origin has answered for the `requested` bytes, and how it treats ranges.
    pub fn record_response(&mut self, requested: Span, ranges: Ranges) {
        self.io().record_response(ranges == Ranges::Ignored);
        self.is_resumable = ranges == Ranges::Served && self.object.can_fetch_parts();
        let has_more = !requested.is_empty() && self.rest.end > requested.end;
        self.awaits_next_range = ranges == Ranges::Ignored || has_more && !self.is_resumable;
    }

    /// Reads the body's next bytes before `end`, and hands them to the readers that wait for them. Returns how many
    /// there were; 0 at the body's end.
    pub async fn take(&mut self, body: &mut Body, end: Offset, link: LinkId) -> Result<usize, Stop> {
        let geometry = self.context.store.geometry;
        let batch = geometry.batch_at(self.rest.start);
        let batch_end = geometry.span_of(batch, self.object.length()).end;
        let left_bytes = (batch_end.min(end) - self.rest.start) as usize;
        let bytes = loop {
            let max_bytes = left_bytes.min(self.await_demand().await?);
            let was_paced = self.is_paced();
            let next_check = self.while_waiting(Instant::now(), link)?;
            if self.arriving.is_none() {
                // A batch gets a buffer only once its first byte has arrived.
                let Ok(has_more) = timeout_at(next_check, body.has_more()).await else { continue };
                if !has_more? {
                    return Ok(0);
                }
                self.begin_batch(batch, link).await?;
            } else if self.is_paced() == was_paced
                && let Ok(bytes) = timeout_at(next_check, self.read(body, max_bytes)).await
            {
                break bytes?;
            }
        };
        self.rest.start = self.rest.start + bytes as u64;
        if self.rest.start < batch_end {
            if let Some(Arriving::Buffered(partial)) = &self.arriving {
                self.io().deliver_part(partial.buffer.share());
            }
        } else if let Some(Arriving::Buffered(partial)) = self.arriving.take() {
            self.complete(batch, partial).await?;
        }
        Ok(bytes)
    }

    /// Reads once into the arriving batch. No byte is lost if the future is dropped.
    async fn read(&mut self, body: &mut Body, max_bytes: usize) -> Result<usize, Failure> {
        let (io, start) = (&self.pending.io, self.rest.start);
        let Some(Arriving::Buffered(partial)) = &mut self.arriving else {
            let part = body.slice(max_bytes as u64).await?;
            let bytes = part.len();
            io.pass_through(start, part);
            return Ok(bytes);
        };
        let spare = &mut partial.buffer.spare()[..max_bytes];
        let bytes = body.read(spare).await?;
        if partial.is_paced {
            io.deliver_copy(start, memory::charged(spare[..bytes].to_vec()));
        }
        partial.buffer.advance(bytes);
        Ok(bytes)
    }

    /// Ends an object of unknown length where its body has ended.
    pub async fn finish_unknown_length(&mut self) -> Result<(), Stop> {
        let store = self.context.store.clone();
        self.rest.end = self.rest.start;
        self.object.set_length(self.rest.end.0);
        if let Some(Arriving::Buffered(mut partial)) = self.arriving.take() {
            let batch = store.geometry.batch_at(self.rest.start);
            // A small object must not hold a whole batch's buffer.
            if partial.permit.is_some()
                && let Some(mut smaller) = store.swap.allocate_spare(store.buffer_bytes(&self.object, batch))
            {
                smaller.append(&partial.buffer.share());
                partial.buffer = smaller;
            }
            self.complete(batch, partial).await?;
        }
        if self.writer.take().is_some() {
            store.write_metadata(&self.object);
        }
        Ok(())
    }

    /// Does what is due while the origin is silent. Returns when to call it again.
    pub fn while_waiting(&mut self, now: Instant, link: LinkId) -> Result<Instant, Stop> {
        let waited = now - self.batch_began;
        let timeout = if self.awaits_next_range { NEXT_RANGE_TIMEOUT } else { NO_READERS_TIMEOUT };
        if waited > timeout && !self.has_readers() {
            return Err(Stop::NoReaders);
        }
        if waited >= SLOW_BATCH && self.context.fill_limits.is_busy(link) {
            self.leave_swap();
        }
        if let Some(writer) = &mut self.writer
            && writer.due().is_some_and(|due| due <= now)
        {
            writer.flush();
        }
        Ok(now + SLOW_BATCH)
    }

    /// Gives up the arriving batch's buffer in Swap, so that a slow body holds up no other fill. A batch that is to
    /// be stored or shared moves to memory of its own, unless memory is tight. A single viewer's batch passes through.
    fn leave_swap(&mut self) {
        let (store, io) = (&self.context.store, &self.pending.io);
        let Some(Arriving::Buffered(partial)) = &mut self.arriving else { return };
        if partial.permit.is_none() {
            return;
        }
        let is_tight = memory::is_tight();
        if io.is_for_one_viewer() && (is_tight || partial.is_paced || self.writer.is_none()) {
            return self.give_up_buffer();
        }
        let bytes = store.buffer_bytes(&self.object, store.geometry.batch_at(self.rest.start));
        if !is_tight && let Some(mut buffer) = BufferMut::unpooled(bytes) {
            buffer.append(&partial.buffer.share());
            io.deliver_part(buffer.share());
            *partial = PartialBatch { buffer, permit: None, hold: None, read_ahead: None, is_paced: false };
        }
    }

    /// Lets the rest of the arriving batch pass through, if its viewer is alone and what that viewer has yet to take
    /// may be copied.
    fn give_up_buffer(&mut self) {
        let max_copied_bytes = if memory::is_tight() { PART_BYTES } else { usize::MAX };
        if matches!(self.arriving, Some(Arriving::Buffered(_)))
            && self.io().begin_passing_through(max_copied_bytes)
        {
            self.set_arriving(Arriving::PassedThrough);
        }
    }

    fn set_arriving(&mut self, arriving: Arriving) {
        if let (Arriving::PassedThrough, Some(writer)) = (&arriving, &mut self.writer) {
            writer.skip(self.context.store.geometry.batch_at(self.rest.start));
        }
        self.arriving = Some(arriving);
    }

    fn is_paced(&self) -> bool {
        match &self.arriving {
            Some(Arriving::Buffered(partial)) => partial.is_paced,
            Some(Arriving::PassedThrough) => true,
            None => false,
        }
    }

    async fn complete(&mut self, batch: BatchNo, partial: PartialBatch) -> Result<(), Failure> {
        let context = self.context.clone();
        let Context { store, fill_limits, .. } = &*context;
        let span = store.geometry.span_of(batch, self.object.length());
        let buffer_bytes = store.buffer_bytes(&self.object, batch);
        let mut bytes = partial.buffer.share();
        if partial.permit.is_none() {
            let mut buffer = store.swap.allocate(buffer_bytes).await.ok_or(Failure::Overloaded)?;
            buffer.append(&bytes);
            bytes = buffer.share();
        }
        let (mut hold, mut reservation) = (partial.hold, None);
        if hold.is_none() && !partial.is_paced && !self.writer.as_ref().is_some_and(|it| it.has_room(batch)) {
            hold = fill_limits.try_hold(buffer_bytes);
            if hold.is_none() {
                reservation = self.await_write_queue(batch, span.end, &bytes).await;
            }
        }
        if let Some(writer) = &mut self.writer {
            writer.push(batch, bytes.clone(), reservation);
        }
        if let Some(permit) = hold {
            self.io().hold(HeldBatch { end: span.end, _bytes: bytes.clone(), _permit: permit });
        }
        let progress = self.io().progress();
        let is_unread = progress.readers > 0 && progress.furthest < span.start;
        let state = partial.read_ahead.filter(|_| is_unread).map_or(BatchState::Read, BatchState::Fetched);
        complete_batch(store, self.io(), &self.object, batch, bytes, state);
        Ok(())
    }

    /// Waits until the write queue has room for a whole batch that ends at `end`, or until no reader needs the batch
    /// any more. Readers are served from `bytes` meanwhile.
    async fn await_write_queue(
        &mut self,
        batch: BatchNo,
        end: Offset,
        bytes: &Buffer,
    ) -> Option<Reservation> {
        let (io, writer) = (&self.pending.io, self.writer.as_mut()?);
        io.deliver_part(bytes.clone());
        let is_needed = || {
            let progress = io.progress();
            progress.readers > 0 && progress.furthest < end && io.demand().is_none()
        };
        let read = async {
            while is_needed() {
                io.progress_changed().await;
            }
        };
        tokio::select! {
            biased;
            () = read => None,
            room = timeout(WRITE_QUEUE_WAIT, writer.await_room(batch)) => room.ok(),
        }
    }

    /// Waits until a reader needs the batch, or until it is likely to be kept for one. This wait is the
    /// back-pressure on the origin.
    async fn begin_batch(&mut self, batch: BatchNo, link: LinkId) -> Result<(), Stop> {
        let mut pause = Pause::default();
        loop {
            let (context, object, writer) = (&*self.context, &*self.object, self.writer.as_mut());
            let mut search = RoomSearch { context, object, io: &self.pending.io, writer, link, batch };
            if let Some(arriving) = search.run(self.rest.bytes()).await? {
                self.set_arriving(arriving);
                self.batch_began = Instant::now();
                return Ok(());
            }
            self.pause(&mut pause).await?;
        }
    }

    /// Returns how many bytes may be read now. If the batch is paced, this waits until its reader does.
    async fn await_demand(&mut self) -> Result<usize, Stop> {
        let mut pause = Pause::default();
        let mut is_viewer_slow = false;
        while self.is_paced() {
            let readers = self.io().progress().readers;
            if let Some(Arriving::Buffered(partial)) = &mut self.arriving
                && readers != 1
            {
                partial.is_paced = false;
            } else if let Some(end) = self.io().demand() {
                return Ok((end - self.rest.start).clamp(1, PART_BYTES as u64) as usize);
            } else if readers == 0 {
                return Err(Stop::NoReaders);
            } else if is_viewer_slow {
                self.give_up_buffer();
                self.pause(&mut pause).await?;
            } else {
                is_viewer_slow = timeout(SLOW_BATCH, self.io().progress_changed()).await.is_err();
            }
        }
        Ok(usize::MAX)
    }

    /// Waits until the readers' progress may have changed. An error means that the fill should end instead.
    async fn pause(&mut self, pause: &mut Pause) -> Result<(), Stop> {
        // Batches that wait for the rest of their run would block the write queue throughout the pause.
        if let Some(writer) = &mut self.writer {
            writer.flush();
        }
        let Context { store, links, fill_limits, .. } = &*self.context;
        pause.permit = pause.permit.take().or_else(|| fill_limits.try_pause());
        let (paused, progress) = (Instant::now(), self.io().progress());
        if progress.readers > 0 {
            // The readers will ask for a range when they get here. One who has just reached the batch is about to wait.
            let is_reached = self.arriving.is_none()
                && store.geometry.batch_at(progress.furthest) >= store.geometry.batch_at(self.rest.start);
            if pause.permit.is_none() && !is_reached && self.is_resumable && links.resumes(self.route) {
                return Err(Stop::NoReaders);
            }
            pause.without_readers_since = None;
            self.io().progress_changed().await;
        } else {
            let deadline = *pause.without_readers_since.get_or_insert(paused) + NEXT_RANGE_TIMEOUT;
            let may_wait = self.awaits_next_range && pause.permit.is_some() && !self.object.is_invalidated();
            if !may_wait || timeout_at(deadline, self.io().progress_changed()).await.is_err() {
                return Err(Stop::NoReaders);
            }
        }
        self.had_long_pause |= paused.elapsed() >= LONG_PAUSE;
        Ok(())
    }
}

/// One pause of a fill for its readers.
#[derive(Default)]
struct Pause {
    permit: Option<OwnedSemaphorePermit>,
    without_readers_since: Option<Instant>,
}
