//! A line of a JSON access log. nginx has no fixed format, so each field may have any of its usual keys.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::download::{Record, hit_in};
use super::{numbers, time};

// The likeliest key comes first.
const TARGET_KEYS: [&str; 3] = ["target", "request_uri", "url"];
/// These have no query, or have been rewritten, so a request line is better.
const PATH_KEYS: [&str; 3] = ["uri", "path", "request_path"];
const QUERY_KEYS: [&str; 3] = ["args", "query_string", "query"];
const METHOD_KEYS: [&str; 3] = ["method", "request_method", "http_method"];
const STATUS_KEYS: [&str; 4] = ["status", "status_code", "response_status", "response_code"];
const BYTES_KEYS: [&str; 7] =
    ["bytes", "body_bytes_sent", "body_bytes", "bytes_sent", "size", "response_size", "response_bytes"];
const HOST_KEYS: [&str; 4] = ["host", "http_host", "server_name", "vhost"];
const RANGE_KEYS: [&str; 4] = ["range", "http_range", "sent_http_content_range", "content_range"];
pub const TIME_KEYS: [&str; 8] =
    ["time", "time_iso8601", "time_local", "msec", "timestamp", "@timestamp", "ts", "datetime"];
pub const CACHE_KEYS: [&str; 4] = ["cache", "upstream_cache_status", "cache_status", "upstream_cache"];

struct Line(Map<String, Value>);

impl Line {
    /// Without `escape=json`, nginx writes a quote as `\x22`, which is not JSON.
    fn parse(line: &str) -> Option<Self> {
        let fields =
            serde_json::from_str(line).or_else(|_| serde_json::from_str(&line.replace("\\x", "\\u00")));
        fields.ok().map(Self)
    }

    fn value(&self, keys: &[&str]) -> Option<&Value> {
        keys.iter().find_map(|key| self.0.get(*key))
    }

    /// nginx writes a variable that is not set as a dash, or as nothing.
    fn text(&self, keys: &[&str]) -> Option<Cow<'_, str>> {
        Some(match self.value(keys)? {
            Value::String(text) if text != "-" => text.into(),
            Value::Number(number) => number.to_string().into(),
            _ => "".into(),
        })
    }
}

/// `None` for a line that is not a download. An error says what was expected.
pub fn read(line: &str) -> Result<Option<Record<'static>>, &'static str> {
    let line = Line::parse(line).ok_or("a JSON object")?;
    let request = line.text(&["request"]);
    let mut words = request.as_deref().unwrap_or_default().split(' ');
    let (first_word, second_word) = (words.next().filter(|word| !word.is_empty()), words.next());
    let with_query = |path: Cow<str>| match line.text(&QUERY_KEYS) {
        Some(query) if !query.is_empty() && !path.contains('?') => format!("{path}?{query}"),
        _ => path.into(),
    };
    let target = line
        .text(&TARGET_KEYS)
        .map(String::from)
        .or_else(|| second_word.map(String::from))
        .or_else(|| line.text(&PATH_KEYS).map(with_query));
    let status = line.text(&STATUS_KEYS).and_then(|text| text.trim_end_matches(".0").parse().ok());
    let status = status.ok_or("a number under a key such as \"status\"")?;
    let bytes = line.text(&BYTES_KEYS).ok_or("a key for the size, such as \"body_bytes_sent\"")?;
    let bytes = if bytes.is_empty() { 0 } else { numbers::size(&bytes, true).or(Err("a size in bytes"))? };
    let Some(target) = target else {
        // nginx logs whatever a client has sent as the request line.
        return if request.is_some() { Ok(None) } else { Err("a key for the URL, such as \"request_uri\"") };
    };
    let method = line.text(&METHOD_KEYS);
    let method = method.as_deref().or(first_word).unwrap_or("GET");
    let download =
        Record::of_response(method, target.into(), status, bytes, line.text(&RANGE_KEYS).as_deref());
    Ok(download.map(|download| Record {
        host: line.text(&HOST_KEYS).unwrap_or_default().to_lowercase(),
        time: line.text(&TIME_KEYS).and_then(|text| time::seconds_of(&text)),
        was_hit: line.text(&CACHE_KEYS).and_then(|status| hit_in(&status)),
        ..download
    }))
}
