//! Validates links, and how they are billed.

use std::path::Path;

use super::invalid::{Invalid, require};
use super::links::{Billing, LinkSettings, S3Settings};
use super::ndn::NdnSettings;
use super::settings::Settings;
use super::values::{Bitrate, LinkPrice};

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
        check_contract(link, &format!("link[{at}]"))?;
    }
    check_bill(settings)
}

fn check_contract(link: &LinkSettings, key: &str) -> Result<(), Invalid> {
    let LinkSettings { name, billing, commit, capacity, request_price, .. } = link;
    let is_percentile = *billing == Billing::P95;
    require!(
        !link.is_ndn() || !is_percentile && commit.is_none() && capacity.is_none() && request_price.is_none(),
        format!("{key}.url"),
        "an http:// or https:// URL to go with billing, commit, capacity or request_price, found \"{}\"",
        link.url
    );
    require!(
        !is_percentile || link.price != LinkPrice::Tagged,
        format!("{key}.price"),
        "the price of one Mb/s for a month to go with billing = \"p95\" on the link {name:?}, found \"tagged\""
    );
    require!(
        *capacity != Some(Bitrate(0.0)),
        format!("{key}.capacity"),
        "a rate above 0 for the link {name:?}, found 0; leave the key out if there is no limit"
    );
    let Some(Bitrate(commit)) = *commit else { return Ok(()) };
    require!(
        is_percentile,
        format!("{key}.commit"),
        "billing = \"p95\" to go with the commitment of {}Mbps, since the link {name:?} is billed by volume",
        commit / 1e6
    );
    let capacity = capacity.map_or(f64::INFINITY, |rate| rate.0);
    require!(
        commit <= capacity,
        format!("{key}.commit"),
        "at most the capacity of the link {name:?}, which is {}Mbps, found {}Mbps",
        capacity / 1e6,
        commit / 1e6
    );
    Ok(())
}

fn check_bill(Settings { bill, disks, access_log, .. }: &Settings) -> Result<(), Invalid> {
    require!(
        bill.first_day.0 == 1 || bill.fixed_intervals().is_none(),
        "bill.first_day",
        "calendar months to go with the day {}, which need an interval of at least 1m and no bill.intervals",
        bill.first_day.0
    );
    let Some(path) = &bill.path else { return Ok(()) };
    let is_file = path.file_name().is_some() && !path.to_string_lossy().ends_with('/');
    require!(is_file && (path.is_file() || !path.exists()), "bill.path", "a regular file, found {path:?}");
    for disk in disks {
        check_apart(path, &disk.path, "a store")?;
    }
    check_apart(path, &access_log.path, "the access log")
}

/// forebay replaces the file at `bill.path`, so it must not be the `other` one.
pub fn check_apart(bill: &Path, other: &Path, what: &str) -> Result<(), Invalid> {
    let resolved = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    require!(
        resolved(other) != resolved(bill),
        "bill.path",
        "a file of its own, found {bill:?}, which is {what}"
    );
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
