//! The objects that were asked for most recently, by name: one version of each, without its bytes.

use std::sync::Arc;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::name::Name;
use crate::store::object::Object;

/// What an object takes on the heap besides its texts, its entries here and in SoV included.
const ENTRY_HEAP_BYTES: usize = 704;

struct Listed {
    object: Arc<Object>,
    bytes: usize,
}

struct Objects {
    /// The least recently used first.
    by_name: LinkedHashMap<Name, Listed>,
    used_bytes: usize,
}

pub struct Directory {
    objects: Mutex<Objects>,
    limit_bytes: usize,
}

impl Directory {
    pub fn new(limit_bytes: usize) -> Self {
        Self { objects: Mutex::new(Objects { by_name: LinkedHashMap::new(), used_bytes: 0 }), limit_bytes }
    }

    pub fn get(&self, name: &Name) -> Option<Arc<Object>> {
        self.objects.lock().by_name.to_back(name).map(|listed| listed.object.clone())
    }

    /// Lists `object` under its name, and returns the objects that made way for it.
    pub fn insert(&self, object: Arc<Object>) -> Vec<Arc<Object>> {
        let bytes = ENTRY_HEAP_BYTES + object.text_bytes();
        let mut objects = self.objects.lock();
        let mut gone = Vec::new();
        if object.is_retired() {
            return gone;
        }
        let mut leaving = objects.by_name.remove(&object.name);
        loop {
            if let Some(listed) = leaving {
                objects.used_bytes -= listed.bytes;
                listed.object.set_listed(false);
                gone.extend(Some(listed.object).filter(|other| other.id != object.id));
            }
            if objects.used_bytes + bytes <= self.limit_bytes || objects.by_name.is_empty() {
                break;
            }
            leaving = objects.by_name.pop_front().map(|(_, listed)| listed);
        }
        objects.used_bytes += bytes;
        object.set_listed(true);
        objects.by_name.insert(object.name.clone(), Listed { object, bytes });
        gone
    }

    /// Lists `object` as the first to leave, and only if its name is not listed and nothing has to make way.
    pub fn insert_as_oldest(&self, object: &Arc<Object>) -> bool {
        let bytes = ENTRY_HEAP_BYTES + object.text_bytes();
        let mut objects = self.objects.lock();
        let fits =
            objects.used_bytes + bytes <= self.limit_bytes && !objects.by_name.contains_key(&object.name);
        if fits {
            objects.used_bytes += bytes;
            object.set_listed(true);
            objects.by_name.insert(object.name.clone(), Listed { object: object.clone(), bytes });
            objects.by_name.to_front(&object.name);
        }
        fits
    }

    pub fn matching(&self, matches: impl Fn(&Name) -> bool) -> Vec<Arc<Object>> {
        let objects = self.objects.lock();
        objects
            .by_name
            .iter()
            .filter(|(name, _)| matches(name))
            .map(|(_, listed)| listed.object.clone())
            .collect()
    }

    pub fn latest(&self, count: usize) -> Vec<Arc<Object>> {
        self.objects.lock().by_name.values().rev().take(count).map(|listed| listed.object.clone()).collect()
    }

    pub fn has_room(&self) -> bool {
        self.used_bytes() + 2 * ENTRY_HEAP_BYTES <= self.limit_bytes
    }

    /// Takes out the object called `name`, if `matches` says that it is the one meant.
    pub fn remove(&self, name: &Name, matches: impl FnOnce(&Object) -> bool) -> Option<Arc<Object>> {
        let mut objects = self.objects.lock();
        objects.by_name.get(name).filter(|listed| matches(&listed.object))?;
        let listed = objects.by_name.remove(name)?;
        objects.used_bytes -= listed.bytes;
        listed.object.set_listed(false);
        Some(listed.object)
    }

    pub fn used_bytes(&self) -> usize {
        self.objects.lock().used_bytes
    }
}
