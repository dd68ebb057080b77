//! The types that every layer shares: an object, its name, its metadata, and positions within it.

mod cache_status;
mod cache_tag;
mod failure;
mod metadata;
mod name;
mod position;
mod price;
mod purge;
mod range;
mod sequence;
mod version;

pub use cache_status::CacheStatus;
pub use failure::Failure;
pub use metadata::{Metadata, StaleLimits, Validator};
pub use name::{NDN_SCHEME, Name};
pub use position::{BatchNo, Geometry, Offset, RunNo, Span};
pub use price::Price;
pub use purge::Purge;
pub use range::ByteRange;
pub use sequence::{Sequence, SequenceNo};
pub use version::{Object, ObjectId, SovPriority};
