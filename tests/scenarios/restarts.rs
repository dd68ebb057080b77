//! What a router has after it was stopped, killed, or replaced by a later release.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::harness::*;

/// The promise: what was stored this long before a crash is back. Here, the time itself is the condition.
const WINDOW: Duration = Duration::from_secs(5);

/// `/LENGTH/ANYTHING` is a video of that length.
fn origin_of_any_length() -> Origin {
    Origin::new(|request| Video::new(request.second_word(), length_of(request.second_word())).answer(request))
}

fn length_of(target: &str) -> u64 {
    target.split('/').nth(1).unwrap().parse().unwrap()
}

fn mixed_target(set: &str, nth: u64) -> String {
    format!("/{}/{set}-{nth}", [1, 5000, 100_000, BATCH, 700_001, 1_500_000][nth as usize % 6])
}

/// `KILL_CYCLES=100` runs more. The store is small enough for the log to wrap every few cycles.
#[test]
fn kill_9_under_write_load_loses_nothing_older_than_the_window() {
    let origin = origin_of_any_length();
    let mut edge =
        Edge::with(origin.address, "ram.size = '64MiB'\ndisk = [{ path = 'store', size = '256MiB' }]");
    for cycle in 0..std::env::var("KILL_CYCLES").map_or(4, |cycles| cycles.parse::<u64>().unwrap()) {
        let settled: Vec<_> = (0..18).map(|nth| mixed_target(&format!("settled-{cycle}"), nth)).collect();
        settled.iter().for_each(|target| drop(edge.play(target, length_of(target))));
        assert_eq!(edge.metrics().count("skipped_write_bytes_total"), 0);

        let (begun, finished, rushed) =
            (AtomicU64::new(0), AtomicU64::new(0), |nth| mixed_target(&format!("rushed-{cycle}"), nth));
        let address = edge.address;
        std::thread::scope(|threads| {
            // Few writes during the window, or none at all; then a burst, in which the kill comes.
            for nth in 0..20 {
                std::thread::sleep(WINDOW / 20);
                if cycle % 4 != 3 {
                    edge.play(&format!("/300000/trickle-{cycle}-{nth}"), 300_000);
                }
            }
            let write = || {
                while let nth @ ..200 = begun.fetch_add(1, SeqCst)
                    && Viewer::try_get(address, &rushed(nth)).is_some()
                {
                    finished.fetch_add(1, SeqCst);
                }
            };
            (0..4).for_each(|_| drop(threads.spawn(write)));
            wait_until("the rush is under way", || finished.load(SeqCst) >= 10 + cycle * 37 % 100);
            edge.kill();
        });

        edge.start_again();
        for target in &settled {
            assert!(edge.play(target, length_of(target)).source().starts_with("hit"), "{target}");
        }
        assert_eq!(edge.metrics().count("upstream_requests_total"), 0);
        (0..begun.load(SeqCst)).map(rushed).for_each(|target| drop(edge.play(&target, length_of(&target))));
        edge.restart();
    }
}

#[test]
fn an_idle_router_that_is_killed_has_the_last_batches_that_it_fetched() {
    let origin = Origin::of_videos(20 * MIB);
    let mut edge = Edge::before(&origin);
    let mut paused = edge.open("/paused", &[]);
    paused.watch(300_000);
    edge.get_range("/part", 0..3 * BATCH);
    std::thread::sleep(WINDOW);
    edge.kill();
    edge.start_again();
    assert_eq!(edge.get_range("/part", 0..3 * BATCH).status, 206);
    assert_eq!(edge.get_range("/paused", 0..300_000).status, 206);
    assert_eq!(edge.metrics().count("upstream_requests_total"), 0);
}

#[test]
fn recovery_reads_summaries_and_refills_sov_with_the_starts_in_use() {
    let origin = Origin::of_videos(MIB / 2);
    let settings = "ram = { size = '16MiB', sov_share = 0.02 }\ndisk = [{ path = 'store', size = '256MiB' }]";
    let mut edge = Edge::with(origin.address, settings);
    // In no order, so that they are not taken for the segments of one title.
    (0..300).for_each(|nth| edge.store(&format!("/{}", nth * nth), MIB / 2));
    let popular = ["/49", "/22500", "/1764"];
    popular.iter().for_each(|target| drop(edge.play(target, MIB / 2)));
    for _twice_with_no_viewer_between in 0..2 {
        edge.restart();
        wait_until("SoV is refilled", || edge.process.log().contains("SoV is refilled"));
    }
    assert!(edge.metrics().count("disk_read_bytes_total") < 15 * MIB);
    assert_eq!(popular.map(|target| edge.play(target, MIB / 2).source().to_owned()), ["hit; detail=sov"; 3]);
    assert_eq!(edge.play("/64", MIB / 2).source(), "hit; detail=disk");
}

#[test]
fn a_store_of_tiny_objects_stays_within_its_ram_and_comes_back() {
    let origin = Origin::of_videos(10);
    let mut edge =
        Edge::with(origin.address, "ram.size = '8MiB'\ndisk = [{ path = 'store', size = '256MiB' }]");
    let mut viewer = edge.viewer();
    for object in 0..20_000 {
        assert_eq!(viewer.send(&format!("GET /{object}"), &[]).finish().status, 200);
        if object % 200 == 0 {
            edge.wait_for_writes();
        }
    }
    let within_limits = |metrics: Metrics| {
        for region in ["sov", "swap", "directory", "index"] {
            let [used, limit] =
                ["used", "limit"].map(|it| metrics.count(&format!("ram_{it}_bytes {region}")));
            assert!(used <= limit, "{region}: {used} of {limit}");
        }
    };
    within_limits(edge.metrics());
    assert!(edge.process.peak_resident_bytes() < 72 * MIB);
    edge.stop();
    let stored = edge.run("store info store --json").unwrap();
    edge.start_again();
    within_limits(edge.metrics());
    let is_hit = |object: u64| edge.play(&format!("/{object}"), 10).source().starts_with("hit");
    assert!((19_000..20_000).filter(|&object| is_hit(object)).count() > 100 && !is_hit(0), "{stored}");
}

/// An edge without an origin, on a store that `tests/fixtures/README.md` describes. Those are never to be changed.
fn edge_on_fixture(packed: &[u8], dead: std::net::SocketAddr) -> Edge {
    let (directory, mut packed) = (scratch(), flate2::read::GzDecoder::new(packed));
    std::io::copy(&mut packed, &mut std::fs::File::create(directory.path().join("store")).unwrap()).unwrap();
    output_of(forebay("store verify store").current_dir(&directory)).unwrap();
    let settings = format!("link = [{{ url = 'http://{dead}' }}]\ndisk = [{{ path = 'store' }}]");
    Edge::start_as(directory, settings, &mut Edge::command())
}

#[test]
fn a_store_with_tombstones_for_all_versions_opens_whole() {
    let (_reserved, dead) = dead_address();
    let edge = edge_on_fixture(include_bytes!("../fixtures/store-format-1-purged.gz"), dead);
    edge.get("/kept").is(200, b"/kept v1");
    edge.get("/again").is(200, b"/again v1");
    assert_eq!(edge.get("/purged").status, 502);
}

#[test]
fn a_store_with_purges_by_tag_and_soft_purges_opens_whole() {
    let (_reserved, dead) = dead_address();
    let edge = edge_on_fixture(include_bytes!("../fixtures/store-format-1-tags.gz"), dead);
    for (target, source) in [
        ("/kept", "hit"),
        ("/again", "hit"),
        ("/revalidated", "hit"),
        ("/stale-by-url", "fwd=stale; detail=origin-failed"),
        ("/stale-by-tag", "fwd=stale; detail=origin-failed"),
    ] {
        let response = edge.get(target);
        assert!(response.is(200, format!("{target} v1").as_bytes()).source().starts_with(source), "{target}");
    }
    assert_eq!(["/purged", "/banned"].map(|target| edge.get(target).status), [502; 2]);
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let (_reserved, dead) = dead_address();
    let edge = edge_on_fixture(include_bytes!("../fixtures/store-format-1.gz"), dead);
    wait_until("SoV is refilled", || edge.process.log().contains("SoV is refilled"));
    let text = |name: &str, length: usize| -> Vec<u8> {
        (0..length.div_ceil(1000))
            .flat_map(|line| format!("{:.<999}\n", format!("{name} {line}")).into_bytes())
            .take(length)
            .collect()
    };
    for (target, version, length) in
        [("/film", 1, 2_500_000), ("/small", 1, 100), ("/empty", 1, 0), ("/replaced", 2, 200_000)]
    {
        let response = edge.get(target);
        assert_eq!(
            response.is(200, &text(&format!("{target} v{version}"), length)).header("etag"),
            format!("\"v{version}\"")
        );
    }
    edge.get_range("/gaps", 2 * MIB..2 * MIB + 10).is(206, &text("/gaps v1", 3_000_000)[2 << 20..][..10]);
    assert_eq!(["/gaps", "/deleted"].map(|target| edge.get(target).status), [502, 502]);
}
