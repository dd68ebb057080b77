//! `forebay check`

use super::process;
use crate::config::units::rounded_size;
use crate::config::{Flags, MemoryBound};
use crate::metrics::Label;
use crate::{daemon, store};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
    /// Print JSON instead of TOML
    #[arg(long)]
    json: bool,
    /// Print only what is wrong
    #[arg(long, short, conflicts_with = "json")]
    quiet: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let loaded = daemon::load_settings(&args.flags)?;
    daemon::check_files(&loaded)?;
    let budget = store::plan(&loaded.settings).map_err(|error| daemon::explain(&loaded, error))?;
    let bound = MemoryBound::of(&loaded.settings);
    daemon::warn_if_above_the_limit(&bound, 0);
    if args.quiet {
        return Ok(());
    }
    if args.json {
        return process::print_json(&loaded.settings);
    }
    let parts =
        budget.by_region().map(|(region, bytes)| format!("{} {}", region.name(), rounded_size(bytes as u64)));
    let settings = toml::to_string(&loaded.settings)?;
    let of_ndn = if loaded.settings.ndn.is_on() { " NDN's faces and PIT are extra." } else { "" };
    process::print(format_args!(
        "# The settings are valid.\n# Memory: {bound}.{of_ndn}\n# RAM: {}.\n\n{}",
        parts.join(", "),
        settings.trim_end()
    ))
}
