//! Takes parameters out of a query, and leaves the others exactly as they are.

use std::borrow::Cow;

fn name_of(parameter: &str) -> &str {
    parameter.split('=').next().unwrap_or_default()
}

/// The names and the values of the parameters that have a value.
pub fn parameters(query: &str) -> impl Iterator<Item = (&str, &str)> {
    query.split('&').filter_map(|parameter| parameter.split_once('='))
}

/// Whether `name` is `pattern`, or starts with what that has before a final `*`.
pub fn matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(name == pattern, |start| name.starts_with(start))
}

/// Whether a parameter stays out of the cache key. `CMCD` is a player's report on itself, so it always does.
/// The parameters of low-latency HLS select the response, so they never do.
pub fn is_left_out(name: &str, patterns: &[String]) -> bool {
    name == "CMCD" || !name.starts_with("_HLS_") && patterns.iter().any(|pattern| matches(pattern, name))
}

/// The path with what is left of the query.
pub fn without<'a>(path: &'a str, query: Option<&str>, is_removed: impl Fn(&str) -> bool) -> Cow<'a, str> {
    let kept: Vec<_> =
        query.iter().flat_map(|query| query.split('&')).filter(|it| !is_removed(name_of(it))).collect();
    if kept.is_empty() { path.into() } else { format!("{path}?{}", kept.join("&")).into() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn key(query: &str, patterns: &[&str]) -> String {
        let patterns: Vec<_> = patterns.iter().map(|pattern| pattern.to_string()).collect();
        without("/a", Some(query), |name| is_left_out(name, &patterns)).into()
    }

    #[test]
    fn keys() {
        assert_eq!(key("CMCD=br%3D1", &[]), "/a");
        assert_eq!(key("v=1&CMCD=x&CMCDs=2", &[]), "/a?v=1&CMCDs=2");
        assert_eq!(key("utm_a=1&id=2&idx=3&utm", &["utm_*", "id"]), "/a?idx=3&utm");
        assert_eq!(key("a=1&_HLS_msn=7&_HLS_part=2", &["*"]), "/a?_HLS_msn=7&_HLS_part=2");
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_query_with_nothing_to_leave_out_stays_as_it_is(query in "[ab=&%;]{0,12}") {
            prop_assert_eq!(key(&query, &["c"]), format!("/a?{query}"));
        }
    }
}
