//! Chooses between the two predictors that go by names: the manifest index, or else the sequence predictor.

use std::sync::PoisonError;

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};

use super::manifests::{ManifestIndex, Successor, Successors};
use super::sequence::SequencePredictor;
use crate::metrics::Predictor;
use crate::object::{ByteRange, SovPriority};

pub struct Predictors {
    /// Readers on different threads take different locks.
    manifests: ShardedLock<ManifestIndex>,
    sequence: SequencePredictor,
    sequence_bytes: usize,
    /// How many references of one manifest are worth expanding, since the index could not hold many more.
    pub max_references: usize,
}

impl Predictors {
    /// Together the predictors use at most `bytes` of RAM.
    pub fn new(bytes: usize) -> Self {
        let sequence_bytes = bytes / 8;
        Self {
            manifests: ShardedLock::new(ManifestIndex::new(bytes - sequence_bytes)),
            sequence: SequencePredictor::new(sequence_bytes),
            sequence_bytes,
            max_references: (bytes / 128).clamp(10_000, crate::manifest::MAX_REFERENCES),
        }
    }

    pub fn manifests(&self) -> ShardedLockReadGuard<'_, ManifestIndex> {
        self.manifests.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn manifests_mut(&self) -> ShardedLockWriteGuard<'_, ManifestIndex> {
        self.manifests.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn used_bytes(&self) -> usize {
        self.manifests().used_bytes() + self.sequence_bytes
    }

    /// Records a request, and predicts up to `depth` that will follow it.
    pub fn observe(&self, name: &str, range: ByteRange, depth: usize) -> Option<Successors> {
        self.by_manifest(name, range, depth).or_else(|| self.by_sequence(name, range, depth))
    }

    /// The name that is expected after a request for all of `name`. This records nothing.
    pub fn peek(&self, name: &str) -> Option<String> {
        match self.by_manifest(name, ByteRange::WHOLE, 1) {
            Some(listed) => listed.next.into_iter().next().map(|next| next.name),
            None => self.sequence.peek(name)?.after(name, 1),
        }
    }

    /// Returns `None` unless a manifest lists `name`.
    pub fn by_manifest(&self, name: &str, range: ByteRange, depth: usize) -> Option<Successors> {
        let ByteRange::Span(span) = range else { return None };
        let manifests = self.manifests();
        if let Some(successors) = manifests.after(name, span.start.0, depth) {
            return Some(successors);
        }
        // A player may add a query of its own to each URL that the manifest gives.
        let (path, query) = name.split_once('?')?;
        let mut successors = manifests.after(path, span.start.0, depth)?;
        for next in &mut successors.next {
            if !next.name.contains('?') {
                next.name.extend(["?", query]);
            }
        }
        Some(successors)
    }

    fn by_sequence(&self, name: &str, range: ByteRange, depth: usize) -> Option<Successors> {
        // Later ranges of one file say nothing about the next file.
        if !matches!(range, ByteRange::Span(span) if span.start.0 == 0) {
            return None;
        }
        let guess = self.sequence.observe(name)?;
        let names = (1..=depth as u64).filter_map(|steps| guess.after(name, steps));
        Some(Successors {
            predictor: Predictor::Name,
            sov_priority: if guess.continues { SovPriority::Later } else { SovPriority::Start },
            next: names
                .map(|name| Successor { name, range: None, sov_priority: SovPriority::Later })
                .collect(),
        })
    }
}
