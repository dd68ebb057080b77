//! Gets the sockets for one address: those of the old process if this is an upgrade, and new ones for the other workers.
//!
//! Closing a listening socket resets the connections in its queue. So every inherited socket whose address is still
//! served stays open, even if there are now fewer workers than sockets.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use crate::runtime::InheritedSockets;

const BACKLOG: i32 = 4096;

pub struct Bound {
    /// With the port that the kernel chose for port 0.
    pub address: SocketAddr,
    /// At least one for each worker.
    pub sockets: Vec<Socket>,
}

/// New sockets listen at once, unless the old process has their port. They would then take connections from it, which
/// would be lost if the upgrade failed, so they wait for [`listen`].
pub fn bind(
    label: &str,
    mut address: SocketAddr,
    is_only_v6: bool,
    workers: usize,
    inherited: &mut InheritedSockets,
) -> io::Result<Bound> {
    if address.port() == 0 {
        address = inherited.find(label).and_then(tcp_address).unwrap_or(address);
    }
    let mut is_inherited_port = false;
    for socket in
        inherited.iter().filter(|it| tcp_address(it).is_some_and(|own| own.port() == address.port()))
    {
        socket.set_reuse_port(true)?;
        is_inherited_port = true;
    }
    let mut sockets = inherited.take_all(|it| tcp_address(it).is_some_and(|own| includes(address, own)));
    let is_exact = |it: &&Socket| {
        tcp_address(it) == Some(address)
            && (address.is_ipv4() || !address.ip().is_unspecified() || it.only_v6().ok() == Some(is_only_v6))
    };
    for number in sockets.iter().filter(is_exact).count()..workers {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        if is_only_v6 {
            socket.set_only_v6(true)?;
        }
        // The first socket binds without SO_REUSEPORT, so that a port which another process has is an error.
        socket.set_reuse_port(number > 0 || is_inherited_port)?;
        socket.bind(&address.into())?;
        socket.set_reuse_port(workers > 1 || is_inherited_port)?;
        if !is_inherited_port {
            listen(&socket)?;
        }
        address = tcp_address(&socket).unwrap_or(address);
        sockets.push(socket);
    }
    Ok(Bound { address, sockets })
}

/// Does nothing to a socket that listens already.
pub fn listen(socket: &Socket) -> io::Result<()> {
    socket.listen(BACKLOG)
}

fn tcp_address(socket: &Socket) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket().filter(|_| socket.r#type().is_ok_and(|kind| kind == Type::STREAM))
}

/// Whether a listener at `wide` would get every connection to `narrow`.
fn includes(wide: SocketAddr, narrow: SocketAddr) -> bool {
    wide == narrow
        || wide.ip().is_unspecified() && wide.port() == narrow.port() && wide.is_ipv4() == narrow.is_ipv4()
}
