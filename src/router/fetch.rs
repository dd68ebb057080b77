//! Takes a stretch of one object from a link into Swap, and on to the SSD if it is admitted.
//!
//! Each request to the link covers at most [`REQUEST_BYTES`], which bounds what a viewer who leaves can
//! cost, whatever the sockets between hold. Bytes of another version are never joined to the object.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::StreamExt;

use super::Router;
use super::flight::Source;
use super::link::{Ask, Content, Failure, LinkId, Native, Purpose, Reply};
use super::pit::PendingFlight;
use crate::name::{BatchNo, Geometry, Offset, Span};
use crate::store::{Ahead, BufferMut, Object, Reservation, Standing, Writer};

pub const REQUEST_BYTES: u64 = 4 << 20;

/// How far a fetch runs ahead of its viewers with batches that only Swap will have.
const UNSTORED_LEAD_BATCHES: u64 = 2;

/// An origin may answer with less than was asked. This many requests make up for that in one fetch...
const MAX_REQUESTS: usize = 256;
/// ...and this many for a body that breaks off.
const MAX_RESUMES: usize = 2;

/// Where a request that starts at `first` ends at the latest: at the end of a run, so that none is split.
pub fn request_end(geometry: Geometry, first: BatchNo) -> BatchNo {
    geometry.run_start(first + geometry.batches_in(REQUEST_BYTES))
}

/// What was asked for, and any whole batches that the answer holds beyond that.
pub fn span_to_take(geometry: Geometry, asked: Span, content: &Content) -> Span {
    let length = Offset(content.identity.length);
    let start = geometry.start_of(geometry.batch_after(content.span.start));
    let end = if content.span.end == length {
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
    link: LinkId,
    viewer: Native,
    /// Only if admitted.
    writer: Option<Writer>,
    filling: Option<Filling>,
    /// The bytes that have yet to arrive.
    rest: Span,
    pending: PendingFlight,
}

impl Fetch {
    pub fn new(
        router: Arc<Router>,
        object: Arc<Object>,
        link: LinkId,
        viewer: Native,
        pending: PendingFlight,
    ) -> Self {
        let is_admitted = pending.flight.source == Source::Link { admitted: true };
        let writer = is_admitted.then(|| Writer::new(router.store.clone(), object.clone()));
        Self { router, object, link, viewer, writer, filling: None, rest: pending.flight.pending(), pending }
    }

    /// `first` is the link's answer, if it has been asked already.
    pub async fn run(mut self, first: Option<Content>) {
        if let Err(Stop::Failed(failure)) = self.take_all(first).await {
            if failure == Failure::Changed {
                self.router.store.forget(&self.object);
            }
            self.pending.flight.end(Some(&failure));
        }
    }

    async fn take_all(&mut self, mut first: Option<Content>) -> Result<(), Stop> {
        let mut resumes = 0;
        for request in 0..MAX_REQUESTS {
            let content = match first.take() {
                Some(content) => content,
                None => self.ask(request == 0).await?,
            };
            match self.take(content).await {
                Err(Stop::Failed(Failure::Broken)) if resumes < MAX_RESUMES && self.can_resume() => {
                    resumes += 1
                }
                other => other?,
            }
            if self.rest.is_empty() {
                return Ok(());
            }
        }
        Err(Failure::Invalid("its parts are too small").into())
    }

    fn can_resume(&self) -> bool {
        self.object.identity.validator.is_some() && self.pending.flight.demand().readers > 0
    }

    async fn ask(&mut self, is_first: bool) -> Result<Content, Failure> {
        let geometry = self.router.store.geometry;
        let end =
            geometry.start_of(request_end(geometry, geometry.batch_at(self.rest.start))).min(self.rest.end);
        let span = Span { end, ..self.rest };
        let ask = Ask { name: &self.object.name, span, purpose: Purpose::Continue, viewer: &self.viewer };
        match self.router.links[self.link.0].upstream.ask(ask).await? {
            Reply::Content(content) if content.identity.is_provably(&self.object.identity) => {
                if is_first {
                    self.rest = span_to_take(geometry, self.rest, &content);
                    self.pending.flight.widen(self.rest);
                }
                Ok(content)
            }
            Reply::Private { supersedes: false, .. } => Err(Failure::Refused),
            _ => Err(Failure::Changed),
        }
    }

    /// Takes what one answer holds of the rest.
    async fn take(&mut self, mut content: Content) -> Result<(), Stop> {
        if !content.span.contains(self.rest.start) {
            return Err(Failure::Invalid("it holds another part than was asked for").into());
        }
        let is_open_ended = content.span.bytes() > REQUEST_BYTES;
        let end = content.span.end.min(self.rest.end);
        let mut to_skip = self.rest.start - content.span.start;
        let mut received = Bytes::new();
        while self.rest.start < end {
            if received.is_empty() {
                received = self.receive(&mut content).await?;
            }
            let skipped = to_skip.min(received.len() as u64);
            received.advance(skipped as usize);
            to_skip -= skipped;
            if !received.is_empty() {
                self.fill(&mut received, end, is_open_ended).await?;
            } else if self.pending.flight.demand().readers == 0 {
                return Err(Stop::Unwanted);
            }
        }
        if end == content.span.end {
            // Reading to the end returns the connection to its pool.
            content.body.next().await;
        }
        Ok(())
    }

    async fn receive(&mut self, content: &mut Content) -> Result<Bytes, Failure> {
        if let Some(writer) = &mut self.writer
            && let Some(due) = writer.due()
        {
            match tokio::time::timeout_at(due, content.body.next()).await {
                Ok(received) => return received.ok_or(Failure::Broken)?,
                Err(_) => writer.flush(),
            }
        }
        content.body.next().await.ok_or(Failure::Broken)?
    }

    /// Moves bytes into the arriving batch, and on to its waiters.
    async fn fill(&mut self, received: &mut Bytes, end: Offset, is_open_ended: bool) -> Result<(), Stop> {
        let geometry = self.router.store.geometry;
        let batch = geometry.batch_at(self.rest.start);
        let span = geometry.span_of(batch, self.object.length());
        let mut filling = match self.filling.take() {
            Some(filling) => filling,
            None => self.begin_batch(batch, is_open_ended).await?,
        };
        let count = received.len().min((span.end.min(end) - self.rest.start) as usize);
        filling.buffer.append(&received[..count]);
        received.advance(count);
        self.rest.start = self.rest.start + count as u64;

        let (bytes, flight) = (filling.buffer.share(), &self.pending.flight);
        if self.rest.start < span.end {
            flight.deliver_part(bytes);
            self.filling = Some(filling);
            return Ok(());
        }
        if let Some(writer) = &mut self.writer {
            writer.push(batch, bytes.clone(), filling.reservation);
        }
        let demand = flight.demand();
        let ahead = filling.ahead.filter(|_| demand.readers > 0 && demand.furthest < span.start);
        self.router.store.land(
            &self.object,
            batch,
            bytes.clone(),
            ahead.map_or(Standing::Read, Standing::Fetched),
        );
        flight.complete_batch(span.end, Some(&bytes));
        Ok(())
    }

    /// The back-pressure on the link: waits until `batch` is needed, or is sure to be kept until it is.
    async fn begin_batch(&mut self, batch: BatchNo, is_open_ended: bool) -> Result<Filling, Stop> {
        let (store, flight) = (&self.router.store, &self.pending.flight);
        let bytes = store.buffer_bytes(&self.object, batch);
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
                let buffer = store.swap.allocate(bytes).await.ok_or(Failure::Overloaded)?;
                return Ok(Filling { buffer, ahead: None, reservation });
            }
            let is_near = batch - reached <= UNSTORED_LEAD_BATCHES;
            let ahead = store.swap.allow_ahead(bytes, if is_near { 1 } else { batch - reached });
            if (reservation.is_some() || is_near && ahead.is_some())
                && let Some(buffer) = store.swap.allocate_spare(bytes)
            {
                return Ok(Filling { buffer, ahead, reservation });
            }
            drop((ahead, reservation));
            if demand.readers == 0 {
                return Err(Stop::Unwanted);
            }
            // What is gathered would hold the backlog for as long as the viewers pause.
            self.writer.iter_mut().for_each(Writer::flush);
            flight.demand_changed().await;
        }
    }
}
