//! DASH manifests (ISO/IEC 23009-1): templates with numbers or a timeline, segment lists, and single files.
//!
//! A live manifest without a timeline gives no segments, since only a clock could tell which exist.

use std::sync::Arc;

use super::template::{self, Values};
use super::xml::Element;
use super::{Broken, Manifest, Reference, Room, Segment, Track, number, seconds};

const MAX_REPRESENTATIONS: usize = 1024;

/// Those that are read.
const ELEMENTS: [&str; 11] = [
    "MPD",
    "Period",
    "AdaptationSet",
    "Representation",
    "BaseURL",
    "SegmentTemplate",
    "SegmentList",
    "SegmentTimeline",
    "S",
    "SegmentURL",
    "Initialization",
];

pub fn read(text: &str, url: &str, room: &mut Room) -> Result<Manifest, Broken> {
    let mpd = Some(Element::read(text, &ELEMENTS, 3 * room.references)?)
        .filter(|root| root.name == "MPD")
        .ok_or(Broken("it is XML, and not an MPD"))?;
    let time = |element: &Element, name| element.attribute(name).map(duration).transpose();
    let (mut manifest, mut ids) = (
        Manifest { is_live: mpd.attribute("type") == Some("dynamic"), is_dash: true, ..Manifest::default() },
        Vec::new(),
    );
    let (periods, mut start, mut count): (Vec<_>, _, _) =
        (mpd.all("Period").take(MAX_REPRESENTATIONS).collect(), 0.0, 0);
    for (at, period) in periods.iter().enumerate() {
        start = time(period, "start")?.unwrap_or(start);
        let end = periods
            .get(at + 1)
            .map_or_else(|| time(&mpd, "mediaPresentationDuration"), |next| time(next, "start"))?;
        let length = time(period, "duration")?.or(end.map(|end| (end - start).max(0.0)));
        start += length.unwrap_or(0.0);
        let sets = period.all("AdaptationSet").enumerate();
        for (group, set, representation) in
            sets.flat_map(|(group, set)| set.all("Representation").map(move |it| (group, set, it)))
        {
            count += 1;
            (count <= MAX_REPRESENTATIONS).then_some(()).ok_or(Broken("it has too many representations"))?;
            let mut base = url.to_owned();
            for own in
                [&mpd, period, set, representation].into_iter().filter_map(|level| level.first("BaseURL"))
            {
                base = room.resolve(&base, &own.text()?)?;
            }
            let levels = [representation, set, period];
            let segments =
                Representation { levels, base, length, is_live: manifest.is_live }.segments(room)?;
            // A representation goes on in the next period under the same id.
            let id = (group, representation.attribute("id"));
            match ids.iter().position(|known| *known == id && at > 0) {
                Some(track) => {
                    let known = &mut manifest.tracks[track].segments;
                    // Numbers may start over in each period.
                    let least = known.last().map_or(0, |last| last.number.saturating_add(1));
                    let shift = segments.first().map_or(0, |first| least.saturating_sub(first.number));
                    known.extend(
                        segments
                            .into_iter()
                            .map(|it| Segment { number: it.number.saturating_add(shift), ..it }),
                    );
                }
                None => {
                    ids.push(id);
                    manifest.tracks.push(Track { group, segments, parts: Vec::new() });
                }
            }
        }
    }
    Ok(manifest)
}

struct Representation<'a> {
    /// Itself, and then the elements from which it inherits.
    levels: [&'a Element; 3],
    base: String,
    /// Of its period, in seconds.
    length: Option<f64>,
    is_live: bool,
}

/// A `SegmentTemplate` or a `SegmentList`, and those from which it inherits.
struct Inherited<'a>(Vec<&'a Element>);

impl<'a> Inherited<'a> {
    fn attribute(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find_map(|element| element.attribute(name))
    }

    fn number(&self, name: &str, default: u64) -> Result<u64, Broken> {
        self.attribute(name).map_or(Ok(default), number)
    }

    fn first(&self, name: &'static str) -> Option<&'a Element> {
        self.0.iter().find_map(|element| element.first(name))
    }
}

impl Representation<'_> {
    fn segments(&self, room: &mut Room) -> Result<Vec<Segment>, Broken> {
        let inherited = |name| Inherited(self.levels.iter().filter_map(|level| level.first(name)).collect());
        let (template, list) = (inherited("SegmentTemplate"), inherited("SegmentList"));
        let mut listed =
            list.0.iter().find(|list| list.first("SegmentURL").is_some()).map(|list| list.all("SegmentURL"));
        let rule = if listed.is_some() { &list } else { &template };
        let own = |name| self.levels[0].attribute(name).unwrap_or_default();
        let mut values = Values {
            id: own("id"),
            bandwidth: own("bandwidth"),
            number: rule.number("startNumber", 1)?,
            time: 0,
        };
        let init = match (rule.attribute("initialization"), rule.first("Initialization")) {
            (Some(pattern), _) => {
                Some(self.reference(room, Some(&template::fill(pattern, values)?), None)?)
            }
            (None, Some(init)) => {
                Some(self.reference(room, init.attribute("sourceURL"), init.attribute("range"))?)
            }
            (None, None) => None,
        };
        let (init, scale) = (init.map(Arc::new), rule.number("timescale", 1)?.max(1) as f64);
        if listed.is_none() && rule.attribute("media").is_none() {
            let at = self.reference(room, None, None)?;
            return Ok(vec![Segment { at, number: 1, seconds: self.length.unwrap_or(0.0), init }]);
        }
        let (mut segments, last) = (Vec::new(), rule.number("endNumber", u64::MAX)?);
        let media = rule.attribute("media").unwrap_or_default();
        for (start, ticks, count) in self.stretches(rule, scale, listed.is_some())? {
            for nth in 0..count {
                values.time = start.saturating_add(nth.saturating_mul(ticks));
                let at = match listed.as_mut().map(Iterator::next) {
                    Some(Some(it)) => {
                        self.reference(room, it.attribute("media"), it.attribute("mediaRange"))?
                    }
                    None if values.number <= last => {
                        room.spend(0, media.len())?;
                        self.reference(room, Some(&template::fill(media, values)?), None)?
                    }
                    _ => return Ok(segments),
                };
                segments.push(Segment {
                    at,
                    // A sliding timeline need not keep `startNumber` up to date.
                    number: if media.contains("$Time") { values.time } else { values.number },
                    seconds: seconds(ticks as f64 / scale)?,
                    init: init.clone(),
                });
                let Some(next) = values.number.checked_add(1) else { return Ok(segments) };
                values.number = next;
            }
        }
        Ok(segments)
    }

    /// Segments of equal length: when the first starts, how long each is, and how many there are.
    fn stretches(
        &self,
        rule: &Inherited,
        scale: f64,
        is_listed: bool,
    ) -> Result<Vec<(u64, u64, u64)>, Broken> {
        let offset = rule.number("presentationTimeOffset", 0)?;
        let end = self.length.map(|length| offset.saturating_add((length * scale).round() as u64));
        let until = |end: Option<u64>, start: u64, ticks: u64| {
            end.map(|end| end.saturating_sub(start).div_ceil(ticks.max(1)))
        };
        let Some(timeline) = rule.first("SegmentTimeline") else {
            let ticks = rule.number("duration", 0)?;
            let count = until(end, offset, ticks)
                .filter(|_| !self.is_live)
                .map(|count| if ticks == 0 { 1 } else { count });
            return Ok(vec![(offset, ticks, if is_listed { u64::MAX } else { count.unwrap_or(0) })]);
        };
        let (mut entries, mut stretches, mut time) = (timeline.all("S").peekable(), Vec::new(), 0u64);
        while let Some(entry) = entries.next() {
            let (start, ticks): (u64, u64) = (
                entry.attribute("t").map_or(Ok(time), number)?,
                number(entry.attribute("d").unwrap_or_default())?,
            );
            let next = entries.peek().and_then(|next| next.attribute("t")).map(number).transpose()?;
            let count = match u64::try_from(entry.attribute("r").map_or(Ok(0), number::<i64>)?) {
                Ok(repeats) => repeats + 1,
                Err(_until_the_next) => until(next.or(end), start, ticks).unwrap_or(1),
            };
            time = start.saturating_add(count.saturating_mul(ticks));
            stretches.push((start, ticks, count.max(1)));
        }
        Ok(stretches)
    }

    fn reference(
        &self,
        room: &mut Room,
        url: Option<&str>,
        range: Option<&str>,
    ) -> Result<Reference, Broken> {
        let read = |range: &str| {
            let (first, last) = range.split_once('-')?;
            Some(number(first).ok()?..number::<u64>(last).ok()?.checked_add(1)?)
                .filter(|range| !range.is_empty())
        };
        let range = range.map(|range| read(range).ok_or(Broken("it has an invalid range"))).transpose()?;
        Ok(Reference { url: room.resolve(&self.base, url.unwrap_or_default())?, range })
    }
}

/// Such as `PT1H2M3.5S`, in seconds.
fn duration(text: &str) -> Result<f64, Broken> {
    let text = text.trim().strip_prefix('P').ok_or(Broken("it has an invalid duration"))?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let mut sum = 0.0;
    for (mut rest, units) in [
        (date, [('Y', 31_536_000.0), ('M', 2_592_000.0), ('D', 86_400.0)]),
        (time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)]),
    ] {
        for (letter, unit) in units {
            if let Some((count, after)) = rest.split_once(letter) {
                (sum, rest) = (sum + number::<f64>(count)? * unit, after);
            }
        }
    }
    // A live period may start decades after its presentation.
    (0.0..1e10).contains(&sum).then_some(sum).ok_or(Broken("it has an invalid duration"))
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;

    pub const SAMPLE: &str = r#"<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT0H0M5.0S">
<BaseURL>media/</BaseURL>
<Period>
<AdaptationSet>
<SegmentTemplate timescale="10" duration="20" startNumber="9" media="$RepresentationID$-$Number%03d$.m4s?a=$$&amp;b" initialization="$Bandwidth$.mp4"/>
<Representation id="v" bandwidth="5"/>
<Representation id="t" bandwidth="6"><SegmentTemplate media="$Time$"><SegmentTimeline>
<S t="5" d="10" r="1"/><S d="13" r="-1"/></SegmentTimeline></SegmentTemplate></Representation>
</AdaptationSet>
<AdaptationSet><Representation><BaseURL>/a.mp4?x&amp;y</BaseURL><SegmentList duration="2">
<Initialization range="0-9"/><SegmentURL mediaRange="10-19"/><SegmentURL media="b.mp4"/>
</SegmentList></Representation></AdaptationSet>
</Period>
</MPD>"#;

    #[test]
    fn numbers_a_timeline_and_a_list() {
        let tracks = Manifest::read(SAMPLE.as_bytes(), "/m.mpd").unwrap().tracks;
        let urls: Vec<Vec<_>> =
            tracks.iter().map(|track| track.segments.iter().map(|it| &*it.at.url).collect()).collect();
        assert_eq!(urls[0], ["/media/v-009.m4s?a=$&b", "/media/v-010.m4s?a=$&b", "/media/v-011.m4s?a=$&b"]);
        assert_eq!(urls[1], ["/media/5", "/media/15", "/media/25", "/media/38"]);
        assert_eq!((&urls[2][..], tracks[2].group), (&["/a.mp4?x&y", "/b.mp4"][..], 1));
        assert_eq!(tracks[1].segments.iter().map(|it| it.number).collect::<Vec<_>>(), [5, 15, 25, 38]);
        let inits = tracks
            .iter()
            .map(|track| track.segments[0].init.as_deref().map(|it| (&*it.url, it.range.clone())).unwrap());
        assert_eq!(
            inits.collect::<Vec<_>>(),
            [("/media/5.mp4", None), ("/media/6.mp4", None), ("/a.mp4?x&y", Some(0..10))]
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_timeline_names_each_start(first in 0u64..1 << 62, entries in prop::collection::vec((1u64..100_000, 0usize..5), 1..20)) {
            let list: String = entries.iter().map(|(ticks, repeats)| format!(r#"<S d="{ticks}" r="{repeats}"/>"#)).collect();
            let text = format!(
                r#"<MPD type="dynamic"><Period><AdaptationSet><Representation><SegmentTemplate media="$Time$">
                <SegmentTimeline><S t="{first}" {}</SegmentTimeline></SegmentTemplate></Representation></AdaptationSet></Period></MPD>"#,
                &list[3..]
            );
            let lengths = entries.iter().flat_map(|&(ticks, repeats)| std::iter::repeat_n(ticks, repeats + 1));
            let starts = lengths.scan(first, |time, ticks| Some(format!("/{}", std::mem::replace(time, *time + ticks))));
            prop_assert!(Manifest::read(text.as_bytes(), "/m").unwrap().urls().eq(starts.collect::<Vec<_>>()));
        }
    }
}
