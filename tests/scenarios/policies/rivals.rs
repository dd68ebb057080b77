//! The simulator's rivals beside libCacheSim's.

use std::path::Path;
use std::process::Command;

use super::simulator::{RIVALS, TraceFile, percent};
use super::traces::Kind;
use crate::harness::*;

#[test]
fn three_hit_exactly_as_libcachesims_and_w_tinylfu_is_no_weaker() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    for (kind, objects) in
        [(Kind::Steady, 200), (Kind::Shifting, 500), (Kind::Scanning, 500), (Kind::Recency, 1000)]
    {
        let file = TraceFile::of(&kind.trace(40_000, 1));
        let mut python = Command::new(root.join("target/libcachesim/bin/python"));
        python.arg(root.join("tests/clients/libcachesim_hits.py")).arg(&file.path).arg(objects.to_string());
        let theirs: Vec<f64> = serde_json::from_str(&output_of(&mut python).unwrap()).unwrap();
        let report = file.simulate(objects, false);
        let ours = RIVALS.map(|rival| percent(&report, rival, "hit_ratio"));
        let gaps: Vec<_> = ours.iter().zip(&theirs).map(|(ours, theirs)| ours - 100.0 * theirs).collect();
        println!("{kind:?}, {objects} objects: ours {ours:.2?}, which differ by {gaps:.2?}");
        assert!(gaps[..3].iter().all(|gap| gap.abs() < 1e-9), "{kind:?}: {gaps:?}");
        // libCacheSim counts with a small sketch, and ages it more slowly. That matters little under steady popularity.
        assert!(gaps[3] > -0.1 && (kind != Kind::Steady || gaps[3] < 2.0), "{kind:?}: {gaps:?}");
    }
}
