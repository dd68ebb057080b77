//! Opens connections to one origin, within a time limit, their share of the descriptors and the memory budget.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::select_ok;
use rustls::pki_types::ServerName;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::connection::{Connection, RequestError, Stream};
use super::head::default_port;
use super::socket::OriginSocket;
use crate::config::{HttpLink, Invalid};
use crate::http::transport::descriptors::Use;
use crate::http::transport::tls;
use crate::object::Failure;
use crate::runtime::memory::{self, Need};

/// The kernel grows a receive buffer to many megabytes, all of which an origin then sends for a viewer who has
/// paused. Only a distant origin needs that to be fast. One that connects within `NEAR` gets twice these bytes.
const NEAR: Duration = Duration::from_millis(1);
const NEAR_RECEIVE_BYTES: usize = 512 << 10;

/// Once a link has so many connections, most of them wait for viewers, and further ones get smaller buffers.
const MANY_CONNECTIONS: usize = 256;
const SMALL_NEAR_RECEIVE_BYTES: usize = 64 << 10;
const SMALL_DISTANT_RECEIVE_BYTES: usize = 256 << 10;

/// RFC 8305: the addresses of the other IP version are tried as well after so long.
const OTHER_VERSION_DELAY: Duration = Duration::from_millis(300);

/// How long a new connection waits for room in the memory budget, unless half the link's read timeout is less.
const MEMORY_WAIT: Duration = Duration::from_secs(10);

/// The header of the PROXY protocol for a connection that has no other client.
const OWN_PROXY_HEADER: &[u8] = b"PROXY UNKNOWN\r\n";

/// The error at the bottom of a chain, which is the one that says what happened.
pub fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error)
}

pub struct Connector {
    host: String,
    port: u16,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    sends_proxy_header: bool,
    connect_timeout: Duration,
    memory_wait: Duration,
    /// Each open connection holds a clone.
    connections: Arc<()>,
}

impl Connector {
    pub fn new(link: &HttpLink) -> Result<Self, Invalid> {
        let config = tls::client(link).map_err(|problem| Invalid::new("ca", problem))?;
        let host = link.url.authority.host().trim_matches(['[', ']']);
        let (key, name) = link.server_name.as_deref().map_or(("url", host), |name| ("server_name", name));
        let server_name = ServerName::try_from(name.to_owned())
            .map_err(|_| Invalid::new(key, format!("expected a host, found {name:?}")));
        let tls = match server_name {
            Err(invalid) if link.url.is_https || link.server_name.is_some() => return Err(invalid),
            name => name.ok().filter(|_| link.url.is_https).map(|name| (Arc::new(config).into(), name)),
        };
        Ok(Self {
            host: host.into(),
            port: link.url.authority.port_u16().unwrap_or(default_port(&link.url)),
            tls,
            sends_proxy_header: link.sends_proxy_header,
            connect_timeout: link.connect_timeout.0,
            memory_wait: MEMORY_WAIT.min(link.read_timeout.0 / 2),
            connections: Arc::default(),
        })
    }

    /// The caller bounds the wait for the TLS handshake.
    pub async fn open(&self) -> Result<Connection, RequestError> {
        if !memory::wait_for_room(Need::OriginConnection, self.memory_wait).await {
            return Err(RequestError::new(Failure::Overloaded, "no memory is left for a connection"));
        }
        let unreachable = |error| RequestError::of_io(error, Failure::Unreachable);
        let (counted, charge) = (self.connections.clone(), Connection::charge(self.tls.is_some()));
        let socket = OriginSocket::InUse(self.open_tcp().await.map_err(unreachable)?);
        let stream: Box<dyn Stream> = match &self.tls {
            Some((tls, name)) => {
                Box::new(Box::pin(tls.connect(name.clone(), socket)).await.map_err(unreachable)?)
            }
            None => Box::new(socket),
        };
        Ok(Connection::new(stream, charge, counted))
    }

    async fn open_tcp(&self) -> io::Result<TcpStream> {
        // Before the name is resolved, which without a descriptor fails as if the name were unknown.
        Use::Origin.check_next()?;
        let began = Instant::now();
        let mut tcp = timeout(self.connect_timeout, self.resolve_and_connect()).await??;
        Use::Origin.check(&tcp)?;
        tcp.set_nodelay(true)?;
        if self.sends_proxy_header {
            tcp.write_all(OWN_PROXY_HEADER).await?;
        }
        let is_near = began.elapsed() < NEAR || tcp.peer_addr()?.ip().is_loopback();
        let receive_bytes = match (is_near, Arc::strong_count(&self.connections) > MANY_CONNECTIONS) {
            (false, false) => return Ok(tcp),
            (false, true) => SMALL_DISTANT_RECEIVE_BYTES,
            (true, false) => NEAR_RECEIVE_BYTES,
            (true, true) => SMALL_NEAR_RECEIVE_BYTES,
        };
        SockRef::from(&tcp).set_recv_buffer_size(receive_bytes)?;
        Ok(tcp)
    }

    async fn resolve_and_connect(&self) -> io::Result<TcpStream> {
        let addresses: Vec<_> = lookup_host((self.host.as_str(), self.port)).await?.collect();
        let prefers_ipv4 = addresses.first().is_some_and(SocketAddr::is_ipv4);
        let (preferred, others): (Vec<_>, Vec<_>) =
            addresses.iter().partition(|it| it.is_ipv4() == prefers_ipv4);
        let mut first = self.connect_in_turn(&preferred).boxed();
        if others.is_empty() {
            return first.await;
        }
        let second = self.connect_in_turn(&others).boxed();
        tokio::select! {
            connected = &mut first => if connected.is_ok() { connected } else { second.await },
            () = sleep(OTHER_VERSION_DELAY) => select_ok([first, second]).await.map(|(tcp, _)| tcp),
        }
    }

    /// The addresses share the time limit equally.
    async fn connect_in_turn(&self, addresses: &[SocketAddr]) -> io::Result<TcpStream> {
        let mut first_error = None;
        for address in addresses {
            let connected =
                timeout(self.connect_timeout / addresses.len() as u32, TcpStream::connect(address)).await;
            match connected.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok(tcp) => return Ok(tcp),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(|| io::Error::other("the name has no address")))
    }
}
