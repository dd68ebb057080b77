//! Reads what trusted proxies say about a request's client.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName};

use crate::http::cache::headers;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The last address in `X-Forwarded-For` that is no trusted proxy's. What stands before it is that client's own claim.
pub fn client(request: &HeaderMap, last_hop: IpAddr, is_proxy: impl Fn(IpAddr) -> bool) -> IpAddr {
    // Split at every comma, since a quote of the client's must not hide what a proxy has added.
    let lines = request.get_all(X_FORWARDED_FOR).into_iter().rev();
    let hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
    let mut client = last_hop;
    for hop in hops.map_while(address) {
        client = hop;
        if !is_proxy(hop) {
            break;
        }
    }
    client
}

/// Some load balancers add the port.
fn address(hop: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(hop.trim_ascii()).ok()?;
    let bare = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>();
    Some(bare.or_else(|_| text.parse::<SocketAddr>().map(|it| it.ip())).ok()?.to_canonical())
}

pub fn is_https(request: &HeaderMap) -> bool {
    headers::list(request, X_FORWARDED_PROTO)
        .last()
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"https"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn client_in(lines: &str) -> String {
        let is_proxy = |address: IpAddr| address.to_string().starts_with("10.");
        client(&headers::parsed(lines), [10, 0, 0, 1].into(), is_proxy).to_string()
    }

    #[test]
    fn the_client_is_the_last_hop_that_is_no_proxy() {
        for (lines, expected) in [
            ("", "10.0.0.1"),
            ("x-forwarded-for: 192.0.2.9, 192.0.2.1:4711 ,10.0.0.2", "192.0.2.1"),
            ("x-forwarded-for: 192.0.2.9\nx-forwarded-for: [2001:db8::1]:80", "2001:db8::1"),
            ("x-forwarded-for: ::ffff:192.0.2.1", "192.0.2.1"),
            ("x-forwarded-for: 192.0.2.9, unknown, 10.0.0.2", "10.0.0.2"),
        ] {
            assert_eq!(client_in(lines), expected, "{lines}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn nothing_that_a_client_sends_changes_its_address(claim in "[0-9.,\"a:\\[ ]{0,30}") {
            prop_assert_eq!(client_in(&format!("x-forwarded-for: {claim}, 192.0.2.1, 10.0.0.2")), "192.0.2.1");
        }
    }
}
