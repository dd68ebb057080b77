//! What a full SSD takes in, by policy and price.

use crate::harness::*;

const LENGTH: u64 = 64 * KIB;

fn edge_with(origin: &Origin, admission: &str) -> Edge {
    let links = [("free", 0), ("cheap", 1), ("costly", 10)];
    let sections = links.map(|(name, price)| {
        format!(
            "[[link]]\nname = '{name}'\nurl = 'http://{}'\nprice = {price}\n\
             [[route]]\nprefix = '/{name}/'\nlinks = ['{name}']\n",
            origin.address
        )
    });
    let store = "ram.size = '64MiB'\ndisk = [{ path = 'store', size = '16MiB' }]";
    Edge::start(format!("{store}\nadmission = {{ {admission} }}\n{}", sections.concat()))
}

fn fill(edge: &Edge) {
    let decided =
        || ["accepted", "declined"].map(|it| edge.metrics().count(&format!("admissions_total {it}")));
    let mut videos = 0..;
    while decided() == [0, 0] {
        edge.play(&format!("/cheap/filler-{}", videos.next().unwrap()), LENGTH);
    }
}

/// How many of 300 new videos are admitted over each link, if the links are used in rotation.
fn admitted(edge: &Edge) -> [u64; 3] {
    let (mut counts, mut so_far) = ([0; 3], edge.metrics().count("admissions_total accepted"));
    for video in 0..300 {
        for (link, count) in ["free", "cheap", "costly"].into_iter().zip(&mut counts) {
            edge.play(&format!("/{link}/{video}"), LENGTH);
            let now = edge.metrics().count("admissions_total accepted");
            *count += now - std::mem::replace(&mut so_far, now);
        }
    }
    counts
}

#[test]
fn lce_takes_everything() {
    let origin = Origin::of_videos(LENGTH);
    let edge = edge_with(&origin, "policy = 'lce'");
    fill(&edge);
    assert_eq!(admitted(&edge), [300; 3]);
}

// The bounds below lie more than five standard deviations from their means.

#[test]
fn uniform_takes_a_share_whatever_the_price() {
    let origin = Origin::of_videos(LENGTH);
    let edge = edge_with(&origin, "policy = 'uniform', psi = 0.25");
    fill(&edge);
    let counts = admitted(&edge);
    assert!(counts.iter().all(|count| (35..120).contains(count)), "{counts:?}");
}

#[test]
fn coa_prefers_what_is_expensive_and_never_stores_what_is_free() {
    let origin = Origin::of_videos(LENGTH);
    let mut edge = edge_with(&origin, "policy = 'coa', psi = 0.25");
    edge.play("/free/early", LENGTH);
    edge.play("/costly/early", LENGTH);
    edge.restart();
    let is_hit = |target| edge.play(target, LENGTH).source().starts_with("hit");
    assert_eq!(["/free/early", "/costly/early"].map(is_hit), [false, true]);

    fill(&edge);
    let [free, cheap, expensive] = admitted(&edge);
    assert!(free == 0 && (1..70).contains(&cheap) && expensive > 100, "{free} {cheap} {expensive}");
    let metrics = edge.metrics();
    assert!((metrics.sum("upstream_cost_total costly") - (300 * LENGTH * 10) as f64 / 1e9).abs() < 1e-9);
    assert_eq!(metrics.sum("upstream_cost_total free"), 0.0);
}

/// Whether each is a hit after a restart, so that RAM has no part in it.
fn stored(edge: &mut Edge, targets: &[String], length: u64) -> usize {
    edge.restart();
    targets.iter().filter(|target| edge.play(target, length).source().starts_with("hit")).count()
}

fn titles(link: &str, set: &str, count: u64) -> Vec<String> {
    (0..count).map(|nth| format!("/{link}/{set}-{}", nth * nth)).collect()
}

/// At the pace of the SSD, so that no write is skipped.
fn request(edge: &Edge, targets: &[String], length: u64) {
    for target in targets {
        edge.play(target, length);
        edge.wait_for_writes();
    }
}

#[test]
fn second_hit_takes_what_comes_again() {
    let origin = Origin::of_videos(20 * MIB);
    let edge = edge_with(&origin, "policy = 'second-hit'");
    let decided = |it| edge.metrics().count(&format!("admissions_total {it}"));
    let mut fillers = 0..;
    while decided("declined") == 0 {
        edge.get_range(&format!("/cheap/{}", fillers.next().unwrap()), 0..MIB);
    }
    edge.get_range("/cheap/film", 0..BATCH);
    assert_eq!(decided("accepted"), 0);
    edge.get_range("/cheap/film", 4 * BATCH..5 * BATCH);
    assert_eq!((decided("accepted"), decided("declined")), (1, 2));
}

#[test]
fn by_default_what_is_expensive_and_popular_outlasts_a_scan_and_what_is_free() {
    // Two runs each, and the RAM holds few of them.
    let length = MIB + BATCH;
    let origin = Origin::of_videos(length);
    let mut edge = edge_with(&origin, "");
    edge.edit_settings("'64MiB'", "'16MiB'");
    edge.edit_settings("size = '16MiB' }", "size = '32MiB' }");
    edge.restart();
    let (expensive, free) = (titles("costly", "old", 6), titles("free", "hit", 20));
    for round in 0..6 {
        request(&edge, &expensive, length);
        request(&edge, &[&free[..], &free].concat(), length);
        request(&edge, &titles("cheap", &format!("scan-{round}"), 40), length);
    }
    let releases = titles("costly", "new", 4);
    for round in 0..3 {
        request(&edge, &releases, length);
        request(&edge, &titles("cheap", &format!("more-{round}"), 20), length);
    }
    edge.restart();
    let fetched = origin.body_bytes();
    request(&edge, &[expensive, releases].concat(), length);
    assert!(origin.body_bytes() - fetched <= length, "{}", origin.body_bytes() - fetched);
    assert!(stored(&mut edge, &free, length) <= 2);
}
