//! Serves the listening sockets, each on one worker, until a stop or an upgrade.

use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join_all;
use prometheus::IntGauge;
use socket2::Type;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::acceptor::{Acceptor, Service};
use super::alt_svc::WithAltSvc;
use super::bind::{BindError, Bound, BoundSocket, bind_all};
use super::connection::Protocols;
use super::descriptors::Use;
use super::handler::{Handler, Limits, Phase};
use super::{h3, tls};
use crate::config::{Address, HttpSettings};
use crate::runtime::{InheritedSockets, ListeningSocket, Workers};

/// Sockets that are bound. Until [`Self::listen`], they take no connections away from an old process.
pub struct Bindings {
    workers: Workers,
    sockets: Vec<(BoundSocket, Protocols)>,
    is_for_viewers: bool,
    /// With the ports that the kernel chose for port 0.
    pub addresses: Vec<SocketAddr>,
}

impl Bindings {
    /// `key` names the setting that the addresses come from.
    pub fn new(
        key: &str,
        addresses: &[Address],
        workers: &Workers,
        inherited: &mut InheritedSockets,
    ) -> Result<Self, BindError> {
        let Bound { addresses, sockets } =
            bind_all(key, addresses, Type::STREAM, workers.count(), inherited)?;
        let sockets = sockets.into_iter().map(|socket| (socket, Protocols::default())).collect();
        Ok(Self { workers: workers.clone(), sockets, is_for_viewers: false, addresses })
    }

    /// Its connections take only the viewers' share of the descriptors and of the memory.
    pub fn for_viewers(mut self, has_proxy_header: bool) -> Self {
        self.is_for_viewers = true;
        for (_, protocols) in &mut self.sockets {
            protocols.has_proxy_header = has_proxy_header;
        }
        self
    }

    /// Adds `secure`'s sockets, with TLS, under the same limits.
    pub fn add_tls(&mut self, secure: Self, acceptor: &tls::Acceptor) {
        for (socket, protocols) in secure.sockets {
            self.sockets.push((socket, Protocols { tls: Some(acceptor.clone()), ..protocols }));
        }
    }

    pub fn listen(self) -> Result<Listeners, BindError> {
        let Self { workers, is_for_viewers, addresses, .. } = self;
        let mut sockets: Vec<_> = (0..workers.count()).map(|_| Vec::new()).collect();
        let mut listening = Vec::new();
        for (bound, protocols) in self.sockets {
            bound.listen()?;
            let BoundSocket { socket, label, address, worker } = bound;
            let _on_the_worker = workers.runtime(worker).enter();
            let socket = TcpListener::from_std(socket.into());
            let socket = Arc::new(socket.map_err(|cause| BindError { address, cause })?);
            listening.push(ListeningSocket::new(&label, &socket));
            sockets[worker].push((socket, protocols));
        }
        Ok(Listeners { workers, sockets, http3: None, is_for_viewers, addresses, listening })
    }
}

pub struct Listeners {
    workers: Workers,
    /// Each worker's sockets.
    sockets: Vec<Vec<(Arc<TcpListener>, Protocols)>>,
    http3: Option<h3::Listeners>,
    is_for_viewers: bool,
    /// With the ports that the kernel chose for port 0.
    pub addresses: Vec<SocketAddr>,
    pub listening: Vec<ListeningSocket>,
}

impl Listeners {
    /// For connections that run on the caller's own runtime, in a process that is never upgraded.
    pub fn bind(addresses: &[Address]) -> Result<Self, BindError> {
        Bindings::new("", addresses, &Workers::current(), &mut InheritedSockets::default())?.listen()
    }

    /// Adds HTTP/3's sockets, under the same limits.
    pub fn add_http3(&mut self, mut http3: h3::Listeners) {
        self.listening.append(&mut http3.listening);
        self.http3 = Some(http3);
    }

    /// Answers requests until `stop`, and then lets responses under way finish, up to a deadline.
    pub async fn serve(
        self,
        settings: HttpSettings,
        connections: Option<IntGauge>,
        handler: Arc<impl Handler>,
        stop: impl Future<Output = ()>,
    ) {
        self.serve_until(settings, connections, handler, pending(), stop).await;
    }

    /// Like [`Self::serve`], but leaves new connections to another process once `handed_over` is ready. It then returns
    /// when the open ones have ended, or else stops after `upgrade_drain_timeout`.
    pub async fn serve_until(
        self,
        settings: HttpSettings,
        connections: Option<IntGauge>,
        handler: Arc<impl Handler>,
        handed_over: impl Future<Output = ()>,
        stop: impl Future<Output = ()>,
    ) {
        // Each worker has its own, since a connection's task locks it whenever it waits for a request.
        let phases: Vec<_> = self.sockets.iter().map(|_| watch::Sender::new(Phase::Serving)).collect();
        let limits = |phase: &watch::Sender<Phase>| Limits {
            idle_timeout: settings.idle_timeout.0,
            send_timeout: settings.send_timeout.0,
            is_within_budget: self.is_for_viewers,
            phase: phase.subscribe(),
        };
        let alt_svc = self.http3.as_ref().and_then(|http3| http3.alt_svc.clone());
        let service = Arc::new(Service {
            handler: Arc::new(WithAltSvc { handler, value: alt_svc }),
            workers: self.workers.clone(),
            limits: phases.iter().map(limits).collect(),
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
        let endpoints = self.http3.map(|http3| http3.start(&service)).unwrap_or_default();
        drop(service);
        let enter = |next| {
            for phase in &phases {
                phase.send_replace(next);
            }
        };
        let drained = || join_all(phases.iter().map(watch::Sender::closed));
        let drain_after_upgrade = async {
            handed_over.await;
            endpoints.hand_over();
            enter(Phase::HandedOver);
            tokio::select! {
                _ = drained() => {}
                () = sleep(settings.upgrade_drain_timeout.0) => {}
            }
        };
        tokio::select! {
            () = drain_after_upgrade => {}
            () = stop => {}
        }

        acceptors.shutdown().await;
        enter(Phase::Stopping);
        let is_drained = timeout(settings.drain_timeout.0, drained()).await.is_ok();
        if let Some(open) = connections.filter(|_| !is_drained) {
            tracing::warn!("http.drain_timeout is over; connections cut off: {}", open.get());
        }
        endpoints.close().await;
    }
}
