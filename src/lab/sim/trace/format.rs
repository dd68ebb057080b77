//! The formats of a trace: telling them apart, and reading a line of CSV or of the combined log.

use std::fmt;

use super::download::{Record, hit_in, is_label_of_totals};
use super::{json, numbers, time};

/// The titles that a column of names may have, the likeliest first.
const NAME_TITLES: [&str; 12] = [
    "name",
    "url",
    "uri",
    "request_uri",
    "path",
    "target",
    "filename",
    "file",
    "key",
    "object",
    "object_id",
    "id",
];
const BYTES_TITLES: [&str; 6] = ["bytes", "size", "length", "object_size", "body_bytes_sent", "bytes_sent"];
const PRICE_TITLES: [&str; 2] = ["price", "cost"];

const MAX_OBJECT_BYTES: u64 = 1 << 50;

/// How many columns there are, and the indexes of those that are read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Columns {
    separator: char,
    count: usize,
    name: usize,
    bytes: Option<usize>,
    price: Option<usize>,
    time: Option<usize>,
    cache: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Csv(Columns),
    /// nginx's default, which forebay can write too.
    Combined,
    /// forebay's default, or nginx's variables under their own names.
    Json,
}

impl Format {
    /// Detects the format from the first line, and returns whether that line is a header.
    pub fn of(line: &str) -> Result<(Self, bool), String> {
        if line.starts_with('{') {
            return Ok((Self::Json, false));
        }
        if is_combined(line) {
            return Ok((Self::Combined, false));
        }
        let separator = ['\t', ';', ','].into_iter().find(|&it| fields(line, it).len() > 1).unwrap_or(',');
        let columns = fields(line, separator);
        let own_titles: Vec<_> =
            columns.iter().map(|it| it.to_lowercase().replace([' ', '-'], "_")).collect();
        let place =
            |titles: &[&str]| titles.iter().find_map(|title| own_titles.iter().position(|it| it == title));
        if place(&NAME_TITLES).and(place(&["requests", "count", "hits", "views", "downloads"])).is_some() {
            return Err("expected a row for each download, found a column of counts".into());
        }
        if let Some(name) = place(&NAME_TITLES) {
            let [bytes, price, time, cache] =
                [&BYTES_TITLES[..], &PRICE_TITLES, &json::TIME_KEYS, &json::CACHE_KEYS].map(place);
            return Ok((
                Self::Csv(Columns { separator, count: columns.len(), name, bytes, price, time, cache }),
                true,
            ));
        }
        let [bytes, price] = [1, 2].map(|at| (at < columns.len()).then_some(at));
        let plain = Self::Csv(Columns {
            separator,
            count: columns.len(),
            name: 0,
            bytes,
            price,
            time: None,
            cache: None,
        });
        // A title, or the end of a line that was cut, would pass for a list of names.
        let is_prose = columns.len() == 1 && columns[0].contains([' ', '"']);
        if columns.len() <= 3 && !is_prose && plain.read(line).is_ok() {
            Ok((plain, false))
        } else {
            Err(format!(
                "expected a header with a column such as \"name\" or \"url\", or name,bytes,price, or an access log, found {:?}",
                excerpt(line)
            ))
        }
    }

    /// Parses one line. Returns `None` for a valid line that is not a download.
    pub fn read(self, line: &str) -> Result<Option<Record<'_>>, String> {
        let expected = |what| format!("expected {what}, found {:?}", excerpt(line));
        let record = match self {
            Self::Csv(Columns { count: 1, .. }) if line.starts_with('{') || is_combined(line) => {
                return Err(expected("a name, as on the first line"));
            }
            Self::Csv(columns) => {
                let fields = fields(line, columns.separator);
                if fields.iter().skip(columns.count).any(|field| !field.is_empty()) {
                    return Err(expected("no more columns than on the first line"));
                }
                Some(csv(fields, columns)?)
            }
            Self::Combined => combined(line).ok_or_else(|| expected("a line in the combined log format"))?,
            Self::Json => json::read(line).map_err(expected)?,
        };
        match record {
            Some(Record { bytes: Some(MAX_OBJECT_BYTES..), .. }) => {
                Err(expected("an object of less than 1 PiB"))
            }
            record => Ok(record.filter(|record| record.bytes != Some(0))),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let column = |at: &Option<usize>| at.map_or("no column".into(), |at| format!("column {}", at + 1));
        match self {
            Self::Csv(Columns { name, bytes, price, .. }) => {
                let [name, bytes, price] = [&Some(*name), bytes, price].map(column);
                write!(f, "CSV with the name in {name}, the size in {bytes} and the price in {price}")
            }
            Self::Combined => f.write_str("a combined log"),
            Self::Json => f.write_str("a JSON log"),
        }
    }
}

fn is_combined(line: &str) -> bool {
    line.split_once(" [").is_some_and(|(_, rest)| rest.contains("] \""))
}

fn excerpt(line: &str) -> &str {
    &line[..line.floor_char_boundary(120)]
}

/// Doubled quotes within a field stay, which keeps names apart just as well.
fn fields(line: &str, separator: char) -> Vec<&str> {
    let mut is_quoted = false;
    let fields = line.split(move |character| {
        is_quoted ^= character == '"';
        character == separator && !is_quoted
    });
    fields
        .map(str::trim)
        .map(|it| it.strip_prefix('"').and_then(|it| it.strip_suffix('"')).unwrap_or(it))
        .collect()
}

fn csv(fields: Vec<&str>, columns: Columns) -> Result<Record<'_>, String> {
    let Columns { separator, name, bytes, price, time, cache, .. } = columns;
    let needed = 1 + Some(name).max(bytes).max(price).unwrap_or(0);
    // A row of totals has its label in the first column, whatever that holds in the others.
    let name = if fields.get(name) == Some(&"") && is_label_of_totals(fields[0]) { 0 } else { name };
    if fields.len() < needed || fields[name].is_empty() {
        return Err(format!(
            "expected {needed} columns with a name among them, found {:?}",
            excerpt(&fields.join(","))
        ));
    }
    // Where columns are not split at commas, a comma may be a decimal mark.
    let has_decimal_point = separator == ',';
    let field = |at: Option<usize>| fields.get(at?).copied().filter(|text| !text.is_empty());
    Ok(Record {
        bytes: bytes.map(|at| numbers::size(fields[at], has_decimal_point)).transpose()?,
        price: field(price).map(|text| numbers::price(text, has_decimal_point)).transpose()?,
        time: field(time).and_then(time::seconds_of),
        was_hit: field(cache).and_then(hit_in),
        ..Record::of(fields[name].into())
    })
}

/// Parses a line of the combined format. Many sites add the cache's status to its end.
fn combined(line: &str) -> Option<Option<Record<'_>>> {
    let (start, rest) = line.split_once("] \"")?;
    let (request, answer) = rest.split_once("\" ")?;
    let mut request = request.split(' ');
    let mut answer = answer.splitn(3, ' ');
    let status = answer.next()?.parse().ok()?;
    let bytes = answer.next()?;
    let bytes = if bytes == "-" { 0 } else { bytes.parse().ok()? };
    let after_user_agent = answer.next().and_then(|rest| rest.splitn(5, '"').nth(4)).unwrap_or_default();
    Some(request.next().zip(request.next()).and_then(|(method, name)| {
        Some(Record {
            time: start.rsplit('[').next().and_then(time::seconds_of),
            was_hit: after_user_agent.split([' ', '"', '=', ':']).find_map(hit_in),
            ..Record::of_response(method, name.into(), status, bytes, None)?
        })
    }))
}
