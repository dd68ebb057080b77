//! Drops objects or makes them stale, by name, prefix or tag: in both tiers, and in fetches that are under way.

use std::sync::Arc;

use parking_lot::RwLock;
use tokio::task::{consume_budget, yield_now};

use super::bans::{Ban, BanKind, Bans};
use super::catalog::Catalog;
use super::disk::MAX_PENDING_TOMBSTONES;
use super::disks::Disks;
use crate::object::{Name, Object, Purge, Sequence, SequenceNo};

/// A purge waits for the disks after so many names, each of which takes up to three tombstones.
const NAMES_PER_FLUSH: usize = MAX_PENDING_TOMBSTONES / 8;

/// So many bans are added at a time, while lookups that miss RAM wait.
const BANS_PER_LOCK: usize = 64;

#[derive(Debug)]
pub struct Purged {
    /// Whether the list of bans was full, so that old ones were joined and now cover more than they were meant to.
    pub has_widened: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
    #[error("the purge is in force, but no disk could record it; repeat it after the next start")]
    NotDurable,
    #[error("this process is handing over to a new one; repeat the purge")]
    Upgrading,
    #[error("the purge may not hold on connections from before the last upgrade: {0}")]
    OldProcess(String),
}

pub struct Purger {
    pub catalog: Arc<Catalog>,
    pub disks: Arc<Disks>,
    pub bans: Arc<RwLock<Bans>>,
    pub sequence: Arc<Sequence>,
}

impl Purger {
    pub fn invalidate(&self, name: &Name) {
        let mut bans = self.bans.write();
        bans.add_recent(name, self.sequence.next());
        // An index that is still being built cannot tell which version needs a tombstone.
        if !self.disks.is_loaded() {
            bans.add(Ban::of_whole(BanKind::Name, name.base(), self.sequence.next()));
        }
        drop(bans);
        self.catalog.remove_name(name);
    }

    pub async fn purge(&self, purge: &Purge) -> Result<Purged, PurgeError> {
        // Loading raises the sequence past all stored versions, which the purge has to cover.
        self.disks.loaded().await;
        let mut wider = None;
        if !purge.is_soft && !self.purge_names(&purge.names).await {
            // A start loads the bans of all disks, so these bans reach a disk that has missed its tombstones.
            let before = self.sequence.next();
            for name in &purge.names {
                wider = self.bans.write().add(Ban::of_whole(BanKind::Name, name.base(), before)).or(wider);
                consume_budget().await;
            }
        }
        let bans = bans_for(purge);
        if !bans.is_empty() {
            wider = self.put_in_force(bans).await.or(wider);
        }
        if let Some(Ban { kind, prefix, .. }) = &wider {
            let start = prefix.split(|&byte| byte == b'?').next().unwrap_or_default().escape_ascii();
            let content =
                if kind.is_by_tag() { "content with a tag that starts with" } else { "content under" };
            let effect = if matches!(kind, BanKind::Name | BanKind::Tag) { "dropped" } else { "made stale" };
            tracing::warn!(
                "the list of purges is full, so old ones were joined; {content} \"{start}\" that is as old is {effect} too"
            );
        }
        if !self.disks.save_bans().await && self.disks.configured_count() > 0 {
            return Err(PurgeError::NotDurable);
        }
        Ok(Purged { has_widened: wider.is_some() })
    }

    /// Tells whether every disk has recorded the purge of every name.
    async fn purge_names(&self, names: &[Name]) -> bool {
        let faults = || self.disks.iter().map(|disk| disk.volume.failed_write_count()).sum::<u64>();
        let faults_before = faults();
        let mut is_recorded = true;
        for part in names.chunks(NAMES_PER_FLUSH) {
            for name in part {
                self.invalidate(name);
                for disk in self.disks.iter() {
                    is_recorded &= disk.purge_name(name);
                }
                consume_budget().await;
            }
            self.disks.flush().await;
        }
        let disks_up = self.disks.iter().filter(|disk| disk.is_up()).count();
        is_recorded && faults() == faults_before && disks_up == self.disks.configured_count()
    }

    /// Numbers the bans, adds them to the list, and applies them to the objects in RAM. Returns the wider ban, if
    /// [`Bans::add`] had to join old ones.
    async fn put_in_force(&self, mut bans: Vec<Ban>) -> Option<Ban> {
        let mut wider = None;
        let mut new = Bans::default();
        for part in bans.chunks_mut(BANS_PER_LOCK) {
            {
                // The number is taken under the lock, so that whoever holds a later one sees the bans.
                let mut list = self.bans.write();
                let before = self.sequence.next();
                for ban in part {
                    ban.before = before;
                    wider = list.add(ban.clone()).or(wider);
                    new.insert(ban.clone());
                }
            }
            yield_now().await;
        }
        let is_covered = |object: &Object| {
            new.cover(object) || new.soft_purge_of(&object.name, &object.metadata()).is_some()
        };
        for object in self.catalog.objects.all_matching(is_covered).await {
            self.catalog.apply_purges(&object);
            consume_budget().await;
        }
        wider
    }
}

/// The bans that record all of `purge` for which there are no tombstones. They have no numbers yet.
fn bans_for(purge: &Purge) -> Vec<Ban> {
    let (by_name, by_tag) =
        if purge.is_soft { (BanKind::SoftName, BanKind::SoftTag) } else { (BanKind::Name, BanKind::Tag) };
    let mut bans: Vec<_> =
        purge.prefixes.iter().map(|it| Ban::of_prefix(by_name, it, SequenceNo(0))).collect();
    let for_any_host: Vec<_> = bans.extract_if(.., |ban| ban.is_for_any_host()).collect();
    bans.retain(|ban| !for_any_host.iter().any(|wide| wide.includes(ban)));
    bans.extend(for_any_host);
    if purge.is_soft {
        bans.extend(purge.names.iter().map(|name| Ban::of_whole(by_name, name.base(), SequenceNo(0))));
    }
    bans.extend(purge.tags.iter().map(|tag| Ban::of_whole(by_tag, tag.as_bytes(), SequenceNo(0))));
    bans
}
