//! The objects that were asked for most recently, by name: one version of each, without its bytes.

use std::sync::Arc;

use parking_lot::Mutex;

use super::lru::Lru;
use crate::name::Name;
use crate::store::object::Object;

/// What an object takes on the heap besides its texts, its entries here and in SoV included.
const ENTRY_HEAP_BYTES: usize = 704;

struct Listed {
    object: Arc<Object>,
    bytes: usize,
}

impl Listed {
    fn new(object: Arc<Object>) -> Self {
        Self { bytes: ENTRY_HEAP_BYTES + object.text_bytes(), object }
    }
}

pub struct Directory {
    objects: Lru<Name, Listed>,
    /// Locked for each change of `objects`.
    used_bytes: Mutex<usize>,
    limit_bytes: usize,
}

impl Directory {
    pub fn new(limit_bytes: usize) -> Self {
        Self { objects: Lru::default(), used_bytes: Mutex::new(0), limit_bytes }
    }

    pub fn get(&self, name: &Name) -> Option<Arc<Object>> {
        self.objects.get(name, |listed| listed.object.clone())
    }

    /// Lists `object` under its name, and returns the objects that made way for it.
    pub fn insert(&self, object: Arc<Object>) -> Vec<Arc<Object>> {
        let (listed, mut gone) = (Listed::new(object.clone()), Vec::new());
        let mut used_bytes = self.used_bytes.lock();
        if object.is_retired() {
            return gone;
        }
        *used_bytes += listed.bytes;
        object.set_listed(true);
        match self.objects.insert(object.name.clone(), listed) {
            Some(same) if same.object.id == object.id => *used_bytes -= same.bytes,
            replaced => gone.extend(replaced.map(|it| unlist(it, &mut used_bytes))),
        }
        while *used_bytes > self.limit_bytes && self.objects.count() > 1 {
            gone.extend(self.objects.pop_oldest().map(|(_, oldest)| unlist(oldest, &mut used_bytes)));
        }
        gone
    }

    /// Lists `object` as the first to leave, and only if its name is not listed and nothing has to make way.
    pub fn insert_as_oldest(&self, object: &Arc<Object>) -> bool {
        let listed = Listed::new(object.clone());
        let mut used_bytes = self.used_bytes.lock();
        let fits = *used_bytes + listed.bytes <= self.limit_bytes
            && self.objects.peek(&object.name, |_| ()).is_none();
        if fits {
            *used_bytes += listed.bytes;
            object.set_listed(true);
            self.objects.insert_as_oldest(object.name.clone(), listed);
        }
        fits
    }

    pub fn matching(&self, matches: impl Fn(&Name) -> bool) -> Vec<Arc<Object>> {
        self.objects.latest(usize::MAX, |name, listed| matches(name).then(|| listed.object.clone()))
    }

    pub fn latest(&self, count: usize) -> Vec<Arc<Object>> {
        self.objects.latest(count, |_, listed| Some(listed.object.clone()))
    }

    pub fn has_room(&self) -> bool {
        self.used_bytes() + 2 * ENTRY_HEAP_BYTES <= self.limit_bytes
    }

    /// Takes out the object called `name`, if `matches` says that it is the one meant.
    pub fn remove(&self, name: &Name, matches: impl FnOnce(&Object) -> bool) -> Option<Arc<Object>> {
        let mut used_bytes = self.used_bytes.lock();
        self.objects.peek(name, |listed| matches(&listed.object))?.then_some(())?;
        self.objects.remove(name).map(|listed| unlist(listed, &mut used_bytes))
    }

    pub fn used_bytes(&self) -> usize {
        *self.used_bytes.lock()
    }
}

fn unlist(listed: Listed, used_bytes: &mut usize) -> Arc<Object> {
    *used_bytes -= listed.bytes;
    listed.object.set_listed(false);
    listed.object
}
