//! A hash table of entries in which a key may repeat: linear probing in an arena of its own.
//!
//! A general-purpose table doubles, and keeps the marks of deleted entries, so it can cost four times its
//! content. This one grows by half and closes its gaps, so it stays above half full while it grows.

use std::io;

use bytemuck::Zeroable;
use memmap2::{Advice, MmapMut};

use super::format::summary::{Entry, Key};

const FIRST_SLOTS: usize = 4096 / size_of::<Entry>();

#[derive(Default)]
pub struct Table {
    arena: Option<MmapMut>,
    entries: usize,
}

/// An entry of no blocks marks a free slot.
fn is_free(slot: &Entry) -> bool {
    slot.blocks == 0
}

/// The slot at which probing for `key` starts. The key's low half picks it, and the high half picks the table.
fn first_slot(key: Key, slots: usize) -> usize {
    ((u64::from(key.0 as u32) * slots as u64) >> 32) as usize
}

fn after(at: usize, slots: usize) -> usize {
    if at + 1 == slots { 0 } else { at + 1 }
}

impl Table {
    fn slots(&self) -> &[Entry] {
        self.arena.as_deref().map_or(&[], bytemuck::cast_slice)
    }

    fn slots_mut(&mut self) -> &mut [Entry] {
        self.arena.as_deref_mut().map_or(&mut [], bytemuck::cast_slice_mut)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.slots())
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.slots().iter().filter(|slot| !is_free(slot))
    }

    /// The entries in one of so many equal `parts` of the slots.
    pub fn entries_in(&self, part: usize, parts: usize) -> impl Iterator<Item = &Entry> {
        let slots = self.slots();
        slots[slots.len() * part / parts..slots.len() * (part + 1) / parts]
            .iter()
            .filter(|slot| !is_free(slot))
    }

    pub fn with_key(&self, key: Key) -> impl Iterator<Item = &Entry> {
        let (before, from_first) = self.slots().split_at(first_slot(key, self.slots().len()));
        from_first.iter().chain(before).take_while(|slot| !is_free(slot)).filter(move |slot| slot.key == key)
    }

    /// The first entry from where `key` would be.
    pub fn near(&self, key: Key) -> Option<Entry> {
        if self.entries == 0 {
            return None;
        }
        let (before, from_first) = self.slots().split_at(first_slot(key, self.slots().len()));
        from_first.iter().chain(before).find(|slot| !is_free(slot)).copied()
    }

    /// Lets `edit` change each entry with `key`, but for the key. An entry left without blocks is removed.
    pub fn edit(&mut self, key: Key, mut edit: impl FnMut(&mut Entry)) {
        let slots = self.slots_mut();
        let mut at = first_slot(key, slots.len());
        let mut removed = 0;
        while slots.get(at).is_some_and(|slot| !is_free(slot)) {
            if slots[at].key == key {
                edit(&mut slots[at]);
            }
            if is_free(&slots[at]) {
                close_gap(slots, at);
                removed += 1;
            } else {
                at = after(at, slots.len());
            }
        }
        self.entries -= removed;
    }

    pub fn insert(&mut self, entry: Entry) -> io::Result<()> {
        let slots = self.slots().len();
        if (self.entries + 1) * 5 > slots * 4 {
            let mut arena = MmapMut::map_anon((slots + slots / 2).max(FIRST_SLOTS) * size_of::<Entry>())?;
            let _ = arena.advise(Advice::HugePage);
            for entry in self.entries() {
                put(bytemuck::cast_slice_mut(&mut arena), *entry);
            }
            self.arena = Some(arena);
        }
        put(self.slots_mut(), entry);
        self.entries += 1;
        Ok(())
    }
}

fn put(slots: &mut [Entry], entry: Entry) {
    let mut at = first_slot(entry.key, slots.len());
    while !is_free(&slots[at]) {
        at = after(at, slots.len());
    }
    slots[at] = entry;
}

/// Moves entries back into the free slot at `gap`, so that probing still reaches each of them.
fn close_gap(slots: &mut [Entry], mut gap: usize) {
    let count = slots.len();
    let distance = |from: usize, to: usize| (to + count - from) % count;
    let mut at = after(gap, count);
    while !is_free(&slots[at]) {
        if distance(first_slot(slots[at].key, count), at) >= distance(gap, at) {
            slots[gap] = std::mem::replace(&mut slots[at], Entry::zeroed());
            gap = at;
        }
        at = after(at, count);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(64))]

        /// Keys are few, and some start at the last slot, so chains are long and wrap around.
        #[test]
        fn it_holds_what_a_list_would(steps in prop::collection::vec((0u32..60, 0u8..8), 0..1500)) {
            let (mut table, mut list) = (Table::default(), Vec::<Entry>::new());
            for (serial, (key, action)) in (0u32..).zip(steps) {
                let key = Key(u64::from(u32::MAX - key * key * 1_000_000));
                if action == 0 {
                    let is_removed = |entry: &Entry| entry.key == key && entry.region % 2 == serial % 2;
                    table.edit(key, |entry| entry.blocks = u16::from(!is_removed(entry)));
                    list.retain(|entry| !is_removed(entry));
                } else {
                    list.push(Entry { key, region: serial, blocks: 1, ..Entry::zeroed() });
                    table.insert(list[list.len() - 1]).unwrap();
                }
                prop_assert_eq!(table.entries, list.len());
            }
            for entry in &list {
                prop_assert_eq!(table.with_key(entry.key).filter(|found| *found == entry).count(), 1);
            }
            prop_assert_eq!(table.entries().count(), list.len());
        }
    }
}
