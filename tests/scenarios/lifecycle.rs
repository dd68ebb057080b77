//! Starting and stopping.

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn sigterm_lets_a_response_finish_and_keeps_what_it_fetched() {
    let (gate, video) = (Gate::default(), Video::new("/a", MIB));
    let held = gate.clone();
    let origin = Origin::new(move |request| video.answer(request).hold_after(1000, &held));
    let mut edge = Edge::before(&origin);
    let (mut viewer, mut idle) = (edge.open("/a", &[]), edge.viewer());
    viewer.watch(1000);
    edge.process.signal(Signal::TERM);
    assert!(idle.is_closed());
    gate.open();
    viewer.finish().is(200, &video.whole());
    assert!(edge.process.wait().success());

    edge.start_again();
    edge.play("/a", MIB);
    assert_eq!(origin.body_bytes(), MIB);
}

#[test]
fn a_stalled_viewer_does_not_hold_up_the_stop() {
    let origin = Origin::of_videos(50 * MIB);
    let mut edge = Edge::with(origin.address, "http.drain_timeout = '1s'");
    let mut viewer = edge.open("/a", &[]);
    viewer.watch(1);
    edge.stop();
    assert!(!viewer.finish().is_complete);
}

#[test]
fn a_port_in_use_is_named_and_leaves_no_store_behind() {
    let (taken, directory) = (Origin::of_videos(0), scratch());
    let mut command = forebay(&format!("serve --listen {} --admin 127.0.0.1:0 --store store", taken.address));
    let error = output_of(command.current_dir(&directory)).unwrap_err();
    assert!(error.contains(&format!("--listen: http.listen: cannot listen on {}", taken.address)), "{error}");
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}
