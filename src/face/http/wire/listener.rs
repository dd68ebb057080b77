//! Accepts connections, up to a limit.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::server::graceful::GracefulShutdown;
use prometheus::IntGauge;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::connection::{Connection, Peer, Sendable};
use crate::config::{Address, HttpSettings};

const BACKLOG: u32 = 4096;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

pub struct Listeners {
    sockets: Vec<(TcpListener, Option<TlsAcceptor>)>,
    /// The socket that is asked first, so that a busy one cannot starve the others.
    next: usize,
    /// With the ports that the kernel chose for port 0.
    pub addresses: Vec<SocketAddr>,
}

impl Listeners {
    pub fn bind(addresses: &[Address]) -> Result<Self, BindError> {
        let has_ipv4 = addresses.iter().any(|address| address.0.is_ipv4());
        let bind = |address: SocketAddr| {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            if address.is_ipv6() && has_ipv4 {
                SockRef::from(&socket).set_only_v6(true)?;
            }
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            Ok((socket.local_addr()?, (socket, None)))
        };
        let bound = addresses
            .iter()
            .map(|&Address(address)| bind(address).map_err(|cause| BindError { address, cause }));
        let (addresses, sockets) = bound.collect::<Result<_, _>>()?;
        Ok(Self { sockets, next: 0, addresses })
    }

    /// Also listens on `secure`'s sockets, with TLS, under the same limits.
    pub fn add_tls(&mut self, secure: Self, acceptor: &TlsAcceptor) {
        self.sockets.extend(secure.sockets.into_iter().map(|(socket, _)| (socket, Some(acceptor.clone()))));
    }

    /// Answers requests until `stop`, and then lets responses under way finish, up to a deadline.
    pub async fn serve<Responding: Future<Output = Response<B>> + Send + 'static, B: Sendable>(
        mut self,
        limits: HttpSettings,
        connections: Option<IntGauge>,
        respond: impl Fn(Request<Incoming>, Peer) -> Responding + Clone + Send + 'static,
        stop: impl Future<Output = ()>,
    ) {
        let places = Arc::new(Semaphore::new(limits.max_connections.0));
        let graceful = GracefulShutdown::new();
        tokio::pin!(stop);
        loop {
            let (stream, address, tls) = tokio::select! {
                accepted = self.accept() => accepted,
                () = &mut stop => break,
            };
            let Ok(place) = places.clone().try_acquire_owned() else {
                if tls.is_none() {
                    refuse(&stream);
                }
                continue;
            };
            let (idle_timeout, send_timeout) = (limits.idle_timeout.0, limits.send_timeout.0);
            let connection = Connection {
                respond: respond.clone(),
                idle_timeout,
                send_timeout,
                watcher: graceful.watcher(),
            };
            let connections = connections.clone();
            tokio::spawn(async move {
                connections.iter().for_each(IntGauge::inc);
                if let Err(error) = connection.serve(stream, address, tls).await {
                    tracing::debug!("a connection ended: {error}");
                }
                connections.iter().for_each(IntGauge::dec);
                drop(place);
            });
        }
        drop(self);
        let is_drained = tokio::time::timeout(limits.drain_timeout.0, graceful.shutdown()).await.is_ok();
        if let Some(open) = connections.filter(|_| !is_drained) {
            tracing::warn!("http.drain_timeout is over; connections cut off: {}", open.get());
        }
    }

    async fn accept(&mut self) -> (TcpStream, SocketAddr, Option<TlsAcceptor>) {
        loop {
            self.next = (self.next + 1) % self.sockets.len().max(1);
            let accepted = std::future::poll_fn(|context| {
                let sockets = self.sockets[self.next..].iter().chain(&self.sockets[..self.next]);
                let mut polls =
                    sockets.map(|(socket, tls)| socket.poll_accept(context).map_ok(|it| (it, tls.clone())));
                polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
            });
            match accepted.await {
                Ok(((stream, address), tls)) => return (stream, address, tls),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely there are no descriptors left, and trying again at once would spin.
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }
}

fn refuse(stream: &TcpStream) {
    let _ = SockRef::from(stream).send(
        b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 21\r\n\r\n\
          too many connections\n",
    );
}
