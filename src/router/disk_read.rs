//! Brings neighbouring batches from an SSD into Swap, in one read.

use std::pin::pin;
use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout_at};

use super::Router;
use super::hedge::Fallback;
use super::link::Failure;
use super::pit::PendingFlight;
use crate::metrics::Prefetched;
use crate::name::BatchNo;
use crate::store::{BUFFER_WAIT, BufferMut, Object, Standing, Stored};

pub struct DiskRead {
    pub object: Arc<Object>,
    pub stored: Stored,
    pub first: BatchNo,
    /// Among the disk's urgent reads, if a viewer waits for the first batch.
    pub place: Option<OwnedSemaphorePermit>,
    /// One for each batch; none at all if that viewer has yet to get a place or a buffer.
    pub buffers: Vec<BufferMut>,
    /// How each batch is to enter Swap if nobody waits for it by then.
    pub standings: Vec<Standing>,
}

impl DiskRead {
    pub async fn run(mut self, router: Arc<Router>, pending: PendingFlight, fallback: Fallback) {
        let (store, flight, object) = (&router.store, &pending.flight, &self.object);
        let mut read = pin!(async {
            if self.buffers.is_empty() {
                let deadline = Instant::now() + BUFFER_WAIT;
                if self.place.is_none() {
                    self.place = store.urgent_reads(self.stored).acquire_owned().await.ok();
                }
                // Meanwhile its viewers may have left, or have got the batch from a link.
                if flight.demand().readers == 0 || flight.pending().is_empty() {
                    return Err(None);
                }
                let buffer =
                    timeout_at(deadline, store.swap.allocate(store.buffer_bytes(object, self.first)));
                self.buffers.push(buffer.await.ok().flatten().ok_or(Failure::Overloaded)?);
            }
            Ok(store.read(object, self.stored, self.first, self.buffers).await)
        });
        let read = tokio::select! {
            biased;
            read = &mut read => read,
            () = router.hedge_read(object, flight, fallback) => read.await,
        };
        let read = match read {
            Ok(read) => read,
            Err(failure) => return flight.end(failure.as_ref()),
        };
        for ((bytes, mut standing), at) in read.into_iter().zip(self.standings).zip(0..) {
            let span = store.geometry.span_of(self.first + at, object.length());
            let link_was_first = flight.pending().start >= span.end;
            let settled = match link_was_first || flight.is_awaited(span) {
                true => Some(Prefetched::Late),
                false => flight.demand().abandoned.then_some(Prefetched::Wasted),
            };
            if let Some(outcome) = settled
                && let Standing::Prefetched(_) = std::mem::replace(&mut standing, Standing::Read)
            {
                router.metrics.prefetch_batches[outcome].inc();
            }
            if link_was_first {
                continue;
            }
            if let Some(bytes) = &bytes {
                store.land(object, self.first + at, bytes.clone(), standing);
            }
            // A viewer may have come since, who gets it from the flight, and not from Swap.
            if flight.complete_batch(span.end, bytes.as_ref()) && settled.is_none() {
                store.swap.get(object.id, self.first + at);
            }
        }
    }
}
