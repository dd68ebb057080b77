//! A trace of real requests, read as a stream from CSV or from an access log.

mod download;
mod format;
mod json;
mod keys;
mod lines;
mod numbers;
mod time;

use std::collections::{HashMap, HashSet};
use std::io::Read;

use self::download::Record;
use self::format::Format;
pub use self::keys::KeyNotes;
use self::keys::Keys;
use self::lines::Lines;
use super::hash::Prehashed;
use crate::config::{LinkPrice, Settings};

const MAX_REQUESTS: usize = 500_000_000;
const MAX_TITLE_LINES: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Object {
    /// The object's size, taken to be the most bytes that any one request took.
    pub bytes: u64,
    pub price: Option<f64>,
    /// The position of the route whose links have given it its price.
    pub priced_by: Option<u32>,
    pub requests: u32,
}

#[derive(Debug, Default, PartialEq)]
pub struct Trace {
    /// The most requested first.
    pub objects: Vec<Object>,
    /// The rank of each request's object.
    ranks: Vec<u32>,
    /// The bytes of each request.
    bytes: Vec<u64>,
    mean_object_bytes: u64,
}

/// What an access log says about each request, besides its object.
#[derive(Default)]
pub struct Logged {
    /// In seconds since 1970. Empty if no line tells.
    pub times: Vec<u32>,
    /// Requests without a time, which get that of a neighbour.
    pub without_time: u64,
    /// Whether the cache that wrote the log served the request. Empty if no line tells.
    pub hits: Vec<bool>,
}

/// How a trace was read.
#[derive(Default)]
pub struct Notes {
    pub format: Option<Format>,
    /// Valid lines that are not downloads: errors, other methods, empty bodies.
    pub other_lines: u64,
    /// How many invalid lines were skipped, and what is wrong with the first.
    pub bad_lines: Option<(u64, String)>,
    /// Downloads of a range whose start is not logged.
    pub ranges_without_start: u64,
    /// The indexes of the [`Options::prices`] that matched an object.
    pub used_prices: HashSet<usize>,
    pub keys: KeyNotes,
    /// Empty unless [`Options::keeps_logged`].
    pub logged: Logged,
}

pub struct Options<'a> {
    /// The size of an object whose record states none.
    pub object_bytes: u64,
    /// Prices for names that start with these prefixes. The longest prefix counts.
    pub prices: &'a [(String, f64)],
    pub skips_bad_lines: bool,
    /// Their routes make the cache keys, and their links give the prices.
    pub settings: Option<&'a Settings>,
    pub keeps_logged: bool,
}

impl Logged {
    fn add(&mut self, nth: usize, record: &Record) {
        if let Some(time) = record.time.or(self.times.last().copied()) {
            self.times.resize(nth + 1, time);
        }
        self.without_time += u64::from(record.time.is_none());
        if record.was_hit.is_some() || !self.hits.is_empty() {
            self.hits.resize(nth, false);
            self.hits.push(record.was_hit == Some(true));
        }
    }
}

impl Trace {
    /// The first line after any title tells the format. An error starts with the number of its line.
    pub fn read(source: impl Read, options: &Options) -> Result<(Self, Notes), String> {
        let mut trace = Self::default();
        let mut numbers = HashMap::default();
        let mut keys = Keys::new(options.settings);
        let mut lines = Lines::new(source).map_err(|error| error.to_string())?;
        let mut notes = Notes::default();
        let mut title = None;
        let mut all_bytes = 0u64;
        while let Some((number, line)) = lines.next()? {
            // Lines that cannot be parsed count as a title only if a header follows them.
            if notes.format.is_none() && !options.skips_bad_lines {
                match Format::of(line) {
                    Err(why) if number <= MAX_TITLE_LINES => {
                        title.get_or_insert(format!("line {number}: {why}"));
                        continue;
                    }
                    Ok((_, true)) => title = None,
                    _ if title.is_some() => break,
                    _ => {}
                }
            }
            let record = match notes.format.map_or_else(|| Format::of(line), |format| Ok((format, false))) {
                Ok((format, is_header)) => {
                    notes.format = Some(format);
                    if is_header {
                        continue;
                    }
                    format.read(line)
                }
                Err(why) => Err(why),
            };
            match record.map_err(|why| format!("line {number}: {why}")) {
                Ok(Some(_)) if trace.ranks.len() == MAX_REQUESTS => {
                    return Err(format!("line {number}: expected at most {MAX_REQUESTS} requests"));
                }
                Ok(Some(record)) if record.is_total_of(all_bytes) => notes.other_lines += 1,
                Ok(Some(record)) => {
                    all_bytes = all_bytes.saturating_add(record.bytes.unwrap_or(0));
                    trace.add(&record, &mut keys, &mut numbers, options, &mut notes);
                }
                Ok(None) => notes.other_lines += 1,
                Err(why) if options.skips_bad_lines => notes.bad_lines.get_or_insert((0, why)).0 += 1,
                Err(why) => return Err(why + "; --skip-bad-lines reads on"),
            }
        }
        if trace.ranks.is_empty() {
            let first_error = notes.bad_lines.map(|(_, first)| first).or(title);
            return Err(first_error.unwrap_or("it has no download".into()));
        }
        trace.rank();
        notes.keys = keys.notes;
        Ok((trace, notes))
    }

    fn add(
        &mut self,
        record: &Record,
        keys: &mut Keys,
        numbers: &mut HashMap<u64, u32, Prehashed>,
        options: &Options,
        notes: &mut Notes,
    ) {
        notes.ranges_without_start += u64::from(record.is_range_without_start);
        if options.keeps_logged {
            notes.logged.add(self.ranks.len(), record);
        }
        let key = keys.of(record);
        let number = *numbers.entry(key.hash).or_insert_with(|| {
            keys.note_new(&key);
            let prefixes = options.prices.iter().enumerate().filter(|(_, it)| record.name.starts_with(&it.0));
            let longest = prefixes.max_by_key(|(_, (prefix, _))| prefix.len());
            notes.used_prices.extend(longest.map(|(at, _)| at));
            let price = longest.map(|(_, (_, price))| *price).or(record.price);
            let priced_by = key.route.filter(|_| price.is_none());
            self.objects.push(Object { bytes: 0, price, priced_by, requests: 0 });
            self.objects.len() as u32 - 1
        });
        let object = &mut self.objects[number as usize];
        let bytes = record.bytes.unwrap_or(options.object_bytes);
        object.bytes = object.bytes.max(bytes);
        if let Some(route) = object.priced_by {
            object.price = keys.price_over(route, object.bytes);
        }
        object.requests += 1;
        self.ranks.push(number);
        self.bytes.push(bytes);
    }

    fn rank(&mut self) {
        let mut order: Vec<_> = (0..self.objects.len()).collect();
        order.sort_by_key(|&number| std::cmp::Reverse(self.objects[number].requests));
        let mut rank_of = vec![0; order.len()];
        for (rank, &number) in (0..).zip(&order) {
            rank_of[number] = rank;
        }
        for number in &mut self.ranks {
            *number = rank_of[*number as usize];
        }
        self.objects = order.into_iter().map(|number| self.objects[number]).collect();
        let all_bytes: u128 = self.objects.iter().map(|object| u128::from(object.bytes)).sum();
        self.mean_object_bytes = (all_bytes / self.objects.len() as u128) as u64;
    }

    pub fn len(&self) -> u64 {
        self.ranks.len() as u64
    }

    /// The rank of a request's object, and the bytes that the request took.
    pub fn request(&self, nth: u64) -> (u64, u64) {
        (self.ranks[nth as usize].into(), self.bytes[nth as usize])
    }

    /// Whether objects that are requested again are in both halves of the trace about as often as by chance.
    pub fn is_steady(&self) -> bool {
        let mut halves = vec![0u8; self.objects.len()];
        for (nth, &rank) in self.ranks.iter().enumerate() {
            halves[rank as usize] |= 1 << (2 * nth / self.ranks.len());
        }
        let mut seen = 0.0;
        let mut expected = 0.0;
        for (object, halves) in self.objects.iter().zip(halves) {
            let requests = f64::from(object.requests);
            seen += requests * f64::from(halves == 3);
            expected += requests * (1.0 - (1.0 - requests).exp2());
        }
        seen >= 0.9 * expected
    }

    /// For each object, what all its requests took.
    pub fn taken_bytes(&self) -> Vec<f64> {
        let mut taken = vec![0.0; self.objects.len()];
        for (&rank, &bytes) in self.ranks.iter().zip(&self.bytes) {
            taken[rank as usize] += bytes as f64;
        }
        taken
    }

    pub fn mean_object_bytes(&self) -> u64 {
        self.mean_object_bytes
    }

    /// An object without a price has that of a link which states none.
    pub fn price_of(&self, rank: u64) -> f64 {
        self.objects[rank as usize].price.unwrap_or(LinkPrice::DEFAULT.0)
    }

    pub fn has_prices(&self) -> bool {
        self.objects.iter().any(|object| object.price.is_some())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::prelude::*;

    use super::*;

    fn read(bytes: impl AsRef<[u8]>) -> Result<Trace, String> {
        read_with(bytes, None).map(|(trace, _)| trace)
    }

    fn read_with(bytes: impl AsRef<[u8]>, settings: Option<&Settings>) -> Result<(Trace, Notes), String> {
        let prices = &[("/paid/".into(), 10.0)];
        let options =
            Options { object_bytes: 7, prices, skips_bad_lines: false, settings, keeps_logged: true };
        Trace::read(bytes.as_ref(), &options)
    }

    #[test]
    fn each_kind_of_log_gives_the_times_and_the_hits() {
        for line in [
            r#"::1 - - [21/Dec/2026:11:00:00 +0100] "GET /a HTTP/1.1" 200 1000 "-" "HIT man" cs=STATUS"#,
            r#"{"time_iso8601":"2026-12-21T05:00:00-05:00","request":"GET /a HTTP/2.0","status":"200","body_bytes_sent":"1000","upstream_cache_status":"STATUS"}"#,
            r#"{"msec":1797847200.25,"uri":"/a","args":"","status":200,"bytes_sent":"1,000","cache":"STATUS","agent":"\x22"}"#,
            "url;size;timestamp;cache_status\n/a;1 kB;2026-12-21 10:00:00;STATUS",
        ] {
            let last = line.lines().last().unwrap();
            let text =
                [line.replace("STATUS", "-"), last.replace("STATUS", "HIT"), last.replace("STATUS", "MISS")];
            let (trace, Notes { logged, .. }) = read_with(text.join("\n"), None).unwrap();
            assert_eq!(
                trace.objects,
                [Object { bytes: 1000, price: None, priced_by: None, requests: 3 }],
                "{line}"
            );
            assert_eq!(
                (logged.times, logged.hits),
                (vec![1_797_847_200; 3], vec![false, true, false]),
                "{line}"
            );
        }
    }

    #[test]
    fn a_line_without_a_time_gets_its_neighbours() {
        let line = |time| format!(r#"{{{time}"target":"/a","status":200,"bytes":1}}"#);
        let lines = ["", r#""msec":1797847200,"#, "", r#""msec":1797847209,"#].map(line);
        let (_, Notes { logged, .. }) = read_with(lines.join("\n"), None).unwrap();
        assert_eq!(
            (logged.times, logged.without_time),
            ([0, 0, 0, 9].map(|it| 1_797_847_200 + it).into(), 2)
        );
    }

    #[test]
    fn every_format_gives_the_same_trace() {
        let expected = read("/a,10\n/paid/b,5\n/paid/b,20").unwrap();
        let objects = [
            Object { bytes: 20, price: Some(10.0), priced_by: None, requests: 2 },
            Object { bytes: 10, price: None, priced_by: None, requests: 1 },
        ];
        assert_eq!((&expected.objects[..], &expected.ranks[..]), (&objects[..], &[1, 0, 0][..]));
        let combined = |request: &str, answer: &str| {
            format!("::1 - a b [21/Dec/2026:10:00:00 +0000] \"{request}\" {answer} \"-\" \"x, y\"\n")
        };
        let json = |target: &str, status: u32, bytes: u32| {
            format!(r#"{{"method":"GET","target":"{target}","range":"","status":{status},"bytes":{bytes}}}"#)
        };
        for text in [
            "sep=;\nTime;\"Size\";URL\n1;10;\"/a\"\n# a note\n2;5;/paid/b\n;;\n3;20;/paid/b\n".into(),
            "Downloads in May\nAll sites, by time\n\nname,bytes\n/a,10\n/paid/b,5\n/paid/b,20\nTotal,35"
                .into(),
            "Time,Request URI,Bytes Sent\n1,/a,10\n2,/paid/b,5\n3,/paid/b,20\nTotal,,35".into(),
            "path\tbytes\n/a\t1e1\n/paid/b\t5\n/paid/b\t20".into(),
            [
                ("GET /a HTTP/1.1", "200 10"),
                ("\\x16\\x03", "400 157"),
                ("HEAD /a HTTP/1.1", "200 -"),
                ("GET /paid/b HTTP/2.0", "200 5"),
                ("GET /paid/b HTTP/1.1", "200 20"),
            ]
            .map(|(request, answer)| combined(request, answer))
            .concat(),
            [json("/a", 200, 10), json("/a", 404, 9), json("/paid/b", 200, 5), json("/paid/b", 200, 20)]
                .join("\n"),
        ] {
            assert_eq!(read(&text).as_ref(), Ok(&expected), "{text}");
        }
    }

    #[test]
    fn hosts_have_objects_of_their_own_and_an_id_is_the_last_choice_of_a_name() {
        let line = |host| format!(r#"{{"host":"{host}","target":"/a","status":200,"bytes":1}}"#);
        assert_eq!(read(["a", "b", "A"].map(line).join("\n")).unwrap().ranks, [0, 1, 0]);
        assert_eq!(read("id,filename\n1,a\n2,a").unwrap().ranks, [0, 0]);
    }

    #[test]
    fn titles_that_come_and_go_are_not_steady() {
        assert_eq!(["a\nb\nb\na", "a\na\nb\nb"].map(|text| read(text).unwrap().is_steady()), [true, false]);
    }

    #[test]
    fn a_bad_line_is_named_by_its_number() {
        for (text, why) in [
            ("name,bytes\r\n/a,1\r\n\r\n/b,many", "line 4: expected a size"),
            ("name;bytes;price\n/a;1;0,5\n/b;1;-1", "line 3: expected a number"),
            ("name,bytes\n/a", "line 2: expected 2 columns"),
            ("when,who\n1,2", "line 1: expected a header with"),
            ("{\"target\":\"/a\",\"status\":200,\"bytes\":1}\n{\"target\"", "line 2: expected a JSON object"),
            ("{\"path\":\"/a\",\"status\":200}", "line 1: expected a key for the size"),
            ("", "it has no download"),
            ("url,hits\n/a,7", "line 1: expected a row for each download"),
            ("==> access.log <==\n/a", "line 1: expected a header with"),
            ("9}\n{\"target\":\"/a\"}", "line 2: expected a name"),
            ("name,bytes\n/a,1,000", "line 2: expected no more columns"),
        ] {
            assert!(read(text).unwrap_err().starts_with(why), "{:?}", read(text));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn it_reads_alike_however_it_was_saved(
            requests in prop::collection::vec(("/[a-cé,;\" ]{0,3}x", 1u64..1 << 40), 1..20),
            separator in "[,;\t]", ending in "\r|\n|\r\n", mark in "\u{feff}?",
        ) {
            let saved = |separator: &str, ending: &str| -> String {
                let lines = requests.iter().map(|(name, bytes)| format!("\"{}\"{separator}{bytes}{ending}", name.replace('"', "\"\"")));
                [format!("name{separator}bytes{ending}")].into_iter().chain(lines).collect()
            };
            let expected = read(saved(",", "\n")).unwrap();
            let text = mark + &saved(&separator, &ending);
            prop_assert_eq!(&expected.bytes, &requests.iter().map(|it| it.1).collect::<Vec<_>>());
            let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            packed.write_all(text.as_bytes()).unwrap();
            let utf16 = [u16::to_le_bytes, u16::to_be_bytes].map(|order| text.encode_utf16().flat_map(order).collect());
            for bytes in utf16.into_iter().chain([packed.finish().unwrap(), text.into_bytes()]) {
                prop_assert_eq!(&read(bytes).unwrap(), &expected);
            }
        }

        #[test]
        fn any_text_gives_a_trace_or_an_error(text in r#"(name|bytes|"status":|"uri":|"time":|GET /a|\] "| 200 |[-0-9,;"{}é\n ]){0,30}"#) {
            prop_assert!(read(text).map_or(true, |trace| trace.mean_object_bytes() > 0));
        }
    }
}
