//! What a transport calls for each request, whatever the version of HTTP.

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use http::{Request, Response};
use tokio::sync::watch;

use super::request_body::RequestBody;
use super::response_body::{Announced, ResponseBody};
use crate::runtime::memory::{self, Need};

/// The largest request head.
pub const MAX_HEAD_BYTES: usize = 32 << 10;

pub trait Handler: Send + Sync + 'static {
    type Body: ResponseBody;

    fn respond(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
    ) -> impl Future<Output = Response<Self::Body>> + Send;

    /// Whether a PROXY header from this address is believed.
    fn is_trusted_proxy(&self, _: IpAddr) -> bool {
        false
    }
}

/// The other end of a connection, or the client that its PROXY header names.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub is_tls: bool,
    /// How much the socket is being given at a time.
    pub write_bytes: usize,
}

/// What limits count as one client: an IPv4 address, or the /64 in which an IPv6 client can choose any address.
pub fn client_network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// How far a listener is in ending its connections.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    Serving,
    /// Another process accepts the new connections. An open one ends only once its viewer has been told, so that no
    /// request is lost.
    HandedOver,
    /// Idle connections are closed too.
    Stopping,
}

/// The limits on one connection.
#[derive(Clone)]
pub struct Limits {
    pub idle_timeout: Duration,
    pub send_timeout: Duration,
    /// False for the admin listener, which has to answer when the memory for viewers is used up.
    pub is_within_budget: bool,
    /// A stop waits until this is dropped.
    pub phase: watch::Receiver<Phase>,
}

impl Limits {
    pub fn has_reached(&self, phase: Phase) -> bool {
        // Until the first change, this takes no lock.
        self.phase.has_changed().map_or(true, |has_changed| has_changed && *self.phase.borrow() >= phase)
    }

    pub async fn reached(&self, phase: Phase) {
        let _ = self.phase.clone().wait_for(|now| *now >= phase).await;
    }

    /// If not, the request is refused at once.
    pub fn may_hold_a_request(&self) -> bool {
        !self.is_within_budget || memory::has_room(Need::WaitingRequest)
    }

    /// Waits until there is memory for the next write of `body`.
    pub async fn await_memory(&self, body: &mut Announced<impl ResponseBody>) -> io::Result<()> {
        let may_go_on = !self.is_within_budget
            || body.is_short()
            || memory::wait_for_room(Need::Progress, self.send_timeout).await;
        if may_go_on { Ok(()) } else { Err(io::ErrorKind::OutOfMemory.into()) }
    }
}

/// About what a request takes on the heap until its response has ended, by the size of its head. Each header is kept
/// as it came, in a map, and once more in a prefetch.
pub fn request_heap_bytes(head_bytes: usize, headers: usize) -> usize {
    (3 << 10) + 2 * head_bytes + 256 * headers
}
