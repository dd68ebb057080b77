//! S3-FIFO (Yang, Zhang, Qiu, Yue and Vinayak): a small FIFO queue for new objects, a main queue with reinsertion, and
//! a ghost queue that remembers what the small one has evicted.

use super::Rival;
use super::queue::Queue;

/// An object moves from the small queue to the main one if it has had this many hits.
const PROMOTION_HITS: u8 = 2;
const MAX_HITS: u8 = 3;

pub struct S3Fifo {
    small: Queue,
    main: Queue,
    ghost: Queue,
    all_bytes: u64,
    /// The size of the main queue, and of the objects that the ghost queue remembers.
    main_bytes: u64,
    has_evicted: bool,
}

impl S3Fifo {
    pub fn new(bytes: u64) -> Self {
        let [small, main, ghost] = Default::default();
        Self { small, main, ghost, all_bytes: bytes, main_bytes: bytes - bytes / 10, has_evicted: false }
    }

    fn evict_from_small(&mut self) {
        while let Some((key, object)) = self.small.pop() {
            if object.hits < PROMOTION_HITS {
                self.ghost.push(key, object.bytes, 0);
                break;
            }
            self.main.push(key, object.bytes, 0);
        }
        while self.ghost.bytes() > self.main_bytes {
            self.ghost.pop();
        }
    }

    fn evict_from_main(&mut self) {
        while let Some((key, object)) = self.main.pop()
            && object.hits > 0
        {
            self.main.push(key, object.bytes, object.hits - 1);
        }
    }
}

impl Rival for S3Fifo {
    fn contains(&self, key: u64) -> bool {
        self.small.contains(key) || self.main.contains(key)
    }

    fn get(&mut self, key: u64) -> bool {
        self.main.count_hit(key, MAX_HITS) || self.small.count_hit(key, MAX_HITS)
    }

    fn insert(&mut self, key: u64, bytes: u64) {
        let was_evicted_lately = self.ghost.remove(key).is_some();
        while self.small.bytes() + self.main.bytes() + bytes > self.all_bytes {
            self.has_evicted = true;
            if self.main.bytes() > self.main_bytes || self.small.bytes() == 0 {
                self.evict_from_main();
            } else {
                self.evict_from_small();
            }
        }
        let fills_main = !self.has_evicted && self.small.bytes() >= self.all_bytes - self.main_bytes;
        let queue = if was_evicted_lately || fills_main { &mut self.main } else { &mut self.small };
        queue.push(key, bytes, 0);
    }
}
