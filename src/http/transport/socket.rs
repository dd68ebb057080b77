//! A viewer's TCP socket, which can tell when it has room for a whole write.
//!
//! The kernel takes bytes while fewer than `TCP_NOTSENT_LOWAT` are unsent, and calls the socket writable once fewer
//! than half of that are. The option is low during a wait, which then lasts until little is unsent. It is high during
//! a write, which the socket then takes whole unless its send buffer is too small.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::write_size::WriteSizer;
use crate::runtime::memory;

/// Fewer bytes than this are not worth a system call or a look at the clock.
const FEW_BYTES: usize = 32 << 10;

pub struct Socket {
    tcp: TcpStream,
    sizer: WriteSizer,
    /// The bytes written since the sizer last counted them.
    uncounted_bytes: usize,
    /// The bytes written since the socket was last known to have room.
    unchecked_bytes: usize,
    /// The value of `SO_SNDBUF`, if it has been read since then. The kernel changes it with the congestion window.
    send_buffer_bytes: Option<usize>,
    /// The value of `TCP_NOTSENT_LOWAT`.
    unsent_limit_bytes: usize,
    /// Whether the connection ends with a reset unless it is shut down in order. Where the close is what ends a
    /// body, nothing else can tell that the body is cut short.
    pub resets_unless_shut_down: bool,
}

impl Socket {
    pub fn new(tcp: TcpStream, send_timeout: Duration) -> io::Result<Self> {
        tcp.set_nodelay(true)?;
        // The kernel also applies this to a viewer who keeps its window shut.
        SockRef::from(&tcp).set_tcp_user_timeout(Some(send_timeout))?;
        let sizer = WriteSizer::new(Instant::now());
        let mut socket = Self {
            tcp,
            sizer,
            uncounted_bytes: 0,
            unchecked_bytes: 0,
            send_buffer_bytes: None,
            unsent_limit_bytes: 0,
            resets_unless_shut_down: false,
        };
        socket.limit_unsent(2 * socket.write_bytes())?;
        Ok(socket)
    }

    pub fn write_bytes(&self) -> usize {
        self.sizer.write_bytes
    }

    /// Records a sign that the viewer has taken all that was written. While memory is tight, only the kernel is believed.
    pub fn assume_room(&mut self) {
        if !memory::is_tight() {
            self.unchecked_bytes = 0;
        }
    }

    /// The least that the socket would take now, unless the kernel is short of memory.
    pub fn free_bytes(&mut self) -> usize {
        let read = || SockRef::from(&self.tcp).send_buffer_size().unwrap_or(0);
        // A writable socket has a third of its buffer free, and the kernel's own bookkeeping takes some of that.
        let in_buffer = *self.send_buffer_bytes.get_or_insert_with(read) / 4;
        in_buffer.min(self.unsent_limit_bytes / 4 * 3).saturating_sub(self.unchecked_bytes)
    }

    /// Waits until the socket has room for a write, and returns that write's size.
    pub fn poll_room(&mut self, task: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if self.uncounted_bytes >= FEW_BYTES {
            self.sizer.count(std::mem::take(&mut self.uncounted_bytes), Instant::now());
        }
        let write_bytes = self.sizer.write_bytes;
        while self.unchecked_bytes >= FEW_BYTES {
            self.limit_unsent(write_bytes / 2)?;
            ready!(self.tcp.poll_write_ready(task))?;
            // tokio takes a socket for writable until an operation has failed, so the kernel is asked.
            match self.tcp.try_io(Interest::WRITABLE, || check_writable(&self.tcp)) {
                Ok(()) => (self.unchecked_bytes, self.send_buffer_bytes) = (0, None),
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
        self.limit_unsent(2 * write_bytes)?;
        Poll::Ready(Ok(write_bytes))
    }

    fn limit_unsent(&mut self, bytes: usize) -> io::Result<()> {
        if std::mem::replace(&mut self.unsent_limit_bytes, bytes) == bytes {
            return Ok(());
        }
        SockRef::from(&self.tcp).set_tcp_notsent_lowat(bytes as u32)
    }
}

/// Fails if the connection has, so that nothing is read from an SSD or an origin for a viewer who has left.
fn check_writable(tcp: &TcpStream) -> io::Result<()> {
    let mut socket = [PollFd::new(tcp, PollFlags::OUT)];
    rustix::event::poll(&mut socket, Some(&Timespec { tv_sec: 0, tv_nsec: 0 }))?;
    match socket[0].revents() {
        PollFlags::OUT => Ok(()),
        events if events.is_empty() => Err(io::ErrorKind::WouldBlock.into()),
        _ => Err(tcp.take_error()?.unwrap_or(io::ErrorKind::BrokenPipe.into())),
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.resets_unless_shut_down {
            let _ = SockRef::from(&self.tcp).set_linger(Some(Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_read(task, out)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(task, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // `sendmsg` skips the checks that `writev` makes for files.
        let send = || SockRef::from(&self.tcp).send_vectored_with_flags(slices, libc::MSG_NOSIGNAL);
        let bytes = loop {
            ready!(self.tcp.poll_write_ready(task))?;
            match self.tcp.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => break sent?,
            }
        };
        self.uncounted_bytes += bytes;
        self.unchecked_bytes += bytes;
        Poll::Ready(Ok(bytes))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.resets_unless_shut_down = false;
        Pin::new(&mut self.tcp).poll_shutdown(task)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    async fn connect(send_buffer_bytes: usize) -> (Socket, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let viewer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (tcp, _) = listener.accept().await.unwrap();
        SockRef::from(&tcp).set_send_buffer_size(send_buffer_bytes).unwrap();
        (Socket::new(tcp, Duration::from_secs(60)).unwrap(), viewer)
    }

    #[tokio::test]
    async fn a_socket_whose_viewer_has_left_has_no_room() {
        let (mut socket, viewer) = connect(200 << 10).await;
        socket.write_all(&[0; FEW_BYTES]).await.unwrap();
        viewer.readable().await.unwrap();
        drop(viewer);
        socket.tcp.readable().await.unwrap();
        let error = poll_fn(|task| socket.poll_room(task)).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
    }

    #[tokio::test]
    async fn a_socket_takes_its_free_bytes_in_one_write_however_far_behind_its_viewer_is() {
        for send_buffer_bytes in [80 << 10, 200 << 10] {
            let (mut socket, mut viewer) = connect(send_buffer_bytes).await;
            let (mut read, mut waits) = ([0; 16 << 10], 0);
            while waits < 500 {
                // The viewer reads only while the socket has no room.
                tokio::select! {
                    biased;
                    room = poll_fn(|task| socket.poll_room(task)) => {
                        let bytes = vec![0; socket.free_bytes().min(room.unwrap())];
                        assert!(bytes.len() >= FEW_BYTES);
                        assert_eq!(socket.write(&bytes).await.unwrap(), bytes.len());
                    }
                    _ = viewer.read(&mut read) => waits += 1,
                }
            }
        }
    }
}
