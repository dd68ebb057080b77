//! Serves one accepted connection: the PROXY protocol and TLS if its listener has those, and then HTTP/1.1 or HTTP/2.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;

use super::handler::{Handler, Limits, Peer};
use super::socket::Socket;
use super::stream::Stream;
use super::{h1, h2, proxy_protocol, tls};
use crate::runtime::LogLimit;
use crate::runtime::memory::Charge;

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// What a TLS handshake takes on the heap, with a read buffer for one record.
const HANDSHAKE_HEAP_BYTES: usize = 24 << 10;

static REFUSED_PROXIES: LogLimit = LogLimit::new();

/// What comes before HTTP on a listener's connections.
#[derive(Clone, Default)]
pub struct Protocols {
    pub has_proxy_header: bool,
    pub tls: Option<tls::Acceptor>,
}

pub async fn serve(
    mut tcp: TcpStream,
    address: SocketAddr,
    Protocols { has_proxy_header, tls }: Protocols,
    handler: Arc<impl Handler>,
    limits: Limits,
) -> io::Result<()> {
    let mut peer = Peer { address: address.ip().to_canonical(), is_tls: tls.is_some(), write_bytes: 0 };
    // The futures for these protocols and for HTTP/2 are boxed, so that other connections do not pay for their size.
    if has_proxy_header {
        peer = Box::pin(client_behind(&mut tcp, peer, &*handler, limits.idle_timeout)).await?;
    }
    let socket = Socket::new(tcp, limits.send_timeout)?;
    peer.write_bytes = socket.write_bytes();
    let (stream, is_h2) = match tls {
        Some(tls) => Box::pin(shake_hands(&tls, socket, limits.idle_timeout)).await?,
        None => (Stream::Plain(socket), false),
    };
    if is_h2 {
        Box::pin(h2::serve(stream, peer, handler, limits)).await
    } else {
        h1::serve(stream, peer, &*handler, limits).await
    }
}

async fn client_behind(
    tcp: &mut TcpStream,
    proxy: Peer,
    handler: &impl Handler,
    idle_timeout: Duration,
) -> io::Result<Peer> {
    let _charge = Charge::new(proxy_protocol::MAX_HEADER_BYTES);
    let client = if handler.is_trusted_proxy(proxy.address) {
        tokio::time::timeout(HANDSHAKE_TIMEOUT.min(idle_timeout), proxy_protocol::read_client(tcp, proxy))
            .await?
    } else {
        Err(io::Error::new(io::ErrorKind::InvalidData, "that address is not in http.trusted_proxies"))
    };
    client.inspect_err(|why| {
        if why.kind() == io::ErrorKind::InvalidData {
            let address = proxy.address;
            REFUSED_PROXIES.warn(format_args!("proxy_protocol refuses a connection from {address}: {why}"));
        }
    })
}

/// Also tells whether the viewer has chosen HTTP/2.
async fn shake_hands(
    tls: &tls::Acceptor,
    socket: Socket,
    idle_timeout: Duration,
) -> io::Result<(Stream, bool)> {
    let _charge = Charge::new(HANDSHAKE_HEAP_BYTES);
    let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT.min(idle_timeout), tls.accept(socket)).await??;
    let is_h2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    Ok((Stream::with_tls(stream), is_h2))
}
