//! Validates links.

use super::invalid::{Invalid, require};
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
            !link.is_ndn() || link.weight.is_none(),
            format!("link[{at}].url"),
            "an http:// or https:// URL to go with weight, found \"{}\"",
            link.url
        );
        let is_taken = settings.ndn.is_on() && name == NdnSettings::LINK;
        require!(!is_taken, &key, "another name: metrics use this one for NDN's producers");
    }
    Ok(())
}
