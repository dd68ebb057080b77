//! The credentials for a bucket: which source has them, how each source is read, and when they are renewed.
//!
//! No error here repeats a key, a token, or a line or a body that could hold one.

mod file;
mod keys;
mod provider;
mod services;
mod source;

pub use provider::Provider;
pub use source::Source;
