//! The size of the store that a policy manages, and of the policy's own tables.

use super::interface::Demand;
use crate::config::PolicyName;

/// For each stored run, the `value` policy has room for the history of 21 runs.
pub const HISTORY_BYTES_PER_RUN: usize = 168;
/// A key overwrites whichever key had its slot. With this many slots for each run, few keys are lost too early.
pub const SECOND_HIT_SLOTS_PER_RUN: usize = 8;
/// The low half of a key, and when it was last requested; 0 means never.
pub type SecondHitSlot = (u32, u32);

#[derive(Clone, Copy)]
pub struct Capacity {
    pub bytes: u64,
    /// The number of stored runs that the policy's tables are sized for.
    pub runs: usize,
}

impl Capacity {
    /// The RAM that a policy takes for each of [`Self::runs`].
    pub fn ram_per_run(policy: PolicyName) -> usize {
        match policy {
            PolicyName::Value => HISTORY_BYTES_PER_RUN,
            PolicyName::SecondHit => SECOND_HIT_SLOTS_PER_RUN * size_of::<SecondHitSlot>(),
            PolicyName::Lce | PolicyName::Lcd | PolicyName::Uniform | PolicyName::Coa => 0,
        }
    }

    /// The share of the capacity that one request stands for. Policies measure time in these shares.
    pub(super) fn share_of(self, demand: Demand) -> f64 {
        (demand.bytes as f64 / self.bytes as f64).max(1.0 / self.runs as f64).min(1.0)
    }
}
