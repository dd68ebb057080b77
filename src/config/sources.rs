//! Merges the file, `FOREBAY_*` variables and flags. It records where each value came from, so that an error can name
//! its source.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use config::{Config, File, FileFormat};

use super::defaults::{self, Inherited};
use super::invalid::{Invalid, deserialize};
use super::links::LinkSettings;
use super::reload::Reload;
use super::settings::Settings;
use super::{text, validate};

const MAX_FILE_BYTES: u64 = 16 << 20;
const VARIABLE_PREFIX: &str = "FOREBAY_";

/// The flags that `serve` and `check` share. Each has a variable too: `--store-size` is `FOREBAY_STORE_SIZE`.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Flags {
    /// Settings file, in TOML
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Fetch everything from this server, instead of the file's links and routes
    #[arg(long, value_name = "URL")]
    pub origin: Option<String>,
    /// Where viewers connect; repeat it for several [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    pub listen: Vec<String>,
    /// Where NDN viewers and producers connect, such as unix:///run/nfd/nfd.sock; repeat it for several
    #[arg(long, value_name = "ADDR")]
    pub ndn: Vec<String>,
    /// Where /metrics is served [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDR")]
    pub admin: Option<String>,
    /// The store file on the SSD, instead of the file's disks [default: none, RAM only]
    #[arg(long, value_name = "PATH")]
    pub store: Option<String>,
    /// Size of the store [default: 10GiB for a new one]
    #[arg(long, value_name = "SIZE")]
    pub store_size: Option<String>,
    /// RAM budget for SoV, Swap, index and write buffers [default: 512MiB]
    #[arg(long, value_name = "SIZE")]
    pub ram: Option<String>,
    /// Threads that serve [default: one per core]
    #[arg(long, value_name = "N")]
    pub workers: Option<String>,
}

/// The pseudo-key for `--origin`, which replaces whole sections.
const ORIGIN: &str = "origin";
const STORE_PATH: &str = "disk[0].path";
const STORE_SIZE: &str = "disk[0].size";

impl Flags {
    /// Each flag's name, the key that it sets, and its value.
    fn entries(&self) -> [(&'static str, &'static str, Option<String>); 8] {
        [
            ("origin", ORIGIN, self.origin.clone()),
            ("listen", "http.listen", (!self.listen.is_empty()).then(|| self.listen.join(","))),
            ("ndn", "ndn.listen", (!self.ndn.is_empty()).then(|| self.ndn.join(","))),
            ("admin", "admin.listen", self.admin.clone()),
            ("store", STORE_PATH, self.store.clone()),
            ("store-size", STORE_SIZE, self.store_size.clone()),
            ("ram", "ram.size", self.ram.clone()),
            ("workers", "workers", self.workers.clone()),
        ]
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SettingsError {
    #[error("cannot read the settings file {}: {problem}", path.display())]
    File { path: PathBuf, problem: String },
    #[error("{place}: {}: {}", invalid.key, invalid.problem)]
    Value { place: String, invalid: Invalid },
}

#[derive(Debug)]
pub struct Loaded {
    pub settings: Settings,
    /// `FOREBAY_*` variables that set nothing. They are not an error, as Kubernetes defines some for each Service.
    pub unknown_variables: Vec<String>,
    layers: Layers,
}

impl Loaded {
    /// Reverts every change from the `running` settings that needs a restart, and returns the keys of those.
    pub fn revert_changes_that_need_a_restart(&mut self, running: &Settings) -> anyhow::Result<Vec<String>> {
        let Reload { mut applied, needs_restart } = Reload::new(running, &self.settings);
        if let Err(invalid) = validate::complete_and_check(&mut applied) {
            anyhow::bail!(
                "{}; that needs a restart, as do {}",
                self.locate(invalid),
                needs_restart.join(", ")
            );
        }
        self.settings = applied;
        Ok(needs_restart)
    }

    /// Adds its source to an invalid value that a later stage of start-up found.
    pub fn locate(&self, invalid: Invalid) -> SettingsError {
        self.layers.locate(invalid)
    }
}

#[derive(Debug)]
struct Override {
    value: String,
    place: String,
}

#[derive(Debug)]
struct Layers {
    file: Option<PathBuf>,
    overrides: BTreeMap<String, Override>,
    inherited: Inherited,
}

/// The effective, validated settings. Flags override `variables`, which override the file.
pub fn load(
    flags: &Flags,
    variables: impl IntoIterator<Item = (String, String)>,
) -> Result<Loaded, SettingsError> {
    let mut layers =
        Layers { file: flags.config.clone(), overrides: BTreeMap::new(), inherited: Inherited::default() };
    let mut unknown_variables = Vec::new();
    let keys = keys_by_variable();
    for (place, value) in variables.into_iter().filter(|(_, value)| !value.is_empty()) {
        let Some(name) = place.strip_prefix(VARIABLE_PREFIX).map(|name| name.replace("__", "_")) else {
            continue;
        };
        match (keys.get(&name), name.as_str()) {
            (Some(key), _) => {
                layers.overrides.insert(key.clone(), Override { value, place });
            }
            (None, "CONFIG") => layers.file = layers.file.or(Some(value.into())),
            (None, "LOG") => {}
            (None, _) => unknown_variables.push(place),
        }
    }
    for (flag, key, value) in flags.entries() {
        if let Some(value) = value {
            layers.overrides.insert(key.into(), Override { value, place: format!("--{flag}") });
        }
    }
    let file = layers.file.as_deref().map(read_file).transpose()?.unwrap_or_default();
    let settings = layers.merge(file).map_err(|invalid| layers.locate(invalid))?;
    if let (Some(bill), Some(file)) = (&settings.bill.path, &layers.file) {
        super::validate_links::check_apart(bill, file, "the settings file")
            .map_err(|invalid| layers.locate(invalid))?;
    }
    Ok(Loaded { settings, unknown_variables, layers })
}

/// Maps each variable's name to its key, such as `RAM_SIZE` to `ram.size`, for all plain sections and flags.
fn keys_by_variable() -> BTreeMap<String, String> {
    let variable = |name: &str| name.replace(['.', '-'], "_").to_ascii_uppercase();
    let mut keys: BTreeMap<_, _> =
        Flags::default().entries().iter().map(|(flag, key, _)| (variable(flag), key.to_string())).collect();
    for (section, table) in toml::Table::try_from(Settings::default()).unwrap_or_default() {
        let section_keys = table.as_table().into_iter().flat_map(toml::Table::keys);
        keys.extend(section_keys.map(|key| format!("{section}.{key}")).map(|key| (variable(&key), key)));
    }
    keys
}

fn read_file(path: &Path) -> Result<Config, SettingsError> {
    let error = |problem: String| SettingsError::File { path: path.into(), problem };
    let text = text::read(path, MAX_FILE_BYTES).map_err(|cause| error(cause.to_string()))?;
    let file = Config::builder().add_source(File::from_str(&text, FileFormat::Toml)).build();
    file.map_err(|cause| error(syntax_error_in(&text).unwrap_or_else(|| cause.to_string().trim_end().into())))
}

/// Describes a syntax error by its position. The parser's own report quotes the line, which may hold a secret.
fn syntax_error_in(text: &str) -> Option<String> {
    let cause = text.parse::<toml::Table>().err()?;
    let before = &text[..text.floor_char_boundary(cause.span().map_or(0, |span| span.start))];
    let line = before.matches('\n').count() + 1;
    let column = before.chars().rev().take_while(|&it| it != '\n').count() + 1;
    Some(format!("line {line}, column {column} is not TOML: {}", cause.message()))
}

impl Layers {
    fn merge(&mut self, file: Config) -> Result<Settings, Invalid> {
        let disks_in_file = file.get_array("disk").map_or(0, |disks| disks.len());
        let has_path = self.overrides.contains_key(STORE_PATH);
        if self.overrides.contains_key(STORE_SIZE) && !has_path && disks_in_file != 1 {
            return Err(Invalid::new(
                STORE_SIZE,
                "expected one store to give this size to; name it with --store",
            ));
        }
        let mut builder = Config::builder().add_source(file);
        for (key, Override { value, .. }) in self.overrides.iter().filter(|(key, _)| *key != ORIGIN) {
            builder = builder
                .set_override(key, value.as_str())
                .map_err(|error| Invalid::reworded(key.clone(), error))?;
        }
        let merged = builder.build().and_then(|merged| merged.cache.into_table());
        let mut merged = merged.map_err(|error| Invalid::reworded(String::new(), error))?;
        self.inherited = defaults::apply(&mut merged, self.overrides.contains_key(ORIGIN))?;
        let mut settings: Settings = deserialize(merged.into(), "")?;
        if has_path {
            settings.disks.truncate(1);
        }
        if let Some(origin) = self.overrides.get(ORIGIN) {
            let url = origin.value.parse().map_err(|problem: String| Invalid::new(ORIGIN, problem))?;
            settings.links = vec![LinkSettings::origin(url)];
        }
        validate::complete_and_check(&mut settings)?;
        Ok(settings)
    }

    fn locate(&self, invalid: Invalid) -> SettingsError {
        let place = match (self.overrides.get(&invalid.key), &self.file) {
            (Some(source), _) => source.place.clone(),
            (None, Some(file)) => file.display().to_string(),
            (None, None) => "the default settings".into(),
        };
        SettingsError::Value {
            place,
            invalid: Invalid { key: self.inherited.source_of(invalid.key), ..invalid },
        }
    }
}
