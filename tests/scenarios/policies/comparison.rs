//! With equal prices `value` must be within half a point of the best rival, and with unequal prices the cheapest.

use serde_json::Value;

use super::daemon::Daemon;
use super::simulator::{RIVALS, TraceFile, percent};
use super::traces::{CATALOG, Kind};

const CACHE_PERCENTS: [u64; 3] = [1, 5, 20];
const REQUESTS: u64 = 100_000;

fn of_rivals(report: &Value, figure: &str) -> [f64; 4] {
    RIVALS.map(|rival| percent(report, rival, figure))
}

/// Prints a case, and returns that line if `value` misses its target. `own` is its byte hit ratio or its cost fraction.
fn failure(case: &str, own: f64, report: &Value, has_prices: bool) -> Option<String> {
    let rivals = of_rivals(report, if has_prices { "cost_fraction" } else { "byte_hit_ratio" });
    let line = format!(
        "{case}, {}: value {own:.2}, {RIVALS:?} {rivals:.2?}",
        if has_prices { "cost" } else { "hits" }
    );
    println!("{line}");
    // Where LRU misses only first requests, no policy can do better.
    let is_met = |rival: &f64| if has_prices { own <= *rival + 1e-9 } else { own >= rival - 0.5 };
    (!rivals.iter().all(is_met)).then_some(line)
}

#[test]
fn in_the_simulator() {
    let mut failures = Vec::new();
    for kind in Kind::ALL {
        let file = TraceFile::of(&kind.trace(REQUESTS, 2));
        for (share, has_prices) in
            CACHE_PERCENTS.into_iter().flat_map(|share| [(share, false), (share, true)])
        {
            let report = file.simulate(CATALOG * share / 100, has_prices);
            let own = percent(&report, "value", if has_prices { "cost_fraction" } else { "byte_hit_ratio" });
            let case = format!(
                "simulator, {kind:?}, {share}%, writes {:.0}%",
                percent(&report, "value", "ssd_writes")
            );
            failures.extend(failure(&case, own, &report, has_prices));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn in_the_daemon_with_equal_prices() {
    in_the_daemon((Kind::Shifting, 5), false);
}

#[test]
fn in_the_daemon_with_unequal_prices() {
    in_the_daemon((Kind::Recency, 1), true);
}

/// The daemon's figures vary by half a point from run to run, so the quick case is one with a wider lead.
fn in_the_daemon(quick_case: (Kind, u64), has_prices: bool) {
    let mut cases = vec![quick_case];
    if std::env::var_os("ALL_POLICY_CASES").is_some() {
        cases = Kind::ALL.map(|kind| CACHE_PERCENTS.map(|share| (kind, share))).concat();
    }
    let mut failures = Vec::new();
    for (kind, share) in cases {
        // A larger cache needs a longer trace to fill.
        let trace = kind.trace(18_000 + 2000 * share, 2);
        let (warm_up, measured) = trace.split_at(trace.len() / 4);
        let daemon = Daemon::start(CATALOG * share / 100, has_prices);
        daemon.replay(warm_up);
        let measured = daemon.replay(measured);
        let objects = daemon.objects();
        let case =
            format!("daemon, {kind:?}, {share}%, {objects} objects, writes {:.0}%", measured.written_bytes);
        let own = if has_prices { measured.cost } else { measured.hit_bytes };
        failures.extend(failure(
            &case,
            own,
            &TraceFile::of(&trace).simulate(objects, has_prices),
            has_prices,
        ));
    }
    assert!(failures.is_empty(), "{failures:#?}");
}
