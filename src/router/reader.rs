//! One response's way through the tiers, piece by piece.
//!
//! A reader holds no buffer between pieces and moves only when its face asks, so a viewer who pauses costs
//! no more than what its socket holds.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;

use super::Router;
use super::flight::{Source, Wait};
use super::link::{Failure, Native};
use super::lookup::{Located, Path};
use super::supply::Supply;
use crate::metrics::Tier;
use crate::name::{BatchNo, Span};
use crate::store::Buffer;

/// When a pool lends no more, a viewer gets copies of this size instead.
const COPY_BYTES: usize = 16 << 10;

/// How often to look for the same byte. A damaged read, or a flight that stops as it is joined, costs one.
const MAX_ATTEMPTS: u32 = 16;

pub struct Reader {
    supply: Supply,
    /// What the face has yet to be given.
    rest: Span,
    /// The batch that the reader is in, and when it last gave out a piece.
    entered: Option<(BatchNo, Instant)>,
    waiting: Option<(Wait, Source)>,
    attempts: u32,
    /// Bytes from `rest.start` on that [`Self::begin`] found.
    first: Option<(Buffer, Tier)>,
}

impl Reader {
    /// `span` is not empty, and lies within the object.
    pub fn new(router: Arc<Router>, located: Located, viewer: Native, span: Span) -> Self {
        // A request for any part keeps the head, which is stored with the first run.
        let geometry = router.store.geometry;
        if located.path != Path::Miss && geometry.batch_at(span.start) >= geometry.run_end(BatchNo(0)) {
            router.store.touch(&located.object, BatchNo(0));
        }
        let supply = Supply::new(router, located, viewer, span);
        Self { supply, rest: span, entered: None, waiting: None, attempts: 0, first: None }
    }

    /// The viewer is known to take so many bytes at a time.
    pub fn expect_bursts(&mut self, bytes: u64) {
        self.supply.window.expect_bursts(self.supply.router.store.geometry.batches_in(bytes));
    }

    /// Waits until the first byte is at hand, so that the face can still send an error, and tells where
    /// that byte was.
    pub async fn begin(&mut self) -> Result<Tier, Failure> {
        let (bytes, tier) = match self.start_from_sov() {
            Some(start) => (start, Tier::Sov),
            None => poll_fn(|context| self.poll_bytes(context)).await?,
        };
        self.first = Some((bytes, tier));
        Ok(tier)
    }

    pub fn remaining_bytes(&self) -> u64 {
        self.rest.bytes()
    }

    pub fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Bytes, Failure>>> {
        if self.rest.is_empty() {
            return Poll::Ready(None);
        }
        let found = match self.first.take() {
            Some(first) => Ok(first),
            None => ready!(self.poll_bytes(context)),
        };
        if let Err(failure) = &found {
            tracing::warn!(name = %self.supply.object.name, at = self.rest.start.0, "a response was cut off: {failure}");
            self.supply.router.metrics.aborted_responses.inc();
        }
        Poll::Ready(Some(found.map(|(bytes, tier)| self.hand_over(bytes, tier))))
    }

    /// The next piece, if it is in Swap and sockets do not hold much of that already.
    pub fn ready_piece(&mut self) -> Option<Bytes> {
        let store = &self.supply.router.store;
        if self.rest.is_empty() || !store.swap.pool.lends_freely() {
            return None;
        }
        let (bytes, tier) = self.look_in_swap(store.geometry.batch_at(self.rest.start))?;
        let batch = self.enter();
        self.supply.read_ahead(batch + 1);
        Some(self.hand_over(bytes, tier))
    }

    /// Whether a link is bringing bytes for this response.
    pub fn is_fetching(&self) -> bool {
        self.supply.is_fetching()
    }

    /// SoV answers at once, and the first batch is read while its bytes are on their way. It answers only if
    /// that batch is local: if the origin failed to bring it, the response could no longer say so.
    fn start_from_sov(&mut self) -> Option<Buffer> {
        let (store, object) = (&self.supply.router.store, &self.supply.object);
        if self.rest.start.0 >= store.geometry.start_bytes || self.supply.is_from_link(self.rest.start) {
            return None;
        }
        let start = store.start_of(object)?;
        let kept = Span::new(0, start.len() as u64);
        let next = store.geometry.batch_at(kept.end);
        if self.rest.end > kept.end && !store.holds(object, next) {
            return None;
        }
        let is_whole = kept.bytes() == object.length();
        self.enter();
        if !is_whole {
            self.supply.read_ahead(next);
        }
        Some(start.slice(self.rest.start.0 as usize..kept.end.0 as usize))
    }

    /// The bytes from `rest.start` on, as far as their batch has them.
    fn poll_bytes(&mut self, context: &mut Context<'_>) -> Poll<Result<(Buffer, Tier), Failure>> {
        loop {
            if let Some((wait, source)) = &mut self.waiting {
                let answer = ready!(Pin::new(wait).poll(context));
                let tier = if *source == Source::Disk { Tier::Disk } else { Tier::Upstream };
                self.waiting = None;
                match answer {
                    Ok(Ok(bytes)) => return Poll::Ready(Ok((bytes, tier))),
                    // The origin may have refused another viewer's credentials, and not this one's.
                    Ok(Err(Failure::Refused)) if self.attempts == 1 => {}
                    Ok(Err(failure)) => return Poll::Ready(Err(failure)),
                    Err(_look_again) => {}
                }
            }
            let batch = self.enter();
            let in_swap = self.look_in_swap(batch);
            if in_swap.is_none() {
                self.attempts += 1;
                if self.attempts > MAX_ATTEMPTS {
                    return Poll::Ready(Err(Failure::Overloaded));
                }
                self.waiting = self.supply.demand(self.rest.start)?;
            }
            self.supply.read_ahead(batch + 1);
            if let Some(found) = in_swap {
                return Poll::Ready(Ok(found));
            }
        }
    }

    fn look_in_swap(&self, batch: BatchNo) -> Option<(Buffer, Tier)> {
        let (store, object, offset) = (&self.supply.router.store, &self.supply.object, self.rest.start);
        let bytes = store.swap.get(object.id, batch)?;
        if offset.0 == 0 {
            store.keep_start(object, &bytes);
        }
        let (from, to) = ((offset - store.geometry.start_of(batch)) as usize, bytes.len());
        Some((
            bytes.slice(from..to),
            if self.supply.is_from_link(offset) { Tier::Upstream } else { Tier::Swap },
        ))
    }

    /// Does what is due once for each batch, and returns the batch that the reader is in.
    fn enter(&mut self) -> BatchNo {
        let (offset, geometry) = (self.rest.start, self.supply.router.store.geometry);
        let batch = geometry.batch_at(offset);
        match self.entered {
            Some((entered, _)) if entered == batch => return batch,
            Some((_, last_piece)) => self.supply.window.step(last_piece.elapsed()),
            None => {}
        }
        self.supply.enter(offset);
        let is_new_run = self.entered.is_none() || batch == geometry.run_start(batch);
        if is_new_run && !self.supply.is_from_link(offset) {
            self.supply.router.store.touch(&self.supply.object, batch);
        }
        self.entered = Some((batch, Instant::now()));
        batch
    }

    fn hand_over(&mut self, bytes: Buffer, tier: Tier) -> Bytes {
        let wanted = self.rest.bytes().min(bytes.len() as u64) as usize;
        let piece = bytes
            .slice(0..wanted)
            .lend()
            .unwrap_or_else(|bytes| Bytes::copy_from_slice(&bytes[..wanted.min(COPY_BYTES)]));
        self.rest.start = self.rest.start + piece.len() as u64;
        self.attempts = 0;
        if let Some((_, last_piece)) = &mut self.entered {
            *last_piece = Instant::now();
        }
        self.supply.router.metrics.served_bytes[tier].inc_by(piece.len() as u64);
        piece
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if !self.rest.is_empty() {
            self.supply.abandon();
        }
    }
}
