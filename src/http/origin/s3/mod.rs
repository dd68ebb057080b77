//! Links to private buckets, on S3 or a compatible store.
//!
//! A link's credentials may allow much more than a viewer should have. So the only request that is signed is a GET or a
//! HEAD for one key under the link's path, without a query, and the only body that comes back is an object's.

mod bucket;
mod credentials;
mod errors;
mod key;
mod signature;
mod xml;

pub use bucket::Bucket;
