//! A queue of objects that can also be searched by key.

use hashlink::LinkedHashMap;

use crate::lab::sim::hash::Prehashed;

#[derive(Clone, Copy)]
pub struct Queued {
    pub bytes: u64,
    pub hits: u8,
}

#[derive(Default)]
pub struct Queue {
    /// The oldest first.
    objects: LinkedHashMap<u64, Queued, Prehashed>,
    bytes: u64,
}

impl Queue {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn contains(&self, key: u64) -> bool {
        self.objects.contains_key(&key)
    }

    /// Counts a hit, up to `most`. Returns whether the object is here.
    pub fn count_hit(&mut self, key: u64, most: u8) -> bool {
        self.objects.get_mut(&key).map(|object| object.hits = most.min(object.hits + 1)).is_some()
    }

    /// Makes the object the newest. Returns whether it is here.
    pub fn move_to_back(&mut self, key: u64) -> bool {
        self.objects.to_back(&key).is_some()
    }

    pub fn oldest(&self) -> Option<u64> {
        self.objects.front().map(|(&key, _)| key)
    }

    pub fn push(&mut self, key: u64, bytes: u64, hits: u8) {
        self.bytes += bytes;
        self.bytes -= self.objects.insert(key, Queued { bytes, hits }).map_or(0, |replaced| replaced.bytes);
    }

    pub fn pop(&mut self) -> Option<(u64, Queued)> {
        self.objects.pop_front().inspect(|(_, object)| self.bytes -= object.bytes)
    }

    pub fn remove(&mut self, key: u64) -> Option<Queued> {
        self.objects.remove(&key).inspect(|object| self.bytes -= object.bytes)
    }
}
