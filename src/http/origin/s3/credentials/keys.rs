//! Checks keys from any source, so that each is known to fit into a header.

use std::time::SystemTime;

use aws_credential_types::Credentials;

/// The names that a source has for the access key, the secret key and the session token.
pub type Names = [&'static str; 3];

/// `value_of` looks up each of the `names`. An empty value counts as a missing one.
pub fn read(
    names: Names,
    value_of: impl Fn(&str) -> Option<String>,
    expiry: Option<SystemTime>,
) -> Result<Credentials, String> {
    let [access_key, secret_key, token] =
        names.map(|name| match value_of(name).filter(|it| !it.is_empty()) {
            Some(value) if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err(format!("expected {name} to be ASCII without spaces"))
            }
            value => Ok(value),
        });
    let missing = |at: usize| format!("expected a value for {}", names[at]);
    let (access_key, secret_key) =
        (access_key?.ok_or_else(|| missing(0))?, secret_key?.ok_or_else(|| missing(1))?);
    Ok(Credentials::new(access_key, secret_key, token?, expiry, "forebay"))
}
