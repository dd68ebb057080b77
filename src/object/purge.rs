//! What one purge covers.

use std::fmt;

use super::cache_tag::CacheTag;
use super::name::Name;

/// The log gets so many names, prefixes and tags of one purge, and so many bytes of each name and prefix.
const MAX_LOGGED: usize = 10;
const MAX_LOGGED_BYTES: usize = 256;

#[derive(Debug, Default, PartialEq)]
pub struct Purge {
    /// Each stands for its variants too.
    pub names: Vec<Name>,
    pub prefixes: Vec<Vec<u8>>,
    pub tags: Vec<CacheTag>,
    /// Whether the objects are made stale, and not removed.
    pub is_soft: bool,
}

impl Purge {
    pub fn of_names(names: impl IntoIterator<Item = Name>) -> Self {
        Self { names: names.into_iter().collect(), ..Self::default() }
    }

    #[cfg(test)]
    pub fn of_prefix(prefix: impl Into<Vec<u8>>) -> Self {
        Self { prefixes: vec![prefix.into()], ..Self::default() }
    }

    #[cfg(test)]
    pub fn of_tag(tag: &str) -> Self {
        Self { tags: vec![tag.parse().unwrap()], ..Self::default() }
    }
}

/// For the log: quoted and escaped, and without queries, which may hold tokens.
impl fmt::Display for Purge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "soft={}", self.is_soft)?;
        write_list(f, "urls", self.names.iter().map(|name| without_query(name.base())))?;
        write_list(f, "prefixes", self.prefixes.iter().map(|prefix| without_query(prefix)))?;
        write_list(f, "tags", self.tags.iter())
    }
}

fn without_query(name: &[u8]) -> String {
    let path = name.split(|&byte| byte == b'?').next().unwrap_or_default();
    String::from_utf8_lossy(&path[..path.len().min(MAX_LOGGED_BYTES)]).into()
}

fn write_list(
    f: &mut fmt::Formatter<'_>,
    key: &str,
    items: impl ExactSizeIterator<Item = impl fmt::Debug>,
) -> fmt::Result {
    let count = items.len();
    if count == 0 {
        return Ok(());
    }
    write!(f, " {key}=")?;
    let mut list = f.debug_list();
    list.entries(items.take(MAX_LOGGED));
    if count > MAX_LOGGED {
        list.entry(&format_args!("and {} more", count - MAX_LOGGED));
    }
    list.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logged_purge_is_one_short_line_without_queries() {
        let names = (0..12).map(|nth| Name::new(format!("/{nth}?token=secret").as_bytes()).unwrap());
        let purge = Purge {
            prefixes: vec!["/é\r\u{1b}[2J?key=secret".into()],
            tags: vec!["a\u{9b}".parse().unwrap()],
            ..Purge::of_names(names)
        };
        assert_eq!(
            purge.to_string(),
            r#"soft=false urls=["/0", "/1", "/2", "/3", "/4", "/5", "/6", "/7", "/8", "/9", and 2 more] prefixes=["/é\r\u{1b}[2J"] tags=["a\u{9b}"]"#
        );
    }
}
