//! Akamai's Auth Token 2.0: fields such as `st=…~exp=…~acl=/films/*`, and then `~hmac=` with their HMAC-SHA256.
//!
//! A token without `acl` is for one URL, which is signed with the fields but is not among them.

use std::net::IpAddr;

use aws_lc_rs::hmac;
use percent_encoding::percent_decode_str;
use wildmatch::WildMatch;

use super::verdict::{self, Denial, Grant};
use crate::config::AkamaiSettings;
use crate::http::cache::headers;
use crate::http::routes::Target;
use crate::runtime::Timestamp;

pub struct Akamai {
    keys: Vec<hmac::Key>,
    /// Empty, or `~salt=` and the salt.
    salt_field: String,
}

impl Akamai {
    pub fn new(settings: &AkamaiSettings) -> Self {
        let keys = settings.key.iter().flat_map(|key| hex::decode(&key.0));
        Self {
            keys: keys.map(|key| hmac::Key::new(hmac::HMAC_SHA256, &key)).collect(),
            salt_field: settings.salt.as_ref().map_or(String::new(), |salt| format!("~salt={}", salt.0)),
        }
    }

    pub fn verify(
        &self,
        text: &str,
        target: &Target,
        client: IpAddr,
        now: Timestamp,
    ) -> Result<Grant, Denial> {
        // Sites put the token into the query as it is, or percent-encode it first.
        let decoded = percent_decode_str(text).decode_utf8_lossy();
        let genuine =
            [text, &decoded].into_iter().filter_map(Fields::parse).find(|it| self.is_genuine(it, target));
        let fields = genuine.ok_or(Denial::Invalid)?;
        let now_seconds = now.0 / 1000;
        if now_seconds >= fields.expires {
            return Err(Denial::Expired);
        }
        let is_this_client =
            |ip: &str| unescaped(ip).parse().is_ok_and(|ip: IpAddr| ip.to_canonical() == client);
        if now_seconds < fields.starts || !fields.ip.is_none_or(is_this_client) {
            return Err(Denial::OutOfScope);
        }
        let path = target.path_and_query.path();
        let prefix_bytes =
            fields.acl.map(|acl| prefix_bytes(acl, path).ok_or(Denial::OutOfScope)).transpose()?;
        Ok(Grant { prefix_bytes, expires: Some(fields.expires), depends_on_headers: false })
    }

    fn is_genuine(&self, fields: &Fields, target: &Target) -> bool {
        let is_signed_with = |url_field: &str| {
            let text = format!("{}{url_field}{}", fields.signed, self.salt_field);
            self.keys.iter().any(|key| hmac::verify(key, text.as_bytes(), &fields.hmac).is_ok())
        };
        if fields.acl.is_some() {
            return is_signed_with("");
        }
        let urls = [target.path_and_query.path(), target.path_and_query.as_str()];
        let mut spellings = urls.into_iter().flat_map(|url| [url.into(), unescaped(url), escaped_early(url)]);
        spellings.any(|url| is_signed_with(&format!("~url={url}")))
    }
}

#[derive(Debug, Default)]
struct Fields<'a> {
    /// All that comes before `~hmac=`.
    signed: &'a str,
    hmac: Vec<u8>,
    starts: u64,
    expires: u64,
    ip: Option<&'a str>,
    acl: Option<&'a str>,
}

impl<'a> Fields<'a> {
    /// Fields that are unknown or repeated are refused, so that no signed URL or payload can pass for an `acl`.
    fn parse(text: &'a str) -> Option<Self> {
        let (signed, hmac) = text.rsplit_once("~hmac=")?;
        let mut fields = Self { signed, hmac: hex::decode(hmac).ok()?, ..Self::default() };
        let mut names: Vec<&str> = Vec::new();
        // A path may have a `~` of its own.
        let starts =
            signed.match_indices('~').map(|(at, _)| at).filter(|&at| starts_with_name(&signed[at + 1..]));
        let mut start = 0;
        for end in starts.chain([signed.len()]) {
            let (name, value) = signed[start..end].split_once('=')?;
            let follows_payload = names.iter().any(|name| ["id", "data"].contains(name));
            match name {
                _ if names.contains(&name) => return None,
                "st" => fields.starts = headers::decimal(value)?,
                "exp" => fields.expires = headers::decimal(value)?,
                "ip" => fields.ip = Some(value),
                "acl" if !follows_payload => fields.acl = Some(value),
                "id" | "data" => {}
                _ => return None,
            }
            names.push(name);
            start = end + 1;
        }
        names.contains(&"exp").then_some(fields)
    }
}

fn starts_with_name(text: &str) -> bool {
    text.trim_start_matches(|it: char| it.is_ascii_lowercase()).starts_with('=')
}

/// If a pattern of the `acl` matches `path`, the length of the directories that all its patterns share with it.
fn prefix_bytes(acl: &str, path: &str) -> Option<usize> {
    let (acl, plain_path) = (unescaped(acl), unescaped(path));
    // Some origins serve `/a.mp4` for `/a.mp4;.m3u8`, so a pattern has to match what comes before that too.
    let before_parameters = plain_path.split([';', '\0']).next()?;
    let matches = |pattern: &&str| {
        [&plain_path, before_parameters].iter().all(|it| WildMatch::new(pattern).matches(it))
    };
    acl.split('!').find(matches)?;
    let shared = |pattern: &str| pattern.bytes().zip(plain_path.bytes()).take_while(|(a, b)| a == b).count();
    let shared = &plain_path.as_bytes()[..acl.split('!').map(shared).min()?];
    Some(verdict::length_in(path, &shared[..shared.iter().rposition(|&byte| byte == b'/').unwrap_or(0)]))
}

fn unescaped(text: &str) -> String {
    String::from_utf8_lossy(&verdict::decoded(text)).into()
}

/// The URL as it is signed with Akamai's option "escape early".
fn escaped_early(url: &str) -> String {
    let is_kept = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    url.bytes()
        .map(|byte| if is_kept(byte) { char::from(byte).into() } else { format!("%{byte:02x}") })
        .collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_acl_is_only_ever_the_sites_own() {
        let acl = |text: &'static str| Fields::parse(text).map(|fields| fields.acl);
        assert_eq!(acl("exp=1~acl=/~ann/*~id=2~hmac=00"), Some(Some("/~ann/*")));
        for text in [
            "exp=1~url=/a~acl=*~hmac=00",
            "exp=1~data=a~acl=*~hmac=00",
            "exp=1~acl=/a~acl=*~hmac=00",
            "acl=*~hmac=00",
        ] {
            assert_eq!(acl(text), None, "{text}");
        }
    }

    #[test]
    fn a_cookie_is_for_the_directory_that_all_patterns_share() {
        let prefix = |acl, path: &'static str| prefix_bytes(acl, path).map(|bytes| &path[..bytes]);
        assert_eq!(prefix("/f/é/*", "/f/%C3%A9/hd/a.m3u8"), Some("/f/%C3%A9/"));
        assert_eq!(prefix("/f/1/*.ts!/f/2/?.m3u8", "/f/2/a.m3u8"), Some("/f/"));
        assert_eq!(prefix("/f/*.m3u8", "/f/a.mp4%3B.m3u8"), None);
        assert_eq!((prefix("*", "/a/b"), prefix("/f/1/*", "/f/10/a")), (Some("/"), None));
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn what_parses_has_one_expiry(text in "((exp|acl|st|url|é)?=?[1/*é]{0,2}~){0,4}hmac=00") {
            if let Some(fields) = Fields::parse(&text) {
                prop_assert_eq!(format!("~{}", fields.signed).matches("~exp=").count(), 1);
            }
        }
    }
}
