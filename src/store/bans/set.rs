//! The bans of one kind. None of them includes another.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use super::ban::Ban;
use crate::object::SequenceNo;

#[derive(Default)]
pub struct BanSet {
    /// The oldest first.
    all: BTreeSet<Ban>,
    /// Those that match one whole name or tag, by that text.
    whole: HashMap<Box<[u8]>, SequenceNo>,
    /// The others, the oldest first.
    prefixes: Vec<Ban>,
    encoded_bytes: usize,
}

impl BanSet {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Ban> {
        self.all.iter()
    }

    pub fn encoded_bytes(&self) -> usize {
        self.encoded_bytes
    }

    /// The number of the newest ban after `since` that matches one of `texts`. Without any ban after `since`, `texts`
    /// is not advanced.
    pub fn newest_match(
        &self,
        texts: impl IntoIterator<Item = impl AsRef<[u8]>>,
        since: SequenceNo,
    ) -> Option<SequenceNo> {
        if self.all.last()?.before <= since {
            return None;
        }
        let newest_for = |text: &[u8]| {
            let mut later = self.prefixes.iter().rev().take_while(|ban| since < ban.before);
            let by_prefix = later.find(|ban| ban.matches(text)).map(|ban| ban.before);
            by_prefix.max(self.whole.get(text).copied().filter(|&before| since < before))
        };
        texts.into_iter().filter_map(|text| newest_for(text.as_ref())).max()
    }

    pub fn insert(&mut self, ban: Ban) {
        if self.prefixes.iter().rev().any(|other| other.includes(&ban)) {
            return;
        }
        if let Some(text) = ban.whole() {
            match self.whole.get(text) {
                Some(&before) if before >= ban.before => return,
                Some(&before) => self.remove(&Ban { before, ..ban.clone() }),
                None => {}
            }
            self.whole.insert(text.into(), ban.before);
        } else {
            self.remove_if(|other| ban.includes(other));
            self.prefixes.insert(self.prefixes.partition_point(|other| *other < ban), ban.clone());
        }
        self.encoded_bytes += ban.encoded_bytes();
        self.all.insert(ban);
    }

    pub fn remove_if(&mut self, is_needless: impl Fn(&Ban) -> bool) {
        let needless: Vec<_> = self.all.iter().filter(|ban| is_needless(ban)).cloned().collect();
        for ban in &needless {
            self.remove(ban);
        }
    }

    /// Joins the oldest ban with whichever of the older half is most like it, which spares all newer content. Returns
    /// the wider ban that takes their place.
    pub fn join_oldest(&mut self) -> Option<Ban> {
        let oldest = self.all.first()?.clone();
        let older_half = self.all.iter().skip(1).take(self.all.len() / 2);
        let joined = oldest.joined_with(older_half.min_by_key(|ban| Reverse(oldest.likeness(ban)))?);
        self.remove(&oldest);
        self.insert(joined.clone());
        Some(joined)
    }

    /// `ban` is in the set.
    fn remove(&mut self, ban: &Ban) {
        self.all.remove(ban);
        self.encoded_bytes -= ban.encoded_bytes();
        if let Some(text) = ban.whole() {
            self.whole.remove(text);
        } else if let Ok(at) = self.prefixes.binary_search(ban) {
            self.prefixes.remove(at);
        }
    }
}
