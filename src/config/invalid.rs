//! The error for a setting whose value cannot be used.

use config::ConfigError;
use serde::de::DeserializeOwned;

use super::spelling;

/// A value that cannot be used, and the key that holds it.
#[derive(Debug)]
pub struct Invalid {
    pub key: String,
    pub problem: String,
}

impl Invalid {
    pub fn new(key: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { key: key.into(), problem: problem.into() }
    }

    /// Rewords an error of the `config` crate, and replaces its key and origin with our more exact ones.
    pub(super) fn reworded(key: String, error: ConfigError) -> Self {
        let problem = match error {
            ConfigError::At { error, .. } => return Self::reworded(key, *error),
            ConfigError::Message(message) if message.ends_with("expected a sequence") => {
                format!("expected sections that start with [[{key}]], in double brackets")
            }
            ConfigError::Message(message) if message.contains("expected struct") => {
                "expected a section of keys, such as [ram] or [[disk]]".into()
            }
            // serde would quote what it has found, which may be a secret.
            ConfigError::Message(message) if message.contains("expected a table such as") => {
                message[message.rfind("expected a table such as").unwrap_or(0)..].into()
            }
            ConfigError::Type { unexpected, expected, .. } => {
                format!("expected {expected}, found {unexpected}")
            }
            ConfigError::NotFound(missing) => format!("expected the key {missing}"),
            other => spelling::with_hint(&other.to_string())
                .replace("unknown field", "unknown key")
                .replace("missing field", "expected the key")
                .replace("variant", "choice"),
        };
        Self { key, problem }
    }
}

/// Reads the settings of a `section`, which is empty for the whole file.
pub(super) fn deserialize<T: DeserializeOwned>(value: config::Value, section: &str) -> Result<T, Invalid> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let key = format!("{section}.{}", error.path());
        Invalid::reworded(key.trim_matches('.').into(), error.into_inner())
    })
}

/// Returns an [`Invalid`] for `key` unless the condition holds. The rest is a format string for what was expected.
macro_rules! require {
    ($holds:expr, $key:expr, $($expected:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err(Invalid::new($key, format!("expected {}", format_args!($($expected)+))));
        }
    };
}

pub(super) use require;
