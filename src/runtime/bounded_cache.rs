//! A cache for what checks remember between requests. It drops its least recently used entries, so that it never takes
//! more than its share of the connections' memory, whatever keys clients choose.

use std::hash::{BuildHasher, Hash};

use hashlink::{DefaultHashBuilder, LinkedHashMap};
use parking_lot::Mutex;

use super::memory::{self, Charge};
use super::per_worker::Padded;

const SHARDS: usize = 16;

/// What the map and the allocator take for an entry, besides its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 48;

struct Entry<V> {
    value: V,
    charge: Charge,
}

struct Shard<K, V> {
    /// The least recently used first.
    entries: LinkedHashMap<K, Entry<V>>,
    used_bytes: usize,
}

pub struct BoundedCache<K, V> {
    shards: [Padded<Mutex<Shard<K, V>>>; SHARDS],
    hasher: DefaultHashBuilder,
    shard_limit_bytes: usize,
}

impl<K: Hash + Eq, V> BoundedCache<K, V> {
    /// Takes at most one of so many `parts` of the connections' memory.
    pub fn with_one_of(parts: usize) -> Self {
        Self::with_limit(memory::limit_bytes() / parts)
    }

    fn with_limit(bytes: usize) -> Self {
        let shard = |_| Padded(Mutex::new(Shard { entries: LinkedHashMap::new(), used_bytes: 0 }));
        Self {
            shards: std::array::from_fn(shard),
            hasher: DefaultHashBuilder::default(),
            shard_limit_bytes: bytes / SHARDS,
        }
    }

    pub fn get<T>(&self, key: &K, read: impl FnOnce(&V) -> T) -> Option<T> {
        self.shard(key).lock().entries.to_back(key).map(|entry| read(&entry.value))
    }

    /// `heap_bytes` is what the key and the value own.
    pub fn insert(&self, key: K, value: V, heap_bytes: usize) {
        self.insert_into(&mut self.shard(&key).lock(), key, value, heap_bytes);
    }

    /// Changes the key's value in one step with making it, if there is none.
    pub fn update<T>(&self, key: K, make: impl FnOnce() -> V, change: impl FnOnce(&mut V) -> T) -> T {
        let mut shard = self.shard(&key).lock();
        if let Some(entry) = shard.entries.to_back(&key) {
            return change(&mut entry.value);
        }
        let mut value = make();
        let result = change(&mut value);
        self.insert_into(&mut shard, key, value, 0);
        result
    }

    fn insert_into(&self, shard: &mut Shard<K, V>, key: K, value: V, heap_bytes: usize) {
        let bytes = size_of::<(K, Entry<V>)>() + ENTRY_OVERHEAD_BYTES + heap_bytes;
        shard.used_bytes += bytes;
        if let Some(replaced) = shard.entries.insert(key, Entry { value, charge: Charge::new(bytes) }) {
            shard.used_bytes -= replaced.charge.bytes();
        }
        while shard.used_bytes > self.shard_limit_bytes
            && let Some((_, oldest)) = shard.entries.pop_front()
        {
            shard.used_bytes -= oldest.charge.bytes();
        }
    }

    /// The most `heap_bytes` that an entry can have and still be kept for a while.
    pub fn max_entry_bytes(&self) -> usize {
        self.shard_limit_bytes / 4 * 3
    }

    fn shard(&self, key: &K) -> &Mutex<Shard<K, V>> {
        &self.shards[(self.hasher.hash_one(key) >> 32) as usize % SHARDS].0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_keys_stays_within_the_limit_and_spares_the_key_in_use() {
        let cache = BoundedCache::with_limit(64 << 10);
        for key in 1..100_000u64 {
            cache.insert(key, 0, 100);
            cache.update(0, || 0, |count| *count += 1);
        }
        assert_eq!(cache.get(&0, u64::clone), Some(99_999));
        let kept = (1..100_000).filter(|key| cache.get(key, |_| ()).is_some()).count();
        assert!((200..(64 << 10) / 148).contains(&kept), "{kept}");
    }
}
