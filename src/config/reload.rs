//! Which changes to the settings a reload can apply, and which need a restart.

use std::collections::BTreeSet;

use serde_json::Value;

use super::ndn::NdnSettings;
use super::settings::{AdminSettings, HttpSettings, Settings};

pub struct Reload {
    /// The running settings, with every change that needs no restart.
    pub applied: Settings,
    /// The keys of the other changes, such as `ram.size`, or `disk` for a list of sections.
    pub needs_restart: Vec<String>,
}

impl Reload {
    pub fn new(running: &Settings, wanted: &Settings) -> Self {
        let Settings { http, ndn, admin, admission, network, hedge, certificates, links, routes, .. } =
            wanted.clone();
        // A TLS listener that was removed from the file still needs its certificates until the restart.
        let keeps_certificates = wanted.certificates.is_empty() || running.certificates.is_empty();
        let applied = Settings {
            http: HttpSettings { trusted_proxies: http.trusted_proxies, ..running.http.clone() },
            ndn: NdnSettings { producer_price: ndn.producer_price, ..running.ndn.clone() },
            admin: AdminSettings { token: admin.token, ..running.admin.clone() },
            admission,
            network,
            hedge,
            certificates: if keeps_certificates { running.certificates.clone() } else { certificates },
            links,
            routes,
            ..running.clone()
        };
        let [old, new] = [&applied, wanted].map(|it| serde_json::to_value(it).unwrap_or_default());
        Self { applied, needs_restart: changed_keys(&old, &new) }
    }
}

fn changed_keys(old: &Value, new: &Value) -> Vec<String> {
    let mut changed = BTreeSet::new();
    for section in keys_of(old).chain(keys_of(new)).filter(|&it| old[it] != new[it]) {
        if !old[section].is_object() {
            changed.insert(section.clone());
        }
        let keys = keys_of(&old[section]).chain(keys_of(&new[section]).filter(|_| old[section].is_object()));
        let keys = keys.filter(|&key| old[section][key] != new[section][key]);
        changed.extend(keys.map(|key| format!("{section}.{key}")));
    }
    changed.into_iter().collect()
}

fn keys_of(table: &Value) -> impl Iterator<Item = &String> {
    table.as_object().into_iter().flat_map(|table| table.keys())
}
