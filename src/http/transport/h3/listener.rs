//! Binds the UDP sockets, and starts an endpoint for each on its worker.

use std::io;
use std::net::SocketAddr;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::HeaderValue;
use quinn::TokioRuntime;
use socket2::Type;
use tokio::time::timeout;

use super::error::Code;
use super::forwarding::{EndpointId, Inboxes};
use super::handshakes::Handshakes;
use super::socket::{CONNECTION_HEAP_BYTES, Socket};
use super::{endpoint, quic};
use crate::config::Http3Settings;
use crate::http::transport::acceptor::Service;
use crate::http::transport::bind::{BindError, Bound, bind_all};
use crate::http::transport::handler::Handler;
use crate::http::transport::{alt_svc, tls};
use crate::runtime::{InheritedSockets, ListeningSocket, Workers, memory};

/// What each socket asks for in each direction. The kernel gives at most `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// Handshakes may take this part of the connections' memory.
const HANDSHAKES_DIVISOR: usize = 4;

/// How long the last packets have to leave when the process ends.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);

/// Until [`Self::listen`], these take no datagrams away from an old process.
pub struct Bindings {
    bound: Bound,
    inboxes: Inboxes,
    advertised_port: Option<u16>,
}

impl Bindings {
    pub fn new(
        settings: &Http3Settings,
        workers: &Workers,
        inherited: &mut InheritedSockets,
    ) -> Result<Self, BindError> {
        let bound = bind_all("http3.listen", &settings.listen, Type::DGRAM, workers.count(), inherited)?;
        let advertised_port = settings.advertised_port.map(|port| port.0 as u16);
        Ok(Self { bound, inboxes: Inboxes::inherit(inherited), advertised_port })
    }

    pub fn listen(self, acceptor: &tls::Acceptor) -> anyhow::Result<Listeners> {
        let Self { bound: Bound { addresses, sockets }, mut inboxes, advertised_port } = self;
        let (mut listeners, mut listening) = (Vec::new(), Vec::new());
        for bound in sockets {
            bound.listen()?;
            bound.socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
            bound.socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
            let for_upgrade = Arc::new(bound.socket.try_clone()?);
            listening.push(ListeningSocket::new(&bound.label, &for_upgrade));
            let (id, inbox) = inboxes.add()?;
            listeners.push(Listener {
                udp: bound.socket.into(),
                for_upgrade,
                worker: bound.worker,
                id,
                inbox,
            });
        }
        listening.extend(inboxes.for_upgrade());
        let alt_svc =
            alt_svc::value(addresses.iter().map(|address| advertised_port.unwrap_or(address.port())));
        let config = quic::server_config(acceptor)?;
        Ok(Listeners { listeners, inboxes: Arc::new(inboxes), config, addresses, listening, alt_svc })
    }
}

struct Listener {
    udp: std::net::UdpSocket,
    /// A second descriptor, since quinn does not lend out its own.
    for_upgrade: Arc<socket2::Socket>,
    worker: usize,
    id: EndpointId,
    inbox: UnixDatagram,
}

pub struct Listeners {
    listeners: Vec<Listener>,
    inboxes: Arc<Inboxes>,
    config: quinn::ServerConfig,
    /// With the ports that the kernel chose for port 0.
    pub addresses: Vec<SocketAddr>,
    pub listening: Vec<ListeningSocket>,
    /// `None` if there is no listener.
    pub alt_svc: Option<HeaderValue>,
}

impl Listeners {
    /// Begins to read the sockets, and to accept connections.
    pub fn start(self, service: &Arc<Service<impl Handler>>) -> Endpoints {
        let handshakes = Handshakes::new(memory::limit_bytes() / HANDSHAKES_DIVISOR / CONNECTION_HEAP_BYTES);
        let start = |Listener { udp, for_upgrade, worker, id, inbox }| {
            let runtime = service.workers.runtime(worker);
            let _on_the_worker = runtime.enter();
            let socket = Arc::new(Socket::new(udp, id, inbox, self.inboxes.clone())?);
            let quic = quinn::Endpoint::new_with_abstract_socket(
                quic::endpoint_config(id),
                Some(self.config.clone()),
                socket.clone(),
                Arc::new(TokioRuntime),
            )?;
            runtime.spawn(endpoint::run(quic.clone(), service.clone(), worker, handshakes.clone()));
            Ok(Endpoint { quic, socket, _for_upgrade: for_upgrade })
        };
        let logged = |started: io::Result<Endpoint>| {
            started
                .inspect_err(|error| tracing::error!("cannot serve a socket of http3.listen: {error}"))
                .ok()
        };
        Endpoints(self.listeners.into_iter().map(start).filter_map(logged).collect())
    }
}

struct Endpoint {
    quic: quinn::Endpoint,
    socket: Arc<Socket>,
    _for_upgrade: Arc<socket2::Socket>,
}

/// An endpoint without connections still forwards for the others, so all stay open until the end.
#[derive(Default)]
pub struct Endpoints(Vec<Endpoint>);

impl Endpoints {
    /// Leaves the reading of the sockets to the new process.
    pub fn hand_over(&self) {
        for endpoint in &self.0 {
            endpoint.socket.hand_over();
        }
    }

    /// Tells the viewers who are left. Unlike with TCP, the kernel will not.
    pub async fn close(self) {
        for endpoint in &self.0 {
            endpoint.quic.close(Code::NoError.into(), b"");
        }
        let _ =
            timeout(CLOSE_TIMEOUT, join_all(self.0.iter().map(|endpoint| endpoint.quic.wait_idle()))).await;
    }
}
