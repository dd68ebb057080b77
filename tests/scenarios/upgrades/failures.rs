//! Upgrades that fail, and processes that die during one.

use std::time::Duration;

use rustix::process::Signal;

use super::router::{Editions, Router, has_ended, signal};
use crate::harness::*;

const LENGTH: u64 = 300 * KIB;

#[test]
fn the_old_process_goes_on_and_says_why_the_new_one_cannot_start() {
    let origin = Origin::of_videos(LENGTH);
    let mut router = Router::start(&origin, Edge::SMALL);
    let mut stored = 0;
    let mut fails_with = |router: &Router, why: &str| {
        let error = router.command("upgrade").unwrap_err();
        assert!(error.contains("422") && error.contains(why), "{error}");
        wait_until("the log has the reason", || {
            let log = router.edge.process.log();
            log.lines().any(|line| line.contains("the old process goes on") && line.contains(why))
        });
        stored += 1;
        router.edge.store(&format!("/{stored}"), LENGTH);
        router.command("purge /other").unwrap();
    };
    let taken = format!("http.listen = '{}'", origin.address);
    for (from, to, why) in [
        ("workers = 2", "wrokers = 2", "wrokers"),
        ("http.listen = '127.0.0.1:0'", &*taken, "cannot listen on"),
        // This shows only once the old process has paused its writes.
        ("'64MiB'", "'32MiB'", "cannot shrink"),
    ] {
        router.edge.edit_settings(from, to);
        fails_with(&router, why);
        router.edge.edit_settings(to, from);
    }
    router.replace_program("exit 3");
    fails_with(&router, "exit status: 3");
    std::fs::remove_file(router.edge.path("forebay")).unwrap();
    fails_with(&router, "cannot run");

    router.replace_program("exec \"$PROGRAM\" \"$@\"");
    router.upgrade();
    for video in 1..=stored {
        assert!(router.edge.play(&format!("/{video}"), LENGTH).source().starts_with("hit"));
    }
}

#[test]
fn an_upgrade_needs_the_token() {
    let origin = Origin::of_videos(LENGTH);
    let router = Router::start(&origin, "admin.token = '0123456789abcdef'");
    assert!(router.command("upgrade").unwrap_err().contains("401"));
    wait_until("it is logged", || router.logged("the upgrade requested by 127.0.0.1 failed with 401") == 1);
    assert_eq!(router.logged("as process"), 0);
    assert!(router.command("upgrade --token 0123456789abcdef").unwrap().starts_with("upgraded"));
}

#[test]
fn a_stop_during_an_upgrade_ends_both_processes() {
    let origin = Origin::of_videos(LENGTH);
    let mut router = Router::start(&origin, Edge::SMALL);
    router.replace_program("exec /bin/sleep 60");
    let new = router.begin_upgrade();
    router.edge.store("/a", LENGTH);
    router.edge.stop();
    assert!(has_ended(new));
}

#[test]
fn a_process_behind_a_script_does_not_take_over_an_upgrade_that_was_given_up() {
    let origin = Origin::of_videos(LENGTH);
    let mut router = Router::start(&origin, Edge::SMALL);
    router.replace_program(
        "(echo waiting >&2; until [ -e go ]; do /bin/sleep 0.01; done; \"$PROGRAM\" \"$@\"); exit",
    );
    router.begin_upgrade();
    wait_until("the script runs", || router.logged("waiting\n") == 1);
    signal(router.pid, Signal::TERM);
    wait_until("the old process ends", || has_ended(router.pid));
    std::fs::write(router.edge.path("go"), "").unwrap();
    wait_until("the new process gives up", || router.logged("found Abort") == 1);
    assert!(router.edge.process.wait().success());
}

#[test]
fn an_old_process_takes_no_more_requests_once_the_new_one_has_died() {
    let origin = Origin::of_videos(20 * MIB);
    let mut router = Router::start(&origin, &format!("{}\nhttp.idle_timeout = '1h'", Edge::SMALL));
    let (mut idle, mut viewer) = (router.edge.viewer(), router.edge.open("/a", &[]));
    idle.send("HEAD /a", &[]).finish();
    viewer.watch(1);
    router.upgrade();
    signal(router.pid, Signal::KILL);
    assert!(idle.is_closed());
    // The old process holds no lock, so a router can start beside it.
    let fresh = Process::start(Edge::command().current_dir(&router.edge.directory));
    wait_until("a fresh process has the store", || fresh.log().contains("the store is loaded"));
    viewer.finish().is(200, &Video::new("/a", 20 * MIB).whole());
    assert!(router.edge.process.wait().success());
}

/// The pauses only spread the kills over the steps of an upgrade. Every outcome must hold at any moment.
#[test]
fn killing_either_process_midway_leaves_a_store_that_opens() {
    let cycles = std::env::var("UPGRADES").map_or(4, |count| count.parse().unwrap());
    for cycle in 0..cycles * 2 {
        let editions = Editions::default();
        let origin = editions.origin(LENGTH);
        let mut router = Router::start(&origin, Edge::SMALL);
        for target in ["/kept", "/purged"] {
            router.edge.get(target);
            editions.set(target, 1);
        }
        wait_until("the SSD has them", || router.edge.metrics().written_bytes() >= 2 * LENGTH);
        router.command("purge /purged").unwrap();
        let check = |edge: &Edge| {
            edge.get("/kept").is(200, &Video::new(("/kept", 0u64), LENGTH).whole());
            edge.get("/purged").is(200, &Video::new(("/purged", 1u64), LENGTH).whole());
        };

        let (address, done) = (router.edge.address, Gate::default());
        let new = std::thread::scope(|threads| {
            threads.spawn(|| {
                for video in (0..50).take_while(|_| !done.is_open()) {
                    Viewer::try_get(address, &format!("/{video}"));
                }
            });
            let new = router.begin_upgrade();
            std::thread::sleep(Duration::from_millis(cycle / 2 * 120 / cycles));
            signal(if cycle % 2 == 0 { router.pid } else { new }, Signal::KILL);
            done.open();
            new
        });
        if cycle % 2 == 0 {
            wait_until("the new process serves", || router.logged("serving metrics") == 2 || has_ended(new));
        } else {
            wait_until("the upgrade is over", || {
                router.logged("has failed") + router.logged("upgraded to") == 1
            });
        }
        if router.logged("has failed") == 1 {
            check(&router.edge);
            router.command("purge /other").unwrap();
        }
        router.kill_all();
        router.edge.process.wait();
        router.edge.start_again();
        check(&router.edge);
    }
}
