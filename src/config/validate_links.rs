//! Validates links.

use super::invalid::{Invalid, require};
use super::links::S3Settings;
use super::ndn::NdnSettings;
use super::settings::Settings;

pub fn check(settings: &Settings) -> Result<(), Invalid> {
    for (at, link) in settings.links.iter().enumerate() {
        let key = format!("link[{at}].name");
        let name = &link.name;
        let is_plain = !name.is_empty() && name.trim() == name && !name.contains(char::is_control);
        require!(is_plain, &key, "a name such as \"transit\", found {name:?}");
        let is_new = settings.links[..at].iter().all(|earlier| earlier.name != *name);
        require!(is_new, &key, "a name of its own, found {name:?} twice");
        let needs_tls = link.ca.is_some() || link.server_name.is_some();
        require!(
            link.as_http().is_some_and(|link| link.url.is_https) || !needs_tls,
            format!("link[{at}].url"),
            "an https:// URL to go with ca or server_name"
        );
        require!(
            settings.ndn.is_on() || !link.is_ndn(),
            "ndn.listen",
            "an address to go with the NDN link {name:?}"
        );
        require!(
            !link.is_ndn() || link.weight.is_none() && link.s3.is_none(),
            format!("link[{at}].url"),
            "an http:// or https:// URL to go with weight or s3, found \"{}\"",
            link.url
        );
        let is_taken = settings.ndn.is_on() && name == NdnSettings::LINK;
        require!(!is_taken, &key, "another name: metrics use this one for NDN's producers");
        if let Some(s3) = &link.s3 {
            check_s3(s3, &format!("link[{at}].s3"))?;
        }
    }
    Ok(())
}

/// The values are checked when the link is made, together with those that variables and files give.
fn check_s3(s3: &S3Settings, key: &str) -> Result<(), Invalid> {
    let sources = [
        ("keys", s3.has_keys()),
        ("a profile or credentials_file", s3.has_profile()),
        ("instance_metadata", s3.uses_instance_metadata()),
    ];
    let named: Vec<_> = sources.iter().filter(|(_, is_named)| *is_named).map(|(name, _)| *name).collect();
    require!(named.len() <= 1, key, "one source of credentials, found {}", named.join(" and "));
    require!(
        s3.uses_instance_metadata() || s3.metadata_endpoint.is_none(),
        format!("{key}.metadata_endpoint"),
        "instance_metadata = true to go with it"
    );
    Ok(())
}

/// Notes which routes have only buckets. The routes' links are complete by now.
pub fn mark_routes_to_buckets(Settings { links, routes, .. }: &mut Settings) {
    for route in routes {
        let mut own = links.iter().filter(|link| !link.is_ndn() && route.link_names().contains(&link.name));
        route.has_only_buckets = own.all(|link| link.s3.is_some());
    }
}
