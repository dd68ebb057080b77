//! Counts the bytes of Swap that wait to be written to one disk, and keeps them within the disk's share.
//!
//! A waiter reserves nothing until there is room, so it never takes room from a fetch, which does not wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::Notify;

use crate::store::buffer::DiskShare;

pub struct WriteQueue {
    /// Notified whenever a reservation is dropped.
    pub freed: Notify,
    used_bytes: AtomicUsize,
    share: DiskShare,
}

impl WriteQueue {
    pub fn new(share: DiskShare) -> Arc<Self> {
        Arc::new(Self { freed: Notify::new(), used_bytes: AtomicUsize::new(0), share })
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    /// How much the queue would hold with `bytes` more, unless it has no room for them.
    pub fn bytes_with(&self, bytes: usize, begins_run: bool) -> Option<usize> {
        self.add(self.used_bytes(), bytes, begins_run)
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize, begins_run: bool) -> Option<Reservation> {
        self.used_bytes.try_update(Relaxed, Relaxed, |used| self.add(used, bytes, begins_run)).ok()?;
        Some(Reservation { queue: self.clone(), bytes: self.charge_for(bytes) })
    }

    fn add(&self, used_bytes: usize, bytes: usize, begins_run: bool) -> Option<usize> {
        let free_bytes = self.share.write_queue_bytes - used_bytes;
        let bytes = self.charge_for(bytes);
        let has_room = bytes <= free_bytes && (!begins_run || free_bytes >= self.share.finishing_bytes);
        has_room.then_some(used_bytes + bytes)
    }

    /// With very little RAM for each disk, a batch takes the whole queue.
    fn charge_for(&self, bytes: usize) -> usize {
        bytes.min(self.share.write_queue_bytes)
    }
}

/// Room in a write queue, which is freed when this is dropped.
pub struct Reservation {
    queue: Arc<WriteQueue>,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.queue.used_bytes.fetch_sub(self.bytes, Relaxed);
        self.queue.freed.notify_waiters();
    }
}
