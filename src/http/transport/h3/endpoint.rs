//! Accepts the connections that begin at one socket, up to the limits.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use prometheus::IntGauge;
use quinn::{ConnectionError, Incoming};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::connection;
use super::handshakes::{Handshake, Handshakes};
use crate::http::transport::acceptor::Service;
use crate::http::transport::connection::HANDSHAKE_TIMEOUT;
use crate::http::transport::handler::{Handler, Limits, Phase};
use crate::runtime::LogLimit;
use crate::runtime::memory::{self, Need};

/// How long quinn keeps a connection whose handshake has failed: three probe timeouts, at its initial round-trip time.
const CLOSING_TIME: Duration = Duration::from_secs(3);

static REFUSALS: LogLimit = LogLimit::new();

/// A stop waits until this has let go of `service`.
pub async fn run(
    endpoint: quinn::Endpoint,
    service: Arc<Service<impl Handler>>,
    worker: usize,
    handshakes: Arc<Handshakes>,
) {
    accept(&endpoint, service, worker, handshakes).await;
    // Other endpoints may still be draining. A viewer who is refused tries elsewhere at once.
    while let Some(incoming) = endpoint.accept().await {
        incoming.refuse();
    }
}

/// Returns when the sockets are handed over or the router stops, and its last connection has ended.
async fn accept(
    endpoint: &quinn::Endpoint,
    service: Arc<Service<impl Handler>>,
    worker: usize,
    handshakes: Arc<Handshakes>,
) {
    let limits = &service.limits[worker];
    let mut ending = pin!(limits.reached(Phase::HandedOver).fuse());
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            biased;
            Some(_) = connections.join_next() => {}
            Some(incoming) = endpoint.accept() => {
                if let Some(admitted) = admit(incoming, &service, limits, &handshakes) {
                    connections.spawn(serve(admitted, service.clone(), worker));
                }
            }
            () = &mut ending => {}
        }
        if connections.is_empty() && limits.has_reached(Phase::HandedOver) {
            return;
        }
    }
}

struct Admitted {
    incoming: Incoming,
    handshake: Handshake,
    permit: OwnedSemaphorePermit,
}

fn admit<H>(
    incoming: Incoming,
    service: &Service<H>,
    limits: &Limits,
    handshakes: &Arc<Handshakes>,
) -> Option<Admitted> {
    let has_memory = memory::has_room(Need::Connection);
    if !has_memory {
        REFUSALS.warn(format_args!(
            "refusing connections over HTTP/3: their memory is used up; raise ram.connections"
        ));
    }
    let permit = service.permits.clone().try_acquire_owned().ok();
    let Some(permit) = permit.filter(|_| has_memory && !limits.has_reached(Phase::Stopping)) else {
        incoming.refuse();
        return None;
    };
    let proven_address = incoming.remote_address_validated().then(|| incoming.remote_address().ip());
    match handshakes.begin(proven_address) {
        Some(handshake) => return Some(Admitted { incoming, handshake, permit }),
        None if proven_address.is_none() => drop(incoming.retry()),
        // The viewer sends its first packet again a little later.
        None => incoming.ignore(),
    }
    None
}

async fn serve(admitted: Admitted, service: Arc<Service<impl Handler>>, worker: usize) {
    let Admitted { incoming, handshake, permit: _permit } = admitted;
    let limits = &service.limits[worker];
    let address = incoming.remote_address().ip().to_canonical();
    let Ok(connecting) = incoming.accept() else { return };
    let connected = tokio::select! {
        connected = timeout(HANDSHAKE_TIMEOUT, connecting) => connected.unwrap_or(Err(ConnectionError::TimedOut)),
        () = limits.reached(Phase::Stopping) => return,
    };
    match connected {
        Ok(connection) => {
            drop(handshake);
            service.connections.iter().for_each(IntGauge::inc);
            Box::pin(connection::serve(connection, address, service.handler.clone(), limits.clone())).await;
            service.connections.iter().for_each(IntGauge::dec);
        }
        Err(error) => {
            tracing::debug!("a handshake failed: {error}");
            tokio::spawn(sleep(CLOSING_TIME).map(|()| drop(handshake)));
        }
    }
}
