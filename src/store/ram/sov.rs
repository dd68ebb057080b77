//! Start of Video: the first chunks of the objects that were started most recently.
//!
//! Starts are copied into an arena of their own, so that a start pins no batch, and traffic through Swap cannot evict
//! it. Starts of later segments cannot either: they are evicted first, and evict only each other.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::lru::Lru;
use crate::object::{Name, Object, ObjectId, SovPriority};
use crate::store::buffer::{Buffer, Pool};

const GRANULE_BYTES: usize = 256;

/// The most starts that one new start may push out. More would be needed only if viewers held them.
const MAX_EVICTIONS: usize = 256;

type Starts = Lru<ObjectId, (Name, Buffer)>;

pub struct Sov {
    pub pool: Arc<Pool>,
    /// How much of an object counts as its start.
    start_bytes: usize,
    needed: Starts,
    later: Starts,
    /// Held for each change of `needed` or `later`.
    changing: Mutex<()>,
}

impl Sov {
    pub fn new(bytes: usize, start_bytes: usize) -> io::Result<Self> {
        let pool = Pool::new(bytes, GRANULE_BYTES)?;
        Ok(Self {
            pool,
            start_bytes,
            needed: Lru::default(),
            later: Lru::default(),
            changing: Mutex::default(),
        })
    }

    /// The object's start. If the object's priority has changed, the start moves to the other class.
    pub fn get(&self, object: &Object) -> Option<Buffer> {
        let (own, other) = self.classes(object.sov_priority());
        if let Some(start) = own.get(&object.id, |(_, start)| start.clone()) {
            return Some(start);
        }
        other.peek(&object.id, |_| ())?;
        let _changing = self.changing.lock();
        if let Some(moved) = other.remove(&object.id) {
            own.insert(object.id, moved);
        }
        own.get(&object.id, |(_, start)| start.clone())
    }

    /// The length of the object's start, or 0. This counts as no use.
    pub fn bytes_of(&self, object: ObjectId) -> usize {
        [&self.needed, &self.later]
            .iter()
            .find_map(|class| class.peek(&object, |(_, start)| start.len()))
            .unwrap_or(0)
    }

    /// Copies the start of a whole first batch, or all of the batch if viewers need the whole object at once.
    pub fn insert(&self, object: &Object, first_batch: &[u8]) {
        let sov_priority = object.sov_priority();
        let keeps_all = sov_priority == SovPriority::Whole && first_batch.len() <= self.pool.capacity() / 8;
        let start = if keeps_all { first_batch } else { self.start_in(first_batch) };
        let (own, other) = self.classes(sov_priority);
        let kept_bytes = [own, other].iter().find_map(|class| class.peek(&object.id, |(_, kept)| kept.len()));
        if kept_bytes >= Some(start.len()) || start.len() > self.pool.capacity() {
            return;
        }
        let _changing = self.changing.lock();
        for _ in 0..MAX_EVICTIONS {
            if let Some(copy) = self.copy(start) {
                own.insert(object.id, (object.name.clone(), copy));
                other.remove(&object.id);
                return;
            }
            if self.later.pop_oldest().is_none()
                && (sov_priority == SovPriority::Later || self.needed.pop_oldest().is_none())
            {
                return;
            }
        }
    }

    /// Inserts a start only if there is room, as the first of its class to be evicted.
    pub fn insert_as_oldest(&self, object: &Object, first_batch: &[u8]) {
        if let Some(copy) = self.copy(self.start_in(first_batch)) {
            let _changing = self.changing.lock();
            self.needed.insert_as_oldest(object.id, (object.name.clone(), copy));
        }
    }

    pub fn has_room_for(&self, first_batch: &[u8]) -> bool {
        self.pool.used_bytes() + self.start_in(first_batch).len() <= self.pool.capacity()
    }

    /// The names of the most recently used starts, with those of later segments last.
    pub fn most_recent(&self, count: usize) -> Vec<Name> {
        let mut names = self.needed.latest(count, |_, (name, _)| Some(name.clone()));
        names.extend(self.later.latest(count - names.len(), |_, (name, _)| Some(name.clone())));
        names
    }

    pub fn remove(&self, object: ObjectId) {
        let _changing = self.changing.lock();
        self.needed.remove(&object);
        self.later.remove(&object);
    }

    /// The class for this priority, and then the other class.
    fn classes(&self, sov_priority: SovPriority) -> (&Starts, &Starts) {
        if sov_priority == SovPriority::Later {
            (&self.later, &self.needed)
        } else {
            (&self.needed, &self.later)
        }
    }

    fn start_in<'a>(&self, first_batch: &'a [u8]) -> &'a [u8] {
        &first_batch[..first_batch.len().min(self.start_bytes)]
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
        let sov = Sov::new(2048, 1000).unwrap();
        let [old, idle, new] = ["/old", "/idle", "/new"].map(Object::named);
        sov.insert(&old, &[1; 1000]);
        sov.insert(&idle, &[2; 1000]);
        sov.get(&old);
        sov.insert(&new, &[3; 1000]);
        assert_eq!(sov.most_recent(5), [new.name.clone(), old.name.clone()]);
        assert_eq!([old, idle, new].map(|it| sov.get(&it).map(|start| start[999])), [Some(1), None, Some(3)]);
    }
}
