//! How origins might read a path. forebay passes paths on as they are, and refuses those that could be read
//! as lying elsewhere.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// Some origins decode twice.
fn decoded(path: &str) -> Cow<'_, [u8]> {
    match path.contains('%') {
        true => {
            percent_decode(&percent_decode(path.as_bytes()).collect::<Vec<_>>()).collect::<Vec<_>>().into()
        }
        false => path.as_bytes().into(),
    }
}

/// Each without its parameters.
fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| b"/\\".contains(byte))
        .filter_map(|segment| segment.split(|byte| b";\0".contains(byte)).next())
}

/// Whether some origin would read a `..` segment in `path`, and so serve what lies outside the route.
pub fn climbs(path: &str) -> bool {
    segments(&decoded(path)).any(|segment| segment == b"..")
}

/// The one spelling of all those that some origin takes for the same.
pub fn loosely(path: &str) -> Vec<u8> {
    let mut loose = Vec::new();
    for (at, segment) in segments(&decoded(path)).enumerate() {
        if at > 0 && !loose.ends_with(b"/") {
            loose.push(b'/');
        }
        loose.extend(segment.iter().filter(|_| segment != b".").map(u8::to_ascii_lowercase));
    }
    loose
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_dots_are_seen_in_every_spelling_and_only_as_a_segment() {
        for path in
            ["/a/../b", "/a/..", "/a/%2e%2E/b", "/a%2f..%2fb", "/a/..%5cb", "/a/..;x/b", "/a/%252e./b"]
        {
            assert!(climbs(path), "{path}");
        }
        for path in ["/a..b/c", "/a/...", "/a/..b", "/a/./b", "/100%"] {
            assert!(!climbs(path), "{path}");
        }
    }

    #[test]
    fn spellings_of_one_path() {
        for path in ["/pay/a", "//pay//a", "/./pay/./a", "/%70ay%2Fa", "/PAY/a", "/pay;x=1/a", "/pay%5ca"] {
            assert_eq!(loosely(path), b"/pay/a", "{path}");
        }
    }
}
