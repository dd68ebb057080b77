//! Brings each datagram to the endpoint that has its connection.
//!
//! The kernel picks a socket by the viewer's address. So a datagram reaches another endpoint once that address has
//! changed, and another process after an upgrade. Each connection ID therefore starts with its endpoint's ID, and each
//! endpoint has an *inbox*: a Unix socket to which the others forward. Replies leave by the endpoint's own socket.
//!
//! Different releases forward to each other, so the formats of IDs, labels and messages must not change.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};
use quinn::udp::{EcnCodepoint, RecvMeta};
use quinn::{ConnectionId, ConnectionIdGenerator};
use socket2::{Domain, Socket, Type};

use crate::runtime::{InheritedSockets, ListeningSocket, random};

const CONNECTION_ID_BYTES: usize = 12;

/// An upgrade passes each inbox on under this label, followed by its endpoint's ID.
const LABEL: &str = "http3.inbox ";

/// What an inbox holds before datagrams are dropped, as far as `net.core.wmem_max` allows.
const INBOX_BYTES: usize = 1 << 20;

const IP_BYTES: usize = 17;
/// A message is the datagram and then this: the source's address, port and scope, the destination's address, and ECN.
const TRAILER_BYTES: usize = IP_BYTES + 2 + 4 + IP_BYTES + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EndpointId(u32);

impl EndpointId {
    /// By the parts of a header that every version of QUIC has (RFC 8999). A viewer's first packets have a random ID.
    pub fn in_datagram(datagram: &[u8]) -> Option<Self> {
        let mut connection_id = match datagram {
            [0..0x80, rest @ ..] => rest,
            [_, _, _, _, _, length, rest @ ..] if *length as usize == CONNECTION_ID_BYTES => rest,
            _ => return None,
        };
        connection_id.try_get_u32().ok().map(Self)
    }
}

impl ConnectionIdGenerator for EndpointId {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut bytes: [u8; CONNECTION_ID_BYTES] = random();
        bytes[..4].copy_from_slice(&self.0.to_be_bytes());
        ConnectionId::new(&bytes)
    }

    fn cid_len(&self) -> usize {
        CONNECTION_ID_BYTES
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

/// The sending end of each inbox, in this process and in the older ones that are still running.
#[derive(Debug, Default)]
pub struct Inboxes(HashMap<EndpointId, Arc<Socket>>);

impl Inboxes {
    pub fn inherit(inherited: &mut InheritedSockets) -> Self {
        let mut inboxes = HashMap::new();
        for (label, socket) in inherited.take_with_prefix(LABEL) {
            let is_open =
                socket.send(&[]).err().is_none_or(|error| error.kind() == io::ErrorKind::WouldBlock);
            if is_open && let Ok(id) = label[LABEL.len()..].parse() {
                inboxes.insert(EndpointId(id), Arc::new(socket));
            }
        }
        Self(inboxes)
    }

    /// Returns a new endpoint's ID, and the receiving end of its inbox.
    pub fn add(&mut self) -> io::Result<(EndpointId, UnixDatagram)> {
        let (sender, receiver) = Socket::pair(Domain::UNIX, Type::DGRAM.nonblocking(), None)?;
        sender.set_send_buffer_size(INBOX_BYTES)?;
        let mut id = EndpointId(random());
        while self.0.contains_key(&id) {
            id = EndpointId(random());
        }
        self.0.insert(id, Arc::new(sender));
        Ok((id, receiver.into()))
    }

    pub fn for_upgrade(&self) -> impl Iterator<Item = ListeningSocket> {
        self.0.iter().map(|(id, socket)| ListeningSocket::new(&format!("{LABEL}{}", id.0), socket))
    }

    /// Returns false if there is no such endpoint. A full inbox loses the datagram, as a full socket does.
    pub fn forward(&self, to: EndpointId, datagram: &[u8], meta: &RecvMeta) -> bool {
        let Some(inbox) = self.0.get(&to) else { return false };
        let _ = inbox.send_vectored(&[IoSlice::new(datagram), IoSlice::new(&trailer_of(meta))]);
        true
    }
}

fn trailer_of(meta: &RecvMeta) -> [u8; TRAILER_BYTES] {
    let mut trailer = [0; TRAILER_BYTES];
    let mut out = &mut trailer[..];
    put_ip(&mut out, Some(meta.addr.ip()));
    out.put_u16(meta.addr.port());
    out.put_u32(if let SocketAddr::V6(address) = meta.addr { address.scope_id() } else { 0 });
    put_ip(&mut out, meta.dst_ip);
    out.put_u8(meta.ecn.map_or(0, |ecn| ecn as u8));
    trailer
}

/// Describes the datagram at the start of a message from an inbox.
pub fn read_message(message: &[u8]) -> Option<RecvMeta> {
    let len = message.len().checked_sub(TRAILER_BYTES)?;
    let mut trailer = &message[len..];
    let (ip, port, scope) = (take_ip(&mut trailer)?, trailer.get_u16(), trailer.get_u32());
    let addr = match ip {
        IpAddr::V4(_) => SocketAddr::new(ip, port),
        IpAddr::V6(ip) => SocketAddrV6::new(ip, port, 0, scope).into(),
    };
    let dst_ip = take_ip(&mut trailer);
    Some(RecvMeta { addr, len, stride: len, dst_ip, ecn: EcnCodepoint::from_bits(trailer.get_u8()) })
}

fn put_ip(out: &mut &mut [u8], ip: Option<IpAddr>) {
    let (version, bits) = match ip {
        None => (0, 0),
        Some(IpAddr::V4(ip)) => (4, ip.to_bits().into()),
        Some(IpAddr::V6(ip)) => (6, ip.to_bits()),
    };
    out.put_u8(version);
    out.put_u128(bits);
}

fn take_ip(bytes: &mut &[u8]) -> Option<IpAddr> {
    match (bytes.get_u8(), bytes.get_u128()) {
        (4, bits) => Some(IpAddr::V4((bits as u32).into())),
        (6, bits) => Some(Ipv6Addr::from(bits).into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_datagram_reaches_its_endpoint_with_its_addresses(
            (ip, port, dst_ip, ecn) in any::<(IpAddr, u16, Option<IpAddr>, u8)>(),
            first_byte in any::<u8>(),
        ) {
            let mut inboxes = Inboxes::default();
            let (mut id, inbox) = inboxes.add().unwrap();
            let version_and_length: &[u8] = if first_byte < 0x80 { &[] } else { &[0, 0, 0, 1, 12] };
            let datagram = [&[first_byte], version_and_length, &id.generate_cid()].concat();
            prop_assert_eq!(EndpointId::in_datagram(&datagram), Some(id));
            prop_assert_eq!(EndpointId::in_datagram(&datagram[..datagram.len() - 9]), None);

            let (addr, ecn) = (SocketAddr::new(ip, port), EcnCodepoint::from_bits(ecn));
            let meta = RecvMeta { addr, dst_ip, ecn, len: 0, stride: 0 };
            prop_assert!(inboxes.forward(id, &datagram, &meta));
            let mut message = [0; 100];
            let bytes = inbox.recv(&mut message).unwrap();
            let read = read_message(&message[..bytes]).unwrap();
            prop_assert_eq!((&message[..read.len], read.addr, read.dst_ip, read.ecn), (&datagram[..], addr, dst_ip, ecn));
        }
    }
}
