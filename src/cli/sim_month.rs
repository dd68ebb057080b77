//! `forebay sim --month`

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};

use super::process;
use crate::config::{self, Flags, Settings, text, units};
use crate::lab::month::{Report, Scenario, traffic};
use crate::upstream::billing::Contract;

/// A month of one-minute intervals.
const MAX_INTERVALS: usize = 44_640;
const MAX_RATES_BYTES: u64 = 4 << 20;

#[derive(clap::Args)]
pub struct MonthFlags {
    /// Instead of comparing policies, print a month's bill for the links of the first route in --config
    #[arg(long, requires = "config", conflicts_with_all = ["trace", "sweep", "paper", "policy", "svg", "cache", "runs"])]
    pub month: bool,
    /// The upstream traffic at the peak of a weekday
    #[arg(long, value_name = "RATE", default_value = "10Gbps", requires = "month", value_parser = units::bitrate_with_unit)]
    peak: f64,
    /// Your own month instead: the upstream rate of each interval on a line, such as 1.5Gbps
    #[arg(long, value_name = "FILE", requires = "month", conflicts_with = "peak")]
    rates: Option<PathBuf>,
}

impl MonthFlags {
    pub fn run(
        &self,
        config: Option<&Path>,
        response_bytes: u64,
        seed: u64,
        json: bool,
    ) -> anyhow::Result<()> {
        let flags = Flags { config: config.map(Path::to_owned), ..Flags::default() };
        let settings = config::load(&flags, [])?.settings;
        let scenario = Scenario {
            links: links_of_first_route(&settings)?,
            interval: settings.bill.interval.0,
            rates: self.rates(&settings, seed)?,
            response_bytes: response_bytes as f64,
            seed,
        };
        let capacity: f64 = scenario.contracts().map(|contract| contract.capacity).sum();
        let overloaded = scenario.rates.iter().filter(|&&rate| rate > capacity).count();
        if overloaded > 0 {
            tracing::warn!(
                "in {overloaded} intervals, the traffic is above the {}Mbps that all links can carry together",
                capacity / 125_000.0
            );
        }
        let report = Report::of(&scenario);
        if json { process::print_json(&report) } else { process::print(report) }
    }

    fn rates(&self, settings: &Settings, seed: u64) -> anyhow::Result<Vec<f64>> {
        let Some(path) = &self.rates else {
            let intervals = (settings.bill.month_seconds() / settings.bill.interval.0.as_secs_f64()).round();
            return Ok(traffic::synthetic(self.peak / 8.0, intervals as usize, seed));
        };
        let text =
            text::read(path, MAX_RATES_BYTES).with_context(|| format!("--rates: cannot read {path:?}"))?;
        let rates = traffic::parse(&text).map_err(|why| anyhow!("--rates: {path:?}, {why}"))?;
        ensure!(
            (20..=MAX_INTERVALS).contains(&rates.len()),
            "--rates: expected from 20 to {MAX_INTERVALS} rates in {path:?}, found {}",
            rates.len()
        );
        Ok(rates)
    }
}

/// Those of the first route that has an HTTP link.
fn links_of_first_route(settings: &Settings) -> anyhow::Result<Vec<(String, Contract)>> {
    let contracts = Contract::all_of(settings);
    let position =
        |name: &String| settings.links.iter().position(|link| link.name == *name && !link.is_ndn());
    let mut by_route = settings.routes.iter().map(|route| {
        route.link_names().iter().filter_map(position).map(|at| contracts[at].clone()).collect::<Vec<_>>()
    });
    by_route
        .find(|links| !links.is_empty())
        .context("--config: expected a [[link]] with an http:// or https:// URL")
}
