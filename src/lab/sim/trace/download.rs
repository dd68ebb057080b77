//! One download, whichever format it was read from.

use std::borrow::Cow;

use xxhash_rust::xxh3::xxh3_64;

pub struct Record<'a> {
    pub name: Cow<'a, str>,
    /// Empty if it is not logged.
    pub host: String,
    /// Tells the ranges of one name apart, each of which counts as an object.
    pub part: u64,
    /// Such ranges can be told apart only by their length.
    pub is_range_without_start: bool,
    pub bytes: Option<u64>,
    pub price: Option<f64>,
    /// In seconds since 1970.
    pub time: Option<u32>,
    /// Whether the cache that wrote the log served it.
    pub was_hit: Option<bool>,
}

impl<'a> Record<'a> {
    pub fn of(name: Cow<'a, str>) -> Self {
        Self {
            name,
            host: String::new(),
            part: 0,
            is_range_without_start: false,
            bytes: None,
            price: None,
            time: None,
            was_hit: None,
        }
    }

    /// `None` unless the response is a download. `range` is `None` in a log that has no ranges.
    pub fn of_response(
        method: &str,
        name: Cow<'a, str>,
        status: u64,
        bytes: u64,
        range: Option<&str>,
    ) -> Option<Self> {
        let part = match (method, status, range) {
            ("GET", 200, _) | ("GET", 206, Some("" | "bytes=0-")) => 0,
            ("GET", 206, Some(range)) => xxh3_64(range.as_bytes()),
            ("GET", 206, None) => bytes,
            _ => return None,
        };
        let is_range_without_start = status == 206 && range.is_none();
        Some(Self { part, is_range_without_start, bytes: Some(bytes), ..Self::of(name) })
    }

    /// Whether this is a spreadsheet's row of totals, under rows that add up to `bytes`.
    pub fn is_total_of(&self, bytes: u64) -> bool {
        self.bytes == Some(bytes) && is_label_of_totals(&self.name)
    }
}

pub fn is_label_of_totals(text: &str) -> bool {
    let text = text.trim_end_matches(':');
    ["total", "totals", "grand total", "sum"].iter().any(|label| text.eq_ignore_ascii_case(label))
}

/// Whether a cache's status, in the words of nginx or of forebay, says that no body was fetched.
pub fn hit_in(status: &str) -> Option<bool> {
    let is_any = |words: &[&str]| words.iter().any(|word| status.eq_ignore_ascii_case(word));
    if status.starts_with("fwd=") {
        Some(
            ["collapsed", "detail=unchanged", "detail=origin-failed"]
                .iter()
                .any(|word| status.contains(word)),
        )
    } else if status.starts_with("hit;") || is_any(&["hit", "stale", "updating", "revalidated"]) {
        Some(true)
    } else {
        is_any(&["miss", "bypass", "expired"]).then_some(false)
    }
}
