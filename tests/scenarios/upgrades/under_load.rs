//! Upgrades in a row, while viewers play and an operator purges.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::http2::Http2Viewer;
use super::router::{Editions, Router, has_ended};
use crate::harness::*;

const LENGTH: u64 = 300 * KIB + 7;
const TARGETS: [&str; 6] = ["/0", "/1", "/2", "/3", "/kept-0", "/kept-1"];

/// Bounds the load, should the test hang.
const MAX_REQUESTS: usize = 200_000;

#[derive(Default)]
struct Audience {
    /// For each video, the edition below which all have been purged.
    purged_below: Editions,
    done: Gate,
    /// The responses of each kind of viewer.
    responses: [AtomicU64; 4],
}

impl Audience {
    /// `get` returns the header `Edition`, and the body.
    fn play(&self, kind: usize, mut get: impl FnMut(&str) -> (String, Vec<u8>)) {
        for target in TARGETS.into_iter().cycle().take(MAX_REQUESTS).take_while(|_| !self.done.is_open()) {
            let least = self.purged_below.of(target);
            let (edition, body) = get(target);
            let edition: u64 = edition.parse().unwrap();
            assert!(edition >= least, "edition {edition} of {target} is back after its purge");
            assert!(body == Video::new((target, edition), LENGTH).whole(), "{target} has wrong bytes");
            self.responses[kind].fetch_add(1, SeqCst);
        }
    }

    /// Never retries, and leaves a connection only if `reconnects` or the server says so.
    fn play_http1(&self, address: SocketAddr, reconnects: bool) {
        let mut connection = None;
        self.play(reconnects.into(), |target| {
            let viewer = connection.get_or_insert_with(|| Viewer::connect(address));
            let response = viewer.send(&format!("GET {target}"), &[]).finish();
            assert_eq!((response.status, response.is_complete), (200, true));
            if reconnects || response.head.header("connection") == Some("close") {
                connection = None;
            }
            (response.header("edition").into(), response.body)
        });
    }

    fn play_http2(&self, mut viewer: Http2Viewer) {
        self.play(2, |target| {
            let (head, mut stream) = viewer.get(target).into_parts();
            assert_eq!(head.status, 200);
            (head.headers["edition"].to_str().unwrap().into(), viewer.finish(&mut stream))
        });
    }

    /// Moves to a new connection when a GOAWAY keeps it from sending. A request that was sent is never retried.
    fn play_http3(&self, connect: impl Fn() -> StreamClient) {
        let mut client = connect();
        self.play(3, |target| {
            let mut stream = client.try_get(target).unwrap_or_else(|_| {
                client = connect();
                client.get(target)
            });
            let (head, mut body) = (stream.head().unwrap(), Vec::new());
            assert_eq!(head.status, 200);
            stream.read_up_to(&mut body, u64::MAX).unwrap();
            (head.headers["edition"].to_str().unwrap().into(), body)
        });
    }
}

/// Ends the load, also if the test fails.
struct Ending<'a>(&'a Gate);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.open();
    }
}

#[test]
fn upgrades_in_a_row_fail_no_request_and_bring_back_nothing_that_was_purged() {
    let upgrades = std::env::var("UPGRADES").map_or(20, |count| count.parse().unwrap());
    let (editions, audience) = (Editions::default(), Audience::default());
    let origin = editions.origin(LENGTH);
    let mut router = Router::start(&origin, &format!("{WITH_HTTP3}{}", Edge::SMALL));
    let (udp, authority) = (router.edge.http3_address(), router.edge.path("ca.pem"));
    let (plain, admin) = (router.edge.address, router.edge.admin);
    let http2 = Http2Viewer::connect(&mut router.edge);
    for target in TARGETS {
        router.edge.get(target);
    }
    wait_until("the SSD has them", || router.edge.metrics().written_bytes() >= 6 * LENGTH);

    // Tells whether the purge was accepted.
    let change_and_purge = |target: &str, by: &str| {
        let edition = editions.of(target) + 1;
        editions.set(target, edition);
        let response = Viewer::connect(admin).send(&format!("POST /purge?{by}{target}"), &[]).finish();
        if response.status == 200 {
            audience.purged_below.set(target, edition);
        } else {
            assert!(
                response.status == 503 && response.text().contains("handing over"),
                "{}",
                response.text()
            );
        }
        response.status == 200
    };
    let mut old_processes = Vec::new();
    std::thread::scope(|threads| {
        let _ending = Ending(&audience.done);
        let load = [
            threads.spawn(|| audience.play_http1(plain, false)),
            threads.spawn(|| audience.play_http1(plain, true)),
            threads.spawn(|| audience.play_http2(http2)),
            threads.spawn(|| audience.play_http3(|| StreamClient::http3(udp, &authority))),
            // These purges fall into every step of an upgrade.
            threads.spawn(|| {
                for _ in (0..MAX_REQUESTS).take_while(|_| !audience.done.is_open()) {
                    change_and_purge("/3", "url=");
                }
            }),
        ];
        let mut workers = 2;
        for (round, next) in [1, 3, 2, 2].into_iter().cycle().take(upgrades).enumerate() {
            router.edge.edit_settings(&format!("workers = {workers}"), &format!("workers = {next}"));
            workers = next;
            old_processes.push(router.upgrade());
            assert!(change_and_purge(TARGETS[round % 3], ["url=", "prefix=", "tag=tag-"][round % 3]));
            for responses in &audience.responses {
                let enough = responses.load(SeqCst) + TARGETS.len() as u64;
                wait_until("each viewer has played each video", || {
                    assert!(!load.iter().any(|thread| thread.is_finished()));
                    responses.load(SeqCst) > enough
                });
            }
        }
    });

    wait_until("the old processes end", || old_processes.iter().all(|&pid| has_ended(pid)));
    for target in &TARGETS[4..] {
        assert_eq!(origin.requests().iter().filter(|request| request.second_word() == *target).count(), 1);
    }
    router.kill_all();
    router.edge.process.wait();
    router.edge.start_again();
    for target in TARGETS {
        let edition: u64 = router.edge.get(target).header("edition").parse().unwrap();
        assert!(edition >= audience.purged_below.of(target));
    }
    assert_eq!(router.edge.metrics().count("disk_faults_total"), 0);
}
