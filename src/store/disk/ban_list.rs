//! A disk's two copies of the list of bans.

use std::sync::Arc;

use parking_lot::RwLock;

use super::format::{BLOCK_BYTES, bans};
use super::volume::Volume;
use crate::object::Sequence;
use crate::store::bans::{Ban, Bans};

pub struct BanList {
    /// The bans in force, which all disks share.
    bans: Arc<RwLock<Bans>>,
    /// What both copies hold, if they are alike.
    saved: Option<Vec<Ban>>,
}

impl BanList {
    /// Adds the disk's bans to `bans`.
    pub async fn load(volume: &Volume, bans: Arc<RwLock<Bans>>, sequence: &Sequence) -> Self {
        let mut copies = Vec::new();
        for offset in bans::OFFSETS {
            copies.push(read(volume, offset).await.unwrap_or_default());
        }
        copies.dedup();
        for ban in copies.iter().flatten() {
            sequence.pass(ban.before);
            bans.write().add(ban.clone());
        }
        Self { bans, saved: copies.pop().filter(|_| copies.is_empty()) }
    }

    /// Writes one copy after the other, so that a loss of power leaves one whole.
    pub async fn save(&mut self, volume: &Volume) -> Option<()> {
        let list = self.bans.read().list();
        if self.saved.take().as_ref() != Some(&list) {
            let bytes = bans::encode(volume.superblock.seed, &list);
            let mut buffer = volume.buffers.allocate(bytes.len())?;
            buffer.append(&bytes);
            for offset in bans::OFFSETS {
                volume.write_at(offset, vec![buffer.share()]).await?;
                volume.sync().await?;
            }
        }
        self.saved = Some(list);
        Some(())
    }
}

async fn read(volume: &Volume, offset: u64) -> Option<Vec<Ban>> {
    let read = async |bytes| volume.read_at(offset, vec![volume.buffers.allocate(bytes)?]).await?.pop();
    let bytes = bans::bytes_of(&read(BLOCK_BYTES).await?)?;
    bans::decode(volume.superblock.seed, &read(bytes).await?)
}
