//! The tags by which an origin groups responses, so that one purge reaches the whole group.
//!
//! An object's tags are read from its stored headers when a purge needs them. They take no room of their own, and an
//! object that an earlier release has stored has them too.

use std::fmt;
use std::str::FromStr;

/// How each header's line starts, and the bytes that separate its tags.
const HEADERS: [(&[u8], &[u8]); 2] = [(b"surrogate-key:", b" \t"), (b"cache-tag:", b", \t")];

/// A tag that an operator has named. It is in lower case, since tags are compared without regard to ASCII case.
#[derive(Clone, PartialEq)]
pub struct CacheTag(String);

impl CacheTag {
    pub const MAX_BYTES: usize = 1024;

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl FromStr for CacheTag {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim_ascii();
        if text.is_empty() {
            return Err("expected a tag, found nothing".into());
        }
        if text.len() > Self::MAX_BYTES {
            return Err(format!("a tag has at most {} bytes, found {}", Self::MAX_BYTES, text.len()));
        }
        if text.contains(|it: char| it == ' ' || it.is_ascii_control()) {
            return Err(format!(
                "a tag has no spaces or control characters, found {text:?}; give each tag by itself"
            ));
        }
        Ok(Self(text.to_ascii_lowercase()))
    }
}

impl fmt::Debug for CacheTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The tags in an HTTP object's stored headers, in lower case.
pub fn tags_in(raw_headers: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let lists = raw_headers.split(|&byte| byte == b'\n').filter_map(|line| {
        HEADERS.iter().find_map(|&(start, separators)| Some((line.strip_prefix(start)?, separators)))
    });
    let tags = lists.flat_map(|(list, separators)| list.split(move |byte| separators.contains(byte)));
    tags.filter(|tag| !tag.is_empty()).map(<[u8]>::to_ascii_lowercase)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_header_has_its_own_separators() {
        let headers =
            b"x-cache-tag:no\nsurrogate-key:a  B,c\ncache-tag:d,e, F\netag:cache-tag:no\ncache-tag:\n";
        let tags: Vec<_> = tags_in(headers).map(|tag| String::from_utf8(tag).unwrap()).collect();
        assert_eq!(tags, ["a", "b,c", "d", "e", "f"]);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_purge_can_name_every_tag_of_a_header(
            tags in prop::collection::vec("[!-+\\--~éÉ]{1,20}", 0..10),
            (name, separator) in prop_oneof![(Just("surrogate-key"), "[ \t]{1,3}"), (Just("cache-tag"), " ?,[ \t,]{0,2}")],
        ) {
            let headers = format!("etag:1\n{name}:{}\ndate:2\n", tags.join(&separator));
            let named: Vec<_> = tags.iter().map(|tag| tag.parse::<CacheTag>().unwrap().as_bytes().to_vec()).collect();
            prop_assert_eq!(tags_in(headers.as_bytes()).collect::<Vec<_>>(), named);
        }

        #[test]
        fn any_text_is_refused_or_is_one_tag(text in "(?s).{0,12}") {
            if let Ok(tag) = text.parse::<CacheTag>() {
                let headers = [b"surrogate-key:", tag.as_bytes(), b"\n"].concat();
                prop_assert_eq!(tags_in(&headers).collect::<Vec<_>>(), [tag.as_bytes()]);
            }
        }
    }
}
