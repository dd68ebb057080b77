//! The client's real address, behind a load balancer.

use crate::harness::*;

const RULES: &str =
    "access_log.path = 'log'\nroute = [{ allow = ['192.0.2.0/24', '127.0.0.2', '2001:db8::/32'] }]";

fn logged_clients(mut edge: Edge) -> Vec<String> {
    edge.stop();
    let log = std::fs::read_to_string(edge.path("log")).unwrap();
    let client =
        |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["client"].as_str().unwrap().into();
    let mut clients: Vec<String> = log.lines().map(client).collect();
    clients.sort();
    clients
}

#[test]
fn haproxy_names_its_client_in_either_version() {
    let origin = Origin::of_videos(100);
    let http = "http = { proxy_protocol = true, trusted_proxies = '127.0.0.1' }";
    let edge = Edge::with(origin.address, format!("{http}\n{RULES}"));
    for version in ["send-proxy", "send-proxy-v2 proxy-v2-options crc32c"] {
        let haproxy = Haproxy::start("tcp", [edge.address].into_iter(), version);
        let status = |own| {
            Viewer::connect_from(own, haproxy.address)
                .send("GET /a", &["X-Forwarded-For: 192.0.2.1"])
                .finish()
                .status
        };
        assert_eq!([status([127, 0, 0, 2]), status([127, 0, 0, 3])], [200, 403]);
    }
    assert_eq!(origin.requests()[0].header("x-forwarded-for"), Some("127.0.0.2"));
    assert_eq!(logged_clients(edge), ["127.0.0.2", "127.0.0.2", "127.0.0.3", "127.0.0.3"]);
}

#[test]
fn the_header_is_required_and_believed_only_from_a_trusted_proxy() {
    let origin = Origin::of_videos(100);
    let http = "http = { proxy_protocol = true, trusted_proxies = '127.0.0.1' }";
    let edge = Edge::with(origin.address, format!("{http}\n{RULES}"));
    let status = |own, parts: &[&str]| {
        let mut viewer = Viewer::connect_from(own, edge.address);
        for part in parts {
            viewer.send_raw(part);
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        viewer.send("GET /a", &[]).try_finish().map(|response| response.status)
    };
    let (proxy, stranger) = ([127, 0, 0, 1], [127, 0, 0, 2]);
    assert_eq!(status(stranger, &["PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n"]), None);
    assert_eq!(status(proxy, &[]), None);
    assert_eq!(status(proxy, &["PROXY TCP4 192.0.2.999 192.0.2.2 1 2\r\n"]), None);
    assert_eq!(status(proxy, &["PRO", "XY TCP6 2001:db8::1 ::1 1 2\r", "\n"]), Some(200));
    assert_eq!(status(proxy, &["PROXY UNKNOWN\r\n"]), Some(403));
    assert!(edge.process.log().contains("from 127.0.0.2: that address is not in http.trusted_proxies"));
}

#[test]
fn x_forwarded_for_counts_only_as_far_as_proxies_are_trusted() {
    let origin = Origin::of_videos(100);
    let edge =
        Edge::with(origin.address, format!("http.trusted_proxies = ['127.0.0.1', '10.0.0.0/8']\n{RULES}"));
    for (own, hops, expected) in [
        ([127, 0, 0, 1], "192.0.2.1, 10.0.0.1", 200),
        ([127, 0, 0, 1], "192.0.2.1, 198.51.100.1", 403),
        ([127, 0, 0, 3], "192.0.2.1", 403),
    ] {
        let header = format!("X-Forwarded-For: {hops}");
        assert_eq!(
            Viewer::connect_from(own, edge.address).send("GET /a", &[&header]).finish().status,
            expected
        );
    }
    assert_eq!(origin.requests()[0].header("x-forwarded-for"), Some("192.0.2.1, 10.0.0.1, 127.0.0.1"));
    assert_eq!(logged_clients(edge), ["127.0.0.3", "192.0.2.1", "198.51.100.1"]);
}
