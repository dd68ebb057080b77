//! One ban, and the names or tags that it matches.

use std::sync::Arc;

use crate::object::{NDN_SCHEME, SequenceNo};

/// A longer prefix is cut, and so bans more.
const MAX_PREFIX_BYTES: usize = 2048;

/// Put before a path, this makes a prefix cover that path on every host. No name starts with `*/`.
pub const ANY_HOST: &[u8] = b"*";

/// What a ban matches, and whether it removes an object or makes it stale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BanKind {
    Name,
    Tag,
    SoftName,
    SoftTag,
}

impl BanKind {
    pub const ALL: [Self; 4] = [Self::Name, Self::Tag, Self::SoftName, Self::SoftTag];

    pub fn is_by_tag(self) -> bool {
        matches!(self, Self::Tag | Self::SoftTag)
    }

    /// What precedes the prefix on a disk. No name starts with a line feed.
    pub fn mark(self) -> &'static [u8] {
        match self {
            Self::Name => b"",
            Self::Tag => b"\nT",
            Self::SoftName => b"\nn",
            Self::SoftTag => b"\nt",
        }
    }
}

/// Bans are ordered by their age.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ban {
    pub before: SequenceNo,
    pub kind: BanKind,
    /// A prefix that ends with a line feed stands for one whole tag, or for one whole name and its variants.
    pub prefix: Arc<[u8]>,
}

impl Ban {
    /// What a ban takes on a disk besides its mark and its prefix.
    pub const HEADER_BYTES: usize = 12;

    pub fn of_prefix(kind: BanKind, prefix: &[u8], before: SequenceNo) -> Self {
        Self { before, kind, prefix: prefix[..prefix.len().min(MAX_PREFIX_BYTES)].into() }
    }

    /// `text` is a tag, or a name without its variant.
    pub fn of_whole(kind: BanKind, text: &[u8], before: SequenceNo) -> Self {
        Self::of_prefix(kind, &[text, b"\n"].concat(), before)
    }

    /// The only text that the ban matches, if there is just one.
    pub fn whole(&self) -> Option<&[u8]> {
        self.prefix.strip_suffix(b"\n").filter(|_| !self.is_for_any_host())
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        self.align(text).is_some_and(|(own, text)| match own.strip_suffix(b"\n") {
            Some(whole) => text == whole,
            None => text.starts_with(own),
        })
    }

    pub fn encoded_bytes(&self) -> usize {
        Self::HEADER_BYTES + self.kind.mark().len() + self.prefix.len()
    }

    pub fn is_for_any_host(&self) -> bool {
        self.path_on_any_host().is_some()
    }

    /// `other` is of the same kind.
    pub fn includes(&self, other: &Self) -> bool {
        self.before >= other.before
            && self.align(&other.prefix).is_some_and(|(own, other)| other.starts_with(own))
    }

    fn path_on_any_host(&self) -> Option<&[u8]> {
        self.prefix.strip_prefix(ANY_HOST).filter(|path| path.starts_with(b"/") && !self.kind.is_by_tag())
    }

    /// The parts of the prefix and of `name` to compare: both whole, or only their paths.
    fn align<'a>(&'a self, name: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        match self.path_on_any_host() {
            Some(path) => Some((path, path_in(name)?)),
            None => Some((&self.prefix, name)),
        }
    }

    /// The narrowest ban that includes both.
    pub(super) fn joined_with(&self, other: &Self) -> Self {
        Self::of_prefix(self.kind, &self.shared_with(other).concat(), self.before.max(other.before))
    }

    /// The higher this is, the less a ban that joins the two covers besides them.
    pub(super) fn likeness(&self, other: &Self) -> impl Ord + use<> {
        let [host, rest] = self.shared_with(other);
        let path_or_tag = if self.kind.is_by_tag() { Some(rest) } else { from_first_slash(rest) };
        (path_or_tag.map_or(0, <[u8]>::len), host.is_empty())
    }

    /// The narrowest prefix that includes both, in two parts: [`ANY_HOST`] or nothing, and the rest.
    fn shared_with(&self, other: &Self) -> [&[u8]; 2] {
        let start = shared_start(&self.prefix, &other.prefix);
        match (path_in(&self.prefix), path_in(&other.prefix)) {
            _ if start.contains(&b'/') || self.kind.is_by_tag() => [b"", start],
            (Some(own), Some(other)) => [ANY_HOST, shared_start(own, other)],
            _ if start == ANY_HOST => [b"", b""],
            _ => [b"", start],
        }
    }
}

/// What follows the host in an HTTP name.
fn path_in(name: &[u8]) -> Option<&[u8]> {
    from_first_slash(name).filter(|_| !name.starts_with(NDN_SCHEME))
}

fn from_first_slash(name: &[u8]) -> Option<&[u8]> {
    name.iter().position(|&byte| byte == b'/').map(|slash| &name[slash..])
}

fn shared_start<'a>(one: &'a [u8], other: &[u8]) -> &'a [u8] {
    &one[..one.iter().zip(other).take_while(|(a, b)| a == b).count()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ban_for_any_host_covers_that_path_in_http_names_only() {
        let ban = Ban::of_prefix(BanKind::Name, b"*/live/", SequenceNo(2));
        let covers = |text: &str| ban.matches(text.as_bytes());
        assert_eq!(["/live/1", "a.test/live/1", "*.test/live/", "[::1]/live/1"].map(covers), [true; 4]);
        assert_eq!(["a.test/b/live/1", "a.test/lively", "ndn:/live/#0", "\0starts"].map(covers), [false; 4]);
        assert!(!Ban { kind: BanKind::Tag, ..ban }.matches(b"/live/1"));
    }

    #[test]
    fn a_joined_ban_includes_both_of_its_parts() {
        let prefixes =
            ["", "/a", "/a\n", "*/a", "*/b", "*.", "*.test/a", "n", "n.test/a/", "n.test/b", "ndn:/a/"];
        let bans = prefixes.map(|prefix| Ban::of_prefix(BanKind::Name, prefix.as_bytes(), SequenceNo(1)));
        for (one, other) in bans.iter().flat_map(|one| bans.iter().map(move |other| (one, other))) {
            let joined = one.joined_with(other);
            assert!(
                joined.includes(one) && joined.includes(other) && *joined.prefix != *ANY_HOST,
                "{joined:?}"
            );
        }
    }
}
