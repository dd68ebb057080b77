//! The settings of the NDN face, with their defaults, and the addresses that it uses.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;
use std::str::FromStr;

use http::uri::Authority;
use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use super::values::{Amount, Count, HttpUrl, LinkPrice, Network, one_or_many};

const USUAL_PORT: u16 = 6363;

/// What `sun_path` holds, less its final zero.
const MAX_PATH_BYTES: usize = 107;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct NdnSettings {
    #[serde(deserialize_with = "one_or_many")]
    pub listen: Vec<NdnAddress>,
    /// Who may use UDP, and who may register a prefix.
    #[serde(deserialize_with = "one_or_many")]
    pub trusted: Vec<Network>,
    pub producer_price: Amount,
    pub max_faces: Count<1, 1_000_000>,
    pub max_pending: Count<64, 10_000_000>,
}

impl NdnSettings {
    /// The name under which registered producers count as a link.
    pub const LINK: &str = "producers";

    pub fn is_on(&self) -> bool {
        !self.listen.is_empty()
    }
}

impl Default for NdnSettings {
    fn default() -> Self {
        let loopback = [
            Ipv4Net::new_assert([127, 0, 0, 0].into(), 8).into(),
            IpNet::from(IpAddr::V6(Ipv6Addr::LOCALHOST)),
        ];
        Self {
            listen: Vec::new(),
            trusted: loopback.map(Network).into(),
            producer_price: LinkPrice::USUAL,
            max_faces: Count(4096),
            max_pending: Count(32_768),
        }
    }
}

/// A host comes with its port, and is resolved when it is used.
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
                (host, None) if host == authority.as_str() => Ok(format!("{host}:{USUAL_PORT}")),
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

/// Where a link leads. Its scheme tells the protocol.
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
