//! Finds room for the batches of one fill, so that nothing is fetched that would be evicted before it is read.
//!
//! A batch is read whole if it can be held in Swap for its reader, if the SSD will take it, or if it is not for one
//! viewer alone. Any other batch is *paced*: it is read in small parts, each only when that viewer waits for it.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::context::Context;
use super::fill_limits::FillPermit;
use super::in_flight::InFlight;
use crate::object::{BatchNo, Failure, Object};
use crate::store::{BufferMut, ReadAheadPermit, Writer};
use crate::upstream::LinkId;

/// A fill with no more than this left goes on without readers, if the SSD takes the bytes. That completes a segment,
/// and frees the connection for the next request.
pub const FINISH_BYTES: u64 = 4 << 20;

/// How far a fill runs ahead of its readers with batches that only Swap will have.
const UNSTORED_LEAD_BATCHES: u64 = 2;

/// A single viewer waits only so long for a buffer. After that, its batch passes through without one.
const VIEWERS_BUFFER_WAIT: Duration = Duration::from_secs(2);

/// Where the bytes of the arriving batch go.
pub enum Arriving {
    Buffered(PartialBatch),
    /// The batch is paced, and its parts go only to its reader. It is not cached.
    PassedThrough,
}

pub struct PartialBatch {
    pub buffer: BufferMut,
    /// `None` if the buffer has moved out of Swap.
    pub permit: Option<FillPermit>,
    /// Lets the whole batch be held until it is read.
    pub hold: Option<OwnedSemaphorePermit>,
    /// Set if no reader needed the batch when it began.
    pub read_ahead: Option<ReadAheadPermit>,
    /// If so, the reader gets copies, and the buffer only serves to cache the batch.
    pub is_paced: bool,
}

/// The question where one batch should go.
pub struct RoomSearch<'a> {
    pub context: &'a Context,
    pub object: &'a Object,
    pub io: &'a InFlight,
    pub writer: Option<&'a mut Writer>,
    pub link: LinkId,
    pub batch: BatchNo,
}

impl RoomSearch<'_> {
    /// `None` if the batch should not begin yet. The fill has `bytes_left` to go.
    pub async fn run(&mut self, bytes_left: u64) -> Result<Option<Arriving>, Failure> {
        let progress = self.io.progress();
        let reached = self.context.store.geometry.batch_at(progress.furthest);
        if self.batch > reached || progress.readers == 0 && self.batch != BatchNo(0) {
            return Ok(self.ahead_of_readers(bytes_left).map(Arriving::Buffered));
        }
        let is_passed = self.batch < reached || progress.readers == 0;
        let hold = if is_passed { None } else { self.context.fill_limits.try_hold(self.bytes()) };
        let is_safe = is_passed || hold.is_some();
        let must_be_paced = |this: &Self| !is_safe && !this.will_be_stored() && this.io.is_for_one_viewer();
        // Only its first wait tells whether a single reader is a viewer.
        if !is_safe && !self.will_be_stored() && progress.readers == 1 && self.io.demand().is_none() {
            return Ok(None);
        }
        let room = if must_be_paced(self) { self.spare_buffer() } else { self.await_buffer().await? };
        let Some((permit, buffer)) = room else { return Ok(Some(Arriving::PassedThrough)) };
        // The write queue may have filled during the wait.
        let is_paced = must_be_paced(self);
        Ok(Some(Arriving::Buffered(PartialBatch {
            buffer,
            permit: Some(permit),
            hold,
            read_ahead: None,
            is_paced,
        })))
    }

    /// Room for a batch that no reader needs yet, if it is worth taking now.
    fn ahead_of_readers(&self, bytes_left: u64) -> Option<PartialBatch> {
        let Context { store, fill_limits, .. } = self.context;
        let (batch, progress) = (self.batch, self.io.progress());
        let has_readers = progress.readers > 0;
        let reached = store.geometry.batch_at(progress.furthest);
        let is_near = has_readers && batch - reached <= UNSTORED_LEAD_BATCHES;
        let is_in_reach =
            bytes_left <= FINISH_BYTES || has_readers && batch < store.geometry.run_end(reached + 1);
        let hold = if is_in_reach && self.will_be_stored() {
            None
        } else if is_near {
            Some(fill_limits.try_hold_ahead(self.bytes())?)
        } else {
            return None;
        };
        let read_ahead = store.swap.try_read_ahead(self.bytes(), if is_near { 1 } else { batch - reached });
        if read_ahead.is_none() && has_readers {
            return None;
        }
        let (permit, buffer) = self.spare_buffer()?;
        Some(PartialBatch { buffer, permit: Some(permit), hold, read_ahead, is_paced: false })
    }

    /// `None` if a single viewer has waited long enough.
    async fn await_buffer(&mut self) -> Result<Option<(FillPermit, BufferMut)>, Failure> {
        let Context { store, fill_limits, .. } = self.context;
        let (link, bytes) = (self.link, self.bytes());
        let mut allocating = pin!(async {
            let permit = fill_limits.acquire(link, bytes).await?;
            Ok(Some((permit, store.swap.allocate(bytes).await.ok_or(Failure::Overloaded)?)))
        });
        loop {
            match timeout(VIEWERS_BUFFER_WAIT, &mut allocating).await {
                Ok(room) => return room,
                Err(_) if self.io.is_for_one_viewer() => return Ok(None),
                Err(_) => {}
            }
            // The buffers that this fill waits for may be its own, which wait for the rest of their run.
            if let Some(writer) = &mut self.writer {
                writer.flush();
            }
        }
    }

    fn spare_buffer(&self) -> Option<(FillPermit, BufferMut)> {
        let permit = self.context.fill_limits.try_acquire(self.link, self.bytes())?;
        Some((permit, self.context.store.swap.allocate_spare(self.bytes())?))
    }

    fn will_be_stored(&self) -> bool {
        !self.object.is_invalidated()
            && self.writer.as_ref().is_some_and(|writer| writer.has_room(self.batch))
    }

    fn bytes(&self) -> usize {
        self.context.store.buffer_bytes(self.object, self.batch)
    }
}
