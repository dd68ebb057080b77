//! The values of a command's parameters.

/// The value of a parameter that turns something on or off.
pub fn boolean(key: &str, value: &str) -> Result<bool, String> {
    value.parse().map_err(|_| format!("{key}: expected true or false, found {value:?}"))
}
