//! The ways in and out. A face only translates its protocol to and from names and bytes.

pub mod http;
pub mod ndn;
