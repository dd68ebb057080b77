//! Tells when an HTTP/2 connection is idle or stalled. The kernel cannot: a viewer may keep reading the
//! socket, and answering pings, while it lets no stream go on.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::{Body, Frame, SizeHint};

#[derive(Default)]
struct Activity {
    /// Counts everything that shows life.
    events: AtomicU64,
    open_streams: AtomicUsize,
    /// Those of them that wait for us, and not for the viewer.
    waiting_streams: AtomicUsize,
}

#[derive(Clone, Default)]
pub struct Watchdog(Arc<Activity>);

impl Watchdog {
    pub fn open_stream(&self) -> Stream {
        self.0.open_streams.fetch_add(1, Relaxed);
        let mut stream = Stream { activity: self.0.clone(), is_waiting: false };
        stream.set_waiting(true);
        stream
    }

    /// Returns when no stream has been open for `idle`, or none has moved for `stalled`.
    pub async fn barks(&self, idle: Duration, stalled: Duration) {
        let (interval, activity) = (idle.min(stalled) / 4, &self.0);
        let (mut seen, mut quiet) = (0, Duration::ZERO);
        while quiet < if activity.open_streams.load(Relaxed) == 0 { idle } else { stalled } {
            tokio::time::sleep(interval).await;
            let events = activity.events.load(Relaxed);
            let is_alive =
                std::mem::replace(&mut seen, events) != events || activity.waiting_streams.load(Relaxed) > 0;
            quiet = if is_alive { Duration::ZERO } else { quiet + interval };
        }
    }
}

pub struct Stream {
    activity: Arc<Activity>,
    is_waiting: bool,
}

impl Stream {
    pub fn watch<B>(mut self, body: B) -> Watched<B> {
        self.set_waiting(false);
        Watched { body, stream: self }
    }

    fn set_waiting(&mut self, is_waiting: bool) {
        self.activity.events.fetch_add(1, Relaxed);
        match (std::mem::replace(&mut self.is_waiting, is_waiting), is_waiting) {
            (false, true) => _ = self.activity.waiting_streams.fetch_add(1, Relaxed),
            (true, false) => _ = self.activity.waiting_streams.fetch_sub(1, Relaxed),
            _ => {}
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.set_waiting(false);
        self.activity.open_streams.fetch_sub(1, Relaxed);
    }
}

pub struct Watched<B> {
    body: B,
    stream: Stream,
}

impl<B: Body + Unpin> Body for Watched<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        self.stream.set_waiting(frame.is_pending());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
