//! Clients for HTTP/2 and HTTP/3, whose calls block.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::{Arc, LazyLock};

use bytes::{Buf, Bytes};
use http::{Request, response};
use quinn::crypto::rustls::QuicClientConfig;
use tokio::runtime::{Builder, Runtime};

use super::{TIMEOUT, tls_client};

/// How far the server may be ahead of a stream's reader.
pub const STREAM_WINDOW_BYTES: u32 = 256 << 10;

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

/// Runs `future` while the clients' connections go on in the background.
#[track_caller]
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(TIMEOUT, future).await }).expect("the server hangs")
}

fn tls_for(authority: &Path, protocol: &str) -> rustls::ClientConfig {
    let mut tls = tls_client(authority, &rustls::version::TLS13);
    tls.alpn_protocols = vec![protocol.into()];
    tls
}

pub fn quic_client(authority: &Path) -> quinn::ClientConfig {
    let mut transport = quinn::TransportConfig::default();
    transport.stream_receive_window(STREAM_WINDOW_BYTES.into());
    let mut config =
        quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls_for(authority, "h3")).unwrap()));
    config.transport_config(transport.into());
    config
}

/// A connection to `a.test` without HTTP/3 on it, from a port of its own. It is closed when this is dropped.
pub struct Quic {
    pub connection: quinn::Connection,
    endpoint: quinn::Endpoint,
}

impl Quic {
    pub fn connect(address: SocketAddr, config: quinn::ClientConfig) -> Result<Self, quinn::ConnectionError> {
        block_on(async {
            let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
            let connection = endpoint.connect_with(config, address, "a.test").unwrap().await?;
            Ok(Self { connection, endpoint })
        })
    }

    /// Goes on from another port, and from that address of the loopback network.
    pub fn move_to(&self, own: [u8; 4]) {
        let _runtime = RUNTIME.enter();
        self.endpoint.rebind(UdpSocket::bind(SocketAddr::from((own, 0))).unwrap()).unwrap();
    }
}

impl Drop for Quic {
    fn drop(&mut self) {
        self.connection.close(0x100u32.into(), b"");
    }
}

pub enum StreamClient {
    Http2(h2::client::SendRequest<Bytes>, tokio::task::AbortHandle),
    Http3(h3::client::SendRequest<h3_quinn::OpenStreams, Bytes>, Quic),
}

impl StreamClient {
    pub fn http2(address: SocketAddr, authority: &Path) -> Self {
        block_on(async {
            let stream = tokio::net::TcpStream::connect(address).await.unwrap();
            stream.set_nodelay(true).unwrap();
            let tls = tokio_rustls::TlsConnector::from(Arc::new(tls_for(authority, "h2")));
            let stream = tls.connect("a.test".try_into().unwrap(), stream).await.unwrap();
            let mut builder = h2::client::Builder::new();
            builder.initial_window_size(STREAM_WINDOW_BYTES).initial_connection_window_size(1 << 30);
            let (requests, connection) = builder.handshake(stream).await.unwrap();
            Self::Http2(requests, tokio::spawn(connection).abort_handle())
        })
    }

    pub fn http3(address: SocketAddr, authority: &Path) -> Self {
        Self::on(Quic::connect(address, quic_client(authority)).unwrap())
    }

    pub fn on(quic: Quic) -> Self {
        block_on(async {
            let (mut driver, requests) =
                h3::client::new(h3_quinn::Connection::new(quic.connection.clone())).await.unwrap();
            tokio::spawn(async move { driver.wait_idle().await });
            Self::Http3(requests, quic)
        })
    }

    pub fn quic(&self) -> &Quic {
        let Self::Http3(_, quic) = self else { panic!("HTTP/2 has no QUIC") };
        quic
    }

    /// An error means that the request was not sent, as after a GOAWAY.
    pub fn send(&mut self, request: Request<()>, body: &[u8]) -> io::Result<Stream> {
        let body = Bytes::copy_from_slice(body);
        // The server may answer before it has read the whole body.
        match self {
            Self::Http2(requests, _) => {
                let (response, mut upload) =
                    requests.send_request(request, body.is_empty()).map_err(io::Error::other)?;
                if !body.is_empty() {
                    let _ = upload.send_data(body, true);
                }
                Ok(Stream::Http2(response, None))
            }
            Self::Http3(requests, _) => block_on(async {
                let mut stream = requests.send_request(request).await.map_err(io::Error::other)?;
                if !body.is_empty() {
                    let _ = stream.send_data(body).await;
                }
                let _ = stream.finish().await;
                Ok(Stream::Http3(Box::new(stream)))
            }),
        }
    }

    pub fn try_get(&mut self, target: &str) -> io::Result<Stream> {
        self.send(Request::get(format!("https://a.test{target}")).body(()).unwrap(), &[])
    }

    #[track_caller]
    pub fn get(&mut self, target: &str) -> Stream {
        self.try_get(target).unwrap()
    }
}

impl Drop for StreamClient {
    fn drop(&mut self) {
        if let Self::Http2(_, connection) = self {
            connection.abort();
        }
    }
}

pub enum Stream {
    Http2(h2::client::ResponseFuture, Option<h2::RecvStream>),
    Http3(Box<h3::client::RequestStream<h3_quinn::BidiStream<Bytes>, Bytes>>),
}

impl Stream {
    pub fn head(&mut self) -> io::Result<response::Parts> {
        match self {
            Self::Http2(response, body) => {
                let (head, stream) = block_on(response).map_err(io::Error::other)?.into_parts();
                *body = Some(stream);
                Ok(head)
            }
            Self::Http3(stream) => {
                Ok(block_on(stream.recv_response()).map_err(io::Error::other)?.into_parts().0)
            }
        }
    }

    /// The body's next bytes, which follow [`Self::head`]. `None` if it has ended cleanly.
    pub fn slice(&mut self) -> io::Result<Option<Bytes>> {
        match self {
            Self::Http2(_, body) => {
                let body = body.as_mut().unwrap();
                let slice = block_on(body.data()).transpose().map_err(io::Error::other)?;
                let _ = body.flow_control().release_capacity(slice.as_ref().map_or(0, Bytes::len));
                Ok(slice)
            }
            Self::Http3(stream) => {
                let slice = block_on(stream.recv_data()).map_err(io::Error::other)?;
                Ok(slice.map(|mut slice| slice.copy_to_bytes(slice.remaining())))
            }
        }
    }

    /// Appends to `body` until that has at least so many bytes, or the stream ends.
    pub fn read_up_to(&mut self, body: &mut Vec<u8>, bytes: u64) -> io::Result<()> {
        while (body.len() as u64) < bytes
            && let Some(slice) = self.slice()?
        {
            body.extend_from_slice(&slice);
        }
        Ok(())
    }

    /// The body of a response with status 200.
    pub fn whole(mut self) -> io::Result<Vec<u8>> {
        assert_eq!(self.head()?.status, 200);
        let mut body = Vec::new();
        self.read_up_to(&mut body, u64::MAX).map(|()| body)
    }
}
