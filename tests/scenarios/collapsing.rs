//! The PIT: one fetch or one read, however many wait for it.

use crate::harness::*;

const LENGTH: u64 = 3 * MIB;

fn origin_that_pauses_after(bytes: u64) -> (Origin, Gate, Video) {
    let (gate, video) = (Gate::default(), Video::new("film", LENGTH));
    let held = gate.clone();
    (Origin::new(move |request| video.answer(request).hold_after(bytes, &held)), gate, video)
}

#[test]
fn thirty_viewers_share_one_fetch_and_read_as_it_arrives() {
    let (origin, gate, video) = origin_that_pauses_after(1000);
    let edge = Edge::before(&origin);
    let mut viewers: Vec<_> = (0..30).map(|_| edge.open("/a", &[])).collect();
    for viewer in &mut viewers {
        assert_eq!(viewer.watch(1000), video.part(0..1000));
    }
    gate.open();
    for viewer in &mut viewers {
        viewer.finish().is(200, &video.whole());
    }
    assert_eq!((origin.requests().len(), origin.body_bytes()), (1, LENGTH));
}

#[test]
fn the_others_finish_when_the_first_viewer_leaves() {
    let (origin, gate, video) = origin_that_pauses_after(1000);
    let edge = Edge::before(&origin);
    let [mut first, mut second] = [(); 2].map(|()| edge.open("/a", &[]));
    first.watch(1000);
    second.watch(1000);
    drop(first);
    gate.open();
    second.finish().is(200, &video.whole());
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_viewer_who_stalls_holds_up_nobody_on_the_same_fetch() {
    let origin = Origin::of_videos(40 * MIB);
    let edge = Edge::before(&origin);
    let mut stalled = edge.open("/a", &[]);
    stalled.watch(1);
    edge.play("/a", 40 * MIB);
    stalled.finish().is(200, &Video::new("/a", 40 * MIB).whole());
}

#[test]
fn viewers_of_one_stored_video_share_its_reads() {
    let origin = Origin::of_videos(LENGTH);
    let mut edge = Edge::before(&origin);
    edge.store("/a", LENGTH);
    edge.restart();
    let before = edge.metrics().count("disk_read_bytes_total");
    std::thread::scope(|threads| (0..20).for_each(|_| drop(threads.spawn(|| edge.play("/a", LENGTH)))));
    let read = edge.metrics().count("disk_read_bytes_total") - before;
    // The first run is read twice if SoV's refill overtakes the lookup that reads it together with the metadata.
    assert!((LENGTH..LENGTH * 115 / 100 + MIB).contains(&read), "{read}");
}
