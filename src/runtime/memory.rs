//! The budget for what connections, requests and their buffers take on the heap, outside `ram.size`.
//!
//! Whoever allocates such memory holds a [`Charge`] for it. As the budget fills, buffers shrink ([`is_tight`]), then
//! new connections and requests wait ([`wait_for_room`]), and at last responses under way do.
//!
//! There is one heap, so there is one budget for the process. Each thread adds to it in steps of [`STEP_BYTES`].

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

const STEP_BYTES: isize = 64 << 10;

static LIMIT_BYTES: AtomicUsize = AtomicUsize::new(usize::MAX);
static USED_BYTES: AtomicIsize = AtomicIsize::new(0);
static RELEASED: Notify = Notify::const_new();

thread_local! {
    /// What this thread has charged or released since it last added to `USED_BYTES`.
    static UNCOUNTED_BYTES: Cell<isize> = const { Cell::new(0) };
}

/// What memory is wanted for. Each need leaves a part of the budget to the next, so that what has begun can finish.
#[derive(Clone, Copy)]
pub enum Need {
    Connection,
    Request,
    /// A request that has to wait for room, or whose head is incomplete.
    WaitingRequest,
    OriginConnection,
    /// The next write of a response. Only such buffers use the last part, and they leave as viewers read.
    Progress,
}

impl Need {
    fn limit_bytes(self) -> usize {
        let parts_of_32 = match self {
            Self::Connection => 28,
            Self::Request => 30,
            Self::WaitingRequest | Self::OriginConnection => 31,
            Self::Progress => 32,
        };
        LIMIT_BYTES.load(Relaxed) / 32 * parts_of_32
    }
}

pub fn set_limit(bytes: usize) {
    LIMIT_BYTES.store(bytes, Relaxed);
}

pub fn limit_bytes() -> usize {
    LIMIT_BYTES.load(Relaxed)
}

pub fn used_bytes() -> usize {
    USED_BYTES.load(Relaxed).max(0) as usize
}

/// Whether so much of the budget is used that buffers should be as small as they can be.
pub fn is_tight() -> bool {
    used_bytes() >= LIMIT_BYTES.load(Relaxed) / 3
}

pub fn has_room(need: Need) -> bool {
    used_bytes() < need.limit_bytes()
}

/// Returns whether there was room within that time.
pub async fn wait_for_room(need: Need, limit: Duration) -> bool {
    if has_room(need) {
        return true;
    }
    let wait = async move {
        loop {
            let released = RELEASED.notified();
            if has_room(need) {
                return;
            }
            released.await;
        }
    };
    // Boxed, so that the many callers that never wait stay small.
    Box::pin(timeout(limit, wait)).await.is_ok()
}

fn add(bytes: isize) {
    let uncounted = UNCOUNTED_BYTES.get() + bytes;
    if uncounted.abs() < STEP_BYTES {
        return UNCOUNTED_BYTES.set(uncounted);
    }
    UNCOUNTED_BYTES.set(0);
    let before = USED_BYTES.fetch_add(uncounted, Relaxed).max(0) as usize;
    if uncounted < 0 && before >= Need::Connection.limit_bytes() {
        RELEASED.notify_waiters();
    }
}

/// Counts against the budget until it is dropped. Making one never fails, so the caller asks for room first.
#[derive(Debug, Default)]
pub struct Charge(usize);

impl Charge {
    pub fn new(bytes: usize) -> Self {
        add(bytes as isize);
        Self(bytes)
    }

    pub fn bytes(&self) -> usize {
        self.0
    }

    pub fn set(&mut self, bytes: usize) {
        add(bytes as isize - self.0 as isize);
        self.0 = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

struct Charged {
    bytes: Vec<u8>,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Bytes that count against the budget until their last holder drops them.
pub fn charged(bytes: Vec<u8>) -> bytes::Bytes {
    bytes::Bytes::from_owner(Charged { _charge: Charge::new(bytes.capacity()), bytes })
}
