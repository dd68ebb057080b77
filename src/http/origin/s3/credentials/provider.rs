//! Holds a link's credentials, and renews them in the background. A request waits only for the very first ones.
//!
//! If a renewal fails, the last credentials stay in use, even past their expiry: it is for the store to refuse them.

use std::sync::{Arc, Once, Weak};
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::file::Profile;
use super::services::Service;
use super::source::Source;
use crate::config::Invalid;
use crate::http::origin::service::ServiceClient;

/// A service is asked again when half of the credentials' remaining time has passed, within these bounds. A file is
/// read at the shorter interval, since it does not say when its keys expire.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(300);

/// The pause after a failure doubles from [`MIN_INTERVAL`] up to this.
const MAX_BACKOFF: Duration = Duration::from_secs(30);

/// How long a request waits for the first credentials.
const FIRST_WAIT: Duration = Duration::from_secs(5);

/// The providers in use that ask a service. Links share them, also across a reload, which therefore neither waits for a
/// service nor loses credentials while it is down.
static OF_SERVICES: Mutex<Vec<Weak<Provider>>> = Mutex::new(Vec::new());

enum Renewal {
    Never,
    File(Profile),
    Service(Box<(Service, ServiceClient)>),
}

enum State {
    /// The first request to a service has not ended.
    Pending,
    /// Every request so far has failed.
    Missing,
    Ready(Credentials),
}

pub struct Provider {
    renewal: Renewal,
    state: watch::Sender<State>,
    started: Once,
}

impl Provider {
    pub fn new(source: Source) -> Result<Arc<Self>, Invalid> {
        let new = |renewal, state| {
            Arc::new(Self { renewal, state: watch::Sender::new(state), started: Once::new() })
        };
        let service = match source {
            Source::Fixed(credentials) => return Ok(new(Renewal::Never, State::Ready(credentials))),
            Source::File(profile, credentials) => {
                return Ok(new(Renewal::File(profile), State::Ready(credentials)));
            }
            Source::Service(service) => service,
        };
        let mut in_use = OF_SERVICES.lock();
        in_use.retain(|provider| provider.strong_count() > 0);
        let asks_it = |it: &Arc<Self>| matches!(&it.renewal, Renewal::Service(own) if own.0 == service);
        if let Some(provider) = in_use.iter().filter_map(Weak::upgrade).find(asks_it) {
            return Ok(provider);
        }
        let client = service.client()?;
        let provider = new(Renewal::Service(Box::new((service, client))), State::Pending);
        in_use.push(Arc::downgrade(&provider));
        Ok(provider)
    }

    /// Renews the credentials on the caller's runtime, for as long as a link or a request has the provider.
    pub fn start(self: &Arc<Self>) {
        self.started.call_once(|| drop(tokio::spawn(keep_renewed(Arc::downgrade(self)))));
    }

    pub async fn current(&self) -> Option<Credentials> {
        let mut state = self.state.subscribe();
        let state = timeout(FIRST_WAIT, state.wait_for(|state| !matches!(state, State::Pending))).await;
        match &*state.ok()?.ok()? {
            State::Ready(credentials) => Some(credentials.clone()),
            State::Pending | State::Missing => None,
        }
    }

    /// Returns the time until the next renewal, or `None` if the credentials never change.
    async fn renew(&self) -> Result<Option<Duration>, String> {
        match &self.renewal {
            Renewal::Never => Ok(None),
            Renewal::File(profile) => {
                let own = profile.clone();
                let read =
                    spawn_blocking(move || own.read()).await.unwrap_or_else(|error| Err(error.to_string()));
                self.state.send_replace(State::Ready(read.map_err(|why| format!("{profile}: {why}"))?));
                Ok(Some(MIN_INTERVAL))
            }
            Renewal::Service(asked) => {
                let (service, client) = &**asked;
                let credentials = service.fetch(client).await.map_err(|why| format!("{service}: {why}"))?;
                let interval = interval_until(credentials.expiry(), SystemTime::now());
                self.state.send_replace(State::Ready(credentials));
                interval
                    .map(Some)
                    .ok_or_else(|| format!("{service}: they have expired, by this machine's clock"))
            }
        }
    }
}

/// `None` if the credentials have expired.
fn interval_until(expiry: Option<SystemTime>, now: SystemTime) -> Option<Duration> {
    let left = expiry.map_or(Ok(Duration::MAX), |expiry| expiry.duration_since(now)).ok()?;
    Some((left / 2).clamp(MIN_INTERVAL, MAX_INTERVAL))
}

async fn keep_renewed(provider: Weak<Provider>) {
    let mut backoff: Option<Duration> = None;
    while let Some(provider) = provider.upgrade() {
        let pause = match provider.renew().await {
            Ok(None) => return,
            Ok(Some(interval)) => {
                if backoff.take().is_some() {
                    tracing::info!("a bucket's credentials are renewed again");
                }
                interval
            }
            Err(why) => {
                let pause = backoff.map_or(MIN_INTERVAL, |last| MAX_BACKOFF.min(2 * last));
                tracing::warn!("cannot get a bucket's credentials from {why}; trying again in {pause:?}");
                if matches!(*provider.state.borrow(), State::Pending) {
                    provider.state.send_replace(State::Missing);
                }
                *backoff.insert(pause)
            }
        };
        drop(provider);
        sleep(pause).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renewal_is_due_at_half_time_within_bounds() {
        let now = SystemTime::now();
        for (left, expected) in [(Some(1), 1), (Some(100), 50), (Some(21_600), 300), (None, 300)] {
            let expiry = left.map(|seconds| now + Duration::from_secs(seconds));
            assert_eq!(interval_until(expiry, now), Some(Duration::from_secs(expected)));
        }
        assert_eq!(interval_until(Some(now - MIN_INTERVAL), now), None);
    }
}
