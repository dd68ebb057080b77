//! The npm package `http-cache-tests`, against forebay's default settings.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

fn suite(argument: &str) -> Command {
    let mut command = Command::new("node");
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/web")).args(["cache-tests.js", argument]);
    command
}

#[test]
fn the_http_cache_tests_pass_but_for_those_that_the_docs_explain() {
    let mut origin = Process::start(&mut suite("serve"));
    let edge = Edge::with(origin.address_after("serving on http://"), "");
    let run = || {
        serde_json::from_str::<Vec<Value>>(
            &output_of(&mut suite(&format!("http://{}", edge.address))).unwrap(),
        )
        .unwrap()
    };
    let docs = include_str!("../../docs/http-cache-tests.md");
    let is_explained = |result: &Value| {
        result["passed"] == true || docs.contains(&format!("`{}`", result["id"].as_str().unwrap()))
    };
    // Some cases have lifetimes of a second, which a busy machine can miss. One whole run must be clean.
    let results = (0..2).map(|_| run()).find(|results| results.iter().all(is_explained)).unwrap_or_else(run);

    let failed: Vec<_> = results.iter().filter(|result| result["passed"] == false).collect();
    failed.iter().for_each(|result| eprintln!("{result}"));
    for (kind, all, least) in [("required", 157, 140), ("optimal", 86, 72)] {
        let of_kind = || results.iter().filter(|result| result["kind"] == kind);
        let passed = of_kind().filter(|result| result["passed"] == true).count();
        assert!(of_kind().count() == all && passed >= least, "{passed} {kind} tests pass");
        assert!(docs.contains(&format!("{passed} of {all} {kind}")), "{passed} {kind} tests pass");
    }
    let first_cells = docs.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next());
    let explained: BTreeSet<_> = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert_eq!(
        failed.iter().map(|result| result["id"].as_str().unwrap()).collect::<BTreeSet<_>>(),
        explained
    );
}
