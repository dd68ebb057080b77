//! What a successful upgrade keeps, and what it changes.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::{UnixDatagram, UnixStream};

use rustix::process::Signal;

use super::http2::Http2Viewer;
use super::router::{Editions, Router, has_ended, signal};
use crate::harness::peer::Peer;
use crate::harness::*;

/// A connection that the process which accepts now has taken.
fn idle_viewer(router: &Router) -> Viewer {
    let mut viewer = router.edge.open("/idle", &[]);
    assert_eq!(viewer.finish().status, 200);
    viewer
}

#[test]
fn a_download_finishes_from_the_disk_while_the_new_process_hits_and_stores() {
    const LENGTH: u64 = 24 * MIB;
    for engine in ["auto", "pread"] {
        let origin = Origin::of_videos(LENGTH);
        let mut router = Router::start(&origin, &format!("{}\nio.engine = '{engine}'", Edge::SMALL));
        router.edge.store("/a", LENGTH);
        let mut viewer = router.edge.open("/a", &[]);
        viewer.watch(1);
        let old = router.upgrade();

        assert!(router.edge.play("/a", LENGTH).source().starts_with("hit"));
        assert!(!has_ended(old));
        viewer.finish().is(200, &Video::new("/a", LENGTH).whole());
        assert_eq!(origin.body_bytes(), LENGTH);
        drop(viewer);
        wait_until("the old process ends", || has_ended(old));
        router.edge.get_range("/b", 0..MIB);
        wait_until("the new process stores", || router.edge.metrics().written_bytes() >= MIB);
        assert_eq!(router.logged("upgrade requested by 127.0.0.1"), 1);
    }
}

#[test]
fn purges_and_invalidations_reach_the_idle_connections_of_every_old_process() {
    const LENGTH: u64 = 200 * KIB;
    let editions = Editions::default();
    let origin = editions.origin(LENGTH);
    let mut router = Router::start(&origin, Edge::SMALL);
    let purges = ["purge /0", "purge --prefix /1", "purge --tag tag-/2", "purge --soft /3"];
    let targets = ["/0", "/1", "/2", "/3", "/put-in-new", "/put-in-old", "/kept"];
    for target in targets {
        assert_eq!(router.edge.get(target).header("edition"), "0");
        editions.set(target, 1);
    }
    wait_until("the SSD has them", || router.edge.metrics().written_bytes() >= 7 * LENGTH);
    let (mut uploader, mut viewers) = (idle_viewer(&router), Vec::new());
    for _ in 0..2 {
        viewers.extend(targets.map(|target| (target, idle_viewer(&router))));
        router.upgrade();
    }
    // The process in between leaves, so nothing may depend on it.
    let between = router.upgrade();
    wait_until("a process without connections ends", || has_ended(between));
    viewers.extend(targets.map(|target| (target, idle_viewer(&router))));

    for purge in purges {
        router.command(purge).unwrap();
    }
    assert_eq!(router.edge.viewer().send("PUT /put-in-new", &["Content-Length: 0"]).finish().status, 200);
    let response = uploader.send("PUT /put-in-old", &["Content-Length: 0"]).finish();
    assert_eq!((response.status, response.header("connection")), (200, "close"));
    for (target, mut viewer) in viewers {
        let edition = u64::from(target != "/kept");
        viewer
            .send(&format!("GET {target}"), &[])
            .finish()
            .is(200, &Video::new((target, edition), LENGTH).whole());
    }
}

#[test]
fn http2_finishes_a_download_and_answers_a_viewer_who_has_not_read_the_goaway() {
    const LENGTH: u64 = 3 * MIB;
    let editions = Editions::default();
    let origin = editions.origin(LENGTH);
    let mut router = Router::start(&origin, Edge::SMALL);
    let video = |target: &str, edition: u64| Video::new((target, edition), LENGTH).whole();
    let [mut watching, mut idle] = [(); 2].map(|()| Http2Viewer::connect(&mut router.edge));
    let mut download = watching.get("/long").into_body();
    let mut first = idle.get("/purged").into_body();
    assert!(idle.finish(&mut first) == video("/purged", 0));

    let old = router.upgrade();
    editions.set("/purged", 1);
    router.command("purge /purged").unwrap();
    let mut second = idle.get("/purged").into_body();
    assert!(idle.finish(&mut second) == video("/purged", 1));
    assert_eq!(router.edge.metrics().count("connections"), 0);
    assert!(watching.finish(&mut download) == video("/long", 0));
    drop((watching, idle, download, first, second));
    wait_until("the old process ends", || has_ended(old));
}

#[test]
fn an_upgrade_applies_the_settings_that_a_reload_cannot() {
    let origin = Origin::of_videos(MIB);
    let mut router = Router::start(&origin, Edge::SMALL);
    router.edge.store("/a", MIB);
    let (first, port) = (router.edge.address, router.edge.address.port());
    let second = SocketAddr::from(([127, 0, 0, 2], port));
    router
        .edge
        .edit_settings("http.listen = '127.0.0.1:0'", &format!("http.listen = ['{first}', '{second}']"));
    router.edge.edit_settings("'16MiB'", "'32MiB'");
    router.edge.edit_settings("size = '64MiB' }", "size = '96MiB' }, { path = 'added', size = '32MiB' }");
    assert!(router.command("reload").unwrap().contains("disk, http.listen, ram.size"));

    router.upgrade();
    assert_eq!(router.command("reload").unwrap(), "reloaded\n");
    assert_eq!(router.edge.metrics().count("disk_size_bytes"), 128 * MIB);
    for address in [first, second] {
        assert!(Viewer::try_get(address, "/a").unwrap().source().starts_with("hit"));
    }

    router.edge.edit_settings(&format!("'{first}', "), "");
    router.edge.edit_settings("{ path = 'store', size = '96MiB' }, ", "");
    let mut viewer = idle_viewer(&router);
    router.upgrade();
    // The old process is still running, and has given up both.
    wait_until("the address is closed", || TcpStream::connect(first).is_err());
    router.edge.run("store verify store").unwrap();
    assert_eq!(Viewer::try_get(second, "/a").unwrap().status, 200);
    assert!(viewer.send("GET /a", &[]).finish().source().starts_with("hit"));
}

#[test]
fn the_old_process_stops_after_its_limit() {
    let origin = Origin::of_videos(50 * MIB);
    let mut router =
        Router::start(&origin, "http.upgrade_drain_timeout = '100ms'\nhttp.drain_timeout = '100ms'");
    let mut stalled = router.edge.open("/a", &[]);
    stalled.watch(1);
    let old = router.upgrade();
    wait_until("the old process ends", || has_ended(old));
    assert!(!stalled.finish().is_complete);
}

#[test]
fn systemd_learns_the_new_main_process_and_hears_no_more_from_the_old() {
    let (origin, sockets) = (Origin::of_videos(KIB), tempfile::tempdir_in("/tmp").unwrap());
    let systemd = UnixDatagram::bind(sockets.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let told = || {
        let mut message = [0; 100];
        let bytes = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..bytes]).trim().to_owned()
    };
    let mut router = Router::start_with(&origin, "", |command| {
        _ = command.env("NOTIFY_SOCKET", sockets.path().join("notify"))
    });
    assert_eq!(told(), "READY=1");
    let new = router.begin_upgrade();
    assert_eq!(told(), format!("MAINPID={new}\nREADY=1"));
    wait_until("the old process ends", || router.edge.process.has_ended());
    signal(new, Signal::TERM);
    assert_eq!(told(), "STOPPING=1");
    assert!(router.edge.process.wait().success());
    systemd.set_nonblocking(true).unwrap();
    assert!(systemd.recv(&mut [0]).is_err());
}

#[test]
fn ndn_peers_reconnect_to_the_same_listeners_and_find_their_packets() {
    let (origin, sockets) = (Origin::of_videos(KIB), tempfile::tempdir_in("/tmp").unwrap());
    let path = sockets.path().join("nfd.sock");
    let listen = format!("['unix://{}', 'tcp://127.0.0.1:0', 'udp://127.0.0.1:0']", path.display());
    let mut router = Router::start(&origin, &format!("{}\nndn.listen = {listen}", Edge::SMALL));
    let [tcp, udp] = ["tcp", "udp"].map(|it| router.edge.process.address_after(&format!("NDN on {it}://")));
    let connect = || {
        let stream = UnixStream::connect(&path).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Peer::on(stream)
    };
    let (mut producer, mut consumer) = (connect(), connect());
    assert_eq!(producer.command("rib/register", "/film", &[]), 200);
    consumer.send(peer::interest("/film/a"));
    producer.is_asked("/film/a");
    producer.send(peer::data("/film/a", 3_600_000, "frames"));
    let content = consumer.receive().field(21);
    assert!(content.is_some());

    let old = router.upgrade();
    assert!(producer.try_receive().is_none());
    wait_until("the old process ends", || has_ended(old));
    assert_eq!(connect().ask("/film/a").field(21), content);
    let stream = TcpStream::connect(tcp).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(Peer::on(stream).ask("/film/a").field(21), content);
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.send_to(&peer::interest("/film/a"), udp).unwrap();
    let mut datagram = [0; 1000];
    socket.recv(&mut datagram).unwrap();
    assert!(datagram.windows(6).any(|bytes| bytes == b"frames"));

    signal(router.pid, Signal::TERM);
    wait_until("the last process removes the socket", || !path.exists());
}

#[test]
fn a_tail_moves_to_the_new_process() {
    let origin = Origin::of_videos(10);
    let mut router = Router::start(&origin, "");
    let tail = Process::start(&mut forebay(&format!("tail --admin {}", router.edge.admin)));
    let times_connected = || tail.log().matches("showing each request").count();
    wait_until("the tail is open", || times_connected() == 1);
    let _keeps_the_old_process = router.edge.viewer();
    router.upgrade();
    wait_until("the tail is open again", || times_connected() == 2);
}
