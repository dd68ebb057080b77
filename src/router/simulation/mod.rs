//! A seeded simulation of the whole core: router, prefetch, links and store, on one thread and in virtual time.
//!
//! One seed draws the settings, the origin's content and faults, the disks' faults, and what viewers and an
//! operator do. Each run checks that:
//! - every byte is of the one version that its response claims, and no short body ends cleanly ([`viewer`]);
//! - no request gets what was purged before it began, also after a restart ([`history`]);
//! - what a soft purge covers is never served as fresh until the origin has confirmed it ([`viewer`]);
//! - every request ends, and succeeds if nothing is faulty ([`viewer`]);
//! - the PIT ends empty, and every buffer and permit comes back ([`leaks`]);
//! - no task panics ([`panics`]).
//!
//! `SIMULATION_SEEDS` sets the number of seeds, and `SIMULATION_SEED` the first. A failure prints its seed and its
//! trace, and this replays it:
//!
//! ```text
//! SIMULATION_SEED=1234 SIMULATION_SEEDS=1 cargo test --lib simulation::every_seed
//! ```

mod content;
mod history;
mod leaks;
mod operator;
mod origin;
mod panics;
mod plan;
mod process;
mod random;
mod run;
mod stalls;
mod viewer;
mod world;

use std::collections::BTreeMap;

use self::run::run;

const DEFAULT_SEEDS: u64 = 600;

/// The floors apply from so many seeds on.
const MIN_SEEDS_FOR_FLOORS: u64 = 200;

/// How often each event has to happen in 100 seeds, so that a simulation in which little happens fails. Each floor
/// is at most about a third of the usual count.
const FLOORS: &[(&str, u64)] = &[
    ("complete", 1000),
    ("abandoned", 180),
    ("cut off", 18),
    ("started over", 9),
    ("collapsed", 110),
    ("variant", 170),
    ("unknown length", 80),
    ("stall before the first byte", 50),
    ("uncacheable response", 40),
    ("found Disk", 100),
    ("found Revalidated", 170),
    ("found Replaced", 40),
    ("found Stale", 3),
    ("first byte from Sov", 280),
    ("KiB served from Swap", 27_000),
    ("KiB served from disk", 3000),
    ("batch read ahead and used", 650),
    ("prefetch hit", 170),
    ("hedge won", 30),
    ("fetch to continue", 260),
    ("fetch to repeat", 17),
    ("body failed", 60),
    ("origin timed out", 25),
    ("response after a purge", 300),
    ("response after a purge and a restart", 130),
    ("purge by tag", 20),
    ("response validated after a soft purge", 100),
    ("stale response after a soft purge", 5),
    ("preloaded", 30),
    ("reload", 40),
    ("bits flipped", 9),
    ("slow disk", 20),
    ("PowerLoss", 17),
];

fn number_from_environment(name: &str, default: u64) -> u64 {
    match std::env::var(name) {
        Ok(text) => text.parse().unwrap_or_else(|_| panic!("{name} is not a number: {text}")),
        Err(_) => default,
    }
}

#[test]
fn every_seed_keeps_the_guarantees() {
    let first = number_from_environment("SIMULATION_SEED", 0);
    let seeds = number_from_environment("SIMULATION_SEEDS", DEFAULT_SEEDS);
    let mut counts = BTreeMap::<String, u64>::new();
    let mut failures = Vec::new();
    for seed in (0..seeds).map(|nth| first.wrapping_add(nth)) {
        let outcome = run(seed);
        if let Some(failure) = outcome.failure {
            if failures.is_empty() {
                println!("The trace of seed {seed}:\n{}", outcome.trace.join("\n"));
            }
            failures.push(format!("SIMULATION_SEED={seed}: {failure}"));
        }
        for (event, count) in outcome.counts {
            *counts.entry(event).or_default() += count;
        }
    }
    assert!(failures.is_empty(), "{} of {seeds} seeds failed:\n{}", failures.len(), failures.join("\n"));

    println!("{seeds} seeds passed, with these events: {counts:#?}");
    if seeds >= MIN_SEEDS_FOR_FLOORS {
        for &(event, floor) in FLOORS {
            let count = counts.get(event).copied().unwrap_or(0);
            assert!(count * 100 >= floor * seeds, "\"{event}\" happened only {count} times in {seeds} seeds");
        }
    }
}

#[test]
fn a_seed_gives_the_same_trace_twice() {
    let first = number_from_environment("SIMULATION_SEED", 0);
    let seeds = number_from_environment("SIMULATION_SEEDS", DEFAULT_SEEDS).div_ceil(15);
    for seed in (0..seeds).map(|nth| first.wrapping_add(nth)) {
        let once = run(seed).trace;
        // Another thread has other hash seeds, and none of the state that earlier runs may have left.
        let again = std::thread::spawn(move || run(seed).trace).join().unwrap();
        for (line, (once, again)) in once.iter().zip(&again).enumerate() {
            assert_eq!(once, again, "seed {seed} differs in line {line}");
        }
        assert_eq!(once.len(), again.len(), "seed {seed}");
    }
}
