//! Reading ahead of viewers who start, pause, seek, rewind and leave.

use crate::harness::*;

const LENGTH: u64 = 24 * MIB;

/// The video is on the SSD, and RAM has only its start.
fn stored_video() -> (Edge, Video) {
    let origin = Origin::of_videos(LENGTH);
    let edge = Edge::before(&origin);
    edge.store("/a", LENGTH);
    edge.store("/fills-swap", LENGTH);
    (edge, Video::new("/a", LENGTH))
}

fn outcomes(metrics: &Metrics) -> [u64; 3] {
    ["used", "late", "wasted"].map(|outcome| metrics.count(&format!("prefetch_batches_total {outcome}")))
}

#[test]
fn a_hit_in_sov_reads_the_first_batch_and_the_end_of_each_batch_reads_the_next() {
    let (edge, video) = stored_video();
    for (start, end, source) in [
        (0, 16 * KIB, "sov"),
        (16 * KIB, BATCH, "swap"),
        (BATCH, 2 * BATCH - 100, "swap"),
        (2 * BATCH, 2 * BATCH + 100, "swap"),
        (3 * BATCH, 4 * BATCH, "disk"),
    ] {
        let response = edge.get_range("/a", start..end);
        assert_eq!(
            response.is(206, &video.part(start..end)).source(),
            format!("hit; detail={source}"),
            "{start}"
        );
        edge.wait_until_idle();
    }
}

#[test]
fn a_viewer_who_is_slower_than_the_ssd_finds_its_batches_in_swap() {
    let (edge, video) = stored_video();
    let mut viewer = edge.open("/a", &[]);
    // The sockets fill at once. From then on, this viewer takes a batch only when the SSD is idle.
    viewer.watch(MIB);
    edge.wait_for("pit_entries", 0);
    let [_, late_at_start, _] = outcomes(&edge.metrics());
    for taken in (MIB..LENGTH).step_by(BATCH as usize / 4) {
        viewer.watch(taken);
        edge.wait_for("pit_entries", 0);
    }
    viewer.finish().is(200, &video.whole());
    let [used, late, wasted] = outcomes(&edge.metrics());
    assert_eq!((used + late, wasted), (LENGTH / BATCH - 1, 0));
    assert!(late - late_at_start <= 1, "{late} late, {late_at_start} of them at the start");
}

#[test]
fn pause_seek_rewind_and_abandonment_leak_nothing() {
    let (edge, video) = stored_video();
    for start in [0, 15 * MIB + 5, 3 * MIB - 1, 0, 20 * MIB] {
        let before = edge.metrics().count("disk_read_bytes_total");
        let mut viewer = edge.open("/a", &[&format!("Range: bytes={start}-")]);
        assert!(viewer.watch(300_000) == video.part(start..start + 300_000));
        edge.wait_for("pit_entries", 0);
        assert!(
            edge.metrics().count("disk_read_bytes_total") - before < 4 * MIB,
            "a pause stops the reading"
        );
        assert!(viewer.watch(600_000) == video.part(start..start + 600_000));
    }
    edge.wait_until_idle();
    edge.wait_for("ram_read_ahead_bytes", 0);
    let [_, _, wasted] = outcomes(&edge.metrics());
    assert!(wasted > 0);
}
