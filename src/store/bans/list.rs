//! All bans that are in force, in a list of bounded size.

use hashlink::LinkedHashMap;

use super::ban::{Ban, BanKind};
use super::set::BanSet;
use crate::object::{Metadata, Name, Object, SequenceNo};

/// Past either of these limits, old bans are joined into wider ones. The count is for each kind, and the bytes for all.
const MAX_BANS: usize = 4096;
pub const MAX_LIST_BYTES: usize = 500 << 10;

/// Invalidated names are remembered for the fetches that were under way at the time.
const MAX_RECENT_NAMES: usize = 4096;

#[derive(Default)]
pub struct Bans {
    /// One for each [`BanKind`].
    sets: [BanSet; BanKind::ALL.len()],
    /// Recently invalidated names, by their hash. A collision drops one object too many.
    recent: LinkedHashMap<u64, SequenceNo>,
    /// `recent` holds every invalidation after this number.
    recent_since: SequenceNo,
}

impl Bans {
    pub fn list(&self) -> Vec<Ban> {
        self.sets.iter().flat_map(BanSet::iter).cloned().collect()
    }

    /// Whether a purge has removed this version of `name`, whatever its tags.
    pub fn cover_name(&self, name: &Name, version: SequenceNo) -> bool {
        self.recent.get(&hash_of(name)).is_some_and(|&before| version < before)
            || self.set(BanKind::Name).newest_match([name.base()], version).is_some()
    }

    /// Whether a purge has removed the object.
    pub fn cover(&self, object: &Object) -> bool {
        self.cover_name(&object.name, object.version())
            || self.set(BanKind::Tag).newest_match(object.metadata().tags(), object.version()).is_some()
    }

    /// The last soft purge of an object since it was validated. What no origin can validate has none.
    pub fn soft_purge_of(&self, name: &Name, metadata: &Metadata) -> Option<SequenceNo> {
        let by_name = self.set(BanKind::SoftName).newest_match([name.base()], metadata.validated);
        let by_tag = self.set(BanKind::SoftTag).newest_match(metadata.tags(), metadata.validated);
        by_name.max(by_tag).filter(|_| !metadata.is_own())
    }

    /// Records that one name was invalidated. The record is kept only in RAM, and only for a while.
    pub fn add_recent(&mut self, name: &Name, before: SequenceNo) {
        self.recent.insert(hash_of(name), before);
        if self.recent.len() > MAX_RECENT_NAMES
            && let Some((_, oldest)) = self.recent.pop_front()
        {
            self.recent_since = self.recent_since.max(oldest);
        }
    }

    /// Whether `version` is so old that an invalidation of its name may have left `recent`.
    pub fn predates_recent(&self, version: SequenceNo) -> bool {
        version < self.recent_since
    }

    /// If the list was full, returns the last of the wider bans that old ones were joined into.
    pub fn add(&mut self, ban: Ban) -> Option<Ban> {
        self.insert(ban);
        let mut wider = None;
        while let Some(joined) = self.set_to_shrink().and_then(BanSet::join_oldest) {
            wider = Some(joined);
        }
        wider
    }

    /// Like [`Self::add`], without the limits.
    pub fn insert(&mut self, ban: Ban) {
        if ban.kind == BanKind::Name && ban.prefix.is_empty() {
            for set in &mut self.sets {
                set.remove_if(|other| other.before < ban.before);
            }
        }
        self.sets[ban.kind as usize].insert(ban);
    }

    /// The set with too many bans; or if all together are too large, the largest.
    fn set_to_shrink(&mut self) -> Option<&mut BanSet> {
        let bytes: usize = self.sets.iter().map(BanSet::encoded_bytes).sum();
        // On a disk, a list with tags or soft purges ends with one more ban.
        let has_other_kinds = bytes > self.set(BanKind::Name).encoded_bytes();
        if bytes + if has_other_kinds { Ban::HEADER_BYTES } else { 0 } > MAX_LIST_BYTES {
            return self.sets.iter_mut().max_by_key(|set| set.encoded_bytes());
        }
        self.sets.iter_mut().find(|set| set.iter().len() > MAX_BANS)
    }

    fn set(&self, kind: BanKind) -> &BanSet {
        &self.sets[kind as usize]
    }
}

fn hash_of(name: &Name) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name.base())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::object::Validator;
    use crate::runtime::Timestamp;

    fn name(text: &str) -> Name {
        Name::new(text.as_bytes()).unwrap()
    }

    fn object(text: &str, tag: &str, version: u64) -> Object {
        let headers = format!("surrogate-key:other {tag}\n");
        let metadata = Metadata { expires: Timestamp(1), ..Metadata::of_own(headers.into()) };
        Object::new(name(text), SequenceNo(version), Validator { length: 0, strong: None }, metadata)
    }

    /// Whether the object is removed, and whether it is made stale.
    fn effects(bans: &Bans, object: &Object) -> [bool; 2] {
        [bans.cover(object), bans.soft_purge_of(&object.name, &object.metadata()).is_some()]
    }

    #[test]
    fn a_ban_covers_older_versions_of_its_names_and_their_variants() {
        let mut bans = Bans::default();
        bans.add(Ban::of_prefix(BanKind::Name, b"/live/", SequenceNo(10)));
        bans.add(Ban::of_whole(BanKind::Name, b"/a", SequenceNo(20)));
        let covers = |text, version| bans.cover_name(&name(text), SequenceNo(version));
        assert!(covers("/live/1.ts", 9) && covers("/a", 19) && covers("/a\n5\norigin", 19));
        assert!(
            !covers("/live/1.ts", 11) && !covers("/lively", 1) && !covers("/ab", 1) && !covers("/a?b", 1)
        );
    }

    #[test]
    fn a_full_list_loses_no_ban_and_spares_what_is_new() {
        let mut bans = Bans::default();
        let prefix = |nth: u64| format!("/channel/{}/{nth}/{}", nth % 7, "x".repeat(nth as usize % 300));
        for nth in 1..=5000 {
            bans.add(Ban::of_prefix(BanKind::Name, prefix(nth).as_bytes(), SequenceNo(nth)));
        }
        assert!(bans.list().iter().map(Ban::encoded_bytes).sum::<usize>() <= MAX_LIST_BYTES);
        assert!((1..=5000).all(|nth| bans.cover_name(&name(&prefix(nth)), SequenceNo(nth - 1))));
        assert!(
            !bans.cover_name(&name("/channel/1/other"), SequenceNo(4000))
                && !bans.cover_name(&name("/film"), SequenceNo(0))
        );
    }

    #[test]
    fn too_many_bans_of_one_kind_widen_only_that_kind() {
        for (kind, padding) in [(BanKind::Tag, 0), (BanKind::Tag, 200), (BanKind::SoftName, 200)] {
            let mut bans = Bans::default();
            bans.add(Ban::of_prefix(BanKind::Name, b"/a/", SequenceNo(1)));
            bans.add(Ban::of_prefix(BanKind::Name, b"/b/", SequenceNo(2)));
            let text = |nth: u64| format!("/film-{nth}-{}", "x".repeat(padding));
            let mut add = |nth| bans.add(Ban::of_whole(kind, text(nth).as_bytes(), SequenceNo(nth)));
            let wider: Vec<_> = (10..5000).filter_map(&mut add).collect();
            assert!(!wider.is_empty() && wider.iter().all(|ban| ban.kind == kind));
            let expected = [kind == BanKind::Tag, kind == BanKind::SoftName];
            assert!(
                (10..5000).all(|nth| effects(&bans, &object(&text(nth), &text(nth), nth - 1)) == expected)
            );
            assert_eq!(effects(&bans, &object("/c", "series-1", 0)), [false; 2]);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn the_list_covers_what_its_bans_would_one_by_one(
            added in prop::collection::vec((0..4usize, "(h|(\\*|h)?/[ab]{0,2}\n?)?", 0..10u64), 0..20),
            (text, tag, version) in ("h?/[ab]{0,2}", "(\\*|h)?/[ab]{0,2}", 0..10u64),
        ) {
            let (mut bans, mut expected) = (Bans::default(), [false; 2]);
            for (kind, prefix, before) in added {
                let ban = Ban::of_prefix(BanKind::ALL[kind], prefix.as_bytes(), SequenceNo(before));
                let texts = if ban.kind.is_by_tag() { vec![&*tag, "other"] } else { vec![&*text] };
                expected[kind / 2] |= version < before && texts.iter().any(|it| ban.matches(it.as_bytes()));
                bans.add(ban);
            }
            let [is_removed, is_stale] = effects(&bans, &object(&text, &tag, version));
            prop_assert_eq!([is_removed, is_removed || is_stale], [expected[0], expected[0] || expected[1]]);
        }
    }
}
