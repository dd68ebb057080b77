//! Start of Video: the first chunks of the objects that were started most recently.
//!
//! Starts are copied into an arena of their own, so that one pins no batch, and no rush of batches
//! through Swap can push it out.

use std::io;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::pool::{Buffer, Pool};
use crate::store::object::ObjectId;

const GRANULE_BYTES: usize = 256;

/// The most starts that one new start may push out. More would be needed only if viewers held them.
const MAX_EVICTIONS: usize = 256;

pub struct Sov {
    pub pool: Arc<Pool>,
    starts: Mutex<LruCache<ObjectId, Buffer>>,
}

impl Sov {
    pub fn new(bytes: usize) -> io::Result<Self> {
        Ok(Self { pool: Pool::new(bytes, GRANULE_BYTES)?, starts: Mutex::new(LruCache::new_unbounded()) })
    }

    pub fn get(&self, object: ObjectId) -> Option<Buffer> {
        self.starts.lock().get(&object).cloned()
    }

    pub fn keep(&self, object: ObjectId, start: &[u8]) {
        let mut starts = self.starts.lock();
        if starts.contains_key(&object) || start.len() > self.pool.capacity() {
            return;
        }
        for _ in 0..MAX_EVICTIONS {
            if let Some(mut copy) = self.pool.allocate(start.len()) {
                copy.append(start);
                starts.insert(object, copy.share());
                return;
            }
            starts.remove_lru();
        }
    }

    pub fn remove(&self, object: ObjectId) {
        self.starts.lock().remove(&object);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_start_that_was_used_longest_ago_leaves() {
        let sov = Sov::new(2048).unwrap();
        let [old, idle, new] = [(); 3].map(|()| ObjectId::next());
        sov.keep(old, &[1; 1000]);
        sov.keep(idle, &[2; 1000]);
        sov.get(old);
        sov.keep(new, &[3; 1000]);
        assert_eq!([old, idle, new].map(|id| sov.get(id).map(|start| start[999])), [Some(1), None, Some(3)]);
    }
}
