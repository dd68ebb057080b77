//! What a response tells caches: `CDN-Cache-Control` (RFC 9213) if it has a valid one, or else `Cache-Control`.

use std::time::Duration;

use http::{HeaderMap, HeaderName, header};

use crate::face::http::headers::{self, decimal};

pub const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

/// RFC 9111, section 1.2.2.
const MAX_SECONDS: u64 = 1 << 31;

pub struct Directives<'a> {
    /// Names, and arguments that may be empty.
    members: Vec<(&'a [u8], &'a [u8])>,
    /// Whether they are meant for CDNs alone, and so also take the place of `Expires`.
    pub is_targeted: bool,
}

impl<'a> Directives<'a> {
    pub fn of(response: &'a HeaderMap) -> Self {
        let members_of = |name| headers::list(response, name).map(split).collect::<Vec<_>>();
        let targeted = members_of(CDN_CACHE_CONTROL);
        let is_targeted =
            !targeted.is_empty() && targeted.iter().all(|&(name, argument)| is_structured(name, argument));
        Self { members: if is_targeted { targeted } else { members_of(header::CACHE_CONTROL) }, is_targeted }
    }

    pub fn has(&self, name: &str) -> bool {
        self.argument(name).is_some()
    }

    /// One that is there and cannot be read is zero.
    pub fn duration(&self, name: &str) -> Option<Duration> {
        self.argument(name).map(|argument| seconds(argument).unwrap_or_default())
    }

    /// Whether it may go to others than the viewer whose credentials it answered (RFC 9111, section 3.5).
    pub fn allow_sharing_despite_credentials(&self) -> bool {
        ["public", "s-maxage", "must-revalidate"].iter().any(|name| self.has(name))
    }

    fn argument(&self, wanted: &str) -> Option<&[u8]> {
        let mut members = self.members.iter();
        members
            .find(|(name, _)| name.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes()))
            .map(|member| member.1)
    }
}

pub fn split(member: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = member.splitn(2, |&byte| byte == b'=');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// A targeted field is a structured dictionary, and is ignored whole if it is not.
fn is_structured(name: &[u8], argument: &[u8]) -> bool {
    let is_key = name.first().is_some_and(u8::is_ascii_alphabetic)
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.*".contains(byte));
    is_key && (name != b"max-age" || !argument.is_empty() && argument.iter().all(u8::is_ascii_digit))
}

pub fn seconds(text: &[u8]) -> Option<Duration> {
    let seconds = decimal(str::from_utf8(text).ok()?.trim_matches('"'))?;
    Some(Duration::from_secs(seconds.min(MAX_SECONDS)))
}
