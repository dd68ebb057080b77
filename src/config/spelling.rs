//! Suggests the nearest valid spelling of a key or a name.

/// What to add to an error about `found`. Empty if none of the `valid` names is near it.
pub fn hint<'a>(found: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    let found = found.to_ascii_lowercase();
    let similarities =
        valid.into_iter().map(|name| (strsim::normalized_damerau_levenshtein(&found, name), name));
    let nearest =
        similarities.filter(|(similarity, _)| *similarity > 0.65).min_by(|a, b| b.0.total_cmp(&a.0));
    nearest.map_or(String::new(), |(_, name)| format!("; did you mean `{name}`?"))
}

/// Adds a hint to serde's message about an unknown name, which has that name and then the valid ones in backticks.
pub fn with_hint(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    match names.next() {
        Some(found) if message.contains("unknown ") => format!("{message}{}", hint(found, names)),
        _ => message.into(),
    }
}
