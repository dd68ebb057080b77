//! What one client's request has caused upstream, for the access log.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

use crate::object::Failure;
use crate::upstream::{Body, BodySource};

#[derive(Default)]
pub struct Fetches {
    pub last: Mutex<LastFetch>,
    /// Of all bodies, so far.
    pub bytes: AtomicU64,
}

#[derive(Clone, Default)]
pub struct LastFetch {
    pub link: String,
    /// `None` if there was no answer.
    pub status: Option<StatusCode>,
    /// Until the answer's headers, or the failure.
    pub wait: Duration,
}

impl Fetches {
    pub fn count(self: &Arc<Self>, body: Body) -> Body {
        Body::new(Counted { body, fetches: self.clone() })
    }
}

struct Counted {
    body: Body,
    fetches: Arc<Fetches>,
}

impl BodySource for Counted {
    fn poll_read(&mut self, task: &mut Context<'_>, out: &mut [u8]) -> Poll<Result<usize, Failure>> {
        let bytes = ready!(self.body.poll_read(task, out))?;
        self.fetches.bytes.fetch_add(bytes as u64, Relaxed);
        Poll::Ready(Ok(bytes))
    }
}
