//! Whole titles in HLS and DASH: ffmpeg's and the synthetic origin's, played by ffmpeg and `forebay load`.

use std::collections::BTreeSet;

use crate::harness::*;
use crate::players::ffmpeg;

const SOURCE: &str = "-f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine -c:v libx264 -preset ultrafast -g 25 -c:a aac";
const SETTINGS: &str = "ram = { size = '32MiB', sov_share = 0.001 }\ndisk = [{ path = 'store', size = '256MiB' }]\naccess_log.path = 'log'";

fn push(edge: &Edge, url: &str) -> String {
    edge.run(&format!("push {url} --rate 10Gbps --admin {}", edge.admin)).unwrap()
}

#[test]
fn ffmpegs_own_hls_and_dash_are_pushed_by_their_manifest_and_played_from_ram() {
    for (packaging, entry) in [("-hls_time 1 -hls_playlist_type vod", "a.m3u8"), ("-seg_duration 1", "a.mpd")]
    {
        let site = scratch();
        output_of(ffmpeg(&format!("{SOURCE} -t 44 {packaging} {entry}")).current_dir(&site)).unwrap();
        let nginx = Nginx::serving(site.path());
        let mut edge = Edge::with(nginx.address, SETTINGS);
        let files = site.path().read_dir().unwrap().count();
        assert!(push(&edge, &format!("/{entry}")).contains(&format!("stored {files} of {files} ")));
        edge.restart();
        output_of(&mut ffmpeg(&format!("-readrate 10 -i http://{}/{entry} -f null -", edge.address)))
            .unwrap();
        // ffmpeg does not wait for a disk that stalls.
        let late = edge.metrics().count("prefetch_segments_total late") as usize;
        edge.stop();

        let log = std::fs::read_to_string(edge.path("log")).unwrap();
        let is_media = |line: &&str| {
            line.contains("\"status\":20") && (line.contains(".ts\"") || line.contains("chunk-"))
        };
        let later: Vec<_> = log.lines().filter(is_media).skip(if entry == "a.mpd" { 6 } else { 3 }).collect();
        let from_ram = later.iter().filter(|line| line.contains("=swap") || line.contains("=sov")).count();
        assert!(
            later.len() > 40 && (from_ram + late.min(later.len() / 8)) * 100 >= later.len() * 95,
            "{from_ram} and {late} late of {}:\n{log}",
            later.len()
        );
    }
}

#[test]
fn load_plays_and_switches_among_the_origins_renditions_and_checks_every_byte() {
    let (_origin, address) = synthetic_origin("--segment 100ms --segments 10 --renditions 8Mbps,16Mbps");
    for (format, entry, urls) in [("hls", "master.m3u8", 25), ("dash", "manifest.mpd", 23)] {
        let edge = Edge::with(address, SETTINGS);
        assert!(
            push(&edge, &format!("http://edge.test/titles/0/{entry}")).contains(&format!("stored {urls} of"))
        );
        let (once, passed) = load(edge.address, &format!("--format {format} --catalog 1 --once"));
        assert!(passed && once["checked_bytes"] == 3_002_000 && once["tiers"]["upstream"] == 0.0, "{once}");

        let viewers = "--arrivals 5 --duration 3s --buffer 300ms --line 200Mbps --switches 5 --seeks 1";
        let (report, passed) = load(edge.address, &format!("--format {format} --catalog 50 {viewers}"));
        let count = |key: &str| report[key].as_u64().unwrap();
        assert!(
            passed
                && count("responses") > 5 * count("viewers")
                && count("checked_bytes") > count("bytes") / 100 * 99,
            "{report}"
        );
    }
}

#[test]
fn two_hundred_viewers_of_a_live_stream_cost_the_origin_each_segment_once() {
    let site = scratch();
    let packaging = "-b:v 200k -t 60 -hls_time 1 -hls_list_size 10 -hls_flags temp_file live.m3u8";
    let _encoder = Process::start(ffmpeg(&format!("-re {SOURCE} {packaging}")).current_dir(&site));
    wait_until("the stream has begun", || site.path().join("live4.ts").exists());
    let nginx = Nginx::serving(site.path());
    let edge = Edge::with(nginx.address, "route = [{}, { suffix = '.m3u8', max_lifetime = '500ms' }]");
    std::fs::write(edge.path("list"), "/live.m3u8").unwrap();

    let (report, passed) =
        load(edge.address, &format!("--urls {} --arrivals 25 --duration 12s", edge.path("list").display()));
    eprintln!("{report}");
    assert!(passed && report["peak_viewers"].as_u64() > Some(200), "{report}");
    let answers = nginx.answers();
    let segments: Vec<_> = answers.iter().filter(|(path, _)| path.ends_with(".ts")).collect();
    assert!(
        segments.len() >= 6 && segments.len() == segments.iter().collect::<BTreeSet<_>>().len(),
        "{segments:?}"
    );
    let playlists = answers.iter().filter(|(path, bytes)| path.ends_with(".m3u8") && *bytes > 0).count();
    assert!(playlists <= segments.len() + 1, "{playlists} playlists");
}

/// Serves `manifest` at every target that has `.m` in it, and a video at all others.
fn origin_of(manifest: String) -> Origin {
    Origin::new(move |request| match request.second_word() {
        target if target.contains(".m") => Reply::text(200, &*manifest).header("Cache-Control: max-age=60"),
        target => Video::new(target, KIB).answer(request),
    })
}

fn was_asked_for(origin: &Origin, target: &str) -> bool {
    origin.requests().iter().any(|request| request.second_word() == target)
}

#[test]
fn prefetch_follows_a_playlist_with_variables_past_a_gap_and_a_flaw() {
    let entries = "#EXT-X-DEFINE:QUERYPARAM=\"in\" #EXT-X-DEFINE:QUERYPARAM=\"token\" #EXTINF:1 {$in}/a?token={$token} \
        #EXT-X-GAP #EXTINF:1 gap #EXTINF:1 {$unknown} #EXTINF:soon {$in}/b?token={$token} #EXT-X-ENDLIST";
    let origin = origin_of(format!("#EXTM3U\n{}", entries.replace(' ', "\n")));
    let edge =
        Edge::with(origin.address, "route = [{ prefetch_depth = 1, token_keys = '0123456789abcdef' }]");
    let url = edge.run("token -c settings.toml /t.m3u8").unwrap();
    let token = url.split('/').nth(1).unwrap();
    assert_eq!(edge.get(&format!("/t.m3u8?in=x%2Fy&{token}")).status, 200);
    wait_until("the start is prefetched", || was_asked_for(&origin, "/x/y/a"));
    assert_eq!(edge.get(&format!("/x/y/a?{token}")).status, 200);
    wait_until("the next is prefetched", || was_asked_for(&origin, "/x/y/b"));
    assert!(!was_asked_for(&origin, "/gap"));
}

#[test]
fn prefetch_follows_a_second_base_url_and_the_start_of_a_title_that_is_too_long_to_remember() {
    let bases = "<BaseURL>https://other.test/one/</BaseURL><BaseURL>https://edge.test/two/</BaseURL>";
    for (bases, length, directory) in [(bases, "PT9S", "/two"), ("", "P9D", "")] {
        let origin = origin_of(format!(
            "<MPD mediaPresentationDuration='{length}'>{bases}<Period><AdaptationSet><Representation>
            <SegmentTemplate media='$Number$' duration='1'/></Representation></AdaptationSet></Period></MPD>"
        ));
        let edge = Edge::with(origin.address, "ram.size = '16MiB'\nroute = [{ prefetch_depth = 1 }]");
        assert_eq!(edge.get("/t.mpd").status, 200);
        // One name, however often it is asked for, tells nothing of the next.
        wait_until("the next is prefetched", || {
            edge.play(&format!("{directory}/5"), KIB);
            was_asked_for(&origin, &format!("{directory}/6"))
        });
    }
}

#[test]
fn a_push_of_a_flawed_manifest_stores_what_it_can_and_tells_of_the_flaw() {
    let origin = origin_of("#EXTM3U\n#EXTINF:1\na\n#EXTINF:1\n{$unknown}\n#EXTINF:1\nb\n".into());
    let edge = Edge::before(&origin);
    let report = forebay(&format!("push /t.m3u8 --admin {}", edge.admin)).output().unwrap();
    let text = String::from_utf8_lossy(&report.stdout);
    assert!(!report.status.success() && text.contains("as a manifest it uses a variable"), "{text}");
    assert!(["/a", "/b"].iter().all(|target| edge.play(target, KIB).source().starts_with("hit")));
}
