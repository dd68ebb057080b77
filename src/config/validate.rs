//! Validates the rules that involve more than one setting.

use super::addresses::NdnAddress;
use super::invalid::{Invalid, require};
use super::network::{NetworkMode, NetworkSettings};
use super::settings::{DiskSettings, LogFormat, Settings};
use super::units::exact_size;
use super::values::MIN_KEY_BYTES;
use crate::object::Geometry;

const MIN_RAM_BYTES: u64 = 8 << 20;

const MAX_LOGGED_HEADERS: usize = 8;
const SECRET_HEADERS: [&str; 5] =
    ["authorization", "proxy-authorization", "cookie", "set-cookie", "forebay-member"];

/// Fills in the routes that were left out, then checks the whole.
pub fn complete_and_check(settings: &mut Settings) -> Result<(), Invalid> {
    check_listeners(settings)?;
    check_sizes(settings)?;
    check_disks(settings)?;
    check_network(settings)?;
    check_price_shares(settings)?;
    check_logged_headers(settings)?;
    super::validate_links::check(settings)?;
    super::validate_routes::complete_and_check(settings)?;
    super::validate_links::mark_routes_to_buckets(settings);
    Ok(())
}

fn check_listeners(settings: &Settings) -> Result<(), Invalid> {
    let plain = &settings.http.listen;
    let tls = &settings.tls.listen;
    require!(!plain.is_empty() || !tls.is_empty(), "http.listen", "at least one address");
    let has_certificate = !settings.certificates.is_empty();
    require!(tls.is_empty() || has_certificate, "tls.listen", "a [[certificate]] to go with it");
    let http3 = &settings.http3.listen;
    require!(http3.is_empty() || has_certificate, "http3.listen", "a [[certificate]] to go with it");
    let is_used = !tls.is_empty() || !http3.is_empty();
    require!(is_used || !has_certificate, "tls.listen", "an address to go with the [[certificate]]");
    for (at, address) in http3.iter().enumerate().filter(|(_, address)| address.0.port() != 0) {
        require!(
            !http3[..at].contains(address),
            "http3.listen",
            "an address of its own, found {} twice",
            address.0
        );
    }
    let has_proxies = !settings.http.trusted_proxies.is_empty();
    for (key, is_on) in [
        ("http.proxy_protocol", settings.http.proxy_protocol),
        ("tls.proxy_protocol", settings.tls.proxy_protocol),
    ] {
        require!(
            !is_on.0 || has_proxies,
            key,
            "the load balancers' addresses in http.trusted_proxies to go with it"
        );
    }
    let over_tcp =
        |address: &NdnAddress| if let NdnAddress::Tcp(host) = address { host.parse().ok() } else { None };
    let mut taken = Vec::new();
    let ndn = &settings.ndn.listen.iter().filter_map(over_tcp).collect();
    for (key, addresses) in [
        ("http.listen", plain),
        ("tls.listen", tls),
        ("admin.listen", &settings.admin.listen),
        ("ndn.listen", ndn),
    ] {
        for address in addresses.iter().map(|address| address.0).filter(|address| address.port() != 0) {
            require!(!taken.contains(&address), key, "an address of its own, found {address} twice");
            taken.push(address);
        }
    }
    Ok(())
}

fn check_sizes(settings: &Settings) -> Result<(), Invalid> {
    let ram = settings.ram.size.0;
    let [least, found] = [MIN_RAM_BYTES, ram].map(exact_size);
    require!(ram >= MIN_RAM_BYTES, "ram.size", "at least {least}, found {found}");
    let has_room = settings.ram.connections.is_none_or(|size| size.0 >= 4 << 20);
    require!(has_room, "ram.connections", "at least 4MiB");
    require!(settings.ram.object_size.0 >= 1 << 10, "ram.object_size", "at least 1KiB");

    let geometry = settings.geometry.sizes();
    let least = Geometry::MIN_BATCH_BYTES;
    let most = Geometry::MAX_BATCH_BYTES;
    let [least_text, most_text, found] = [least, most, geometry.batch_bytes].map(exact_size);
    require!(
        (least..=most).contains(&geometry.batch_bytes),
        "geometry.chunk_size",
        "chunk_size × batch_chunks from {least_text} to {most_text}, found {found}"
    );
    require!(geometry.start_bytes <= geometry.batch_bytes, "geometry.sov_chunks", "at most batch_chunks");
    Ok(())
}

fn check_disks(settings: &Settings) -> Result<(), Invalid> {
    let most = DiskSettings::MAX_COUNT;
    require!(settings.disks.len() <= most, "disk", "at most {most} disks");
    for (at, disk) in settings.disks.iter().enumerate() {
        let key = format!("disk[{at}].path");
        let path = &disk.path;
        let names_a_file = path.file_name().is_some() && !path.to_string_lossy().ends_with('/');
        require!(names_a_file && !path.is_dir(), &key, "a file, not a directory, found {path:?}");
        let is_new = settings.disks[..at].iter().all(|earlier| earlier.path != *path);
        require!(is_new, &key, "a path of its own, found {path:?} twice");
        if let Some(size) = disk.size {
            let [least, most, found] =
                [DiskSettings::MIN_BYTES, DiskSettings::MAX_BYTES, size.0].map(exact_size);
            require!(
                (DiskSettings::MIN_BYTES..=DiskSettings::MAX_BYTES).contains(&size.0),
                format!("disk[{at}].size"),
                "from {least} to {most}, found {found}"
            );
        }
    }
    Ok(())
}

fn check_network(Settings { network, links, .. }: &Settings) -> Result<(), Invalid> {
    if !network.has_members() {
        require!(network.mode == NetworkMode::Share, "network.mode", "members or discover to go with it");
        return Ok(());
    }
    let secret = &network.secret.0;
    let most = NetworkSettings::MAX_MEMBERS;
    require!(
        secret.len() >= MIN_KEY_BYTES && secret.bytes().all(|byte| byte.is_ascii_graphic()),
        "network.secret",
        "a secret of at least {MIN_KEY_BYTES} characters that all members share, as from `openssl rand -hex 32`"
    );
    require!(network.members.len() <= most, "network.members", "at most {most} members");
    for (at, link) in links.iter().enumerate() {
        let is_taken = link.name == NetworkSettings::LINK;
        require!(!is_taken, format!("link[{at}].name"), "another name: metrics use this one for the members");
    }
    Ok(())
}

fn check_logged_headers(Settings { access_log, .. }: &Settings) -> Result<(), Invalid> {
    for (key, names) in [
        ("access_log.request_headers", &access_log.request_headers),
        ("access_log.response_headers", &access_log.response_headers),
    ] {
        require!(names.len() <= MAX_LOGGED_HEADERS, key, "at most {MAX_LOGGED_HEADERS} headers");
        require!(
            names.is_empty() || access_log.format == LogFormat::Json,
            key,
            "the format \"json\" to go with it"
        );
        for name in names {
            let may_be_logged = |name: http::HeaderName| !SECRET_HEADERS.contains(&name.as_str());
            require!(
                name.parse().is_ok_and(may_be_logged),
                key,
                "a header's name other than {SECRET_HEADERS:?}, which hold secrets, found {name:?}"
            );
        }
    }
    Ok(())
}

fn check_price_shares(settings: &Settings) -> Result<(), Invalid> {
    let shares = &settings.admission.price_shares;
    let sum: f64 = shares.iter().map(|it| it.share).sum();
    let is_whole = shares.is_empty() || (sum - 1.0).abs() <= 0.02;
    require!(is_whole, "admission.price_shares", "shares that add up to 100%, found {:.0}%", sum * 100.0);
    Ok(())
}
