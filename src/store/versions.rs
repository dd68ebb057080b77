//! Replaces the version that a name has with a new one.
//!
//! An object may be fetched before its stored metadata has been read, because its disk was loading or slow. The new
//! object is then *provisional*: it is served at once, and the stored version stays until the two have been compared.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::catalog::Catalog;
use super::disk::{Health, NoBuffer};
use super::disks::Disks;
use crate::object::{BatchNo, Name, Object, SequenceNo};
use crate::runtime::Timestamp;

/// How many objects are compared at once after loading.
const CONCURRENCY: usize = 8;

#[derive(Clone)]
pub struct Versions {
    catalog: Arc<Catalog>,
    disks: Arc<Disks>,
}

impl Versions {
    /// Starts a task that reconciles the objects which are fetched while disks are loading.
    pub fn start(catalog: Arc<Catalog>, disks: Arc<Disks>) -> Self {
        let versions = Self { catalog, disks };
        tokio::spawn(versions.clone().reconcile_once_loaded());
        versions
    }

    pub fn insert(&self, object: &Arc<Object>) {
        if self.catalog.may_be_purged(&object.name, object.version()) || self.catalog.is_purged(object) {
            return self.catalog.remove(object);
        }
        let replaced = self.catalog.objects.all_named(&object.name);
        self.catalog.insert_fetched(object);
        for old in replaced.iter().filter(|old| old.version() != object.version()) {
            self.catalog.remove(old);
        }
        for disk in self.disks.iter().filter(|disk| disk.volume.health() == Health::Out) {
            disk.remove_name(&object.name);
        }
        // This follows the insertion, so that either this task or `reconcile_once_loaded` gets the object.
        if self.disks.is_loaded() && self.is_provisional(object) {
            tokio::spawn(self.clone().read_and_reconcile(object.clone()));
        }
    }

    pub fn vary_marker(&self, name: Name, version: SequenceNo, vary_list: Bytes) -> Arc<Object> {
        if let Some(present) = self.catalog.objects.get(&name)
            && present.is_vary_marker()
            && present.metadata().raw_headers == vary_list
        {
            return present;
        }
        let marker = Arc::new(Object::vary_marker(name, version, vary_list));
        self.insert(&marker);
        self.write_vary_marker(&marker);
        marker
    }

    pub fn reconcile(&self, provisional: &Arc<Object>, stored: &Object) {
        if stored.version() == provisional.version() {
            return;
        }
        let is_same = stored.validator().is_provably(&provisional.validator())
            && (!stored.is_vary_marker()
                || stored.metadata().raw_headers == provisional.metadata().raw_headers);
        if !is_same || provisional.is_invalidated() {
            self.catalog.remove(stored);
        } else if provisional.has_unknown_length() {
            // Stored batches cannot be read without the length, so the next viewer loads the stored metadata instead.
            self.catalog.remove(provisional);
        } else {
            provisional.take_version_of(stored);
            if stored.staleness(Timestamp::now(), None).is_some() {
                self.disks.update_metadata(provisional);
            }
        }
    }

    async fn reconcile_once_loaded(self) {
        self.disks.loaded().await;
        let objects = stream::iter(self.catalog.objects.latest(usize::MAX));
        objects.for_each_concurrent(CONCURRENCY, |object| self.clone().read_and_reconcile(object)).await;
    }

    async fn read_and_reconcile(self, object: Arc<Object>) {
        tokio::task::consume_budget().await;
        if self.is_provisional(&object) {
            match self.catalog.load(&object.name, BatchNo(0)).await {
                // If the object was replaced meanwhile, the metadata may be its successor's.
                Ok(Some(stored)) if !object.is_invalidated() => self.reconcile(&object, &stored.object),
                Ok(_) => {}
                // The next viewer's lookup reads the metadata.
                Err(NoBuffer) => self.catalog.remove(&object),
            }
        }
        // No fetch writes a Vary marker, and the stored variants cannot be found without it.
        if object.is_vary_marker() && !self.disks.has_metadata_of(&object) {
            self.write_vary_marker(&object);
        }
    }

    fn is_provisional(&self, object: &Object) -> bool {
        self.disks.iter().any(|disk| disk.has_metadata(&object.name) && !disk.has_metadata_of(object))
    }

    fn write_vary_marker(&self, marker: &Arc<Object>) {
        if self.disks.writable_for(&marker.name).is_ok() {
            self.disks.write_metadata(marker);
        }
    }
}
