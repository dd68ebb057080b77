//! A disk's SoV snapshot: the keys of the objects whose starts SoV holds, from which SoV is refilled after a restart.
//!
//! The snapshot goes through the log as the metadata of an object whose name no face can produce.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};

use super::flusher::Job;
use super::format::BLOCK_BYTES;
use super::format::summary::Key;
use super::handle::Disk;
use crate::object::{Metadata, Name, Object, SequenceNo, Validator};
use crate::runtime::TokenBucket;

/// Enough for a gigabyte of SoV on each disk.
pub const MAX_SNAPSHOT_KEYS: usize = 65_536;

/// Snapshots push content out of the log, so they may take a 100th of a disk at once, and all of it in a month.
const BURST_SHARE: f64 = 0.01;
const FULL_WRITE_TIME: Duration = Duration::from_secs(30 * 24 * 3600);

pub fn snapshot_name() -> Name {
    Name::reserved("starts")
}

/// Writes one disk's snapshot when it has changed.
pub struct SnapshotWriter {
    /// A digest of the keys that were last written, which ignores their order.
    digest: u64,
    write_bytes: TokenBucket,
}

impl SnapshotWriter {
    pub fn new(disk: &Disk) -> Self {
        let burst_bytes = disk.volume.superblock.size_bytes as f64 * BURST_SHARE;
        Self { digest: 0, write_bytes: TokenBucket::full(burst_bytes) }
    }

    /// `keys` has the most recent first. `waited` is the time since the last call, or `None` when the store closes. The
    /// snapshot is then written even if only its order has changed.
    pub fn save(&mut self, disk: &Disk, keys: &[Key], version: SequenceNo, waited: Option<Duration>) {
        let digest = keys.iter().fold(0, |digest, key| digest ^ key.0);
        let bytes = size_of_val(keys) + 2 * BLOCK_BYTES;
        if let Some(snapshot) = disk.metadata_entry(&snapshot_name()) {
            disk.index.touch(snapshot.key, snapshot.tag);
        }
        if let Some(waited) = waited {
            let size_bytes = disk.volume.superblock.size_bytes as f64;
            self.write_bytes.earn(size_bytes * waited.div_duration_f64(FULL_WRITE_TIME));
            if digest == self.digest || !self.write_bytes.try_spend(bytes as f64) {
                return;
            }
        }
        if !keys.is_empty() && disk.volume.may_write(bytes) {
            let raw_headers: Bytes = keys.iter().flat_map(|key| key.0.to_le_bytes()).collect();
            let metadata = Metadata::of_own(raw_headers);
            let snapshot =
                Object::new(snapshot_name(), version, Validator { length: 0, strong: None }, metadata);
            if disk.queue(Job::StoreMetadata(Arc::new(snapshot))) {
                self.digest = digest;
            }
        }
    }
}

/// The keys in a snapshot that was read back, the most recent first.
pub fn keys_in_snapshot(snapshot: &Object) -> Vec<Key> {
    let mut bytes = snapshot.metadata().raw_headers.clone();
    std::iter::from_fn(|| bytes.try_get_u64_le().ok().map(Key)).collect()
}
