//! Eviction: frees the log's oldest region, and carries over what was used since it was written.
//!
//! Each trip costs an entry one of its uses, so what nobody asks for any more leaves after a few turns. This
//! stands in for the paper's LRU, and needs only sequential writes.

use std::cmp::Reverse;

use super::format::summary::{Entry, Place};
use super::format::superblock::RegionNo;
use super::log::Log;
use super::survey::Survey;

/// At most this many quarters of a region, in blocks and in entries, are carried over. Without a limit, a
/// store in which everything is popular would be rewritten for ever and take in nothing.
const CARRIED_QUARTERS: usize = 3;

/// Frees the oldest closed region, and tells whether any of it was carried into the open one.
pub async fn reclaim_oldest(log: &mut Log) -> bool {
    log.write().await;
    let Some(turn) = log.regions.closed.pop_front() else { return false };
    let contents = Survey { volume: &log.volume, region: turn.region }.contents(turn.opened).await;
    let mut keys = match contents.open_at {
        None => contents.entries.iter().map(|entry| entry.key).collect(),
        // The closing summary is damaged, and a walk may have missed something.
        Some(_) => log.index.keys_in(turn.region),
    };
    keys.sort_unstable_by_key(|key| key.0);
    keys.dedup();

    let entries = keys.iter().flat_map(|&key| log.index.find_in(key, turn.region)).collect();
    let mut carried = false;
    for entry in worth_keeping(entries, log.volume.superblock.region_blocks()) {
        carried |= carry(log, entry).await.is_some();
    }
    log.write().await;
    keys.into_iter().for_each(|key| log.index.remove_in(key, turn.region));
    log.regions.free.push_back(turn.region);
    carried
}

fn worth_keeping(mut entries: Vec<Entry>, region_blocks: usize) -> Vec<Entry> {
    let most_entries =
        (entries.len() * CARRIED_QUARTERS).div_ceil(4).min(entries.len().saturating_sub(1).max(1));
    let mut room_blocks = region_blocks * CARRIED_QUARTERS / 4;
    entries.retain(|entry| entry.uses > 0);
    // Heads come first: without its head, the rest of an object is of no use.
    entries.sort_by_key(|entry| (Reverse(entry.uses), !entry.has_head(), entry.block));
    entries.retain(|entry| {
        let left = room_blocks.checked_sub(entry.blocks.into());
        room_blocks = left.unwrap_or(room_blocks);
        left.is_some()
    });
    entries.truncate(most_entries);
    entries
}

/// Records do not depend on their place, so they move as they are, and their next reader checks them.
async fn carry(log: &mut Log, entry: Entry) -> Option<()> {
    log.room_blocks().filter(|&room| room >= entry.blocks.into())?;
    log.prepare_for(entry.blocks.into(), entry.bytes()).await;
    let place = Place { region: RegionNo(entry.region), block: entry.block.into() };
    let records = log.volume.read_bytes(place, entry.bytes()).await?;
    log.index.find(entry.key, |now| Entry { uses: entry.uses, ..*now } == entry)?;
    log.volume.metrics.carried_bytes.inc_by(entry.bytes() as u64);
    log.stage(Entry { uses: entry.uses - 1, ..entry }, vec![records]);
    Some(())
}
