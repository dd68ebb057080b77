//! Flow control, resets, and what a request carries.

use crate::harness::*;

#[test]
fn only_answers_over_tls_advertise_http3_and_only_if_it_is_on() {
    let origin = Origin::of_videos(KIB);
    let advertised = |edge: &Edge| edge.http2().get("/a").head().unwrap().headers.remove("alt-svc");
    assert_eq!(advertised(&Edge::with_tls(origin.address, &["a.test"], "").0), None);
    let edge = Edge::with_http3(&origin, "");
    assert_eq!(advertised(&edge).unwrap(), format!("h3=\":{}\"; ma=86400", edge.http3_address().port()));
    assert_eq!(edge.get("/a").head.header("alt-svc"), None);
    assert_eq!(
        advertised(&Edge::with_http3(&origin, "http3.advertised_port = 443")).unwrap(),
        "h3=\":443\"; ma=86400"
    );
}

#[test]
fn the_origin_gets_the_version_one_line_of_cookies_and_a_large_upload() {
    let origin = Origin::new(|_| Reply::text(200, "thanks"));
    let edge = Edge::with_http3(&origin, "");
    let upload = Video::new("up", MIB).whole();
    for (version, mut client) in [(2, edge.http2()), (3, edge.http3())] {
        let request = http::Request::post(format!("https://a.test/{version}"))
            .header("cookie", "a=1")
            .header("cookie", "b=2");
        assert_eq!(client.send(request.body(()).unwrap(), &upload).unwrap().whole().unwrap(), b"thanks");
        let seen = origin.requests().pop().unwrap();
        assert_eq!(seen.header("via").unwrap(), format!("{version} forebay"));
        assert_eq!(
            (seen.header("cookie"), seen.header("x-forwarded-proto")),
            (Some("a=1; b=2"), Some("https"))
        );
        assert!(origin.upload_to(&format!("/{version}")).unwrap() == upload);
    }
}

#[test]
fn a_body_that_breaks_off_resets_its_stream_and_no_other() {
    let origin = Origin::new(|request| match request.second_word() {
        "/chunked" => Video::new("a", MIB).answer_whole().chunked().cut_after(200_000),
        "/sized" => Video::new("a", MIB).answer_whole().header("Cache-Control: no-store").cut_after(200_000),
        _ => Video::new("a", MIB).answer(request),
    });
    let edge = Edge::with_http3(&origin, "");
    let mut client = edge.http3();
    for target in ["/chunked", "/sized"] {
        let error = client.get(target).whole().unwrap_err().to_string();
        assert!(error.contains("H3_INTERNAL_ERROR"), "{error}");
    }
    assert!(client.get("/whole").whole().unwrap() == Video::new("a", MIB).whole());
}

#[test]
fn paused_streams_are_read_no_further_than_their_windows_and_hold_up_no_other() {
    const LENGTH: u64 = 8 * MIB;
    let origin = Origin::of_videos(LENGTH);
    let edge = Edge::with_http3(&origin, "");
    edge.play("/a", LENGTH);
    let mut client = edge.http3();
    let paused: Vec<_> = (0..30).map(|_| client.get("/a")).collect();
    let window = u64::from(STREAM_WINDOW_BYTES);
    let served = || edge.metrics().count("served_bytes_total") - LENGTH;
    wait_until("the windows are full", || served() >= 30 * (window - KIB));
    assert!(client.get("/a").whole().unwrap() == Video::new("/a", LENGTH).whole());
    assert!(served() - LENGTH <= 30 * 2 * window);

    for stream in paused.into_iter().take(2) {
        assert!(stream.whole().unwrap() == Video::new("/a", LENGTH).whole());
    }
    edge.wait_for("ram_lent_bytes", 0);
}

#[test]
fn a_viewer_with_a_wide_window_on_a_slow_path_is_not_read_far_ahead_and_its_streams_take_turns() {
    const LENGTH: u64 = 16 * MIB;
    let origin = Origin::of_videos(LENGTH);
    let edge = Edge::with_http3(&origin, "");
    edge.play("/a", LENGTH);
    let relay = Relay::to(edge.http3_address(), 0.05, std::time::Duration::from_millis(5));
    let (mut config, mut transport) = (quic_client(&edge.path("ca.pem")), quinn::TransportConfig::default());
    transport.stream_receive_window((1u32 << 30).into());
    config.transport_config(transport.into());
    let mut client = StreamClient::on(Quic::connect(relay.address, config).unwrap());
    let mut streams: Vec<_> = (0..5).map(|_| client.get("/a")).collect();
    for stream in &mut streams {
        stream.head().unwrap();
        stream.read_up_to(&mut Vec::new(), 100 * KIB).unwrap();
    }
    let served = edge.metrics().count("served_bytes_total") - LENGTH;
    let received = client.quic().connection.stats().udp_rx.bytes;
    assert!(served <= received + MIB && received < LENGTH / 2, "{served} served, {received} received");
}

#[test]
fn a_stalled_stream_is_reset_while_one_that_waits_for_its_origin_goes_on() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |request| match request.second_word() {
        "/held" => Video::new("a", 500).answer(request).hold_after(100, &held),
        _ => Video::new("a", 4 * MIB).answer(request),
    });
    let edge = Edge::with_http3(&origin, "http.send_timeout = '1s'\nhttp.idle_timeout = '500ms'");
    let mut client = edge.http3();
    let (waiting, stalled) = (client.get("/held"), client.get("/long"));
    wait_until("a stream is reset", || client.quic().connection.stats().frame_rx.reset_stream > 0);
    assert!(stalled.whole().unwrap_err().to_string().contains("H3_REQUEST_CANCELLED"));
    gate.open();
    assert_eq!(waiting.whole().unwrap(), Video::new("a", 500).whole());

    let closed = block_on(client.quic().connection.closed()).to_string();
    assert_eq!(closed, "closed by peer: 256", "an idle connection ends without an error");
    edge.wait_until_idle();
}

#[test]
fn an_upload_that_is_held_up_leaves_room_for_other_requests() {
    // This origin never accepts a connection.
    let origin = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let settings =
        format!("{WITH_HTTP3}route = [{{ prefix = '/up' }}, {{ prefix = '/health', status = 200 }}]");
    let (edge, _) = Edge::with_tls(origin.local_addr().unwrap(), &["a.test"], settings);
    let mut client = edge.http3();
    let StreamClient::Http3(requests, _) = &mut client else { unreachable!() };
    let mut upload =
        block_on(requests.send_request(http::Request::put("https://a.test/up").body(()).unwrap())).unwrap();
    let sending = upload.send_data(vec![0; 64 << 20].into());
    assert!(
        block_on(async { tokio::time::timeout(std::time::Duration::from_secs(2), sending).await }).is_err()
    );
    assert_eq!(client.get("/health").head().unwrap().status, 200);
    assert_eq!(edge.metrics().count("responses_total"), 1);
}
