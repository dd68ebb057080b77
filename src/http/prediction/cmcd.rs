//! Parses a player's hint of what it will request next: `nor` in CMCD (CTA-5004), versions 1 and 2.

use std::borrow::Cow;
use std::ops::Range;

use http::HeaderName;
use http::request::Parts;
use percent_encoding::percent_decode_str;

use crate::http::cache::headers::{self, decimal};
use crate::manifest::Reference;

const MAX_HINTS: usize = 16;

const REQUEST: HeaderName = HeaderName::from_static("cmcd-request");

/// Each hint's URL is relative to the request's URL.
pub fn hints(request: &Parts) -> Vec<Reference> {
    let data = headers::text(&request.headers, REQUEST).map(Cow::from).or_else(|| in_query(request));
    data.map(|data| parse(&data)).unwrap_or_default()
}

/// Each list of keys that the request has, in its headers and its query.
pub fn all_in(request: &Parts) -> impl Iterator<Item = Cow<'_, str>> {
    let in_headers = request.headers.iter().filter(|(name, _)| name.as_str().starts_with("cmcd-"));
    in_headers.filter_map(|(_, value)| value.to_str().ok()).map(Cow::from).chain(in_query(request))
}

fn in_query(request: &Parts) -> Option<Cow<'_, str>> {
    let value = request.uri.query()?.split('&').find_map(|parameter| parameter.strip_prefix("CMCD="))?;
    percent_decode_str(value).decode_utf8().ok()
}

pub fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let parts = text.split(move |character| {
        is_quoted ^= character == '"';
        character == separator && !is_quoted
    });
    parts.map(str::trim).filter(|part| !part.is_empty())
}

fn value<'a>(members: &'a str, separator: char, key: &str) -> Option<&'a str> {
    split(members, separator).find_map(|member| member.strip_prefix(key)?.strip_prefix('='))
}

fn unquote(text: &str) -> Option<&str> {
    text.strip_prefix('"')?.strip_suffix('"')
}

fn range(text: &str) -> Option<Range<u64>> {
    let (first, last) = unquote(text)?.split_once('-')?;
    let end = if last.is_empty() { u64::MAX } else { decimal(last)?.saturating_add(1) };
    Some(decimal(first)?.min(i64::MAX as u64)..end).filter(|range| !range.is_empty())
}

fn parse(data: &str) -> Vec<Reference> {
    let nor = value(data, ',', "nor");
    // Version 2 has a list of URLs, each perhaps with its range.
    if let Some(list) = nor.and_then(|nor| nor.strip_prefix('(')?.strip_suffix(')')) {
        let item = |item| {
            Some(Reference {
                url: unquote(split(item, ';').next()?)?.into(),
                range: value(item, ';', "r").and_then(range),
            })
        };
        // A query that was written as a form has `+` between the URLs.
        return split(list, ' ').flat_map(|part| split(part, '+')).filter_map(item).take(MAX_HINTS).collect();
    }
    // Version 1 has one URL, percent-encoded. A range without a URL refers to the requested URL.
    let url = nor.and_then(unquote).map(|url| percent_decode_str(url).decode_utf8_lossy().into_owned());
    let range = value(data, ',', "nrr").and_then(range);
    if url.is_none() && range.is_none() {
        return Vec::new();
    }
    vec![Reference { url: url.unwrap_or_default(), range }]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn both_versions() {
        for (data, expected) in [
            (r#"bl=21300,nor="..%2F300k%2Fa%2Cb.m4v",nrr="12-34""#, vec![("../300k/a,b.m4v", Some(12..35))]),
            (r#"nrr="5-""#, vec![("", Some(5..u64::MAX))]),
            (
                r#"nor=("a, b.m4s";r="0-9" "c%20d.m4s"),v=2"#,
                vec![("a, b.m4s", Some(0..10)), ("c%20d.m4s", None)],
            ),
            (r#"nor=("a+b"+"c")"#, vec![("a+b", None), ("c", None)]),
            (r#"cid="x,nor=y",nor=a"#, vec![]),
        ] {
            let hints = parse(data);
            assert_eq!(hints.iter().map(|it| (&*it.url, it.range.clone())).collect::<Vec<_>>(), expected);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn no_text_gives_an_empty_range(data in r#"(nor=|nrr=|;r=|[("), é%-]|[0-9]{1,21}){0,20}"#) {
            prop_assert!(parse(&data).iter().all(|hint| hint.range.as_ref().is_none_or(|range| !range.is_empty())));
        }
    }
}
