//! Start of Video: the first chunks of the objects that were started most recently.
//!
//! Starts are copied into an arena of their own, so that one pins no batch, and no rush of batches
//! through Swap can push it out. Nor can later segments: they leave first, and push out only each other.

use std::io;
use std::sync::Arc;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use super::pool::{Buffer, Pool};
use crate::name::Name;
use crate::store::object::{Object, ObjectId, Role};

const GRANULE_BYTES: usize = 256;

/// The most starts that one new start may push out. More would be needed only if viewers held them.
const MAX_EVICTIONS: usize = 256;

/// The least recently used first.
type Starts = LinkedHashMap<ObjectId, (Name, Buffer)>;

#[derive(Default)]
struct Classes {
    needed: Starts,
    later: Starts,
}

pub struct Sov {
    pub pool: Arc<Pool>,
    starts: Mutex<Classes>,
}

impl Sov {
    pub fn new(bytes: usize) -> io::Result<Self> {
        Ok(Self { pool: Pool::new(bytes, GRANULE_BYTES)?, starts: Mutex::default() })
    }

    /// An object whose role has changed moves to its class.
    pub fn get(&self, object: &Object) -> Option<Buffer> {
        let Classes { needed, later } = &mut *self.starts.lock();
        let (own, other) = if object.role() == Role::Later { (later, needed) } else { (needed, later) };
        if let Some((_, start)) = own.to_back(&object.id) {
            return Some(start.clone());
        }
        let (name, start) = other.remove(&object.id)?;
        own.insert(object.id, (name, start.clone()));
        Some(start)
    }

    pub fn keep(&self, object: &Object, start: &[u8]) {
        let Classes { needed, later } = &mut *self.starts.lock();
        let kept = needed.get(&object.id).or(later.get(&object.id));
        if kept.is_some_and(|(_, kept)| kept.len() >= start.len()) || start.len() > self.pool.capacity() {
            return;
        }
        let is_later = object.role() == Role::Later;
        for _ in 0..MAX_EVICTIONS {
            if let Some(copy) = self.copy(start) {
                let (own, other) = if is_later { (later, needed) } else { (needed, later) };
                other.remove(&object.id);
                own.insert(object.id, (object.name.clone(), copy));
                return;
            }
            if later.pop_front().is_none() && (is_later || needed.pop_front().is_none()) {
                return;
            }
        }
    }

    /// Only if there is room, and as the first of its class to leave.
    pub fn keep_as_oldest(&self, object: &Object, start: &[u8]) {
        if let Some(copy) = self.copy(start) {
            let needed = &mut self.starts.lock().needed;
            needed.insert(object.id, (object.name.clone(), copy));
            needed.to_front(&object.id);
        }
    }

    pub fn has_room(&self, bytes: usize) -> bool {
        self.pool.used_bytes() + bytes <= self.pool.capacity()
    }

    /// Later segments come last.
    pub fn most_recent(&self, count: usize) -> Vec<Name> {
        let Classes { needed, later } = &*self.starts.lock();
        needed.values().rev().chain(later.values().rev()).take(count).map(|(name, _)| name.clone()).collect()
    }

    pub fn remove(&self, object: ObjectId) {
        let mut starts = self.starts.lock();
        starts.needed.remove(&object);
        starts.later.remove(&object);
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
        sov.get(&old);
        sov.keep(&new, &[3; 1000]);
        assert_eq!(sov.most_recent(5), [new.name.clone(), old.name.clone()]);
        assert_eq!([old, idle, new].map(|it| sov.get(&it).map(|start| start[999])), [Some(1), None, Some(3)]);
    }
}
