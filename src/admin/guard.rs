//! Authorizes the commands, and the views that show URLs: by `admin.token`, or without one by the listener being on loopback.

use std::net::Ipv4Addr;

use http::{HeaderMap, StatusCode, header};
use subtle::ConstantTimeEq;

use super::response::Refusal;
use crate::config::AdminSettings;
use crate::http::headers;

pub fn check(settings: &AdminSettings, request: &HeaderMap) -> Result<(), Refusal> {
    // Browsers send these with every POST, even from a page whose name has been pointed at loopback, and no
    // script can take them off.
    if request.contains_key(header::ORIGIN) || request.contains_key("sec-fetch-site") {
        return Err((StatusCode::FORBIDDEN, "a web page may not use this route".into()));
    }
    check_token(settings, request)
}

fn check_token(settings: &AdminSettings, request: &HeaderMap) -> Result<(), Refusal> {
    if settings.token.0.is_empty() {
        let is_on_loopback = settings.listen.iter().all(|address| address.0.ip().is_loopback());
        let why = "the admin listener is not on loopback, so this route is off until admin.token is set";
        return if is_on_loopback { Ok(()) } else { Err((StatusCode::FORBIDDEN, why.into())) };
    }
    let credentials = headers::text(request, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    let token = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or("", |(_, token)| token.trim());
    if !bool::from(token.as_bytes().ct_eq(settings.token.0.as_bytes())) {
        let why = "this route needs admin.token, as `Authorization: Bearer TOKEN`";
        return Err((StatusCode::UNAUTHORIZED, why.into()));
    }
    Ok(())
}

pub fn check_view(settings: &AdminSettings, request: &HeaderMap) -> Result<(), Refusal> {
    check(settings, request)?;
    check_page(settings, request)
}

/// For a GET, whose answer a browser shows only to a page of the same host. That host's name may have been pointed at
/// loopback, so without a token it has to be an address or `localhost`.
pub fn check_page(settings: &AdminSettings, request: &HeaderMap) -> Result<(), Refusal> {
    check_token(settings, request)?;
    let host = headers::text(request, header::HOST).unwrap_or("localhost");
    let name = host.rsplit_once(':').map_or(host, |(name, _)| name);
    let is_address = host.starts_with('[') || name.parse::<Ipv4Addr>().is_ok();
    if settings.token.0.is_empty() && !is_address && !name.eq_ignore_ascii_case("localhost") {
        return Err((StatusCode::FORBIDDEN, "without admin.token, name this listener by its address".into()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_token_only_a_listener_on_loopback_takes_commands() {
        let passes = |listen: &str| {
            let settings: AdminSettings = toml::from_str(&format!("listen = '{listen}'")).unwrap();
            check(&settings, &HeaderMap::new()).is_ok()
        };
        assert!(passes("127.0.0.1:1, [::1]:1"));
        assert!(!passes("0.0.0.0:1") && !passes("127.0.0.1:1, [::]:2"));
    }
}
