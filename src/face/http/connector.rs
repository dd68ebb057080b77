//! Opens connections to origins, each with a way to limit what its kernel buffer takes in.

use std::error::Error;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use socket2::SockRef;
use tokio::net::TcpStream;
use tower_service::Service;

/// The kernel doubles this.
const NARROW_BUFFER_BYTES: usize = 512 << 10;

/// The error at the bottom of a chain, which is the one that says what happened.
pub fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error)
}

/// Comes with each response. The kernel grows a receive buffer to many megabytes, which is good for a
/// bounded answer, but lets an origin that ignores ranges send that much to a viewer who has paused.
#[derive(Clone, Default)]
pub struct ReceiveWindow(Arc<AtomicBool>);

impl ReceiveWindow {
    pub fn narrow(&self) {
        self.0.store(true, Relaxed);
    }
}

#[derive(Clone)]
pub struct Connector {
    tcp: HttpConnector,
    timeout: Duration,
}

impl Connector {
    pub fn new(timeout: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        // Shares the time among a name's addresses. The limit in `call` also covers resolving the name.
        tcp.set_connect_timeout(Some(timeout));
        Self { tcp, timeout }
    }
}

impl Service<Uri> for Connector {
    type Response = OriginStream;
    type Error = Box<dyn Error + Send + Sync>;
    type Future = BoxFuture<'static, Result<OriginStream, Self::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.tcp.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connecting = tokio::time::timeout(self.timeout, self.tcp.call(uri));
        Box::pin(async move {
            let tcp = connecting.await.map_err(io::Error::from)??;
            Ok(OriginStream { tcp, window: ReceiveWindow::default() })
        })
    }
}

pub struct OriginStream {
    tcp: TokioIo<TcpStream>,
    window: ReceiveWindow,
}

impl Connection for OriginStream {
    fn connected(&self) -> Connected {
        Connected::new().extra(self.window.clone())
    }
}

impl Read for OriginStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        if self.window.0.swap(false, Relaxed) {
            SockRef::from(self.tcp.inner()).set_recv_buffer_size(NARROW_BUFFER_BYTES)?;
        }
        Pin::new(&mut self.tcp).poll_read(context, buffer)
    }
}

impl Write for OriginStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(context)
    }
}
