//! Reads the header of the PROXY protocol, versions 1 and 2, with which a load balancer names its client.

use std::io;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::handler::Peer;

/// Room for the addresses, and for the extensions that HAProxy and cloud load balancers add.
pub const MAX_HEADER_BYTES: usize = 4 << 10;

/// Returns the client that `proxy` names. That is the proxy itself for a connection of its own, such as a health check.
///
/// No byte after the header leaves the socket.
pub async fn read_client(tcp: &mut TcpStream, proxy: Peer) -> io::Result<Peer> {
    let mut header = vec![0; MAX_HEADER_BYTES];
    let mut taken = 0;
    loop {
        let peeked = tcp.peek(&mut header[taken..]).await?;
        if peeked == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let parsed = parse(&header[..taken + peeked], proxy)?;
        let end = parsed.map_or(taken + peeked, |(_, header_bytes)| header_bytes);
        taken += tcp.read_exact(&mut header[taken..end.max(taken)]).await?;
        if let Some((client, _)) = parsed {
            return Ok(client);
        }
    }
}

/// The client and the header's length; `None` while the header is incomplete.
fn parse(bytes: &[u8], proxy: Peer) -> io::Result<Option<(Peer, usize)>> {
    let invalid = |why| Err(io::Error::new(io::ErrorKind::InvalidData, why));
    let (header, header_bytes) = match ProxyHeader::parse(bytes, ParseConfig::default()) {
        Ok(parsed) => parsed,
        Err(Error::BufferTooShort) if bytes.len() < MAX_HEADER_BYTES => return Ok(None),
        Err(Error::BufferTooShort) => return invalid("its PROXY header is longer than 4 KiB"),
        Err(_) => return invalid("it does not begin with a valid PROXY header"),
    };
    let address =
        header.proxied_address().map_or(proxy.address, |proxied| proxied.source.ip().to_canonical());
    let is_tls = proxy.is_tls || header.ssl().is_some_and(|ssl| ssl.client_ssl());
    Ok(Some((Peer { address, is_tls, ..proxy }, header_bytes)))
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, SocketAddr};

    use proptest::prelude::*;
    use proxy_header::ProxiedAddress;

    use super::*;

    const PROXY: Peer =
        Peer { address: IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), is_tls: false, write_bytes: 1 };

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_header_is_incomplete_until_its_last_byte(client: IpAddr, is_version_2: bool, after: Vec<u8>) {
            let socket = SocketAddr::new(client, 443);
            let header = ProxyHeader::with_address(ProxiedAddress::stream(socket, socket));
            let mut bytes = Vec::new();
            if is_version_2 { header.encode_v2(&mut bytes) } else { header.encode_v1(&mut bytes) }.unwrap();
            for end in 0..bytes.len() {
                prop_assert!(parse(&bytes[..end], PROXY).unwrap().is_none());
            }
            let (peer, header_bytes) = parse(&[&bytes[..], &after].concat(), PROXY).unwrap().unwrap();
            prop_assert_eq!((peer.address, header_bytes), (client.to_canonical(), bytes.len()));
        }

        #[test]
        fn no_bytes_make_it_panic(
            start in prop::sample::select(vec![&b"PROXY "[..], b"PROXY TCP4 ", b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0"]),
            rest in prop::collection::vec(prop_oneof![any::<u8>(), 0..40u8], 0..80),
        ) {
            let bytes = [start, &rest].concat();
            if let Ok(Some((_, header_bytes))) = parse(&bytes, PROXY) {
                prop_assert!(header_bytes <= bytes.len());
            }
        }
    }
}
