//! The default policy beside LRU and its rivals, in the simulator and in the daemon.
//!
//! By default the daemon runs two of the cases. `ALL_POLICY_CASES=1` runs them all, and `--nocapture` shows the figures.

mod comparison;
mod daemon;
mod popularity;
mod rivals;
mod simulator;
mod traces;
