//! Gets the sockets for a setting's addresses: those of the old process if this is an upgrade, and new ones for the
//! other workers.
//!
//! Closing a socket loses what is in its queue. So every inherited socket whose address is still served stays open, even
//! if there are now fewer workers than sockets.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use crate::config::Address;
use crate::runtime::InheritedSockets;

const BACKLOG: i32 = 4096;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct BindError {
    pub address: SocketAddr,
    pub cause: io::Error,
}

pub struct Bound {
    /// With the ports that the kernel chose for port 0.
    pub addresses: Vec<SocketAddr>,
    /// For each address, at least one for each worker.
    pub sockets: Vec<BoundSocket>,
}

pub struct BoundSocket {
    pub socket: Socket,
    pub label: String,
    pub address: SocketAddr,
    pub worker: usize,
}

impl BoundSocket {
    /// Does nothing to a socket that listens already.
    pub fn listen(&self) -> Result<(), BindError> {
        listen(&self.socket, self.address).map_err(|cause| BindError { address: self.address, cause })
    }
}

/// `key` names the setting. New sockets listen at once, unless the old process has their port. They would then take
/// viewers from it, who would be lost if the upgrade failed, so they wait for [`BoundSocket::listen`].
pub fn bind_all(
    key: &str,
    addresses: &[Address],
    kind: Type,
    workers: usize,
    inherited: &mut InheritedSockets,
) -> Result<Bound, BindError> {
    let has_ipv4 = addresses.iter().any(|address| address.0.is_ipv4());
    let mut bound =
        Bound { addresses: addresses.iter().map(|address| address.0).collect(), sockets: Vec::new() };
    // IPv4 comes first, since it has to find an inherited IPv6 socket that serves both families.
    let mut in_order: Vec<_> = bound.addresses.iter_mut().collect();
    in_order.sort_by_key(|address| address.is_ipv6());
    for address in in_order {
        let label = format!("{key} {address}");
        let is_only_v6 = address.is_ipv6() && has_ipv4;
        let sockets = bind(&label, address, kind, is_only_v6, workers, inherited)
            .map_err(|cause| BindError { address: *address, cause })?;
        for (socket, worker) in sockets.into_iter().zip((0..workers).cycle()) {
            bound.sockets.push(BoundSocket { socket, label: label.clone(), address: *address, worker });
        }
    }
    Ok(bound)
}

/// Replaces port 0 in `address`.
fn bind(
    label: &str,
    address: &mut SocketAddr,
    kind: Type,
    is_only_v6: bool,
    workers: usize,
    inherited: &mut InheritedSockets,
) -> io::Result<Vec<Socket>> {
    let address_of = |socket: &Socket| {
        socket.local_addr().ok()?.as_socket().filter(|_| socket.r#type().is_ok_and(|own| own == kind))
    };
    if address.port() == 0 {
        *address = inherited.find(label).and_then(address_of).unwrap_or(*address);
    }
    let mut is_inherited_port = false;
    for socket in inherited.iter().filter(|it| address_of(it).is_some_and(|own| own.port() == address.port()))
    {
        socket.set_reuse_port(true)?;
        is_inherited_port = true;
    }
    let mut sockets =
        inherited.take_all(|it| address_of(it).is_some_and(|own| includes(*address, is_only_v6, own)));
    let is_exact = |it: &&Socket| {
        address_of(it) == Some(*address)
            && (address.is_ipv4() || !address.ip().is_unspecified() || it.only_v6().ok() == Some(is_only_v6))
    };
    for number in sockets.iter().filter(is_exact).count()..workers {
        let socket = Socket::new(Domain::for_address(*address), kind.nonblocking(), None)?;
        if is_only_v6 {
            socket.set_only_v6(true)?;
        }
        // The first socket binds without SO_REUSEPORT, so that a port which another process has is an error.
        socket.set_reuse_port(number > 0 || is_inherited_port)?;
        if kind == Type::STREAM {
            socket.set_reuse_address(true)?;
        }
        if kind == Type::STREAM || !is_inherited_port {
            socket.bind(&(*address).into())?;
            *address = address_of(&socket).unwrap_or(*address);
        }
        socket.set_reuse_port(workers > 1 || is_inherited_port)?;
        if !is_inherited_port {
            listen(&socket, *address)?;
        }
        sockets.push(socket);
    }
    Ok(sockets)
}

/// A UDP socket receives as soon as it is bound.
fn listen(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    if socket.r#type()? == Type::STREAM {
        return socket.listen(BACKLOG);
    }
    let is_bound = socket.local_addr()?.as_socket().is_some_and(|own| own.port() != 0);
    if is_bound { Ok(()) } else { socket.bind(&address.into()) }
}

/// Whether a listener at `wide` would get every connection to `narrow`.
fn includes(wide: SocketAddr, is_only_v6: bool, narrow: SocketAddr) -> bool {
    let has_the_family = wide.is_ipv4() == narrow.is_ipv4() || wide.is_ipv6() && !is_only_v6;
    wide == narrow || wide.ip().is_unspecified() && wide.port() == narrow.port() && has_the_family
}
