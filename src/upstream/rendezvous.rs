//! Which member or link a name goes to: rendezvous hashing of its title. One that comes or goes moves only its own share.
//!
//! Routers of different releases have to agree on this, so the hash must never change.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The extensions of manifests, and of media files that are never a whole film.
const SEGMENT_EXTENSIONS: [&str; 16] = [
    "m3u8", "m3u", "mpd", "ts", "m4s", "m4f", "fmp4", "cmfv", "cmfa", "cmft", "aac", "ac3", "ec3", "vtt",
    "webvtt", "dash",
];

/// How the names of segments start, whatever their extension.
const SEGMENT_PREFIXES: [&str; 5] = ["init", "seg", "chunk", "frag", "media_"];

/// The part of a name that its whole title shares: the first `depth` parts of its path if that is given, or
/// else a segment's directory, or else the whole name.
pub fn title_of(name: &[u8], depth: Option<usize>) -> &[u8] {
    let path = name.split(|&byte| byte == b'?').next().unwrap_or_default();
    let mut slashes = (0..path.len()).filter(|&at| path[at] == b'/');
    if let Some(depth) = depth {
        return &path[..slashes.nth(depth).unwrap_or(path.len())];
    }
    let (directory, file) = path.split_at(slashes.next_back().unwrap_or(0));
    let file = file.get(1..).unwrap_or_default();
    let is = |part: &[u8], word: &str| part.eq_ignore_ascii_case(word.as_bytes());
    let extension = memchr::memrchr(b'.', file).map_or(&[][..], |dot| &file[dot + 1..]);
    let is_segment = SEGMENT_EXTENSIONS.iter().any(|word| is(extension, word))
        || SEGMENT_PREFIXES.iter().any(|word| file.get(..word.len()).is_some_and(|start| is(start, word)));
    if is_segment { directory } else { name }
}

/// The member with the highest score for a title owns it.
pub fn score(member: &str, title: &[u8]) -> u64 {
    xxh3_64_with_seed(&xxh3_64(title).to_le_bytes(), xxh3_64(member.as_bytes()))
}

/// Like [`score`], but each link wins a share of the titles that is in proportion to its weight.
pub fn weighted_score(link: &str, weight: usize, title: &[u8]) -> f64 {
    let uniform = (score(link, title) >> 11) as f64 / (1u64 << 53) as f64;
    weight as f64 / -uniform.ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_go_by_their_title_and_films_by_themselves() {
        for (name, depth, title) in [
            ("/film/720p/00017.TS?token=a/b", None, "/film/720p"),
            ("/film/720p/index.m3u8", None, "/film/720p"),
            ("cdn/film/init.mp4", None, "cdn/film"),
            ("/films/17.mp4?v=2", None, "/films/17.mp4?v=2"),
            ("/film/720p/1.m4s", Some(1), "/film"),
            ("/flat/a1.ts", Some(2), "/flat/a1.ts"),
        ] {
            assert_eq!(title_of(name.as_bytes(), depth), title.as_bytes(), "{name}");
        }
    }

    #[test]
    fn shares_are_even_and_a_new_member_takes_only_its_own() {
        let owner = |members: usize, title: usize| {
            (0..members)
                .max_by_key(|member| score(&format!("10.0.0.{member}:80"), format!("/{title}").as_bytes()))
        };
        let mut shares = [0; 5];
        for title in 0..10_000 {
            let (before, after) = (owner(4, title).unwrap(), owner(5, title).unwrap());
            assert!(after == before || after == 4);
            shares[after] += 1;
        }
        assert!(shares.iter().all(|share| (1850..2150).contains(share)), "{shares:?}");
        assert_eq!(score("a:80", b"/film"), 10_313_925_733_683_351_382, "the hash has changed");
    }
}
