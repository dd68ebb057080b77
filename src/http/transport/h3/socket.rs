//! An endpoint's socket as quinn sees it. It receives the datagrams of that endpoint's connections, wherever they arrived.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};
use tokio::io::ReadBuf;
use tokio::net::UnixDatagram;

use super::forwarding::{self, EndpointId, Inboxes};
use crate::runtime::memory::Charge;

/// How many of quinn's 32 buffers the kernel reads into. It may put 64 KiB into each, and unused ones take no memory.
const RECEIVE_BUFFERS: usize = 4;

/// Those buffers, and the first packets of connections that wait to be accepted.
const ENDPOINT_HEAP_BYTES: usize = 512 << 10;

/// What quinn and rustls keep for a connection, with its first receive window and its task.
pub const CONNECTION_HEAP_BYTES: usize = 80 << 10;

#[derive(Debug)]
pub struct Socket {
    udp: Arc<dyn AsyncUdpSocket>,
    id: EndpointId,
    inbox: UnixDatagram,
    inboxes: Arc<Inboxes>,
    /// From then on, the new process reads the UDP socket, and this endpoint only its inbox.
    is_handed_over: AtomicBool,
    _charge: Charge,
}

impl Socket {
    pub fn new(
        udp: std::net::UdpSocket,
        id: EndpointId,
        inbox: std::os::unix::net::UnixDatagram,
        inboxes: Arc<Inboxes>,
    ) -> io::Result<Self> {
        Ok(Self {
            udp: TokioRuntime.wrap_udp_socket(udp)?,
            id,
            inbox: UnixDatagram::from_std(inbox)?,
            inboxes,
            is_handed_over: false.into(),
            _charge: Charge::new(ENDPOINT_HEAP_BYTES),
        })
    }

    pub fn hand_over(&self) {
        self.is_handed_over.store(true, Relaxed);
    }

    /// Forwards the datagrams that belong to other endpoints, and leaves the rest in `buffer`.
    fn forward_others(&self, buffer: &mut [u8], meta: &mut RecvMeta) {
        let mut kept_bytes = 0;
        for start in (0..meta.len).step_by(meta.stride.max(1)) {
            let range = start..meta.len.min(start + meta.stride);
            let datagram = &buffer[range.clone()];
            let other = EndpointId::in_datagram(datagram).filter(|&id| id != self.id);
            if !other.is_some_and(|id| self.inboxes.forward(id, datagram, meta)) {
                if kept_bytes != start {
                    buffer.copy_within(range.clone(), kept_bytes);
                }
                kept_bytes += range.len();
            }
        }
        meta.len = kept_bytes;
    }
}

impl AsyncUdpSocket for Socket {
    fn poll_recv(
        &self,
        task: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut count = 0;
        if !self.is_handed_over.load(Relaxed)
            && let Poll::Ready(received) = self.udp.poll_recv(task, &mut buffers[..RECEIVE_BUFFERS], metas)?
        {
            count = received;
            for (buffer, meta) in buffers.iter_mut().zip(&mut metas[..count]) {
                self.forward_others(buffer, meta);
            }
        }
        while let Some(buffer) = buffers.get_mut(count) {
            let mut message = ReadBuf::new(buffer);
            let Poll::Ready(Ok(())) = self.inbox.poll_recv(task, &mut message) else { break };
            if let Some(meta) = forwarding::read_message(message.filled()) {
                metas[count] = meta;
                count += 1;
            }
        }
        if count == 0 { Poll::Pending } else { Poll::Ready(Ok(count)) }
    }

    /// quinn calls this once for each connection, and keeps the poller until it frees the connection. That is some time
    /// after the connection's task has ended, so the charge for the connection is here.
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        let poller = self.udp.clone().create_io_poller();
        Box::pin(ChargedPoller { poller, _charge: Charge::new(CONNECTION_HEAP_BYTES) })
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.udp.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.udp.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.udp.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.udp.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.udp.may_fragment()
    }
}

#[derive(Debug)]
struct ChargedPoller {
    poller: Pin<Box<dyn UdpPoller>>,
    _charge: Charge,
}

impl UdpPoller for ChargedPoller {
    fn poll_writable(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        self.poller.as_mut().poll_writable(task)
    }
}
