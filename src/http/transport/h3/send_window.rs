//! How much a connection's streams may give to quinn.
//!
//! quinn keeps each byte until the viewer has acknowledged it, and would by itself take megabytes at once. Here it gets
//! twice its congestion window, so bodies are read as fast as the viewer receives them, and no faster. Streams get
//! their room in the order in which they ask.

use std::sync::Arc;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use quinn::SendStream;
use tokio::sync::{Mutex, Notify};
use tokio::time::timeout;

use super::error::Error;
use crate::runtime::memory;

const MIN_WINDOW_BYTES: usize = 64 << 10;
/// Enough for 300 Mb/s at a round trip of 100 ms.
pub const MAX_WINDOW_BYTES: usize = 4 << 20;
/// The most while the connections' memory is tight.
const TIGHT_WINDOW_BYTES: usize = 512 << 10;

const MAX_WRITE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct SendWindow {
    turn: Mutex<()>,
    unacknowledged_bytes: AtomicIsize,
    released: Notify,
}

impl SendWindow {
    /// Waits for room, and returns how much to write. quinn lets go only of whole slices, so that is a part of the window.
    pub async fn room(&self, connection: &quinn::Connection) -> usize {
        let _turn = self.turn.lock().await;
        loop {
            let most = if memory::is_tight() { TIGHT_WINDOW_BYTES } else { MAX_WINDOW_BYTES };
            let window_bytes =
                (connection.stats().path.cwnd as usize).saturating_mul(2).clamp(MIN_WINDOW_BYTES, most);
            if self.unacknowledged_bytes.load(Relaxed) < window_bytes as isize {
                return (window_bytes / 4).min(MAX_WRITE_BYTES);
            }
            self.released.notified().await;
        }
    }

    /// The slice counts against the window until quinn drops it. While the viewer's flow control holds it back, it does
    /// not, so a paused stream leaves the window to the others. It fails if the viewer takes nothing within `limit`.
    pub async fn write(
        self: &Arc<Self>,
        stream: &mut SendStream,
        slice: Bytes,
        limit: Duration,
    ) -> Result<(), Error> {
        let _held_back = Count::new(self, -(slice.len() as isize));
        let count = Count::new(self, slice.len() as isize);
        let mut rest = [Bytes::from_owner(Counted { slice, _count: count })];
        while !rest[0].is_empty() {
            timeout(limit, stream.write_chunks(&mut rest)).await.map_err(|_| Error::STALLED)??;
        }
        Ok(())
    }
}

/// Adds to the unacknowledged bytes until it is dropped, which may happen under quinn's lock.
struct Count {
    window: Arc<SendWindow>,
    bytes: isize,
}

impl Count {
    fn new(window: &Arc<SendWindow>, bytes: isize) -> Self {
        window.unacknowledged_bytes.fetch_add(bytes, Relaxed);
        Self { window: window.clone(), bytes }
    }
}

impl Drop for Count {
    fn drop(&mut self) {
        self.window.unacknowledged_bytes.fetch_sub(self.bytes, Relaxed);
        self.window.released.notify_one();
    }
}

struct Counted {
    slice: Bytes,
    _count: Count,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.slice
    }
}
