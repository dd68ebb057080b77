//! What has been purged. Names stay on the SSD, so a purge cannot look for them: it bans the versions that
//! are older than itself, and each head is checked as it is read.

use std::sync::Arc;

use hashlink::LinkedHashMap;

use super::object::SequenceNo;
use crate::name::Name;

/// The list is bounded by both. Past them, old bans are joined into wider ones.
const MAX_BANS: usize = 4096;
pub const MAX_LIST_BYTES: usize = 500 << 10;

/// A longer prefix is cut, and so bans more.
const MAX_PREFIX_BYTES: usize = 2048;

/// Single names are remembered for fetches that were under way when they were dropped.
const MAX_RECENT_NAMES: usize = 4096;

#[derive(Clone, Debug, PartialEq)]
pub struct Ban {
    pub before: SequenceNo,
    /// Of a name and a line feed, so that it can also stand for one name alone.
    pub prefix: Arc<[u8]>,
}

impl Ban {
    pub fn of_prefix(prefix: &[u8], before: SequenceNo) -> Self {
        Self { before, prefix: prefix[..prefix.len().min(MAX_PREFIX_BYTES)].into() }
    }

    pub fn of_name(name: &Name, before: SequenceNo) -> Self {
        Self::of_prefix(&[name.base(), b"\n"].concat(), before)
    }

    pub fn matches(&self, name: &Name) -> bool {
        match self.prefix.strip_suffix(b"\n") {
            Some(whole) => name.base() == whole,
            None => name.base().starts_with(&self.prefix),
        }
    }

    pub fn encoded_bytes(&self) -> usize {
        12 + self.prefix.len()
    }

    fn includes(&self, other: &Self) -> bool {
        self.before >= other.before && other.prefix.starts_with(&self.prefix)
    }
}

#[derive(Default)]
pub struct Bans {
    /// The oldest first.
    list: Vec<Ban>,
    /// By a hash of the name. A collision drops one object too many.
    recent: LinkedHashMap<u64, SequenceNo>,
    /// When the last name to leave `recent` was dropped.
    forgotten: SequenceNo,
}

impl Bans {
    pub fn list(&self) -> &[Ban] {
        &self.list
    }

    pub fn cover(&self, name: &Name, version: SequenceNo) -> bool {
        self.recent.get(&hash_of(name)).is_some_and(|&before| version < before)
            || self.list.iter().rev().take_while(|ban| version < ban.before).any(|ban| ban.matches(name))
    }

    /// Only in RAM, and only for a while.
    pub fn add_recent(&mut self, name: &Name, before: SequenceNo) {
        self.recent.insert(hash_of(name), before);
        if self.recent.len() > MAX_RECENT_NAMES {
            self.forgotten =
                self.recent.pop_front().map_or(self.forgotten, |(_, before)| before.max(self.forgotten));
        }
    }

    /// Whether so many names were dropped since this version was asked for that its own may be among them.
    pub fn may_have_forgotten(&self, version: SequenceNo) -> bool {
        version < self.forgotten
    }

    pub fn add(&mut self, ban: Ban) {
        self.insert(ban);
        while self.list.len() > MAX_BANS
            || self.list.iter().map(Ban::encoded_bytes).sum::<usize>() > MAX_LIST_BYTES
        {
            // The oldest joins whichever of the older half is most like it. That spares all newer content.
            let oldest = self.list.remove(0);
            let shared =
                |ban: &Ban| ban.prefix.iter().zip(&*oldest.prefix).take_while(|(a, b)| a == b).count();
            let alike = self.list[..self.list.len().div_ceil(2)].iter().rev().max_by_key(|ban| shared(ban));
            self.insert(
                alike.map_or(oldest.clone(), |ban| Ban::of_prefix(&ban.prefix[..shared(ban)], ban.before)),
            );
        }
    }

    fn insert(&mut self, ban: Ban) {
        if !self.list.iter().any(|other| other.includes(&ban)) {
            self.list.retain(|other| !ban.includes(other));
            self.list.insert(self.list.partition_point(|other| other.before < ban.before), ban);
        }
    }
}

fn hash_of(name: &Name) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name.base())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        Name::new(text.as_bytes()).unwrap()
    }

    #[test]
    fn a_ban_covers_older_versions_of_its_names_and_their_variants() {
        let mut bans = Bans::default();
        bans.add(Ban::of_prefix(b"/live/", SequenceNo(10)));
        bans.add(Ban::of_name(&name("/a"), SequenceNo(20)));
        let covers = |text, version| bans.cover(&name(text), SequenceNo(version));
        assert!(covers("/live/1.ts", 9) && covers("/a", 19) && covers("/a\n5\norigin", 19));
        assert!(
            !covers("/live/1.ts", 11) && !covers("/lively", 1) && !covers("/ab", 1) && !covers("/a?b", 1)
        );
    }

    #[test]
    fn a_full_list_forgets_no_ban_and_spares_what_is_new() {
        let mut bans = Bans::default();
        let prefix = |nth: u64| format!("/channel/{}/{nth}/{}", nth % 7, "x".repeat(nth as usize % 300));
        (1..=5000).for_each(|nth| bans.add(Ban::of_prefix(prefix(nth).as_bytes(), SequenceNo(nth))));
        assert!(bans.list().iter().map(Ban::encoded_bytes).sum::<usize>() <= MAX_LIST_BYTES);
        assert!((1..=5000).all(|nth| bans.cover(&name(&prefix(nth)), SequenceNo(nth - 1))));
        assert!(
            !bans.cover(&name("/channel/1/other"), SequenceNo(4000))
                && !bans.cover(&name("/film"), SequenceNo(0))
        );
    }
}
