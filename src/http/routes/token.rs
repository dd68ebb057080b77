//! Where a request carries a token of any kind, and how a URL is logged without it. Also the syntax of forebay's own
//! kind, `EXPIRES-LENGTH-SIGNATURE`. `checks/auth/` verifies tokens.
//!
//! forebay's own token covers the first `LENGTH` bytes of the request's path. So it stays short, and fits into a path,
//! a query or a cookie as it is.

use http::{HeaderMap, HeaderValue, header};

use crate::http::cache::headers::decimal;

pub const PARAMETER: &str = "token";
pub const COOKIE: &str = "forebay_token";
const SIGNATURE_BYTES: usize = 32;

/// Browsers send one cookie for each path that matches.
const MAX_COOKIES: usize = 8;

/// A parameter whose name contains one of these may hold a credential.
const SENSITIVE_WORDS: [&str; 11] =
    ["token", "sig", "key", "auth", "hdn", "policy", "secret", "cred", "jwt", "md5", "cmcd"];

pub struct TokenFields {
    /// In seconds since 1970.
    pub expires: u64,
    pub prefix_bytes: usize,
    pub signature: Vec<u8>,
}

impl TokenFields {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.splitn(3, '-');
        let expires = decimal(parts.next()?)?;
        let prefix_bytes = decimal(parts.next()?)? as usize;
        let signature = hex::decode(parts.next()?).ok().filter(|bytes| bytes.len() == SIGNATURE_BYTES)?;
        Some(Self { expires, prefix_bytes, signature })
    }
}

/// The token and the rest of a path such as `/token=TOKEN/film/1.ts`.
pub fn split_path(path: &str) -> Option<(&str, &str)> {
    let rest = path.strip_prefix('/')?.strip_prefix(PARAMETER)?.strip_prefix('=')?;
    Some(rest.split_at(rest.find('/')?))
}

/// The values of the cookies whose names `is_wanted` picks.
pub fn cookie_values(request: &HeaderMap, is_wanted: impl Fn(&[u8]) -> bool) -> impl Iterator<Item = &str> {
    let wanted = cookies(request).filter(move |cookie| is_wanted(name_of(cookie)));
    wanted.filter_map(|cookie| Some(str::from_utf8(cookie).ok()?.split_once('=')?.1)).take(MAX_COOKIES)
}

fn cookies(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = request.get_all(header::COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).map(<[u8]>::trim_ascii)
}

fn name_of(cookie: &[u8]) -> &[u8] {
    cookie.split(|&byte| byte == b'=').next().unwrap_or_default()
}

/// Removes the cookies whose names `is_removed` picks, and leaves the others on one line, as HTTP/1.1 needs them.
pub fn remove_cookies(request: &mut HeaderMap, is_removed: impl Fn(&[u8]) -> bool) {
    let others: Vec<_> = cookies(request).filter(|it| !it.is_empty() && !is_removed(name_of(it))).collect();
    match HeaderValue::from_bytes(&others.join(&b"; "[..])) {
        Ok(line) if !line.is_empty() => request.insert(header::COOKIE, line),
        _ => request.remove(header::COOKIE),
    };
}

/// Makes a URL safe to log: removes what looks like a token, and the values of parameters that are named like credentials.
pub fn scrub(url: &str) -> String {
    scrub_with(url, &[])
}

/// Like [`scrub`], and also removes the values of the `named` parameters.
pub fn scrub_with(url: &str, named: &[String]) -> String {
    let scrub_path =
        |path: &str| path.split('/').map(|it| scrub_part(it, false, named)).collect::<Vec<_>>().join("/");
    let Some((path, query)) = url.split_once('?') else { return scrub_path(url) };
    let parameters: Vec<_> = query.split('&').map(|parameter| scrub_part(parameter, true, named)).collect();
    format!("{}?{}", scrub_path(path), parameters.join("&"))
}

/// Whether a parameter or a header is named like a credential.
pub fn is_sensitive(name: &str) -> bool {
    let lower_case = name.to_ascii_lowercase();
    SENSITIVE_WORDS.iter().any(|word| lower_case.contains(word))
}

/// `part` is a path segment or a query parameter.
fn scrub_part(part: &str, is_parameter: bool, named: &[String]) -> String {
    if let Some((name, _)) = part.split_once('=')
        && (is_sensitive(name) || named.iter().any(|named| named.eq_ignore_ascii_case(name)))
    {
        return format!("{name}=-");
    }
    // A token may also come under another name, or encoded within another URL.
    let is_signature = |text: &str| text.bytes().take_while(u8::is_ascii_hexdigit).count() >= SIGNATURE_BYTES;
    let has_token = part.split('-').skip(2).any(is_signature) && (is_parameter || part.contains(['=', '%']));
    let has_jwt_or_akamais = part.contains(".eyJ") || part.contains("hmac=") || part.contains("hmac%3");
    if has_token || has_jwt_or_akamais || part.starts_with("token%3") { "-".into() } else { part.into() }
}
