//! HLS playlists (RFC 8216, and the low-latency parts of its second edition).

use std::ops::Range;
use std::sync::Arc;

use super::{Broken, Manifest, Reference, Room, Segment, Track, number, seconds};

const MAX_VARIABLES: usize = 64;
const MAX_LINE_BYTES: usize = 64 << 10;

const VIDEO: usize = 0;
const AUDIO: usize = 1;

/// What the tags so far say of the next segment.
#[derive(Default)]
struct Next<'a> {
    seconds: Option<f64>,
    range: Option<&'a str>,
    is_playlist: bool,
    is_gap: bool,
}

pub fn read(text: &str, base: &str, room: &mut Room) -> Result<Manifest, Broken> {
    let (mut manifest, mut track, mut next) = (Manifest::default(), Track::default(), Next::default());
    let (mut init, mut sequence, mut has_ended, mut variables) = (None, 0u64, false, Vec::new());
    for line in text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty()) {
        let (tag, value) = line.split_once(':').unwrap_or((line, ""));
        let mut url = |uri: Option<&str>| {
            room.resolve(base, &substitute(uri.ok_or(Broken("a tag lacks its URI"))?, &variables)?)
        };
        match tag {
            "#EXTINF" => next.seconds = Some(seconds(number(value.split(',').next().unwrap_or_default())?)?),
            "#EXT-X-BYTERANGE" => next.range = Some(value),
            "#EXT-X-GAP" => next.is_gap = true,
            "#EXT-X-STREAM-INF" => next.is_playlist = true,
            "#EXT-X-ENDLIST" => has_ended = true,
            "#EXT-X-PLAYLIST-TYPE" => has_ended |= value == "VOD",
            "#EXT-X-MEDIA-SEQUENCE" => sequence = number(value)?,
            "#EXT-X-SKIP" => {
                sequence =
                    sequence.saturating_add(number(attribute(value, "SKIPPED-SEGMENTS").unwrap_or("0"))?)
            }
            "#EXT-X-DEFINE" if variables.len() < MAX_VARIABLES => variables.extend(variable(value, base)),
            "#EXT-X-MEDIA" | "#EXT-X-I-FRAME-STREAM-INF" if attribute(value, "URI").is_some() => {
                let group = (attribute(value, "TYPE") == Some("AUDIO")).then_some(AUDIO);
                manifest.playlists.push((url(attribute(value, "URI"))?, group));
            }
            "#EXT-X-MAP" => {
                let range =
                    attribute(value, "BYTERANGE").map(|range| byte_range(range, Some(0))).transpose()?;
                init = Some(Arc::new(Reference { url: url(attribute(value, "URI"))?, range }));
            }
            "#EXT-X-PART" if attribute(value, "GAP") != Some("YES") => {
                let at =
                    reference(url(attribute(value, "URI"))?, attribute(value, "BYTERANGE"), &track.parts)?;
                let seconds = seconds(number(attribute(value, "DURATION").unwrap_or("0"))?)?;
                track.parts.push(Segment { at, number: sequence, seconds, init: init.clone() });
            }
            // A hint at bytes of a file that is still growing names nothing that could be fetched ahead.
            "#EXT-X-PRELOAD-HINT"
                if attribute(value, "TYPE") == Some("PART") && !value.contains("BYTERANGE") =>
            {
                let at = Reference { url: url(attribute(value, "URI"))?, range: None };
                track.parts.push(Segment { at, number: sequence, seconds: 0.0, init: init.clone() });
            }
            _ if line.starts_with('#') => {}
            _ => match std::mem::take(&mut next) {
                Next { is_playlist: true, .. } => manifest.playlists.push((url(Some(line))?, Some(VIDEO))),
                Next { seconds: Some(seconds), range, is_gap, .. } => {
                    let at = reference(url(Some(line))?, range, &track.segments)?;
                    track.segments.extend((!is_gap).then(|| Segment {
                        at,
                        number: sequence,
                        seconds,
                        init: init.clone(),
                    }));
                    sequence = sequence.saturating_add(1);
                }
                _ => return Err(Broken("a URI has no #EXTINF")),
            },
        }
    }
    if next.seconds.is_some() || next.is_playlist {
        return Err(Broken("it is cut short"));
    }
    if manifest.playlists.is_empty() {
        (manifest.tracks, manifest.is_live) = (vec![track], !has_ended);
    }
    Ok(manifest)
}

fn attribute<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    let mut is_quoted = false;
    let mut attributes = list.split(move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    attributes
        .find_map(|attribute| attribute.trim().strip_prefix(name)?.strip_prefix('='))
        .map(|it| it.trim_matches('"'))
}

/// A range without an offset follows the one before it.
fn reference(url: String, range: Option<&str>, before: &[Segment]) -> Result<Reference, Broken> {
    let follows = before
        .last()
        .filter(|last| last.at.url == url)
        .map_or(Some(0), |last| Some(last.at.range.as_ref()?.end));
    Ok(Reference { range: range.map(|range| byte_range(range, follows)).transpose()?, url })
}

fn byte_range(text: &str, follows: Option<u64>) -> Result<Range<u64>, Broken> {
    let (length, start) = match text.split_once('@') {
        Some((length, start)) => (number(length)?, Some(number::<u64>(start)?)),
        None => (number(text)?, follows),
    };
    start
        .and_then(|start| Some(start..start.checked_add(length)?))
        .filter(|range| !range.is_empty())
        .ok_or(Broken("it has an invalid range"))
}

/// One that the playlist defines, or takes from its own query.
fn variable<'a>(definition: &'a str, base: &'a str) -> Option<(&'a str, &'a str)> {
    let from_query = |name: &'a str| {
        let mut parameters = base.split_once('?')?.1.split('&');
        Some((name, parameters.find_map(|parameter| parameter.strip_prefix(name)?.strip_prefix('='))?))
    };
    let own = attribute(definition, "NAME").zip(attribute(definition, "VALUE"));
    own.or_else(|| from_query(attribute(definition, "QUERYPARAM")?))
}

/// In one pass: a variable's value is not searched for variables.
fn substitute(mut rest: &str, variables: &[(&str, &str)]) -> Result<String, Broken> {
    let mut uri = String::new();
    while let Some((before, (name, after))) =
        rest.split_once("{$").and_then(|(before, rest)| Some((before, rest.split_once('}')?)))
    {
        let value = variables.iter().find(|variable| variable.0 == name).map(|variable| variable.1);
        uri.extend([before, value.ok_or(Broken("it uses a variable that it does not define itself"))?]);
        rest = after;
        (uri.len() <= MAX_LINE_BYTES).then_some(()).ok_or(Broken("a URI is too long"))?;
    }
    Ok(uri + rest)
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;

    pub const SAMPLE: &str = r#"#EXTM3U
#EXT-X-MEDIA-SEQUENCE:7
#EXT-X-DEFINE:NAME="t",VALUE="1,2"
#EXT-X-MAP:URI="init,a.mp4",BYTERANGE="800@0"
#EXTINF:2.5,a title: with, commas
#EXT-X-BYTERANGE:1000@800
all.mp4
#EXT-X-BYTERANGE:500
#EXTINF:2
all.mp4
#EXT-X-PART:DURATION=0.5,URI="../p1.m4s?t={$t}"
#EXT-X-PRELOAD-HINT:TYPE=PART,URI="https://h/p2.m4s"
"#;

    #[test]
    fn a_live_playlist_with_ranges_and_parts() {
        let Manifest { tracks, is_live, .. } = Manifest::read(SAMPLE.as_bytes(), "/a/b/c.m3u8").unwrap();
        let segments: Vec<_> =
            tracks[0].segments.iter().map(|it| (it.number, it.seconds, it.at.range.clone())).collect();
        assert_eq!((segments, is_live), (vec![(7, 2.5, Some(800..1800)), (8, 2.0, Some(1800..2300))], true));
        assert_eq!(
            tracks[0].segments[1].init.as_deref(),
            Some(&Reference { url: "/a/b/init,a.mp4".into(), range: Some(0..800) })
        );
        assert_eq!(
            tracks[0].parts.iter().map(|it| &*it.at.url).collect::<Vec<_>>(),
            ["/a/p1.m4s?t=1,2", "https://h/p2.m4s"]
        );
    }

    #[test]
    fn a_variable_is_replaced_once_and_must_be_known() {
        assert_eq!(substitute("{$a}/{$b}{", &[("a", "{$b}"), ("b", "1")]).unwrap(), "{$b}/1{");
        assert!(substitute("{$imported}/a.ts", &[]).is_err());
    }

    #[test]
    fn a_multivariant_playlist() {
        let text = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,URI=\"a\"\n#EXT-X-MEDIA:TYPE=SUBTITLES,URI=\"s\"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nv";
        let playlists = Manifest::read(text.as_bytes(), "/m").unwrap().playlists;
        assert_eq!(playlists, [("/a".into(), Some(AUDIO)), ("/s".into(), None), ("/v".into(), Some(VIDEO))]);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn what_a_packager_writes_reads_back(
            segments in prop::collection::vec(("[a-z0-9_-]{1,9}\\.ts(\\?a=[0-9:/]{0,5})?", prop::option::of((0u64..1 << 40, 1u64..1 << 30))), 0..30),
            line_end in "\r?\n{1,2}",
        ) {
            let entry = |(uri, range): &(String, Option<(u64, u64)>)| {
                let range = range.map(|(start, length)| format!("#EXT-X-BYTERANGE:{length}@{start}\n")).unwrap_or_default();
                format!("#EXTINF:2,\n{range}# a comment\n{uri}\n")
            };
            let text = format!("#EXTM3U\n{}#EXT-X-ENDLIST", segments.iter().map(entry).collect::<String>());
            let manifest = Manifest::read(text.replace('\n', &line_end).as_bytes(), "/a/b").unwrap();
            let expected = segments.iter().map(|(uri, range)| Reference { url: format!("/a/{uri}"), range: range.map(|(start, length)| start..start + length) });
            prop_assert!(!manifest.is_live && manifest.tracks[0].segments.iter().map(|it| it.at.clone()).eq(expected));
        }
    }
}
