//! A viewer's connection, with or without TLS.
//!
//! With TLS, each write is encrypted at once into the records that are sent. The records gather until a flush, or
//! until there are enough for one long write to the socket.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::server::TlsStream;

use super::socket::Socket;
use crate::runtime::memory::{self, Charge};

/// The most plaintext in one TLS record.
pub const RECORD_BYTES: usize = 16 << 10;

/// Records of so many bytes leave in one system call. They still fit the processor's second-level cache.
const GATHERED_BYTES: usize = 256 << 10;

/// What rustls keeps for a connection, with its smallest read buffer.
const TLS_HEAP_BYTES: usize = 8 << 10;

pub enum Stream {
    Plain(Socket),
    Tls(Box<Encrypted>),
}

pub struct Encrypted {
    tls: TlsStream<Socket>,
    /// The bytes that were written since all records last left.
    gathered_bytes: usize,
    charge: Charge,
}

impl Stream {
    pub fn with_tls(tls: TlsStream<Socket>) -> Self {
        Self::Tls(Box::new(Encrypted { tls, gathered_bytes: 0, charge: Charge::new(TLS_HEAP_BYTES) }))
    }

    pub fn socket(&mut self) -> &mut Socket {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(encrypted) => encrypted.tls.get_mut().0,
        }
    }
}

impl Encrypted {
    fn poll_write(&mut self, task: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let bytes: usize = slices.iter().map(|slice| slice.len()).sum();
        let is_one_record = bytes <= RECORD_BYTES;
        if !is_one_record || self.gathered_bytes + bytes > self.max_gathered_bytes() {
            ready!(self.poll_flush(task))?;
        }
        let limit = (!is_one_record).then(|| self.max_gathered_bytes());
        let connection = self.tls.get_mut().1;
        connection.set_buffer_limit(limit);
        let taken = connection.writer().write_vectored(slices)?;
        self.gathered_bytes += taken;
        Poll::Ready(Ok(taken))
    }

    /// What the socket does not take stays in memory for as long as the viewer likes. While memory is tight, more
    /// than one record gathers only if the socket has room for it.
    fn max_gathered_bytes(&mut self) -> usize {
        if !memory::is_tight() {
            return GATHERED_BYTES;
        }
        self.tls.get_mut().0.free_bytes().clamp(RECORD_BYTES, GATHERED_BYTES)
    }

    fn poll_flush(&mut self, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.tls).poll_flush(task);
        if flushed.is_ready() {
            self.gathered_bytes = 0;
        }
        self.charge.set(TLS_HEAP_BYTES + self.gathered_bytes);
        flushed
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_read(task, out),
            Self::Tls(encrypted) => Pin::new(&mut encrypted.tls).poll_read(task, out),
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(task, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_write_vectored(task, slices),
            Self::Tls(encrypted) => encrypted.poll_write(task, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(_) => Poll::Ready(Ok(())),
            Self::Tls(encrypted) => encrypted.poll_flush(task),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_shutdown(task),
            Self::Tls(encrypted) => Pin::new(&mut encrypted.tls).poll_shutdown(task),
        }
    }
}
