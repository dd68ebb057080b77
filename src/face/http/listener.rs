//! Accepts connections and speaks HTTP/1.1 on them, within limits.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioTimer;
use hyper_util::server::graceful::GracefulShutdown;
use prometheus::IntGauge;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;

use super::pace::Pace;
use super::socket::Socket;
use crate::config::{Address, HttpSettings};

/// The largest request head. It is also how little hyper must have left to write before it asks a body for
/// more, so a connection holds at most one helping and the end of another.
const BUFFER_BYTES: usize = 32 << 10;

const BACKLOG: u32 = 4096;

/// How long responses under way get to finish at a stop.
const DRAIN: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

pub struct Listeners {
    sockets: Vec<TcpListener>,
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
            Ok((socket.local_addr()?, socket))
        };
        let bound = addresses
            .iter()
            .map(|&Address(address)| bind(address).map_err(|cause| BindError { address, cause }));
        let (addresses, sockets) = bound.collect::<Result<_, _>>()?;
        Ok(Self { sockets, addresses })
    }

    /// Answers requests until `stop`, and then lets responses under way finish for a moment.
    pub async fn serve<Respond, Responding, B>(
        self,
        limits: HttpSettings,
        connections: Option<IntGauge>,
        respond: Respond,
        stop: impl Future<Output = ()>,
    ) where
        Respond: Fn(Request<Incoming>, Pace) -> Responding + Clone + Send + 'static,
        Responding: Future<Output = Response<B>> + Send + 'static,
        B: hyper::body::Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>>
            + Send
            + 'static,
    {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(limits.idle_timeout.0);
        http.max_buf_size(BUFFER_BYTES).half_close(true);
        let places = Arc::new(Semaphore::new(limits.max_connections.0));
        let graceful = GracefulShutdown::new();
        tokio::pin!(stop);
        loop {
            let stream = tokio::select! {
                stream = self.accept() => stream,
                () = &mut stop => break,
            };
            let Ok(place) = places.clone().try_acquire_owned() else {
                refuse(&stream);
                continue;
            };
            if let Err(error) = tune(&stream, limits.send_timeout.0) {
                tracing::debug!("cannot set a connection's options: {error}");
            }
            let (respond, connections) = (respond.clone(), connections.clone());
            let socket = Socket::new(stream);
            let pace = Pace::new(socket.valve.clone(), Instant::now());
            let service = service_fn(move |request| respond(request, pace.clone()).map(Ok::<_, Infallible>));
            let connection = graceful.watch(http.serve_connection(socket, service));
            tokio::spawn(async move {
                connections.iter().for_each(IntGauge::inc);
                if let Err(error) = connection.await {
                    tracing::debug!("a connection ended: {error}");
                }
                connections.iter().for_each(IntGauge::dec);
                drop(place);
            });
        }
        drop(self);
        let _ = tokio::time::timeout(DRAIN, graceful.shutdown()).await;
    }

    async fn accept(&self) -> TcpStream {
        loop {
            let accepted = std::future::poll_fn(|context| {
                let mut polls = self.sockets.iter().map(|socket| socket.poll_accept(context));
                polls.find(std::task::Poll::is_ready).unwrap_or(std::task::Poll::Pending)
            });
            match accepted.await {
                Ok((stream, _)) => return stream,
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

fn tune(stream: &TcpStream, send_timeout: Duration) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    // The kernel also applies this to a viewer who keeps its window shut.
    socket.set_tcp_user_timeout(Some(send_timeout))
}

fn refuse(stream: &TcpStream) {
    let _ = SockRef::from(stream).send(
        b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 21\r\n\r\n\
          too many connections\n",
    );
}
