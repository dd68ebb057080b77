//! A route's `max_rate`: gives a body's bytes no faster than that.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Buf;
use tokio::time::{Instant, Sleep, sleep};

use super::transport::{ResponseBody, Slices};
use crate::config::Bitrate;
use crate::object::Failure;

/// One write has the bytes for this long. A viewer who has paused catches up by no more than that.
const STEP: Duration = Duration::from_millis(100);

pub struct Pace {
    bytes_per_second: f64,
    /// Ends when the bytes that were given so far would have left at the rate.
    next_write: Pin<Box<Sleep>>,
}

impl Pace {
    pub fn new(rate: Bitrate) -> Self {
        Self { bytes_per_second: rate.0 / 8.0, next_write: Box::pin(sleep(Duration::ZERO)) }
    }

    pub fn poll_slices(
        &mut self,
        task: &mut Context<'_>,
        body: &mut impl ResponseBody,
        max_bytes: usize,
        out: &mut Slices,
    ) -> Poll<Result<(), Failure>> {
        let (now, due) = (Instant::now(), self.next_write.deadline());
        if now < due {
            ready!(self.next_write.as_mut().poll(task));
        }
        let step_bytes = (self.bytes_per_second * STEP.as_secs_f64()).ceil() as usize;
        let before = out.remaining();
        ready!(body.poll_slices(task, max_bytes.min(step_bytes), out))?;
        let time = Duration::from_secs_f64((out.remaining() - before) as f64 / self.bytes_per_second);
        self.next_write.as_mut().reset(due.max(now.checked_sub(STEP).unwrap_or(now)) + time);
        Poll::Ready(Ok(()))
    }
}
