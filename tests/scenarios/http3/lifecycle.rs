//! Settings, reloads and stops. `upgrades` has the upgrade.

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn http3_needs_a_certificate_and_a_port_of_its_own() {
    let edge = Edge::with_http3(&Origin::of_videos(0), "");
    let taken = edge.http3_address();
    edge.edit_settings(WITH_HTTP3, &format!("http3.listen = '{taken}'\n"));
    let error = edge.refusal();
    assert!(
        error.contains(&format!("http3.listen: cannot listen on {taken}: Address already in use")),
        "{error}"
    );
    std::fs::write(edge.path("settings.toml"), WITH_HTTP3).unwrap();
    assert!(edge.refusal().contains("http3.listen: expected a [[certificate]] to go with it"));
}

#[test]
fn a_reload_replaces_the_certificate_for_new_connections() {
    let origin = Origin::of_videos(KIB);
    let edge = Edge::with_http3(&origin, "");
    let (mut open, old_authority) = (edge.http3(), quic_client(&edge.path("ca.pem")));
    certify(edge.directory.path(), &["a.test"]);
    edge.edit_settings(WITH_HTTP3, &format!("{WITH_HTTP3}http3.advertised_port = 443\n"));
    let report = edge.run(&format!("reload --json --admin {}", edge.admin)).unwrap();
    assert!(report.contains("http3.advertised_port"), "it needs an upgrade: {report}");
    assert!(Quic::connect(edge.http3_address(), old_authority).is_err());
    for client in [&mut open, &mut edge.http3()] {
        assert_eq!(client.get("/a").whole().unwrap(), Video::new("/a", KIB).whole());
    }
}

#[test]
fn a_stop_sends_goaway_refuses_new_viewers_and_lets_a_download_finish() {
    let origin = Origin::of_videos(4 * MIB);
    let mut edge = Edge::with_http3(&origin, "");
    let mut client = edge.http3();
    let (mut download, mut body) = (client.get("/a"), Vec::new());
    download.head().unwrap();
    edge.process.signal(Signal::TERM);
    wait_until("GOAWAY has come", || client.try_get("/a").is_err());
    for _each_worker_most_likely in 0..10 {
        let refusal = Quic::connect(edge.http3_address(), quic_client(&edge.path("ca.pem"))).err().unwrap();
        assert!(refusal.to_string().contains("refused"), "{refusal}");
    }
    download.read_up_to(&mut body, u64::MAX).unwrap();
    assert!(body == Video::new("/a", 4 * MIB).whole());
    drop(client);
    assert!(edge.process.wait().success());
}

#[test]
fn a_viewer_who_is_cut_off_by_the_drain_timeout_is_told() {
    let origin = Origin::of_videos(4 * MIB);
    let mut edge = Edge::with_http3(&origin, "http.drain_timeout = '200ms'");
    let mut client = edge.http3();
    let mut download = client.get("/a");
    download.head().unwrap();
    edge.stop();
    assert!(matches!(
        block_on(client.quic().connection.closed()),
        quinn::ConnectionError::ApplicationClosed(_)
    ));
    assert!(download.read_up_to(&mut Vec::new(), u64::MAX).is_err());
}
