//! Drops objects by name or by prefix: from both tiers, and from fetches that are under way.

use futures_util::future::join_all;

use super::bans::Ban;
use super::disk::Disk;
use super::{SequenceNo, Store};
use crate::name::Name;

/// The purge holds while the router runs, and no longer.
#[derive(Debug, thiserror::Error)]
#[error("the purge is in force, but no disk could record it; repeat it after the next start")]
pub struct NotDurable;

impl Store {
    /// Drops `name` and its variants at once. The SSDs record that within their next sync.
    pub fn invalidate(&self, name: &Name) {
        let mut bans = self.bans.write();
        bans.add_recent(name, self.sequence.next());
        // An index that is still being built cannot tell which version to bury.
        if !self.is_loaded() {
            bans.add(Ban::of_name(name, self.sequence.next()));
        }
        drop(bans);
        self.forget_name(name);
    }

    /// Whether a purge covers what was asked for at `version`.
    pub fn is_purged(&self, name: &Name, version: SequenceNo) -> bool {
        self.bans.read().cover(name, version)
    }

    /// Returns once the purge would survive a loss of power.
    pub async fn purge(&self, names: &[Name], prefixes: &[Vec<u8>]) -> Result<(), NotDurable> {
        // The disks tell how high sequence numbers have been.
        self.loaded().await;
        let faults = || self.disks.iter().map(|disk| disk.volume.failed_write_count()).sum::<u64>();
        let faults_before = faults();
        names.iter().for_each(|name| self.invalidate(name));
        let bans: Vec<_> =
            prefixes.iter().map(|prefix| Ban::of_prefix(prefix, self.sequence.next())).collect();
        bans.iter().for_each(|ban| self.bans.write().add(ban.clone()));
        for object in self.directory.matching(|name| bans.iter().any(|ban| ban.matches(name))) {
            self.forget(&object);
        }
        self.flush().await;
        if faults() > faults_before || !self.has_all_disks_up() {
            names.iter().for_each(|name| self.bans.write().add(Ban::of_name(name, self.sequence.next())));
        }
        // A start heeds the bans of all its disks, so one is enough.
        if self.save_bans().await || self.metrics.disks.is_empty() { Ok(()) } else { Err(NotDurable) }
    }

    /// Brings each disk's list up to date, and tells whether any disk has the whole of it.
    pub(super) async fn save_bans(&self) -> bool {
        join_all(self.disks.iter().map(Disk::save_bans)).await.contains(&true)
    }

    fn has_all_disks_up(&self) -> bool {
        self.disks.iter().filter(|disk| disk.is_up()).count() == self.metrics.disks.len()
    }
}
