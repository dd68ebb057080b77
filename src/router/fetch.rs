//! Takes a stretch of one object from a link into Swap, and on to the SSD if it is admitted.
//!
//! Each request to the link covers at most [`REQUEST_BYTES`], which bounds what a viewer who leaves can
//! cost, whatever the sockets between hold. Bytes of another version are never joined to the object.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::flight::Source;
use super::intake::Turn;
use super::link::{Ask, Content, Failure, LinkId, Native, Purpose, Reply};
use super::pit::PendingFlight;
use super::strategy::Way;
use super::{Router, landing};
use crate::name::{BatchNo, Geometry, Offset, Span};
use crate::store::{Ahead, Buffer, BufferMut, Object, Reservation, Standing, Writer};

pub const REQUEST_BYTES: u64 = 4 << 20;

/// How far a fetch runs ahead of its viewers with batches that only Swap will have.
const UNSTORED_LEAD_BATCHES: u64 = 2;

/// An origin may answer with less than was asked. This many requests make up for that in one fetch...
const MAX_REQUESTS: usize = 256;
/// ...and this many in a row, without a byte of progress, for a body that breaks off or stalls.
const MAX_RESUMES: usize = 2;

/// A fetch that can be taken up again later ends when its viewers have paused for this long...
const PAUSE_PATIENCE: Duration = Duration::from_secs(30);
/// ...and any fetch ends when they have left, and a batch has taken this long.
const UNWATCHED_PATIENCE: Duration = Duration::from_secs(2);

impl Router {
    /// Where a request that starts at `first` ends at the latest: at the end of a run, so that none is split.
    pub(super) fn request_end(&self, first: BatchNo) -> BatchNo {
        let geometry = self.store.geometry;
        match self.intake.is_crowded() {
            true => first + UNSTORED_LEAD_BATCHES,
            false => geometry.run_start(first + geometry.batches_in(REQUEST_BYTES)),
        }
    }
}

/// What was asked for, and any whole batches that the answer holds beyond that.
pub fn span_to_take(geometry: Geometry, asked: Span, content: &Content, length: u64) -> Span {
    let length = Offset(length);
    let start = geometry.start_of(geometry.batch_after(content.span.start));
    let end = if content.span.end >= length {
        length
    } else {
        geometry.start_of(geometry.batch_at(content.span.end))
    };
    Span { start: start.min(asked.start), end: end.max(asked.end).min(length) }
}

/// The batch that is arriving.
struct Filling {
    buffer: BufferMut,
    ahead: Option<Ahead>,
    reservation: Option<Reservation>,
    _turn: Turn,
}

/// Why a fetch stopped before its end.
enum Stop {
    Unwanted,
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

pub struct Fetch {
    router: Arc<Router>,
    object: Arc<Object>,
    way: Way,
    viewer: Native,
    /// Only if admitted.
    writer: Option<Writer>,
    filling: Option<Filling>,
    batch_began: Instant,
    /// The bytes that have yet to arrive.
    rest: Span,
    pending: PendingFlight,
}

impl Fetch {
    pub fn new(
        router: Arc<Router>,
        object: Arc<Object>,
        way: Way,
        viewer: Native,
        pending: PendingFlight,
    ) -> Self {
        let is_admitted = pending.flight.source == Source::Link { admitted: true };
        let writer = is_admitted.then(|| Writer::new(router.store.clone(), object.clone()));
        let rest = pending.flight.pending();
        Self {
            router,
            object,
            way,
            viewer,
            writer,
            filling: None,
            batch_began: Instant::now(),
            rest,
            pending,
        }
    }

    /// `first` is a link's answer, if one has been asked already.
    pub async fn run(mut self, first: Option<(Content, LinkId)>) {
        let outcome = self.take_all(first).await;
        if matches!(outcome, Err(Stop::Failed(Failure::Changed))) || self.object.is_growing() {
            self.router.store.forget(&self.object);
        }
        if let Err(Stop::Failed(failure)) = outcome {
            // Its end was in doubt because a range was asked for, which the next lookup will then leave out.
            if failure == Failure::Lost {
                self.router.pit.set_passing(&self.object.name, &self.viewer, true);
            }
            self.pending.flight.end(Some(&failure));
        }
    }

    async fn take_all(&mut self, mut first: Option<(Content, LinkId)>) -> Result<(), Stop> {
        let mut resumes = 0;
        for request in 0..MAX_REQUESTS {
            let (content, link) = match first.take() {
                Some(answer) => answer,
                None => self.ask(request == 0).await?,
            };
            let before = self.rest.start;
            match self.take(content, link).await {
                Err(Stop::Failed(failure @ (Failure::Broken | Failure::TimedOut))) => {
                    self.router.blame(link);
                    self.way.avoid = Some(link);
                    resumes = if self.rest.start > before { 1 } else { resumes + 1 };
                    if resumes > MAX_RESUMES || !self.object.can_fetch_parts() || !self.is_watched() {
                        return Err(failure.into());
                    }
                }
                other => other?,
            }
            if self.rest.is_empty() {
                return Ok(());
            }
        }
        Err(Failure::Invalid("its parts are too small").into())
    }

    fn is_watched(&self) -> bool {
        self.pending.flight.demand().readers > 0
    }

    async fn ask(&mut self, is_first: bool) -> Result<(Content, LinkId), Failure> {
        let geometry = self.router.store.geometry;
        let end =
            geometry.start_of(self.router.request_end(geometry.batch_at(self.rest.start))).min(self.rest.end);
        let span = Span { end, ..self.rest };
        let ask = Ask { name: &self.object.name, span, purpose: Purpose::Continue, viewer: &self.viewer };
        match self.router.ask(self.way, ask).await? {
            (Reply::Content(content), link)
                if self.object.identity().is_provably(&content.identity) && content.fork.is_none() =>
            {
                if is_first {
                    // Admission had to decide before it knew this.
                    self.writer.take_if(|_| self.router.leaves_copies_down && !content.is_from_source);
                    self.rest = span_to_take(geometry, self.rest, &content, self.object.length());
                    self.pending.flight.widen(self.rest);
                }
                Ok((content, link))
            }
            (Reply::Private { supersedes: false, .. } | Reply::Error(_), _) => Err(Failure::Refused),
            _ => Err(Failure::Changed),
        }
    }

    /// Takes what one answer holds of the rest.
    async fn take(&mut self, mut content: Content, link: LinkId) -> Result<(), Stop> {
        if !content.span.contains(self.rest.start) {
            return Err(Failure::Invalid("it holds another part than was asked for").into());
        }
        let is_open_ended = content.span.bytes() > REQUEST_BYTES;
        let end = content.span.end.min(self.rest.end);
        let mut to_skip = self.rest.start - content.span.start;
        let mut received = Bytes::new();
        while self.rest.start < end {
            if received.is_empty() {
                received = match self.receive(&mut content).await? {
                    Some(received) => received,
                    None if self.object.is_growing() => {
                        self.finish_growing();
                        return Ok(());
                    }
                    None => return Err(Failure::Broken.into()),
                };
            }
            let skipped = to_skip.min(received.len() as u64);
            received.advance(skipped as usize);
            to_skip -= skipped;
            if !received.is_empty() {
                if self.filling.is_none() {
                    self.filling = Some(self.begin_batch(link, is_open_ended).await?);
                    self.batch_began = Instant::now();
                }
                self.fill(&mut received, end);
            } else if !self.is_watched() {
                return Err(Stop::Unwanted);
            }
        }
        if end == content.span.end {
            // Reading to the end returns the connection to its pool.
            content.body.next().await;
        }
        Ok(())
    }

    async fn receive(&mut self, content: &mut Content) -> Result<Option<Bytes>, Stop> {
        loop {
            let now = Instant::now();
            if now > self.batch_began + UNWATCHED_PATIENCE && !self.is_watched() {
                return Err(Stop::Unwanted);
            }
            self.writer
                .iter_mut()
                .filter(|writer| writer.due().is_some_and(|due| due <= now))
                .for_each(Writer::flush);
            let next_look = self.writer.as_ref().and_then(Writer::due).unwrap_or(now + UNWATCHED_PATIENCE);
            if let Ok(received) = timeout_at(next_look, content.body.next()).await {
                let (received, price) = (received.transpose()?, content.description.price);
                self.router.metrics.savings.fetched(received.as_ref().map_or(0, Bytes::len), price.0);
                return Ok(received);
            }
        }
    }

    /// Moves bytes into the arriving batch, and on to its waiters.
    fn fill(&mut self, received: &mut Bytes, end: Offset) {
        let Some(mut filling) = self.filling.take() else { return };
        let geometry = self.router.store.geometry;
        let batch = geometry.batch_at(self.rest.start);
        let span = geometry.span_of(batch, self.object.length());
        let count = received.len().min((span.end.min(end) - self.rest.start) as usize);
        filling.buffer.append(&received[..count]);
        received.advance(count);
        self.rest.start = self.rest.start + count as u64;

        let bytes = filling.buffer.share();
        if self.rest.start < span.end {
            self.pending.flight.deliver_part(bytes);
            self.filling = Some(filling);
        } else {
            self.complete(batch, bytes, filling);
        }
    }

    fn complete(&mut self, batch: BatchNo, bytes: Buffer, filling: Filling) {
        let (store, flight) = (&self.router.store, &self.pending.flight);
        if let Some(writer) = &mut self.writer {
            writer.push(batch, bytes.clone(), filling.reservation);
        }
        let demand = flight.demand();
        let ahead =
            filling.ahead.filter(|_| demand.readers > 0 && demand.furthest < store.geometry.start_of(batch));
        let standing = ahead.map_or(Standing::Read, Standing::Fetched);
        landing::deliver(store, flight, &self.object, batch, bytes, standing);
    }

    /// The body of an object of unknown length has ended.
    fn finish_growing(&mut self) {
        let store = self.router.store.clone();
        self.rest.end = self.rest.start;
        self.object.set_length(self.rest.end.0);
        if let Some(filling) = self.filling.take() {
            let (batch, mut bytes) = (store.geometry.batch_at(self.rest.start), filling.buffer.share());
            // A small object must not pin a whole batch's buffer.
            if let Some(mut fitting) = store.swap.allocate_spare(store.buffer_bytes(&self.object, batch)) {
                fitting.append(&bytes);
                bytes = fitting.share();
            }
            self.complete(batch, bytes, filling);
        }
        if self.writer.take().is_some() {
            store.write_head(&self.object);
        }
    }

    /// The back-pressure on the link: waits until the next batch is needed, or is sure to be kept until it is.
    async fn begin_batch(&mut self, link: LinkId, is_open_ended: bool) -> Result<Filling, Stop> {
        let (store, intake, flight) = (&self.router.store, &self.router.intake, &self.pending.flight);
        let batch = store.geometry.batch_at(self.rest.start);
        let bytes = store.buffer_bytes(&self.object, batch);
        let mut place = None;
        loop {
            let demand = flight.demand();
            let reached = store.geometry.batch_at(demand.furthest);
            let writer = self.writer.as_ref().filter(|_| !self.object.is_retired());
            // The rest of a bounded answer is paid for, so it is stored even if its viewers have left.
            let may_store =
                !is_open_ended || demand.readers > 0 && batch < store.geometry.run_end(reached + 1);
            let reservation = writer.filter(|_| may_store).and_then(|writer| writer.reserve(batch));
            if demand.readers == 0 && reservation.is_none() && batch > BatchNo(0) {
                return Err(Stop::Unwanted);
            }
            if batch <= reached {
                let _turn = intake.turn(link, bytes).await?;
                let buffer = store.swap.allocate(bytes).await.ok_or(Failure::Overloaded)?;
                return Ok(Filling { buffer, ahead: None, reservation, _turn });
            }
            let is_near = batch - reached <= UNSTORED_LEAD_BATCHES;
            let ahead = store.swap.allow_ahead(bytes, if is_near { 1 } else { batch - reached });
            if (reservation.is_some() || is_near && ahead.is_some())
                && let Some(_turn) = intake.try_turn(link, bytes)
                && let Some(buffer) = store.swap.allocate_spare(bytes)
            {
                return Ok(Filling { buffer, ahead, reservation, _turn });
            }
            drop((ahead, reservation));
            // What is gathered would hold the backlog for as long as the viewers pause.
            self.writer.iter_mut().for_each(Writer::flush);
            place = place.or_else(|| intake.park());
            let is_cheap_to_resume = self.object.can_fetch_parts() && !is_open_ended;
            if demand.readers == 0 || is_cheap_to_resume && place.is_none() {
                return Err(Stop::Unwanted);
            }
            if timeout(PAUSE_PATIENCE, flight.demand_changed()).await.is_err() && is_cheap_to_resume {
                return Err(Stop::Unwanted);
            }
        }
    }
}
