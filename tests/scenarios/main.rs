//! Scenarios that drive the real binary, on loopback, through the harness.

#![allow(clippy::unwrap_used, reason = "in a test, a panic is the report")]

mod harness;

mod admission;
mod collapsing;
mod damage;
mod disks;
mod engines;
mod freshness;
mod lifecycle;
mod odd_origins;
mod players;
mod prefetch;
mod ranges;
mod refusals;
mod restarts;
mod safety;
mod settings;
mod tiers;
mod traffic;
