//! Several disks, and disks that fail, fill up or wear out.

use std::fs::File;
use std::ops::Range;

use crate::harness::*;

const LENGTH: u64 = 200_000;
const TWO_DISKS: &str =
    "ram.size = '16MiB'\ndisk = [{ path = 'small', size = '64MiB' }, { path = 'large', size = '192MiB' }]";

fn store(edge: &Edge, videos: Range<u64>) {
    videos.for_each(|video| edge.store(&format!("/{video}"), LENGTH));
}

/// How many of the videos are served without the origin.
fn hits(edge: &Edge, videos: Range<u64>) -> u64 {
    videos.filter(|video| edge.play(&format!("/{video}"), LENGTH).source().starts_with("hit")).count() as u64
}

#[test]
fn disks_share_by_size_and_keep_their_content_when_others_come_and_go() {
    let origin = Origin::of_videos(LENGTH);
    let mut edge = Edge::with(origin.address, TWO_DISKS);
    store(&edge, 0..400);
    edge.edit_settings("disk = [", "disk = [{ path = 'new', size = '500MiB' }, ");
    edge.restart();
    assert_eq!(hits(&edge, 0..400), 400);

    let info: serde_json::Value =
        serde_json::from_str(&edge.run("store info large --json").unwrap()).unwrap();
    let on_large = info["objects"].as_u64().unwrap();
    assert!((255..345).contains(&on_large), "{on_large}");
    edge.edit_settings("{ path = 'small', size = '64MiB' }, ", "");
    edge.restart();
    assert_eq!(hits(&edge, 0..400), on_large);
}

#[test]
fn a_disk_that_was_away_does_not_bring_back_an_old_version() {
    let changed = Gate::default();
    let has_changed = changed.clone();
    let origin = Origin::new(move |request| Video::new(has_changed.is_open(), LENGTH).answer(request));
    let mut edge = Edge::before(&origin);
    edge.get("/a");
    changed.open();
    edge.edit_settings("'store'", "'second'");
    edge.restart();
    edge.get("/a");
    edge.edit_settings("disk = [", "disk = [{ path = 'store' }, ");
    edge.restart();
    assert!(edge.get("/a").is(200, &Video::new(true, LENGTH).whole()).source().starts_with("hit"));
}

/// From now on, reads of `file` come back empty.
fn break_disk(edge: &Edge, file: &str) {
    File::options().write(true).open(edge.path(file)).unwrap().set_len(0).unwrap();
}

#[test]
fn disks_that_fail_under_load_are_taken_out_one_by_one_and_no_viewer_notices() {
    let origin = Origin::of_videos(LENGTH);
    let edge = Edge::with(origin.address, TWO_DISKS);
    store(&edge, 0..400);
    // Past this size no file can grow back, as a disk that is gone would not.
    let forbid_writes = || {
        output_of(std::process::Command::new("prlimit").args([
            "--fsize=0",
            "--pid",
            &edge.process.id().to_string(),
        ]))
    };
    let done = Gate::default();
    std::thread::scope(|threads| {
        let viewers = [0, 100, 200, 300].map(|first| {
            let (edge, done) = (&edge, &done);
            threads.spawn(move || {
                (0..200).take_while(|_| !done.is_open()).map(|_| hits(edge, first..first + 100)).sum::<u64>()
            })
        });
        forbid_writes().unwrap();
        break_disk(&edge, "small");
        edge.wait_for("disk_up small", 0);
        break_disk(&edge, "large");
        edge.wait_for("disk_up", 0);
        done.open();
        assert!(viewers.into_iter().map(|viewer| viewer.join().unwrap()).sum::<u64>() > 0);
    });
    assert_eq!([hits(&edge, 1000..1001), hits(&edge, 1000..1001)], [0, 1]);
    assert_eq!(edge.admin_get("/readyz").status, 200);
    assert!(edge.process.log().contains("the disk is out of use"));
}

#[test]
fn check_warns_of_stores_that_fit_their_file_system_only_one_at_a_time() {
    let directory = scratch();
    let space = rustix::fs::statvfs(directory.path()).unwrap();
    let size_mib = space.f_bavail * space.f_frsize / MIB * 2 / 3;
    let warnings_for = |paths: &[&str]| {
        let disk = |path| format!("[[disk]]\npath = '{path}'\nsize = '{size_mib}MiB'\n");
        std::fs::write(directory.path().join("a.toml"), paths.iter().map(disk).collect::<String>()).unwrap();
        let output = forebay("check --quiet --config a.toml").current_dir(&directory).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(!warnings_for(&["one"]).contains("would not fit"));
    let warnings = warnings_for(&["one", "new/two"]);
    assert!(warnings.contains("the stores one and new/two would not fit"), "{warnings}");
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_file_system_that_fills_up_leaves_viewers_served_without_storing() {
    let origin = Origin::of_videos(LENGTH);
    let settings = format!("{}\nio.engine = 'pread'", Edge::SMALL);
    let [mut edge, _] = [libc::SYS_pwritev, libc::SYS_fallocate].map(|full_at| {
        let edge = refusing(full_at, vec![], libc::ENOSPC, || Edge::with(origin.address, &settings));
        assert_eq!([hits(&edge, 0..10), hits(&edge, 0..10)], [0, 10]);
        edge.wait_for("disk_up", 0);
        let log = edge.process.log();
        assert!(log.contains("No space left") || log.contains("there is no room for 64MiB"), "{log}");
        edge
    });
    edge.restart();
    store(&edge, 0..1);
}

#[test]
fn a_store_with_no_room_to_grow_keeps_its_size_and_its_content() {
    let origin = Origin::of_videos(LENGTH);
    let mut edge = Edge::before(&origin);
    store(&edge, 0..5);
    edge.edit_settings("64MiB", "128MiB");
    refusing(libc::SYS_fallocate, vec![], libc::ENOSPC, || edge.restart());
    assert_eq!((hits(&edge, 0..5), edge.metrics().count("disk_size_bytes")), (5, 64 * MIB));
}

#[test]
fn the_write_budget_stops_the_storing_and_not_the_serving() {
    let origin = Origin::of_videos(LENGTH);
    // 4 MiB an hour.
    let edge = Edge::with(origin.address, "disk = [{ path = 'store', size = '96MiB', writes_per_day = 1 }]");
    hits(&edge, 0..100);
    wait_until("the budget is nearly spent", || edge.metrics().count("disk_written_bytes_total") > 2 * MIB);
    hits(&edge, 100..200);
    let metrics = edge.metrics();
    assert!(metrics.count("disk_written_bytes_total") < 4 * MIB + 200 * KIB);
    assert!(metrics.count("admissions_total write_budget") > 0);
}
