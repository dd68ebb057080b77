//! Which settings a running router can take on.

use serde_json::Value;

use super::ndn::NdnSettings;
use super::settings::{AdminSettings, HttpSettings, Settings};

impl Settings {
    /// These, with what can be reloaded from `wanted`.
    pub(super) fn reloaded_from(&self, wanted: &Self) -> Self {
        let Self { http, ndn, admin, admission, network, hedge, certificates, links, routes, .. } =
            wanted.clone();
        // Those of a listener that has gone from the file are needed until it has gone from the process.
        let certificates = if wanted.tls.listen.is_empty() || self.tls.listen.is_empty() {
            self.certificates.clone()
        } else {
            certificates
        };
        Self {
            http: HttpSettings { trusted_proxies: http.trusted_proxies, ..self.http.clone() },
            ndn: NdnSettings { producer_price: ndn.producer_price, ..self.ndn.clone() },
            admin: AdminSettings { token: admin.token, ..self.admin.clone() },
            admission,
            network,
            hedge,
            certificates,
            links,
            routes,
            ..self.clone()
        }
    }

    /// Such as `ram.size`, or `disk` for a list of sections.
    pub(super) fn keys_that_differ(&self, other: &Self) -> Vec<String> {
        let [own, other] = [self, other].map(|it| serde_json::to_value(it).unwrap_or_default());
        let names = |it: &Value| {
            it.as_object().into_iter().flat_map(|table| table.keys().cloned()).collect::<Vec<_>>()
        };
        let mut keys = Vec::new();
        for section in [names(&own), names(&other)].concat().into_iter().filter(|it| own[it] != other[it]) {
            let inner =
                names(&own[&section]).into_iter().filter(|key| own[&section][key] != other[&section][key]);
            keys.extend(inner.map(|key| format!("{section}.{key}")));
            keys.extend((!own[&section].is_object()).then_some(section));
        }
        keys.sort();
        keys.dedup();
        keys
    }
}
