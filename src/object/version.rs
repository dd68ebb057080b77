//! One version of one named object: everything about it but its bytes.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::metadata::{Metadata, Validator};
use super::name::Name;
use super::position::Offset;
use super::sequence::SequenceNo;
use crate::runtime::Timestamp;

/// Stands for one [`Object`] in RAM. It is never reused, so it is exact where a hash would not be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectId(u64);

impl ObjectId {
    pub fn next() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        #[cfg(test)]
        if let Some(id) = crate::runtime::simulated::next_id() {
            return Self(id);
        }
        Self(LAST.fetch_add(1, Relaxed))
    }

    /// A hash that spreads evenly, whichever ids are in use.
    pub fn spread(self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&self.0.to_le_bytes())
    }
}

/// What an object is to a viewer, which decides how much of it SoV keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum SovPriority {
    /// A film, or a title's first segment: SoV keeps its first chunks.
    #[default]
    Start,
    /// A manifest or an init segment, which is needed whole before playback: SoV keeps its first batch.
    Whole,
    /// A later segment, which prefetch will bring: it gets only the room that the others leave.
    Later,
}

/// The validator of a Vary marker. No face's validators start with a zero byte.
const VARY_MARKER: &[u8] = b"\0fork";

/// A Vary marker takes so many new variants in each period.
const MAX_VARIANTS: usize = 64;
const VARIANT_PERIOD: Duration = Duration::from_secs(3600);

pub struct Object {
    pub id: ObjectId,
    pub name: Name,
    version: AtomicU64,
    length: AtomicU64,
    strong: Option<Bytes>,
    /// For a Vary marker: hashes of the variants that it has lately taken, and when.
    variants: Mutex<Vec<(u64, Timestamp)>>,
    metadata: RwLock<Arc<Metadata>>,
    /// A [`SovPriority`].
    sov_priority: AtomicU8,
    parsed: AtomicBool,
    /// For a manifest: whether it has been parsed, and is not live.
    has_ended: AtomicBool,
    /// The end of the last range for which the origin confirmed that the object is shorter.
    confirmed_overshoot: AtomicU64,
    in_table: AtomicBool,
    /// One bit for each SSD.
    written: AtomicU64,
    invalidated: AtomicBool,
}

impl Object {
    pub fn new(name: Name, version: SequenceNo, validator: Validator, metadata: Metadata) -> Self {
        let validated = metadata.validated.max(version);
        let metadata = RwLock::new(Arc::new(Metadata { validated, ..metadata }));
        let (variants, sov_priority, parsed, in_table, written, invalidated) = Default::default();
        let (version, length, strong) = (version.0.into(), validator.length.into(), validator.strong);
        Self {
            id: ObjectId::next(),
            name,
            version,
            length,
            strong,
            variants,
            sov_priority,
            parsed,
            has_ended: AtomicBool::new(false),
            confirmed_overshoot: AtomicU64::new(0),
            metadata,
            in_table,
            written,
            invalidated,
        }
    }

    pub fn version(&self) -> SequenceNo {
        SequenceNo(self.version.load(Relaxed))
    }

    /// Becomes the version that an SSD holds, which has proved to have the same bytes.
    pub fn take_version_of(&self, stored: &Self) {
        self.version.store(stored.version().0, Relaxed);
        self.written.fetch_or(stored.written.load(Relaxed), Relaxed);
    }

    /// Makes the object without bytes that stands under a name with variants. It holds the `vary_list` that tells them apart.
    pub fn vary_marker(name: Name, version: SequenceNo, vary_list: Bytes) -> Self {
        Self::new(
            name,
            version,
            Validator { length: 0, strong: Some(VARY_MARKER.into()) },
            Metadata::of_own(vary_list),
        )
    }

    pub fn is_vary_marker(&self) -> bool {
        self.strong.as_deref() == Some(VARY_MARKER)
    }

    /// Whether this Vary marker has room for the variant called `name`, which then counts.
    pub fn count_variant(&self, name: &Name) -> bool {
        let (mut variants, now) = (self.variants.lock(), Timestamp::now());
        let hash = xxhash_rust::xxh3::xxh3_64(name.as_bytes());
        variants.retain(|&(other, counted)| other != hash && now.since(counted) < VARIANT_PERIOD);
        let has_room = variants.len() < MAX_VARIANTS;
        variants.extend(has_room.then_some((hash, now)));
        has_room
    }

    pub fn sov_priority(&self) -> SovPriority {
        [SovPriority::Start, SovPriority::Whole, SovPriority::Later]
            [usize::from(self.sov_priority.load(Relaxed))]
    }

    /// `Start` is what is assumed without evidence, so it does not replace `Whole`.
    pub fn set_sov_priority(&self, sov_priority: SovPriority) {
        let changed = |own| {
            (own != SovPriority::Whole as u8 && own != sov_priority as u8).then_some(sov_priority as u8)
        };
        let _ = self.sov_priority.try_update(Relaxed, Relaxed, changed);
    }

    /// Records that prediction has parsed this manifest. Returns whether it had before.
    pub fn mark_parsed(&self) -> bool {
        self.parsed.swap(true, Relaxed)
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Relaxed)
    }

    pub fn mark_ended(&self) {
        self.has_ended.store(true, Relaxed);
    }

    /// Whether the origin has confirmed this length for a range that went on to `end`.
    pub fn is_known_to_end_before(&self, end: Offset) -> bool {
        self.confirmed_overshoot.load(Relaxed) == end.0
    }

    pub fn mark_ending_before(&self, end: Offset) {
        self.confirmed_overshoot.store(end.0, Relaxed);
    }

    pub fn validator(&self) -> Validator {
        Validator { length: self.length(), strong: self.strong.clone() }
    }

    /// [`Validator::UNKNOWN_LENGTH`] until its body has ended, if the origin gave no length.
    pub fn length(&self) -> u64 {
        self.length.load(Acquire)
    }

    /// Whether the body is still arriving, and only its end will tell its length.
    pub fn has_unknown_length(&self) -> bool {
        self.length() == Validator::UNKNOWN_LENGTH
    }

    pub fn set_length(&self, length: u64) {
        self.length.store(length, Release);
    }

    /// Whether a part that is missing can be fetched, and be known for a part of this version.
    pub fn can_fetch_parts(&self) -> bool {
        self.strong.is_some() && !self.has_unknown_length()
    }

    pub fn metadata(&self) -> Arc<Metadata> {
        self.metadata.read().clone()
    }

    /// How long ago the object expired, or reached `max_age`; `None` while it is fresh.
    pub fn staleness(&self, now: Timestamp, max_age: Option<Duration>) -> Option<Duration> {
        let metadata = self.metadata.read();
        let expires =
            max_age.map_or(metadata.expires, |age| metadata.expires.min(metadata.generated_at.plus(age)));
        (now >= expires).then(|| now.since(expires))
    }

    /// Whether the object was removed or replaced. Its viewers may finish, but nothing more of it is stored.
    pub fn is_invalidated(&self) -> bool {
        self.invalidated.load(Relaxed)
    }

    /// Whether the object table has the object, so that a new viewer would find it.
    pub fn is_in_table(&self) -> bool {
        self.in_table.load(Relaxed)
    }

    pub fn set_in_table(&self, in_table: bool) {
        self.in_table.store(in_table, Relaxed);
    }

    /// Whether this SSD has, or may be about to have, any of it.
    pub fn was_written_to(&self, disk: usize) -> bool {
        self.written.load(Relaxed) & 1 << disk != 0
    }

    pub fn mark_written_to(&self, disk: usize) {
        self.written.fetch_or(1 << disk, Relaxed);
    }

    pub fn update(&self, metadata: Metadata) {
        *self.metadata.write() = Arc::new(metadata);
    }

    /// See [`Metadata::apply_soft_purge`].
    pub fn apply_soft_purge(&self, purge: SequenceNo) {
        Arc::make_mut(&mut self.metadata.write()).apply_soft_purge(purge);
    }

    pub fn mark_invalidated(&self) {
        self.invalidated.store(true, Relaxed);
    }

    pub fn text_bytes(&self) -> usize {
        let strong = self.strong.as_ref().map_or(0, Bytes::len);
        self.name.as_bytes().len() + strong + self.metadata.read().raw_headers.len()
    }
}

#[cfg(test)]
impl Object {
    pub fn named(name: &str) -> Self {
        let metadata = Metadata::of_own(Bytes::new());
        let validator = Validator { length: 0, strong: None };
        Self::new(Name::new(name.as_bytes()).unwrap(), SequenceNo(1), validator, metadata)
    }
}
