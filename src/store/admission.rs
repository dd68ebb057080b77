//! Tells the policy what viewers request, and asks it what the SSDs should take.

use std::sync::Arc;

use parking_lot::Mutex;

use super::disks::Disks;
use crate::config::{NetworkSettings, PolicyName, Settings};
use crate::metrics::{Admitted, By, Counter};
use crate::object::{BatchNo, Geometry, Name, Object, Price};
use crate::policy::{Admission, Capacity, Demand, Miss};
use crate::runtime::PerWorker;

const GATHERED_HITS: usize = 256;

/// The policy that the settings ask for, for disks of `disk_bytes` in all.
pub fn policy_for(settings: &Settings, popularity_bytes: usize, disk_bytes: u64) -> Admission {
    let paid = settings.link_prices().into_iter().filter(|(name, _)| *name != NetworkSettings::LINK);
    let prices: Vec<_> = paid.map(|(_, price)| Price(price)).collect();
    let runs = popularity_bytes / Capacity::ram_per_run(settings.admission.policy).max(1);
    Admission::new(&settings.admission, &prices, Capacity { bytes: disk_bytes, runs })
}

pub struct AdmissionControl {
    /// Each disk's reclaimer also asks the policy what to keep.
    pub policy: Arc<Mutex<Admission>>,
    pub disks: Arc<Disks>,
    pub geometry: Geometry,
    pub popularity_bytes: usize,
    /// Hits that the policy has yet to count. Each worker gathers its own, so that a hit takes no shared lock.
    pub uncounted_hits: PerWorker<Mutex<Vec<Demand>>>,
    pub decisions: By<Admitted, Counter>,
}

impl AdmissionControl {
    pub fn admit(&self, name: &Name, batch: BatchNo, price: Price, is_from_source: bool) -> bool {
        let decision = match self.disks.writable_for(name) {
            Ok(disk) => {
                let demand = Demand { key: disk.key_at(name, batch).0, bytes: 0, price };
                let miss = Miss { demand, is_from_source, draw: crate::runtime::random() };
                self.count_all_hits();
                self.policy.lock().decide(miss, disk.has_free_room(), &mut || disk.any_run())
            }
            Err(refusal) => refusal,
        };
        self.decisions[decision].inc();
        matches!(decision, Admitted::FreeRoom | Admitted::Accepted)
    }

    pub fn record_request(&self, object: &Object, batch: BatchNo, price: Price, is_fetched: bool) {
        let used =
            if is_fetched { None } else { self.disks.iter().position(|disk| disk.touch(object, batch)) };
        let Some(number) = used.or_else(|| self.disks.assigned_to(&object.name)) else { return };
        let [start, end] = [self.geometry.run_start(batch), self.geometry.run_end(batch)]
            .map(|batch| self.geometry.start_of(batch).0.min(object.length()));
        let demand =
            Demand { key: self.disks[number].key_at(&object.name, batch).0, bytes: end - start, price };
        if used.is_none() {
            return self.policy.lock().count(demand, false);
        }
        let mut hits = self.uncounted_hits.own().lock();
        hits.push(demand);
        if hits.len() >= GATHERED_HITS {
            self.count_hits(&mut hits);
        }
    }

    /// Comes before each decision, and so before the eviction that it may cause.
    fn count_all_hits(&self) {
        // A worker that holds its lock is about to count its hits, or to add one.
        for mut hits in self.uncounted_hits.all().filter_map(Mutex::try_lock).filter(|hits| !hits.is_empty())
        {
            self.count_hits(&mut hits);
        }
    }

    fn count_hits(&self, hits: &mut Vec<Demand>) {
        let mut policy = self.policy.lock();
        for demand in hits.drain(..) {
            policy.count(demand, true);
        }
    }

    /// Has each disk save what the policy knows, before its next flush.
    pub fn save_popularity(&self) {
        self.count_all_hits();
        for disk in self.disks.iter() {
            disk.save_popularity_soon();
        }
    }

    pub fn reload(&self, old: &Settings, new: &Settings) {
        let has_parameters = matches!(new.admission.policy, PolicyName::Coa | PolicyName::Uniform);
        if new.admission.policy != old.admission.policy || has_parameters && new.admission != old.admission {
            let disk_bytes = self.disks.iter().map(|disk| disk.volume.superblock.size_bytes).sum();
            let policy = policy_for(new, self.popularity_bytes, disk_bytes);
            // The old policy is freed only after the lock is released, since every miss takes that lock.
            let _old = std::mem::replace(&mut *self.policy.lock(), policy);
            for disk in self.disks.iter() {
                disk.restore_popularity_soon();
            }
        }
    }
}
