//! Keeps a fault that recurs with each request or connection from flooding the log.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct LogLimit(Mutex<Option<Instant>>);

impl LogLimit {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Logs the first warning at once, and then one in 10 s.
    pub fn warn(&self, message: std::fmt::Arguments<'_>) {
        let mut last_logged = self.0.lock();
        if last_logged.is_none_or(|last| last.elapsed() >= INTERVAL) {
            *last_logged = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}
