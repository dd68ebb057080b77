//! The messages between the old and the new process. They pass over a socket that is the new one's standard input.
//!
//! Different releases exchange them, so a message may gain optional fields and must not change otherwise.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use super::processes::Process;

/// Tells a process that its standard input is the channel.
pub const VARIABLE: &str = "_FOREBAY_UPGRADE";

const MAX_MESSAGE_BYTES: usize = 64 << 10;

/// How long a message waits for the other process to read earlier ones.
const SEND_TIMEOUT: Duration = Duration::from_secs(30);

/// In the order in which they are sent.
#[derive(Debug, Deserialize, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message {
    /// From the old process, with the descriptor of each listening socket.
    Socket { label: String },
    /// From the old process, with the end of the pipe that old processes read.
    PipeReader,
    /// From the old process, with the end of that pipe which only the newest process holds.
    PipeWriter,
    /// From the old process, which is the last of them. The new one may now bind its listeners.
    Processes { running: Vec<Process> },
    /// From the new process, once nothing but its stores can stop it.
    Prepared,
    /// From the old process, with the locked file of each store.
    Store,
    /// From the old process, which has passed on all stores and writes to none.
    Paused,
    /// From the new process, once it has loaded the stores and listens.
    Ready { pid: u32, version: String },
    /// From the old process. The new one may now accept connections and write to the stores. The old one closes the
    /// channel once it has stopped accepting.
    Commit,
    /// From the old process, at any time before `Commit`. It reaches a process that a script has started, and that the
    /// old one therefore cannot kill.
    Abort,
    /// From the new process, at any time before `Ready`.
    Failed { why: String },
}

pub struct Channel(Socket);

impl Channel {
    /// Also returns the other end.
    pub fn new() -> io::Result<(Self, OwnedFd)> {
        let (own, other) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        Ok((Self::on(own.into())?, other.into()))
    }

    pub fn on(socket: OwnedFd) -> io::Result<Self> {
        let socket = Socket::from(socket);
        socket.set_write_timeout(Some(SEND_TIMEOUT))?;
        Ok(Self(socket))
    }

    pub fn send(&self, message: &Message, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let text = serde_json::to_vec(message)?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if descriptor.is_some() {
            control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
        }
        retry_on_intr(|| sendmsg(&self.0, &[IoSlice::new(&text)], &mut control, SendFlags::NOSIGNAL))?;
        Ok(())
    }

    /// Blocks. Returns `None` once the other process has ended.
    pub fn receive(&self) -> io::Result<Option<(Message, Option<OwnedFd>)>> {
        let mut text = vec![0; MAX_MESSAGE_BYTES];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = loop {
            match recvmsg(&self.0, &mut [IoSliceMut::new(&mut text)], &mut control, RecvFlags::CMSG_CLOEXEC) {
                // A reset tells once that the other process has left messages unread. Its own are still to come.
                Err(rustix::io::Errno::INTR | rustix::io::Errno::CONNRESET) => {}
                received => break received?,
            }
        };
        if received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        if received.bytes == 0 {
            return Ok(None);
        }
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Ok(Some((serde_json::from_slice(&text[..received.bytes])?, descriptor)))
    }

    /// Blocks until the other process closes the channel, or for `limit`.
    pub fn await_close(&self, limit: Duration) {
        if self.0.set_read_timeout(Some(limit)).is_ok() {
            let _ = self.receive();
        }
    }

    /// Sends [`Message::Abort`] without waiting, and ends the calls that are blocked.
    pub fn abort(&self) {
        if let Ok(text) = serde_json::to_vec(&Message::Abort) {
            let _ = rustix::net::send(&self.0, &text, SendFlags::NOSIGNAL | SendFlags::DONTWAIT);
        }
        let _ = self.0.shutdown(Shutdown::Both);
    }
}
