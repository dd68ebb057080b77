//! What is stored about an object besides its bytes.

use std::time::Duration;

use bytes::Bytes;

use super::cache_tag::tags_in;
use super::price::Price;
use super::sequence::SequenceNo;
use crate::runtime::Timestamp;

/// What makes one version's bytes differ from another's.
#[derive(Clone, Debug, PartialEq)]
pub struct Validator {
    pub length: u64,
    /// Equal for two answers only if their bytes are. Without one, parts of two answers are never joined.
    pub strong: Option<Bytes>,
}

impl Validator {
    /// For a body whose end will tell its length. No length that is known is as large.
    pub const UNKNOWN_LENGTH: u64 = i64::MAX as u64;

    /// Whether an `answer` holds bytes of this version, which is complete.
    pub fn is_provably(&self, answer: &Self) -> bool {
        self.strong.is_some()
            && self.strong == answer.strong
            && self.length != Self::UNKNOWN_LENGTH
            && [self.length, Self::UNKNOWN_LENGTH].contains(&answer.length)
    }
}

/// How long an object may still be served after it has expired.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct StaleLimits {
    pub while_revalidate: Duration,
    pub if_error: Duration,
}

/// What an upstream said about an object. It can change while the bytes do not.
#[derive(Clone, Debug, PartialEq)]
pub struct Metadata {
    /// When the response's age was zero.
    pub generated_at: Timestamp,
    pub expires: Timestamp,
    pub stale_limits: StaleLimits,
    /// The price of the link that the object came over.
    pub price: Price,
    /// What the face needs to answer with it, such as headers. Opaque to router and store, but for its tags.
    pub raw_headers: Bytes,
    /// Taken before the last request that the origin answered with this version or a 304. A soft purge covers the
    /// object if it has a higher number. A face leaves it 0.
    pub validated: SequenceNo,
}

impl Metadata {
    /// The most bytes of stored headers and validator together.
    pub const MAX_TEXT_BYTES: usize = 32 << 10;

    /// A lifetime that lets those who wait for an answer share it, and nobody later.
    pub const MOMENT: Duration = Duration::from_millis(1);

    /// Whether the object never had a lifetime, so that the origin has to confirm it for each request.
    pub fn needs_validation(&self) -> bool {
        self.expires <= self.generated_at && self.stale_limits.while_revalidate.is_zero()
    }

    /// Ends the object's lifetime, and lets nothing stale be served.
    pub fn expire(&mut self) {
        self.generated_at = self.generated_at.minus(Self::MOMENT);
        self.expires = self.expires.min(self.generated_at.plus(Self::MOMENT));
        self.stale_limits = StaleLimits::default();
    }

    /// Makes the object as old as if it had expired at the purge, unless it has been validated since. Caches further on
    /// then see from its age that it is stale. It can stand in for a failing origin until the same time as before.
    pub fn apply_soft_purge(&mut self, purge: SequenceNo) {
        if self.validated < purge {
            let unused = self.expires.since(purge.time().min(Timestamp::now()));
            self.generated_at = self.generated_at.minus(unused);
            self.expires = self.expires.minus(unused);
            self.stale_limits.if_error += unused;
        }
    }

    /// The tags that the origin has given the object, in lower case.
    pub fn tags(&self) -> impl Iterator<Item = Vec<u8>> {
        tags_in(if self.is_own() { &[] } else { &self.raw_headers })
    }

    /// Whether this was made by [`Self::of_own`], as for a Vary marker or an NDN pack.
    pub fn is_own(&self) -> bool {
        self.expires == Timestamp(u64::MAX)
    }

    /// For an object of the store's or the router's own, which never expires.
    pub fn of_own(raw_headers: Bytes) -> Self {
        Self {
            generated_at: Timestamp(0),
            expires: Timestamp(u64::MAX),
            stale_limits: StaleLimits::default(),
            price: Price(0.0),
            raw_headers,
            validated: SequenceNo(0),
        }
    }
}
