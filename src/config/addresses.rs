//! The types of settings that name a network, a listener or a server.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

use http::Uri;
use http::uri::Authority;
use ipnet::IpNet;
use serde::Serialize;

use super::serde_text::{read_from_text, write_as_text};
use crate::packet::NameBuf;

const DEFAULT_PORT: u16 = 6363;

/// The size of `sun_path`, less its final zero.
const MAX_PATH_BYTES: usize = 107;

/// `10.0.0.0/8`, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Network(pub IpNet);

impl Network {
    pub fn any_has(networks: &[Self], address: IpAddr) -> bool {
        networks.iter().any(|network| network.0.contains(&address))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct NdnPrefix(pub NameBuf);

fn network(text: &str) -> Result<Network, String> {
    let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    network
        .map(|network| Network(canonical(network)))
        .map_err(|_| format!("expected an address or a network such as 10.0.0.0/8, found {text:?}"))
}

/// Clients' addresses are compared as IPv4 where they are, so `::ffff:10.0.0.0/104` has to be too.
fn canonical(network: IpNet) -> IpNet {
    let IpNet::V6(mapped) = network else { return network };
    let in_ipv4 = mapped.addr().to_ipv4_mapped().zip(mapped.prefix_len().checked_sub(96));
    in_ipv4.and_then(|(address, bits)| IpNet::new(address.into(), bits).ok()).unwrap_or(network)
}

/// A host and its port, in lower case, to be resolved when it is used.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Endpoint(pub String);

fn endpoint(text: &str) -> Result<Endpoint, String> {
    let bare = text.trim().trim_start_matches("http://").trim_end_matches('/');
    let url: HttpUrl = format!("http://{bare}").parse()?;
    if url.authority.port().is_some() && url.base_path.is_empty() {
        Ok(Endpoint(bare.to_ascii_lowercase()))
    } else {
        Err(format!("expected a host and its port for plain HTTP, such as edge-1:8080, found {text:?}"))
    }
}

/// Where to listen: `127.0.0.1:8080`, `[::]:8080`, `localhost:8080`, or a bare port on loopback.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        match text.parse::<u16>() {
            Ok(port) => Some(SocketAddr::from((Ipv4Addr::LOCALHOST, port))),
            Err(_) => text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6)),
        }
        .map(Self)
        .ok_or_else(|| format!("expected an address and a port such as 127.0.0.1:8080, found {text:?}"))
    }
}

/// An HTTP server, and a base path that is put before the path of every request to it.
#[derive(Clone, Debug, PartialEq)]
pub struct HttpUrl {
    pub is_https: bool,
    pub authority: Authority,
    /// Empty, or with a slash at its start and none at its end.
    pub base_path: String,
}

impl FromStr for HttpUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Checked first, so that no message repeats a password.
        if text.contains('@') {
            return Err("expected a URL without a user name or password".into());
        }
        let expected = |what: &str| format!("expected {what}, found {text:?}");
        let example = || expected("a URL such as http://origin.example:8000");
        let uri: Uri = text.trim().parse().map_err(|_| example())?;
        let authority =
            uri.authority().filter(|authority| !authority.host().is_empty()).ok_or_else(example)?;
        let has_port = authority.as_str().len() > authority.host().len();
        match uri.scheme_str() {
            Some("http" | "https") if has_port && matches!(authority.port_u16(), None | Some(0)) => {
                Err(expected("a port from 1 to 65535"))
            }
            Some("http" | "https") if text.contains(['?', '#']) => Err(expected("a URL without ? or #")),
            Some(scheme @ ("http" | "https")) => Ok(Self {
                is_https: scheme == "https",
                authority: authority.clone(),
                base_path: uri.path().trim_end_matches('/').into(),
            }),
            _ => Err(example()),
        }
    }
}

impl HttpUrl {
    pub fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }
}

impl fmt::Display for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority, self.base_path)
    }
}

/// An NDN peer or listener. A host includes its port, and is resolved when it is used.
#[derive(Clone, Debug, PartialEq)]
pub enum NdnAddress {
    Unix(PathBuf),
    Tcp(String),
    Udp(String),
}

impl FromStr for NdnAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('@') && !text.contains("unix:") {
            return Err("expected an address without a user name or password".into());
        }
        let expected = |what: &str| format!("expected {what}, found {text:?}");
        let example = || {
            expected("an address such as unix:///run/nfd/nfd.sock, tcp://127.0.0.1:6363 or udp://127.0.0.1")
        };
        let (scheme, rest) = text.trim().split_once("://").ok_or_else(example)?;
        let with_port = || {
            let authority: Authority = rest.trim_end_matches('/').parse().map_err(|_| example())?;
            match (authority.host(), authority.port_u16()) {
                ("", _) => Err(example()),
                (host, Some(port)) => Ok(format!("{host}:{port}")),
                (host, None) if host == authority.as_str() => Ok(format!("{host}:{DEFAULT_PORT}")),
                _ => Err(expected("a port up to 65535")),
            }
        };
        match scheme.to_ascii_lowercase().as_str() {
            "unix" if !rest.starts_with(['/', '.']) || rest.ends_with('/') => Err(example()),
            "unix" if rest.len() > MAX_PATH_BYTES => Err(expected("a socket's path of at most 107 bytes")),
            "unix" => Ok(Self::Unix(rest.into())),
            "tcp" | "tcp4" | "tcp6" => with_port().map(Self::Tcp),
            "udp" | "udp4" | "udp6" => with_port().map(Self::Udp),
            _ => Err(example()),
        }
    }
}

impl fmt::Display for NdnAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
            Self::Tcp(host) => write!(f, "tcp://{host}"),
            Self::Udp(host) => write!(f, "udp://{host}"),
        }
    }
}

/// The address of a link's upstream. The scheme selects HTTP or NDN.
#[derive(Clone, Debug, PartialEq)]
pub enum LinkUrl {
    Http(HttpUrl),
    Ndn(NdnAddress),
}

impl FromStr for LinkUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let scheme = text.trim().split_once("://").unwrap_or_default().0.to_ascii_lowercase();
        match scheme.trim_end_matches(['4', '6']) {
            "unix" | "tcp" | "udp" => text.parse().map(Self::Ndn),
            _ => text.parse().map(Self::Http),
        }
    }
}

impl fmt::Display for LinkUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http(url) => url.fmt(f),
            Self::Ndn(address) => address.fmt(f),
        }
    }
}

read_from_text! {
    Network: network;
    Endpoint: endpoint;
    Address: str::parse;
    LinkUrl: str::parse;
    NdnAddress: str::parse;
    NdnPrefix: |text| text.parse().map(NdnPrefix);
}

write_as_text! {
    LinkUrl: |url| url;
    NdnAddress: |address| address;
    NdnPrefix: |prefix| &prefix.0;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_as_other_ndn_programs_spell_them() {
        for (text, expected) in [
            (" TCP4://edge/ ", Some("tcp://edge:6363")),
            ("udp://[::1]:7", Some("udp://[::1]:7")),
            ("udp6://[::1]", Some("udp://[::1]:6363")),
            ("unix:///run/a@b.sock", Some("unix:///run/a@b.sock")),
            ("tcp://edge:70000", None),
            ("tcp://edge/films", None),
            ("tcp://:6363", None),
            ("unix://tmp/nfd.sock", None),
            ("127.0.0.1:6363", None),
        ] {
            assert_eq!(
                text.parse::<NdnAddress>().ok().map(|it| it.to_string()).as_deref(),
                expected,
                "{text}"
            );
        }
    }
}
