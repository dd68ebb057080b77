//! Keeps the object table, SoV and the SSDs in step as objects come and go.
//!
//! No lock spans the tiers. An insertion adds its object first and checks the bans and the disks afterwards, and a
//! removal goes in the opposite order. So whichever of the two comes second sees the other.

use std::sync::Arc;

use parking_lot::RwLock;

use super::bans::Bans;
use super::disk::NoBuffer;
use super::disks::{Disks, Loaded};
use super::ram::{ObjectTable, Sov};
use crate::object::{BatchNo, Metadata, Name, Object, SequenceNo};
use crate::runtime::Timestamp;

pub struct Catalog {
    pub objects: ObjectTable,
    pub sov: Sov,
    disks: Arc<Disks>,
    bans: Arc<RwLock<Bans>>,
}

impl Catalog {
    pub fn new(objects: ObjectTable, sov: Sov, disks: Arc<Disks>, bans: Arc<RwLock<Bans>>) -> Self {
        Self { objects, sov, disks, bans }
    }

    /// Reads the newest stored version, with its batches before `end` if that is cheap, and removes any older ones.
    pub async fn load(&self, name: &Name, end: BatchNo) -> Result<Option<Loaded>, NoBuffer> {
        let mut versions = self.disks.read_versions(name, end).await?;
        let Some(newest) = versions.pop() else { return Ok(None) };
        for older in versions.iter().filter(|older| older.object.version() != newest.object.version()) {
            self.remove(&older.object);
        }
        Ok(self.apply_purges(&newest.object).then_some(newest))
    }

    /// Puts the object in the object table, unless it has been purged.
    pub fn insert(&self, object: &Arc<Object>) {
        for evicted in self.objects.insert(object.clone()) {
            self.sov.remove(evicted.id);
        }
        self.apply_purges(object);
    }

    /// Like [`Self::insert`], for a version that has just come over a link, which a purge could not find until now.
    pub fn insert_fetched(&self, object: &Arc<Object>) {
        if !self.apply_purges(object) {
            return;
        }
        self.insert(object);
        if self.bans.read().predates_recent(object.version()) {
            self.remove(object);
        }
    }

    /// Whether an object that was read from an SSD and then inserted is still stored. If not, it is evicted again.
    pub fn confirm_stored(&self, object: &Object) -> bool {
        let is_stored = self.disks.has_metadata_of(object) && self.apply_purges(object);
        if !is_stored {
            self.evict(object);
        }
        is_stored
    }

    pub fn update(&self, object: &Arc<Object>, mut metadata: Metadata) {
        // A request that was sent before a soft purge must not make the object fresh, even for a moment.
        if let Some(purge) = self.soft_purge_of(&object.name, &metadata) {
            metadata.apply_soft_purge(purge);
        }
        let outlives_this_request = metadata.expires > Timestamp::now();
        object.update(metadata);
        self.insert(object);
        if outlives_this_request {
            self.disks.update_metadata(object);
        }
    }

    /// Drops the object from the object table and SoV. The SSDs keep it.
    pub fn evict(&self, object: &Object) {
        self.objects.remove(object);
        self.sov.remove(object.id);
    }

    pub fn remove(&self, object: &Object) {
        object.mark_invalidated();
        // The table may have evicted `object`, and loaded the same version again.
        for same in self.objects.all_named(&object.name).iter().filter(|it| it.version() == object.version())
        {
            same.mark_invalidated();
            self.evict(same);
        }
        self.disks.remove(object);
    }

    pub fn remove_name(&self, name: &Name) {
        // The disks come first, so that `confirm_stored` catches an object that is being loaded.
        for disk in self.disks.iter() {
            disk.remove_name(name);
        }
        for object in self.objects.all_named(name) {
            self.remove(&object);
        }
    }

    pub fn is_purged(&self, object: &Object) -> bool {
        self.bans.read().cover(object)
    }

    pub fn may_be_purged(&self, name: &Name, version: SequenceNo) -> bool {
        let bans = self.bans.read();
        bans.cover_name(name, version) || bans.predates_recent(version)
    }

    pub fn soft_purge_of(&self, name: &Name, metadata: &Metadata) -> Option<SequenceNo> {
        self.bans.read().soft_purge_of(name, metadata)
    }

    /// Removes the object or makes it stale, if a purge covers it. Tells whether it stays.
    pub fn apply_purges(&self, object: &Object) -> bool {
        if self.is_purged(object) {
            self.remove(object);
            return false;
        }
        if let Some(purge) = self.soft_purge_of(&object.name, &object.metadata()) {
            object.apply_soft_purge(purge);
        }
        true
    }
}
