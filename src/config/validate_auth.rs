//! Validates a route's tokens.

use super::auth::{AkamaiSettings, AuthSettings, JwtSettings, SecureLinkSettings};
use super::invalid::{Invalid, require};
use super::routes::RouteSettings;
use super::template::Piece;
use super::values::MIN_KEY_BYTES;

/// An answer that is kept for longer would make it hard to shut a viewer out.
const MAX_CACHE_SECONDS: u64 = 3600;

type KeyOf<'a> = &'a dyn Fn(&str) -> String;

pub fn check(route: &RouteSettings, key: KeyOf) -> Result<(), Invalid> {
    require!(
        route.token_keys.iter().all(|secret| secret.0.len() >= MIN_KEY_BYTES),
        key("token_keys"),
        "keys of at least {MIN_KEY_BYTES} characters, as from `openssl rand -hex 32`"
    );
    require!(!route.public.0 || !route.needs_token(), key("public"), "neither auth nor token_keys beside it");
    let Some(auth) = &route.auth else { return Ok(()) };
    require!(
        route.token_keys.is_empty(),
        key("auth"),
        "no token_keys beside it: a route has one kind of token"
    );
    let key = &|name: &str| key(&format!("auth.{name}"));
    match auth {
        AuthSettings::SecureLink(settings) => check_secure_link(settings, key),
        AuthSettings::Jwt(settings) => check_jwt(settings, key),
        AuthSettings::Akamai(settings) => check_akamai(settings, key),
        AuthSettings::Request(settings) => {
            let seconds = settings.cache.0.as_secs();
            require!(seconds <= MAX_CACHE_SECONDS, key("cache"), "at most 1h, found {seconds}s");
            check_name(&settings.parameter, key("parameter"))
        }
    }
}

fn check_secure_link(settings: &SecureLinkSettings, key: KeyOf) -> Result<(), Invalid> {
    let is_carrier =
        |piece: &Piece| matches!(piece, Piece::Parameter(_) | Piece::Cookie(_) | Piece::Header(_));
    let link = &settings.link.pieces;
    require!(
        link.iter().any(is_carrier)
            && link.iter().all(|piece| is_carrier(piece) || matches!(piece, Piece::Text(_))),
        key("link"),
        "where requests have the hash and the expiry, such as \"$arg_md5,$arg_expires\""
    );
    // A viewer could move the end of the signed prefix into such a variable, and so widen the prefix.
    let hashed = settings.hashed();
    require!(
        !hashed.contains(&Piece::UriPrefix) || !hashed.iter().any(is_carrier),
        key("md5"),
        "no $arg_, $cookie_ or $http_ variable beside $uri_prefix, with which a viewer could widen the prefix"
    );
    let has_secret =
        settings.md5.0.iter().any(|piece| matches!(piece, Piece::Text(text) if !text.trim().is_empty()));
    require!(
        has_secret,
        key("md5"),
        "a secret beside the variables, as in \"$secure_link_expires$uri secret\""
    );
    Ok(())
}

fn check_jwt(settings: &JwtSettings, key: KeyOf) -> Result<(), Invalid> {
    require!(settings.secret.is_empty() == settings.jwks.is_some(), key("secret"), "either a secret or jwks");
    require!(
        settings.secret.iter().all(|secret| !secret.0.is_empty()),
        key("secret"),
        "a secret that is not empty"
    );
    // A public key that serves as a secret would let anybody sign.
    let has_pem = settings.secret.iter().any(|secret| secret.0.starts_with("-----BEGIN"));
    require!(!has_pem, key("secret"), "a shared secret, found a key in PEM; give public keys as jwks");
    check_name(&settings.parameter, key("parameter"))?;
    check_name(&settings.cookie, key("cookie"))
}

fn check_akamai(settings: &AkamaiSettings, key: KeyOf) -> Result<(), Invalid> {
    let are_hex = settings.key.iter().all(|key| hex::decode(&key.0).is_ok_and(|bytes| !bytes.is_empty()));
    require!(!settings.key.is_empty() && are_hex, key("key"), "a key in hex, with an even number of digits");
    check_name(&settings.parameter, key("parameter"))
}

fn check_name(name: &str, key: String) -> Result<(), Invalid> {
    let is_name =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    require!(is_name, key, "a name of letters, digits, -, . and _, found {name:?}");
    Ok(())
}
