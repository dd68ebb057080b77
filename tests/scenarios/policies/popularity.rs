//! What `value` has learned outlasts a reload, a restart and an upgrade.

use std::os::unix::fs::FileExt;

use super::daemon::Daemon;
use super::traces::Kind;
use crate::buckets::reload;
use crate::harness::*;
use crate::upgrades::router::Router;

const LENGTH: u64 = 500 * KIB;
const SETTINGS: &str =
    "ram.size = '16MiB'\nprefetch.segments = false\ndisk = [{ path = 'store', size = '16MiB' }]";

fn favourites() -> Vec<String> {
    (0..12).map(|nth| format!("/favourite/{nth}")).collect()
}

/// At the pace of the SSD, so that no write is skipped.
fn play(edge: &Edge, target: &str) {
    edge.play(target, LENGTH);
    edge.wait_for_writes();
}

fn make_popular(edge: &Edge) {
    for _ in 0..40 {
        favourites().iter().for_each(|target| play(edge, target));
    }
}

/// How many favourites are still stored after titles that are each requested twice have filled the store three times.
fn survivors(edge: &Edge) -> usize {
    for nth in 0..2 * 90 {
        play(edge, &format!("/new/{}", nth / 2));
    }
    favourites().iter().filter(|target| edge.play(target, LENGTH).source().starts_with("hit")).count()
}

fn upgradable(origin: &Origin) -> Router {
    let router = Router::start(origin, SETTINGS);
    router.edge.edit_settings("'lce'", "'value'");
    reload(&router.edge).unwrap();
    router
}

#[test]
fn the_best_content_keeps_its_place_after_a_restart_with_other_ram() {
    let origin = Origin::of_videos(LENGTH);
    let mut edge = Edge::with(origin.address, SETTINGS);
    make_popular(&edge);
    edge.edit_settings("ram.size = '16MiB'", "ram.size = '12MiB'");
    edge.restart();
    assert_eq!(survivors(&edge), 12);
}

#[test]
fn the_best_content_keeps_its_place_after_an_upgrade() {
    let origin = Origin::of_videos(LENGTH);
    let mut router = upgradable(&origin);
    make_popular(&router.edge);
    router.upgrade();
    assert_eq!(survivors(&router.edge), 12);
}

#[test]
fn the_best_content_keeps_its_place_after_a_kill_and_reloads() {
    let origin = Origin::of_videos(LENGTH);
    let mut edge = Edge::with(origin.address, format!("admission.policy = 'value'\n{SETTINGS}"));
    make_popular(&edge);
    // A quarter of the store is written, and with it all of the popularity. The favourites stay in demand meanwhile.
    for nth in 0..14 {
        play(&edge, &format!("/filler/{nth}"));
        favourites().iter().for_each(|target| play(&edge, target));
    }
    edge.run(&format!("purge /nothing --admin {}", edge.admin)).unwrap();
    edge.kill();
    edge.start_again();
    for (from, to) in [("'value'", "'lce'"), ("'lce'", "'value'"), ("'value'", "'value'")] {
        edge.edit_settings(from, to);
        reload(&edge).unwrap();
    }
    assert_eq!(survivors(&edge), 12);
}

#[test]
fn damaged_popularity_is_dropped_with_a_warning_and_costs_no_content() {
    let origin = Origin::of_videos(LENGTH);
    let mut edge = Edge::with(origin.address, SETTINGS);
    make_popular(&edge);
    edge.stop();
    let store = std::fs::File::options().write(true).open(edge.path("store")).unwrap();
    let bytes = std::fs::read(edge.path("store")).unwrap();
    for name in memchr::memmem::find_iter(&bytes, b"\0popularity/") {
        store.write_all_at(&[0xff], (name - name % 4096 + 50) as u64).unwrap();
    }
    edge.start_again();
    wait_until("both pages are reported", || {
        edge.process.log().matches("the saved popularity, which is dropped").count() == 2
    });
    let fetched = origin.body_bytes();
    favourites().iter().for_each(|target| play(&edge, target));
    assert_eq!(origin.body_bytes(), fetched);
    edge.stop();
    edge.run("store verify store").unwrap();
    assert!(edge.run("store info store --json").unwrap().contains("\"objects\":12,"));
}

#[test]
fn a_restart_costs_no_hits_and_no_rewrite() {
    let (objects, requests) =
        if std::env::var_os("ALL_POLICY_CASES").is_some() { (1000, 60_000) } else { (200, 6000) };
    let trace = Kind::Steady.trace(requests + 10 * objects, 3);
    let (before, after) = trace.split_at(requests as usize);
    let [running, restarted] = [false, true].map(|restarts| {
        let mut daemon = Daemon::start(objects, false);
        daemon.replay(before);
        if restarts {
            daemon.edge.restart();
        }
        daemon.replay(after)
    });
    println!("without a restart: {running:.2?}; after one: {restarted:.2?}");
    assert!(restarted.hit_bytes > running.hit_bytes - 1.5, "{running:?} {restarted:?}");
    // Writing the whole store once would take 11%.
    assert!(restarted.written_bytes < running.written_bytes + 11.0, "{running:?} {restarted:?}");
}
