//! Binds the listening sockets, one for each address and worker, and serves them until a stop.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use prometheus::IntGauge;
use socket2::{Domain, Socket, Type};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;

use super::acceptor::{Acceptor, Service};
use super::connection::Protocols;
use super::descriptors::Use;
use super::handler::{Handler, Limits};
use super::tls;
use crate::config::{Address, HttpSettings};
use crate::runtime::Workers;

const BACKLOG: i32 = 4096;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

pub struct Listeners {
    workers: Workers,
    /// For each worker, a socket for each address.
    sockets: Vec<Vec<(tokio::net::TcpListener, Protocols)>>,
    is_for_viewers: bool,
    /// With the ports that the kernel chose for port 0.
    pub addresses: Vec<SocketAddr>,
}

impl Listeners {
    /// For connections that run on the caller's own runtime.
    pub fn bind(addresses: &[Address]) -> Result<Self, BindError> {
        Self::bind_on(addresses, &Workers::current())
    }

    /// Its connections take only the viewers' share of the descriptors and of the memory.
    pub fn bind_for_viewers(addresses: &[Address], workers: &Workers) -> Result<Self, BindError> {
        Ok(Self { is_for_viewers: true, ..Self::bind_on(addresses, workers)? })
    }

    fn bind_on(addresses: &[Address], workers: &Workers) -> Result<Self, BindError> {
        let has_ipv4 = addresses.iter().any(|address| address.0.is_ipv4());
        let sockets = (0..workers.count()).map(|_| Vec::new()).collect();
        let mut listeners =
            Self { workers: workers.clone(), sockets, is_for_viewers: false, addresses: Vec::new() };
        for &Address(address) in addresses {
            listeners.add(address, has_ipv4).map_err(|cause| BindError { address, cause })?;
        }
        Ok(listeners)
    }

    fn add(&mut self, mut address: SocketAddr, has_ipv4: bool) -> io::Result<()> {
        let is_shared = self.workers.count() > 1;
        for (number, sockets) in self.sockets.iter_mut().enumerate() {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
            socket.set_reuse_address(true)?;
            if address.is_ipv6() && has_ipv4 {
                socket.set_only_v6(true)?;
            }
            // The first socket binds without SO_REUSEPORT, so that a port which another process has is an error.
            socket.set_reuse_port(number > 0)?;
            socket.bind(&address.into())?;
            socket.set_reuse_port(is_shared)?;
            socket.listen(BACKLOG)?;
            let socket = TcpListener::from(socket);
            address = socket.local_addr()?;
            let _on_the_worker = self.workers.runtime(number).enter();
            sockets.push((socket.try_into()?, Protocols::default()));
        }
        self.addresses.push(address);
        Ok(())
    }

    /// Whether connections to the addresses that are bound so far must begin with a PROXY header.
    pub fn with_proxy_header(mut self, is_required: bool) -> Self {
        for (_, protocols) in self.sockets.iter_mut().flatten() {
            protocols.has_proxy_header = is_required;
        }
        self
    }

    /// Also listens on `secure`'s sockets, with TLS, under the same limits.
    pub fn add_tls(&mut self, secure: Self, acceptor: &tls::Acceptor) {
        for (own, other) in self.sockets.iter_mut().zip(secure.sockets) {
            for (socket, protocols) in other {
                own.push((socket, Protocols { tls: Some(acceptor.clone()), ..protocols }));
            }
        }
    }

    /// Answers requests until `stop`, and then lets responses under way finish, up to a deadline.
    pub async fn serve(
        self,
        settings: HttpSettings,
        connections: Option<IntGauge>,
        handler: Arc<impl Handler>,
        stop: impl Future<Output = ()>,
    ) {
        // Each worker has its own, since a connection's task locks it whenever it waits for a request.
        let stops: Vec<_> = self.sockets.iter().map(|_| watch::Sender::new(())).collect();
        let limits = |stop: &watch::Sender<()>| Limits {
            idle_timeout: settings.idle_timeout.0,
            send_timeout: settings.send_timeout.0,
            is_within_budget: self.is_for_viewers,
            stop: stop.subscribe(),
        };
        let service = Arc::new(Service {
            handler,
            workers: self.workers.clone(),
            limits: stops.iter().map(limits).collect(),
            permits: Arc::new(Semaphore::new(settings.max_connections.0)),
            connections: connections.clone(),
            descriptor_use: if self.is_for_viewers { Use::Viewer } else { Use::Other },
        });
        let mut acceptors = JoinSet::new();
        for (number, sockets) in self.sockets.into_iter().enumerate() {
            acceptors.spawn_on(
                Acceptor::new(service.clone(), number, sockets).run(),
                self.workers.runtime(number),
            );
        }
        drop(service);
        stop.await;
        acceptors.shutdown().await;

        for stop in &stops {
            stop.send_replace(());
        }
        let drained = futures_util::future::join_all(stops.iter().map(watch::Sender::closed));
        let is_drained = tokio::time::timeout(settings.drain_timeout.0, drained).await.is_ok();
        if let Some(open) = connections.filter(|_| !is_drained) {
            tracing::warn!("http.drain_timeout is over; connections cut off: {}", open.get());
        }
    }
}
