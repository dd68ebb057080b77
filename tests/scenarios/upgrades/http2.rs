//! A viewer over HTTP/2, which reads from its connection only during its calls.

use std::net::SocketAddr;

use bytes::Bytes;
use h2::RecvStream;
use h2::client::SendRequest;
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::harness::*;

pub struct Http2Viewer {
    requests: SendRequest<Bytes>,
    address: SocketAddr,
    tls: TlsConnector,
    runtime: Runtime,
}

impl Http2Viewer {
    pub fn connect(edge: &mut Edge) -> Self {
        let address = edge.process.address_after("serving viewers on https://");
        let mut tls = tls_client(&edge.path("ca.pem"), &rustls::version::TLS13);
        tls.alpn_protocols = vec![b"h2".into()];
        let tls = TlsConnector::from(std::sync::Arc::new(tls));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { requests: runtime.block_on(connect(address, &tls)), address, tls, runtime }
    }

    /// Moves to a new connection when a GOAWAY keeps it from sending. A request that was sent is never retried.
    pub fn get(&mut self, target: &str) -> http::Response<RecvStream> {
        let response = async {
            loop {
                let request = http::Request::get(format!("https://a.test{target}")).body(()).unwrap();
                match self.requests.send_request(request, true) {
                    Ok((response, _)) => return response.await.unwrap(),
                    Err(_) => self.requests = connect(self.address, &self.tls).await,
                }
            }
        };
        self.runtime.block_on(async { timeout(TIMEOUT, response).await }).unwrap()
    }

    pub fn finish(&self, stream: &mut RecvStream) -> Vec<u8> {
        let body = async {
            let mut body = Vec::new();
            while let Some(slice) = stream.data().await.transpose().unwrap() {
                stream.flow_control().release_capacity(slice.len()).unwrap();
                body.extend(slice);
            }
            body
        };
        self.runtime.block_on(async { timeout(TIMEOUT, body).await }).unwrap()
    }
}

async fn connect(address: SocketAddr, tls: &TlsConnector) -> SendRequest<Bytes> {
    let stream = tokio::net::TcpStream::connect(address).await.unwrap();
    stream.set_nodelay(true).unwrap();
    let stream = tls.connect("a.test".try_into().unwrap(), stream).await.unwrap();
    let (requests, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    requests
}
