//! Loads the settings and the files that they name, for a start, a reload or a check.

use std::sync::Arc;

use crate::config::{self, Flags, Invalid, Loaded, Settings};
use crate::http::{Checks, OriginClient, Routes, tls};
use crate::metrics::Metrics;
use crate::store::StartError;

/// The settings from the file, the environment and the flags.
pub fn load_settings(flags: &Flags) -> anyhow::Result<Loaded> {
    let variables = std::env::vars_os()
        .map(|(name, value)| [name, value].map(|text| text.to_string_lossy().into_owned()).into());
    let loaded = config::load(flags, variables)?;
    for name in &loaded.unknown_variables {
        tracing::warn!("the variable {name} sets nothing");
    }
    Ok(loaded)
}

/// If the store has rejected a setting, adds the file, variable or flag that it came from.
pub fn explain(loaded: &Loaded, error: StartError) -> anyhow::Error {
    match error {
        StartError::Setting(invalid) => loaded.locate(invalid).into(),
        other => other.into(),
    }
}

pub fn metrics_for(settings: &Settings) -> anyhow::Result<Arc<Metrics>> {
    let disks: Vec<_> = settings.disks.iter().map(|disk| disk.path.display().to_string()).collect();
    Ok(Arc::new(Metrics::new(&disks)?))
}

/// Reads every certificate and key that a start would, and looks for the directories of the files that it would write.
pub fn check_files(loaded: &Loaded) -> anyhow::Result<()> {
    let Settings { access_log, bill, .. } = &loaded.settings;
    for (key, path) in [("access_log.path", Some(&access_log.path)), ("bill.path", bill.path.as_ref())] {
        let directory = path.and_then(|path| path.parent()).filter(|it| !it.as_os_str().is_empty());
        if let Some(missing) = directory.filter(|it| !it.is_dir()) {
            let problem = format!("the directory {} does not exist", missing.display());
            return Err(loaded.locate(Invalid::new(key, problem)).into());
        }
    }
    Prepared::new(loaded, &*metrics_for(&loaded.settings)?, None)?;
    Ok(())
}

/// The parts of a start or a reload that can fail although the settings are valid.
pub struct Prepared {
    /// One for each link; `None` for an NDN link.
    pub origin_clients: Vec<Option<Arc<OriginClient>>>,
    pub keys: tls::Keys,
    pub checks: Checks,
    /// These have been logged.
    pub warnings: Vec<String>,
}

impl Prepared {
    /// After a reload, what the `old` checks remember carries over.
    pub fn new(loaded: &Loaded, metrics: &Metrics, old: Option<&Checks>) -> anyhow::Result<Self> {
        let keys =
            tls::Keys::read(&loaded.settings.certificates).map_err(|invalid| loaded.locate(invalid))?;
        let origin_clients = loaded.settings.links.iter().enumerate().map(|(at, link)| {
            let locate =
                |Invalid { key, problem }| loaded.locate(Invalid::new(format!("link[{at}].{key}"), problem));
            let upstream = link.as_http().map(|own| OriginClient::new(own, metrics.links.named(&link.name)));
            Ok(upstream.transpose().map_err(locate)?.map(Arc::new))
        });
        let checks = Checks::new(&loaded.settings.routes, old).map_err(|invalid| loaded.locate(invalid))?;
        let warnings = Routes::new(&loaded.settings.routes).exposures(&loaded.settings.links);
        for warning in &warnings {
            tracing::warn!("{warning}");
        }
        Ok(Self { origin_clients: origin_clients.collect::<anyhow::Result<_>>()?, keys, checks, warnings })
    }
}
