//! Gives each route the keys of `[defaults]` that it does not set itself.

use std::collections::BTreeSet;

use config::{Map, Value, ValueKind};

use super::invalid::{Invalid, deserialize, require};
use super::routes::RouteSettings;

const SECTION: &str = "defaults";

/// Keys that are alternatives. A route that sets one of a group inherits none of it.
const GROUPS: [&[&str]; 2] = [&["auth", "token_keys", "public"], &["status", "redirect"]];

/// The keys that routes have inherited, such as `route[2].cors`.
#[derive(Debug, Default)]
pub struct Inherited(BTreeSet<String>);

impl Inherited {
    /// The key under which the file has the value of `key`.
    pub fn source_of(&self, key: String) -> String {
        let Some((route, rest)) = key.split_once('.') else { return key };
        let name = rest.split(['.', '[']).next().unwrap_or_default();
        if self.0.contains(&format!("{route}.{name}")) { format!("{SECTION}.{rest}") } else { key }
    }
}

/// Takes `[defaults]` out of the `file`, and copies its keys into the routes.
///
/// A file without routes has one for all paths. So has any file once `--origin` has replaced its links and routes.
pub fn apply(file: &mut Map<String, Value>, has_origin_flag: bool) -> Result<Inherited, Invalid> {
    let mut inherited = Inherited::default();
    if has_origin_flag {
        file.remove("route");
    }
    let Some(defaults) = file.remove(SECTION) else { return Ok(inherited) };
    deserialize::<RouteSettings>(defaults.clone(), SECTION)?;
    let mut defaults = defaults.into_table().unwrap_or_default();
    for key in ["host", "prefix", "suffix", "public"] {
        require!(!defaults.contains_key(key), format!("{SECTION}.{key}"), "this key in a [[route]]");
    }
    if has_origin_flag {
        defaults.remove("links");
    }
    let has_no_route =
        file.get("route").is_none_or(|it| matches!(&it.kind, ValueKind::Array(all) if all.is_empty()));
    if has_no_route && (has_origin_flag || file.contains_key("link")) {
        file.insert("route".into(), vec![Value::from(Map::<String, Value>::new())].into());
    }
    let Some(ValueKind::Array(routes)) = file.get_mut("route").map(|routes| &mut routes.kind) else {
        return Ok(inherited);
    };
    for (at, route) in routes.iter_mut().enumerate() {
        let ValueKind::Table(route) = &mut route.kind else { continue };
        let missing: Vec<_> =
            defaults.iter().filter(|(key, _)| !has_key_or_alternative(route, key)).collect();
        for (key, value) in missing {
            route.insert(key.clone(), value.clone());
            inherited.0.insert(format!("route[{at}].{key}"));
        }
    }
    Ok(inherited)
}

fn has_key_or_alternative(route: &Map<String, Value>, key: &str) -> bool {
    // `public = false` and `token_keys = []` choose nothing, and must not open a route.
    let chooses = |other: &&str| {
        route.get(*other).is_some_and(|value| match &value.kind {
            ValueKind::Array(items) => !items.is_empty(),
            _ => *other != "public" || value.clone().into_bool().unwrap_or(false),
        })
    };
    route.contains_key(key) || GROUPS.iter().any(|group| group.contains(&key) && group.iter().any(chooses))
}
