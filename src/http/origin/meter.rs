//! Counts one link's answers and failures, and logs the failures.

use std::fmt::Display;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::HttpLink;
use crate::metrics::{LinkMetrics, UpstreamStatus};
use crate::object::Failure;

/// A link's failures are logged no more often than this.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

pub struct Meter {
    pub link: HttpLink,
    pub metrics: LinkMetrics,
    last_logged: Mutex<Option<Instant>>,
}

impl Meter {
    pub fn new(link: HttpLink, metrics: LinkMetrics) -> Self {
        Self { link, metrics, last_logged: Mutex::new(None) }
    }

    pub fn requested(&self) {
        self.metrics.requests.inc();
        if let Some(price) = self.link.request_price {
            self.metrics.bill.charge(price.0 / 1000.0);
        }
    }

    pub fn answered(&self, status: StatusCode) {
        self.metrics.responses[UpstreamStatus::of(status.as_u16())].inc();
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            self.warn(&format_args!("the origin answers {status}"));
        }
    }

    pub fn failed(&self, failure: Failure, cause: &dyn Display) -> Failure {
        self.metrics.errors.inc_by(failure.is_link_fault().into());
        self.warn(&format_args!("{failure}: {cause}"));
        failure
    }

    pub fn warn(&self, message: &dyn Display) {
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            *last_logged = Some(Instant::now());
            tracing::warn!(link = self.link.name, url = %self.link.url, "{message}");
        }
    }
}
