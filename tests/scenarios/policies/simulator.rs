//! Runs `forebay sim` on a trace.

use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::*;

pub const RIVALS: [&str; 4] = ["lce", "s3-fifo", "sieve", "w-tinylfu"];

/// Each link's name, which is also the prefix of its route, and its price where prices are unequal.
pub const LINKS: [(&str, u64); 3] = [("free", 0), ("cheap", 1), ("costly", 10)];

/// An index into [`LINKS`], which does not depend on the object's popularity.
pub fn link_of(object: u64) -> usize {
    (xxhash_rust::xxh3::xxh3_64(&object.to_le_bytes()) % 3) as usize
}

pub fn target_of(object: u64) -> String {
    format!("/{}/{object}", LINKS[link_of(object)].0)
}

pub struct TraceFile {
    pub path: PathBuf,
    _directory: TempDir,
}

impl TraceFile {
    pub fn of(trace: &[u64]) -> Self {
        let directory = scratch();
        let path = directory.path().join("trace");
        std::fs::write(&path, trace.iter().map(|&object| target_of(object) + "\n").collect::<String>())
            .unwrap();
        Self { path, _directory: directory }
    }

    /// The report on `value` and the rivals, for a cache of so many objects.
    pub fn simulate(&self, objects: u64, has_prices: bool) -> Value {
        let mut command =
            forebay(&format!("sim --json --runs 1 --cache {objects} --policy value,{}", RIVALS.join(",")));
        command.arg("--trace").arg(&self.path);
        if has_prices {
            command.args(LINKS.map(|(name, price)| format!("--price-of=/{name}/={price}")));
        }
        serde_json::from_str(&output_of(&mut command).unwrap()).unwrap()
    }
}

pub fn percent(report: &Value, policy: &str, figure: &str) -> f64 {
    100.0 * report[policy][figure].as_f64().unwrap()
}
