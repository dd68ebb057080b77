//! Ranges, evictions, version changes, purges and origin faults, mixed by a seed. Whatever a viewer gets is a
//! part of the one version that its headers name, and is whole if it ends cleanly.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;

const NAMES: usize = 12;
const VIEWERS: u64 = 6;
const REQUESTS: u64 = 60;

/// Two versions in a row often have the same length, so that only their bytes differ.
fn version_of(name: usize, version: u64) -> Video {
    Video::new((name, version), [700, 140_000, 2 * MIB, 5 * MIB + 9][name % 4] + version / 3 * 1000)
}

fn faulty_answer(request: &Head, versions: &[AtomicU64], fault_chance: f64, random: &mut SmallRng) -> Reply {
    let name: usize = request.second_word()[1..].parse().unwrap();
    let version = versions[name].load(SeqCst);
    let video = version_of(name, version);
    let has_validator = name / 4 != 2;
    let range = video.range_in(request).filter(|range| !range.is_empty());
    let reply = match (random.random_bool(fault_chance).then(|| random.random_range(0..8)), range) {
        (Some(0), _) => return Reply::text(503, "down"),
        (Some(1), _) => video.answer(request).cut_after(random.random_range(0..video.length)),
        (Some(2), _) => video.answer_whole(),
        (Some(3), _) => video.answer_whole().chunked(),
        (Some(4), _) => video.answer_whole().chunked().cut_after(random.random_range(0..video.length)),
        (Some(5), Some(range)) => {
            video.answer_part(range.start..random.random_range(range.start..range.end) + 1)
        }
        (Some(6), Some(range)) => video.answer_part(random.random_range(0..=range.start)..video.length),
        _ => video.answer(request),
    };
    let control =
        ["max-age=3600", "max-age=0, stale-while-revalidate=5", "max-age=1, stale-if-error=60"][name % 3];
    let reply = reply.header(format!("X-Version: {version}")).header(format!("Cache-Control: {control}"));
    if has_validator { reply } else { reply.without("ETag") }
}

/// Tells whether the viewer got content, whole.
fn check(name: usize, response: &Response) -> bool {
    if !matches!(response.status, 200 | 206) {
        assert!(matches!(response.status, 416 | 502 | 503), "{:?}", response.head);
        return false;
    }
    let video = version_of(name, response.header("x-version").parse().unwrap());
    let part = response.head.header("content-range").map_or(0..video.length, |range| {
        let numbers: Vec<_> = range[6..].split(['-', '/']).collect();
        assert!(numbers[2] == "*" || numbers[2] == video.length.to_string(), "{range}");
        numbers[0].parse().unwrap()..numbers[1].parse::<u64>().unwrap() + 1
    });
    let expected = video.part(part);
    assert!(expected.starts_with(&response.body), "a wrong byte in /{name}: {:?}", response.head);
    assert!(
        !response.is_complete || response.body.len() == expected.len(),
        "a short body: {:?}",
        response.head
    );
    response.is_complete
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        max_shrink_iters: 0,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_viewer_gets_a_wrong_or_mixed_byte(seed: u64, fault_chance in 0.0..0.4, has_disk: bool) {
        let versions: Arc<[AtomicU64; NAMES]> = Arc::default();
        let (current, random, calm) = (versions.clone(), Mutex::new(SmallRng::seed_from_u64(seed)), Gate::default());
        let is_calm = calm.clone();
        let origin = Origin::new(move |request| {
            faulty_answer(request, &*current, if is_calm.is_open() { 0.0 } else { fault_chance }, &mut random.lock().unwrap())
        });
        let disk = if has_disk { "disk = [{ path = 'store', size = '16MiB' }]" } else { "" };
        let edge = Edge::with(origin.address, format!("ram.size = '12MiB'\nhedge = {{ share = 0.5, deadline = '2ms' }}\n{disk}"));
        let whole = AtomicU64::new(0);
        let view = |viewer: u64| {
            let mut random = SmallRng::seed_from_u64(seed ^ viewer);
            for _ in 0..REQUESTS {
                let name = random.random_range(0..NAMES);
                let (target, length) = (format!("/{name}"), version_of(name, 0).length);
                let start = random.random_range(0..length);
                let range = match random.random_range(0..20) {
                    0 | 1 => format!("X-Changed: {}", versions[name].fetch_add(1, SeqCst)),
                    2 => format!("X-Purged: {}", Viewer::connect(edge.admin).send(&format!("POST /purge?url={target}"), &[]).finish().status),
                    3..9 => format!("Range: bytes={start}-{}", start + random.random_range(0..length)),
                    9..12 => format!("Range: bytes=-{}", start + 1),
                    _ => "X-Whole: 1".into(),
                };
                let mut viewer = edge.open(&target, &[&range]);
                // Some leave at once.
                if random.random_bool(0.9) && let Some(response) = viewer.try_finish() {
                    whole.fetch_add(check(name, &response).into(), SeqCst);
                }
            }
        };
        std::thread::scope(|threads| (1..=VIEWERS).for_each(|viewer| drop(threads.spawn(move || view(viewer)))));
        prop_assert!(whole.into_inner() > VIEWERS * REQUESTS / 2);

        calm.open();
        edge.wait_until_idle();
        Viewer::connect(edge.admin).send("POST /purge?all=true", &[]).finish();
        for (name, version) in versions.iter().enumerate() {
            edge.get(&format!("/{name}")).is(200, &version_of(name, version.load(SeqCst)).whole());
        }
    }
}
