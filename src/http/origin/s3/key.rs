//! The path of an object, in the one spelling that SigV4 signs and that all stores read alike.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

/// All but the unreserved characters. That includes `+`, which S3 would take for a space.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Decodes the path of `target` once, and encodes it anew. The query is left out. Returns `None` for a directory, which
/// a store may list, and for a path that a store or a proxy before it may resolve to another.
pub fn canonical_path(target: &[u8]) -> Option<String> {
    let path = target.split(|&byte| byte == b'?').next()?;
    let mut canonical = String::with_capacity(path.len());
    for segment in path.strip_prefix(b"/")?.split(|&byte| byte == b'/') {
        let name = percent_decode(segment).decode_utf8().ok()?;
        // MinIO trims a segment before it looks for dots.
        let is_a_name = !matches!(name.trim(), "" | "." | "..");
        if !is_a_name || name.contains(['/', '\\']) || name.contains(char::is_control) {
            return None;
        }
        canonical.push('/');
        canonical.extend(utf8_percent_encode(&name, ENCODED));
    }
    Some(canonical)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_spelling_of_a_name_becomes_the_same() {
        for (target, expected) in [
            ("/a/b~c_d-e.ts?acl", "/a/b~c_d-e.ts"),
            ("/a%20b+c%2bd", "/a%20b%2Bc%2Bd"),
            ("/100%/100%25/%252F", "/100%25/100%25/%252F"),
            ("/é/%c3%a9/%41", "/%C3%A9/%C3%A9/A"),
            ("/a%3Facl%23;b/...", "/a%3Facl%23%3Bb/..."),
        ] {
            assert_eq!(canonical_path(target.as_bytes()).as_deref(), Some(expected));
        }
    }

    #[test]
    fn a_directory_or_an_ambiguous_path_names_no_object() {
        for target in [
            "",
            "a",
            "/",
            "/?a",
            "/a/",
            "//a",
            "/a//b",
            "/.",
            "/a/%2e%2E/b",
            "/%20../a",
            "/a%2fb",
            "/a%5Cb",
            "/a%00",
            "/%ff",
        ] {
            assert_eq!(canonical_path(target.as_bytes()), None, "{target}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn a_canonical_path_has_the_same_names_and_only_names(
            path in "(/(a|é|\\.|%2e|%2F|%25|%|2e|\\+|%20|%3f|;|\\\\){0,3}){1,3}",
        ) {
            let Some(canonical) = canonical_path(path.as_bytes()) else { return Ok(()) };
            let decoded = |path: &str| percent_decode(path.as_bytes()).decode_utf8().unwrap().into_owned();
            prop_assert_eq!(decoded(&canonical), decoded(&path));
            prop_assert_eq!(decoded(&canonical).matches('/').count(), path.matches('/').count());
            prop_assert!(decoded(&canonical).split('/').skip(1).all(|name| !["", ".", ".."].contains(&name)));
            prop_assert!(canonical.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/%-._~".contains(&byte)));
            prop_assert_eq!(canonical_path(canonical.as_bytes()), Some(canonical));
        }
    }
}
