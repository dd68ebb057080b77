//! AWS's shared credentials file: a `[profile]` line, and under it lines of `key = value`.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;

use aws_credential_types::Credentials;

use super::keys::{self, Names};
use crate::config::text;

const MAX_FILE_BYTES: u64 = 1 << 20;
const NAMES: Names = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];

#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub file: PathBuf,
    pub name: String,
}

impl Profile {
    pub fn read(&self) -> Result<Credentials, String> {
        let text = text::read(&self.file, MAX_FILE_BYTES).map_err(|error| error.to_string())?;
        parse(&text, &self.name)
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the profile {:?} in {}", self.name, self.file.display())
    }
}

/// A profile may have several sections, and the last value of a key counts. Other profiles are not checked.
fn parse(text: &str, profile: &str) -> Result<Credentials, String> {
    let (mut values, mut is_found, mut is_within) = (HashMap::new(), false, false);
    for (number, line) in (1..).zip(text.lines().map(without_comment)) {
        if let Some(section) = line.strip_prefix('[') {
            let name = section.split_once(']').ok_or(format!("line {number} lacks its ]"))?.0.trim();
            // That is how AWS's config file spells a section.
            is_within = name.strip_prefix("profile ").unwrap_or(name).trim() == profile;
            is_found |= is_within;
        } else if is_within && !line.is_empty() {
            let (key, value) =
                line.split_once(['=', ':']).ok_or(format!("line {number} is not key = value"))?;
            values.insert(key.trim().to_ascii_lowercase(), value.trim().trim_matches(['"', '\'']));
        }
    }
    if !is_found {
        return Err(format!("expected a line [{profile}]"));
    }
    let unsupported = ["role_arn", "credential_process", "sso_session", "sso_start_url"];
    if let Some(key) = unsupported.iter().find(|&&key| values.contains_key(key)) {
        return Err(format!(
            "expected a profile with keys alone, found {key}, which forebay does not support"
        ));
    }
    keys::read(NAMES, |name| values.get(name).map(|value| value.to_string()), None)
}

/// A comment starts with `#` or `;`, at the start of a line or after white space.
fn without_comment(line: &str) -> &str {
    let mut marks = line.match_indices(['#', ';']).map(|(at, _)| at);
    let start = marks.find(|&at| line[..at].chars().next_back().is_none_or(char::is_whitespace));
    line[..start.unwrap_or(line.len())].trim()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_error_names_its_cause_and_no_value() {
        for (text, expected) in [
            ("Access key ID,Secret access key\nAKIA,hush", "expected a line [default]"),
            ("[default\naws_access_key_id = AKIA", "line 1 lacks its ]"),
            ("[default]\n\nhush", "line 3 is not key = value"),
            ("[default]\naws_access_key_id = AKIA", "expected a value for aws_secret_access_key"),
            ("[default]\naws_access_key_id = AK IA", "expected aws_access_key_id to be ASCII without spaces"),
            (
                "[default]\nrole_arn = a",
                "expected a profile with keys alone, found role_arn, which forebay does not support",
            ),
        ] {
            assert_eq!(parse(text, "default").unwrap_err(), expected);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn every_way_to_write_a_profile_reads_alike(
            secret in "[A-Za-z0-9+/][A-Za-z0-9+/=#;:]{0,40}",
            token in prop::option::of("[A-Za-z0-9+/=]{1,40}"),
            section in "\\[ ?(profile )?edge ?\\]",
            equals in "[ \t]?[=:][ \t]?",
            quote in "[\"']?",
            end in "( # a| ;b| )?\n(\n|# \\[other\\]\n|region = a\n)?[ \t]?",
            other in "(\\[(default|edges)\\]\naws_access_key_id = other\nnonsense\n)?",
        ) {
            let line = |key: &str, value: &str| format!("{key}{equals}{quote}{value}{quote}{end}");
            let text = [
                format!("{other}{section}{end}"),
                line("AWS_ACCESS_KEY_ID", "AKIA"),
                line("aws_secret_access_key", &secret),
                token.iter().map(|token| line("aws_session_token", token)).collect(),
                other.clone(),
            ];
            let expected = Credentials::new("AKIA", secret, token, None, "forebay");
            prop_assert_eq!(parse(&text.concat(), "edge"), Ok(expected));
        }

        #[test]
        fn no_error_repeats_the_file(text in "(\\[default\\]|\\[|\\]|hush|é|=|#| |\n|aws_access_key_id){0,12}") {
            prop_assert!(!parse(&text, "default").unwrap_err().contains("hush"));
        }
    }
}
