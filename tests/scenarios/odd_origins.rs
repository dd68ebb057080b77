//! Origins that ignore ranges, answer them oddly, break off, or change the file midway.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::harness::*;

const LENGTH: u64 = 6 * MIB + 77;

fn serves_right_bytes_cold_and_warm(answer: fn(Video, &Head) -> Reply) {
    let origin = Origin::new(move |request| answer(Video::new(request.second_word(), LENGTH), request));
    let edge = Edge::before(&origin);
    for (target, range) in [("/a", 0..100), ("/b", 5 * MIB - 5..5 * MIB + 5), ("/c", 1000..LENGTH)] {
        for _ in 0..2 {
            edge.get_range(target, range.clone()).is(206, &Video::new(target, LENGTH).part(range.clone()));
        }
        edge.play(target, LENGTH);
    }
    edge.play("/d", LENGTH);
    edge.play("/d", LENGTH);
}

#[test]
fn it_ignores_ranges() {
    serves_right_bytes_cold_and_warm(|video, _| video.answer_whole());
}

#[test]
fn it_sends_less_than_was_asked() {
    serves_right_bytes_cold_and_warm(|video, request| match video.range_in(request) {
        Some(range) => video.answer_part(range.start..range.end.min(range.start + 100_000)),
        None => video.answer_whole(),
    });
}

#[test]
fn it_sends_more_than_was_asked() {
    serves_right_bytes_cold_and_warm(|video, request| match video.range_in(request) {
        Some(range) => video.answer_part(range.start.saturating_sub(1001)..video.length),
        None => video.answer_whole(),
    });
}

#[test]
fn it_sends_another_part() {
    serves_right_bytes_cold_and_warm(|video, request| match video.range_in(request) {
        Some(_) => video.answer_part(500..600),
        None => video.answer_whole(),
    });
}

#[test]
fn it_marks_a_part_200() {
    serves_right_bytes_cold_and_warm(|video, request| video.answer(request).status(200));
}

#[test]
fn it_marks_a_part_200_and_does_not_say_which() {
    serves_right_bytes_cold_and_warm(|video, request| {
        video.answer(request).status(200).without("Content-Range")
    });
}

#[test]
fn it_sends_parts_in_chunks() {
    serves_right_bytes_cold_and_warm(|video, request| video.answer(request).chunked());
}

#[test]
fn it_gives_no_validator() {
    serves_right_bytes_cold_and_warm(|video, request| video.answer(request).without("ETag"));
}

#[test]
fn it_refuses_ranges() {
    serves_right_bytes_cold_and_warm(|video, request| match video.range_in(request) {
        Some(_) => Reply::text(501, "no ranges"),
        None => video.answer_whole(),
    });
}

#[test]
fn an_empty_file_is_a_200_although_the_origin_answers_its_ranges_with_416() {
    let origin = Origin::of_videos(0);
    let mut edge = Edge::before(&origin);
    edge.play("/a", 0);
    edge.restart();
    assert!(edge.play("/a", 0).source().starts_with("hit"));
}

#[test]
fn a_download_that_breaks_is_resumed() {
    let (video, requests) = (Video::new("film", LENGTH), AtomicU64::new(0));
    let origin = Origin::new(move |request| match requests.fetch_add(1, SeqCst) {
        0 => video.answer(request).cut_after(200_000),
        _ => video.answer(request),
    });
    Edge::before(&origin).get("/a").is(200, &video.whole());
    assert!(origin.body_bytes() < LENGTH + BATCH);
}

#[test]
fn a_short_body_never_ends_cleanly_and_is_not_stored_as_whole() {
    for has_validator in [true, false] {
        let (video, mended) = (Video::new("film", 500_000), Gate::default());
        let is_mended = mended.clone();
        let origin = Origin::new(move |_| {
            let reply =
                if has_validator { video.answer_whole() } else { video.answer_whole().without("ETag") };
            if is_mended.is_open() { reply } else { reply.cut_after(200_000) }
        });
        let edge = Edge::before(&origin);
        let cut = edge.get("/a");
        assert!(!cut.is_complete && video.whole().starts_with(&cut.body));
        mended.open();
        edge.get("/a").is(200, &video.whole());
    }
}

#[test]
fn versions_never_mix() {
    let [old, new] = ["old", "new"].map(|version| Video::new(version, 20 * MIB));
    let changed = Gate::default();
    let has_changed = changed.clone();
    let origin = Origin::new(move |request| if has_changed.is_open() { new } else { old }.answer(request));
    let edge = Edge::before(&origin);
    edge.store_part("/a", old, 0..18 * MIB);
    changed.open();
    let cut = edge.get("/a");
    assert!(!cut.is_complete && old.whole().starts_with(&cut.body));
    edge.get("/a").is(200, &new.whole());
    assert_eq!(edge.metrics().count("aborted_responses_total"), 1);
}

#[test]
fn a_new_date_or_length_is_a_new_version_too() {
    let dated = |reply: Reply, day: u8| {
        reply.header(format!(
            "Last-Modified: {}, 0{day} Jan 2024 00:00:00 GMT",
            ["Mon", "Tue"][day as usize - 1]
        ))
    };
    for (new_length, new_day) in [(20 * MIB, 2), (21 * MIB, 1)] {
        let ([old, new], changed) =
            ([Video::new("old", 20 * MIB), Video::new("new", new_length)], Gate::default());
        let has_changed = changed.clone();
        let origin = Origin::new(move |request| {
            let (video, day) = if has_changed.is_open() { (new, new_day) } else { (old, 1) };
            dated(video.answer(request).header("ETag: \"same\""), day)
        });
        let edge = Edge::before(&origin);
        edge.get_range("/a", 0..4 * MIB);
        changed.open();
        let cut = edge.get("/a");
        assert!(!cut.is_complete && old.whole().starts_with(&cut.body));
        edge.get("/a").is(200, &new.whole());
    }
}

#[test]
fn without_a_validator_a_viewer_who_has_fallen_behind_finishes_unless_the_bytes_have_changed() {
    let [old, new] = ["old", "new"].map(|version| Video::new(version, 40 * MIB));
    // The file changes for the second viewer alone, so that it does not matter when either asks again.
    let origin = Origin::new(move |request| {
        if request.header("x-unlucky").is_some() { new } else { old }.answer_whole().without("ETag")
    });
    let edge = Edge::with(origin.address, "ram.size = '16MiB'");
    let mut lucky = edge.open("/a", &[]);
    lucky.watch(1000);
    let mut unlucky = edge.open("/a", &["X-Unlucky: 1"]);
    unlucky.watch(1000);
    edge.get("/a").is(200, &old.whole());
    lucky.finish().is(200, &old.whole());
    let cut = unlucky.finish();
    assert!(!cut.is_complete && old.whole().starts_with(&cut.body));
}

#[test]
fn a_part_that_is_marked_as_a_200_of_unknown_length_is_not_taken_for_the_whole() {
    for length in [LENGTH, 4 * MIB] {
        let video = Video::new("/a", length);
        let origin =
            Origin::new(move |request| video.answer(request).status(200).without("Content-Range").chunked());
        let edge = Edge::before(&origin);
        let first = edge.get_range("/a", 0..4 * MIB);
        assert!(!first.is_complete || first.body == video.part(0..4 * MIB));
        let sources = [(); 2].map(|()| edge.play("/a", length).source().starts_with("hit"));
        assert_eq!(sources, [false, true]);
    }
}

#[test]
fn a_short_body_is_an_error_over_http_1_0_too() {
    let origin = Origin::new(|request| match request.second_word() {
        "/cut" => Reply::text(200, "0123456789").chunked().cut_after(3),
        _ => Reply::text(200, "0123456789").chunked(),
    });
    let edge = Edge::before(&origin);
    let curl = |path| {
        output_of(std::process::Command::new("curl").args([
            "-0sS",
            "--noproxy",
            "*",
            &format!("http://{}{path}", edge.address),
        ]))
    };
    assert!(curl("/cut").is_err() && curl("/whole").unwrap() == "0123456789");
}

#[test]
fn a_part_without_a_length_is_not_trusted_until_its_end() {
    let lies: [fn(Video, &Head) -> Reply; 4] = [
        |video, request| video.answer(request).body(0, std::iter::once(video.whole())),
        |video, request| video.answer(request).body(0, std::iter::once(vec![0x1f; 5000])),
        |video, request| {
            let bytes = video.range_in(request).unwrap().count();
            video.answer(request).body(0, std::iter::once(vec![0x1f; bytes])).header("Content-Encoding: gzip")
        },
        |video, request| {
            let part = video.range_in(request).unwrap();
            video.answer(request).body(0, std::iter::once(video.part(part.start + 1..part.end)))
        },
    ];
    for lie in lies {
        let origin = Origin::new(move |request| {
            let video = Video::new(request.second_word(), LENGTH);
            if request.header("range").is_some() {
                lie(video, request).chunked()
            } else {
                video.answer_whole()
            }
        });
        let mut edge = Edge::before(&origin);
        for (target, range) in [("/a", 200_000..300_000), ("/b", MIB..LENGTH - 100_000)] {
            edge.get_range(target, range.clone()).is(206, &Video::new(target, LENGTH).part(range));
            edge.restart();
            edge.play(target, LENGTH);
        }
    }
}

#[test]
fn a_part_that_is_passed_on_never_ends_cleanly_with_another_length_than_it_claims() {
    let video = Video::new("a", 4 * MIB);
    let origin = Origin::new(move |request| {
        let reply = video.answer(request).header("Cache-Control: no-store");
        reply.body(0, std::iter::once(video.whole())).chunked()
    });
    let edge = Edge::before(&origin);
    edge.get("/a").is(200, &video.whole());
    edge.get_range("/a", 10..20).is(200, &video.whole());
    let large = edge.get_range("/a", 0..3 * MIB);
    assert!(!large.is_complete && large.body.len() as u64 <= 3 * MIB);
}

#[test]
fn a_film_without_a_validator_that_is_played_in_ranges_is_fetched_about_once() {
    let film = Video::new("film", 13 * MIB);
    let origin = Origin::new(move |request| film.answer(request).without("ETag"));
    let edge = Edge::with(origin.address, "disk = [{ path = 'store', size = '128MiB' }]");
    for part in (0..5).flat_map(|_| 0..13).map(|nth| nth * MIB..(nth + 1) * MIB) {
        edge.get_range("/a", part.clone()).is(206, &film.part(part));
    }
    assert!(origin.body_bytes() <= 14 * MIB, "{}", origin.body_bytes());
}

#[test]
fn seeks_through_a_film_whose_origin_ignores_ranges_share_one_download() {
    for (is_open_ended, has_validator) in [(false, true), (true, true), (false, false)] {
        let film = Video::new("film", 48 * MIB);
        let origin =
            Origin::new(move |_| film.answer_whole().without(if has_validator { "X" } else { "ETag" }));
        let edge = Edge::before(&origin);
        for start in (0..16).map(|nth| nth * 3 * MIB + 1000) {
            let last = if is_open_ended { String::new() } else { (start + 99_999).to_string() };
            let mut viewer = edge.open("/a", &[&format!("Range: bytes={start}-{last}")]);
            assert!(viewer.watch(100_000) == film.part(start..start + 100_000));
        }
        // A socket takes megabytes of an open range, so a seek may land on batches that a busy disk has skipped.
        let most = if is_open_ended { 96 * MIB } else { 52 * MIB };
        assert!(origin.body_bytes() <= most, "{} of {most}", origin.body_bytes());
    }
}

#[test]
fn a_seek_far_ahead_of_a_download_does_not_fetch_the_bytes_between() {
    for has_validator in [true, false] {
        let huge = Video::new("giant", 10_000_000_000);
        let origin = Origin::new(move |request| {
            huge.answer(request).without(if has_validator { "X" } else { "ETag" })
        });
        let edge = Edge::before(&origin);
        let mut viewer = edge.open("/a", &[]);
        viewer.watch(1000);
        let middle = 5_000_000_000..5_000_000_100;
        edge.get_range("/a", middle.clone()).is(206, &huge.part(middle));
        assert!(origin.body_bytes() <= 8 * MIB);
    }
}

#[test]
fn a_part_that_is_only_passed_on_is_the_viewers_range_too() {
    let video = Video::new("/a", 10 * KIB);
    let parts: [fn(Video) -> Reply; 5] = [
        |video| video.answer_part(50..5000),
        |video| video.answer_part(50..5000).chunked(),
        |video| video.answer_part(150..5000),
        |video| video.answer_whole().status(206).header("Content-Range: bytes 100-199/10240").chunked(),
        |video| video.answer_part(100..200).without("Content-Range"),
    ];
    for (nth, part) in parts.into_iter().enumerate() {
        let origin = Origin::new(move |request| {
            let reply = if request.header("range").is_some() { part(video) } else { video.answer_whole() };
            reply.header("Cache-Control: no-store")
        });
        let edge = Edge::before(&origin);
        edge.play("/a", 10 * KIB);
        let response = edge.get_range("/a", 100..200);
        if nth < 2 {
            response.is(206, &video.part(100..200))
        } else {
            response.is(200, &video.whole())
        };
    }
}

#[test]
fn a_content_range_in_another_unit_does_not_make_a_part() {
    for control in ["max-age=60", "no-store"] {
        let origin = Origin::new(move |_| {
            Reply::text(200, "[1]")
                .header("Content-Range: items 0-0/7")
                .header(format!("Cache-Control: {control}"))
        });
        let edge = Edge::before(&origin);
        for _ in 0..2 {
            assert_eq!(edge.get("/a").is(200, b"[1]").header("content-range"), "items 0-0/7");
        }
    }
}
