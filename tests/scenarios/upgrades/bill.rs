//! The month's samples pass from one process to the next.

use super::router::{Router, has_ended};
use crate::harness::*;

#[test]
fn the_new_process_goes_on_with_the_months_bill_while_old_ones_drain() {
    let origin = Origin::of_videos(1_000_000);
    let mut router = Router::start(&origin, &format!("{}\nbill.interval = '100ms'", Edge::SMALL));
    let wait_for_megabytes = |edge: &Edge, megabytes: f64| {
        wait_until("it is on the bill", || {
            (edge.metrics().sum("upstream_month_cost") * 1e3).round() == megabytes
        });
    };
    router.edge.play("/1", 1_000_000);
    let mut keeps_the_old_process = router.edge.viewer();
    keeps_the_old_process.send("GET /1", &[]).finish();
    let old = router.upgrade();
    wait_for_megabytes(&router.edge, 1.0);
    router.edge.play("/2", 1_000_000);
    wait_for_megabytes(&router.edge, 2.0);

    // The second process saves for the last time, and only then does the first end.
    let second = router.upgrade();
    wait_until("the second process has ended", || has_ended(second));
    drop(keeps_the_old_process);
    wait_until("the first process has ended", || has_ended(old));
    wait_for_megabytes(&router.edge, 2.0);
    router.upgrade();
    wait_for_megabytes(&router.edge, 2.0);
    assert_eq!(router.logged("samples"), 0);
}
