//! Start of Video: the first chunks of the objects that were started most recently.
//!
//! Starts are copied into an arena of their own, so that one pins no batch, and no rush of batches
//! through Swap can push it out.

use std::io;
use std::sync::Arc;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use super::pool::{Buffer, Pool};
use crate::name::Name;
use crate::store::object::{Object, ObjectId};

const GRANULE_BYTES: usize = 256;

/// The most starts that one new start may push out. More would be needed only if viewers held them.
const MAX_EVICTIONS: usize = 256;

pub struct Sov {
    pub pool: Arc<Pool>,
    /// The least recently used first.
    starts: Mutex<LinkedHashMap<ObjectId, (Name, Buffer)>>,
}

impl Sov {
    pub fn new(bytes: usize) -> io::Result<Self> {
        Ok(Self { pool: Pool::new(bytes, GRANULE_BYTES)?, starts: Mutex::default() })
    }

    pub fn get(&self, object: ObjectId) -> Option<Buffer> {
        self.starts.lock().to_back(&object).map(|(_, start)| start.clone())
    }

    pub fn keep(&self, object: &Object, start: &[u8]) {
        let mut starts = self.starts.lock();
        if starts.contains_key(&object.id) || start.len() > self.pool.capacity() {
            return;
        }
        for _ in 0..MAX_EVICTIONS {
            if let Some(copy) = self.copy(start) {
                starts.insert(object.id, (object.name.clone(), copy));
                return;
            }
            starts.pop_front();
        }
    }

    /// Only if there is room, and as the first to leave.
    pub fn keep_as_oldest(&self, object: &Object, start: &[u8]) {
        if let Some(copy) = self.copy(start) {
            let mut starts = self.starts.lock();
            starts.insert(object.id, (object.name.clone(), copy));
            starts.to_front(&object.id);
        }
    }

    pub fn has_room(&self, bytes: usize) -> bool {
        self.pool.used_bytes() + bytes <= self.pool.capacity()
    }

    pub fn most_recent(&self, count: usize) -> Vec<Name> {
        self.starts.lock().values().rev().take(count).map(|(name, _)| name.clone()).collect()
    }

    pub fn remove(&self, object: ObjectId) {
        self.starts.lock().remove(&object);
    }

    fn copy(&self, start: &[u8]) -> Option<Buffer> {
        let mut copy = self.pool.allocate(start.len())?;
        copy.append(start);
        Some(copy.share())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_start_that_was_used_longest_ago_leaves() {
        let sov = Sov::new(2048).unwrap();
        let [old, idle, new] = ["/old", "/idle", "/new"].map(Object::named);
        sov.keep(&old, &[1; 1000]);
        sov.keep(&idle, &[2; 1000]);
        sov.get(old.id);
        sov.keep(&new, &[3; 1000]);
        assert_eq!(sov.most_recent(5), [new.name.clone(), old.name.clone()]);
        assert_eq!(
            [old, idle, new].map(|it| sov.get(it.id).map(|start| start[999])),
            [Some(1), None, Some(3)]
        );
    }
}
