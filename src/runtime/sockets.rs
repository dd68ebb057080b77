//! Listening sockets, as an upgrade passes them from one process to the next.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};

use socket2::Socket;

/// A socket that this process listens on. This does not keep it open.
#[derive(Clone)]
pub struct ListeningSocket {
    /// The setting and the address that it was bound for, which may have port 0.
    pub label: String,
    socket: Weak<dyn AsFd + Send + Sync>,
}

impl ListeningSocket {
    pub fn new(label: &str, socket: &Arc<impl AsFd + Send + Sync + 'static>) -> Self {
        let socket = Arc::downgrade(socket);
        Self { label: label.into(), socket }
    }

    /// `None` once it is closed.
    pub fn get(&self) -> Option<Arc<dyn AsFd + Send + Sync>> {
        self.socket.upgrade()
    }
}

/// The old process's sockets that no listener has taken yet, with their labels.
#[derive(Default)]
pub struct InheritedSockets(Vec<(String, Socket)>);

impl InheritedSockets {
    pub fn add(&mut self, label: String, socket: OwnedFd) {
        self.0.push((label, socket.into()));
    }

    pub fn iter(&self) -> impl Iterator<Item = &Socket> {
        self.0.iter().map(|(_, socket)| socket)
    }

    pub fn find(&self, label: &str) -> Option<&Socket> {
        self.0.iter().find(|(own, _)| own == label).map(|(_, socket)| socket)
    }

    pub fn take(&mut self, label: &str) -> Option<Socket> {
        let at = self.0.iter().position(|(own, _)| own == label)?;
        Some(self.0.remove(at).1)
    }

    /// Those whose label starts with `prefix`, with their labels.
    pub fn take_with_prefix(&mut self, prefix: &str) -> Vec<(String, Socket)> {
        self.0.extract_if(.., |(label, _)| label.starts_with(prefix)).collect()
    }

    pub fn take_all(&mut self, is_wanted: impl Fn(&Socket) -> bool) -> Vec<Socket> {
        self.0.extract_if(.., |(_, socket)| is_wanted(socket)).map(|(_, socket)| socket).collect()
    }
}
