//! Real video, from a real origin, in a real player.

use std::process::Command;

use crate::harness::*;

const SOURCE: &str = "-f lavfi -i testsrc2=size=640x360:rate=25:duration=12 -f lavfi -i sine=duration=12 \
    -c:v libx264 -preset ultrafast -b:v 3M -g 25 -pix_fmt yuv420p -c:a aac";

pub fn ffmpeg(arguments: &str) -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(["-v", "error", "-nostdin"]).args(arguments.split_whitespace());
    command
}

/// Makes twelve seconds of video.
pub fn package(directory: &std::path::Path, packaging: &str, entry: &str) {
    output_of(ffmpeg(&format!("{SOURCE} {packaging} {entry}")).current_dir(directory)).unwrap();
}

/// A checksum of each decoded frame: of all, and of those after each of two seeks.
fn frames(server: std::net::SocketAddr, entry: &str) -> [Vec<String>; 3] {
    ["", "-ss 7 -t 2", "-ss 2.5 -t 2"].map(|seek| {
        let sums =
            output_of(&mut ffmpeg(&format!("{seek} -i http://{server}/{entry} -f framemd5 -"))).unwrap();
        sums.lines().filter(|line| !line.starts_with('#')).map(String::from).collect()
    })
}

fn plays_alike_and_then_without_the_origin(packaging: &str, entry: &str) {
    let site = scratch();
    package(site.path(), packaging, entry);
    let nginx = Nginx::serving(site.path());
    let expected = frames(nginx.address, entry);
    assert!(expected[0].len() >= 300 && expected[1].len() >= 25 && expected[1] != expected[2]);

    let mut edge =
        Edge::with(nginx.address, "ram.size = '64MiB'\ndisk = [{ path = 'store', size = '64MiB' }]");
    let before = nginx.body_bytes();
    assert!(frames(edge.address, entry) == expected, "the first viewing differs");
    edge.wait_until_idle();
    let after_one_viewing = nginx.body_bytes();
    assert!(after_one_viewing > before + 2 * MIB);

    assert!(frames(edge.address, entry) == expected, "the viewing from RAM differs");
    edge.restart();
    assert!(frames(edge.address, entry) == expected, "the viewing from the SSD differs");
    assert_eq!(nginx.body_bytes(), after_one_viewing);
}

#[test]
fn mp4_with_its_index_at_the_end() {
    plays_alike_and_then_without_the_origin("", "film.mp4");
}

#[test]
fn hls_in_ts_segments() {
    plays_alike_and_then_without_the_origin("-hls_time 2 -hls_playlist_type vod", "film.m3u8");
}

#[test]
fn hls_in_byte_ranges_of_one_file() {
    plays_alike_and_then_without_the_origin(
        "-hls_time 2 -hls_playlist_type vod -hls_flags single_file",
        "film.m3u8",
    );
}

#[test]
fn dash() {
    plays_alike_and_then_without_the_origin("-seg_duration 2", "film.mpd");
}
