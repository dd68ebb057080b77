//! HAProxy, sending each request to the next of its servers.

use std::net::{SocketAddr, TcpStream};

use tempfile::TempDir;

use super::{Process, daemon, dead_address, scratch, wait_until};

pub struct Haproxy {
    pub address: SocketAddr,
    _process: Process,
    _directory: TempDir,
}

impl Haproxy {
    pub fn before(servers: impl Iterator<Item = SocketAddr>) -> Self {
        Self::start("http", servers, "")
    }

    /// `options` go on each server's line, such as `send-proxy-v2`.
    pub fn start(mode: &str, servers: impl Iterator<Item = SocketAddr>, options: &str) -> Self {
        let ((reserved, address), directory) = (dead_address(), scratch());
        let servers: String =
            servers.enumerate().map(|(nth, server)| format!("server s{nth} {server} {options}\n")).collect();
        let timeouts = "timeout connect 5s\ntimeout client 60s\ntimeout server 60s";
        let settings = format!(
            "global\nmaxconn 200\nlisten edge\nmode {mode}\nbind {address}\nbalance roundrobin\n{timeouts}\n{servers}"
        );
        let file = directory.path().join("haproxy.cfg");
        std::fs::write(&file, settings).unwrap();
        drop(reserved);
        let process = Process::start(daemon("haproxy").arg("-f").arg(file));
        wait_until("HAProxy listens", || TcpStream::connect(address).is_ok());
        Self { address, _process: process, _directory: directory }
    }
}
