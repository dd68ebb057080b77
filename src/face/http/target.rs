//! From a request's target to a name, or to the reason why it has none.

use http::request::Parts;
use http::{StatusCode, Version, header};
use percent_encoding::percent_decode_str;

use crate::name::Name;

pub type Refusal = (StatusCode, &'static str);

pub fn name_of(request: &Parts) -> Result<Name, Refusal> {
    let bad = |why| Err((StatusCode::BAD_REQUEST, why));
    let hosts = request.headers.get_all(header::HOST).iter().count();
    if hosts > 1 || hosts == 0 && request.version == Version::HTTP_11 {
        return bad("a request needs exactly one Host header\n");
    }
    let Some(target) = request.uri.path_and_query().filter(|target| target.as_str().starts_with('/')) else {
        return bad("the target must be a path that starts with /\n");
    };
    if climbs(target.path()) {
        return bad("the path must not have a segment of two dots\n");
    }
    Name::new(target.as_str().as_bytes())
        .ok_or((StatusCode::URI_TOO_LONG, "the target is longer than 8192 bytes\n"))
}

/// Whether some origin would read a `..` segment in `path`, and so serve what lies outside the route.
fn climbs(path: &str) -> bool {
    let decoded: std::borrow::Cow<[u8]> = percent_decode_str(path).into();
    decoded.split(|byte| b"/\\".contains(byte)).any(|segment| segment == b".." || segment.starts_with(b"..;"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_dots_are_seen_in_every_spelling_and_only_as_a_segment() {
        for path in ["/a/../b", "/a/..", "/a/%2e%2E/b", "/a%2f..%2fb", "/a/..%5cb", "/a/..;x/b"] {
            assert!(climbs(path), "{path}");
        }
        for path in ["/a..b/c", "/a/...", "/a/..b", "/a/./b", "/100%"] {
            assert!(!climbs(path), "{path}");
        }
    }
}
