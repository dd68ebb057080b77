//! The flags by which `sim` and `plan` read a trace.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::config::{self, Flags, Settings, units};
use crate::lab::sim::sweep;
use crate::lab::sim::trace::{self, KeyNotes, Logged, Trace};

/// A trace of at least so many requests gets a warning if more than this share of them are for a new URL.
const MIN_JUDGED_REQUESTS: u64 = 1000;
const MAX_NEW_SHARE: f64 = 0.95;

#[derive(clap::Args)]
pub struct TraceFlags {
    /// Take the requests from CSV, or from an access log of nginx or forebay; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["catalog", "zipf", "lifetime"])]
    pub trace: Option<PathBuf>,
    /// Settings whose routes make a trace's cache keys, and whose links give the prices
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The price of a trace's names that start with PREFIX; repeat it for several
    #[arg(long, value_name = "PREFIX=PRICE", requires = "trace", value_parser = priced_prefix)]
    pub price_of: Vec<(String, f64)>,
    /// Count a trace's bad lines, instead of stopping at the first
    #[arg(long, requires = "trace")]
    skip_bad_lines: bool,
}

pub fn object_size(text: &str) -> Result<u64, String> {
    let size = units::size(text)?;
    if (1..=1 << 40).contains(&size) { Ok(size) } else { Err(format!("expected 1B to 1TiB, found {text:?}")) }
}

fn priced_prefix(text: &str) -> Result<(String, f64), String> {
    let (prefix, price) =
        text.rsplit_once('=').ok_or("expected a prefix and its price, such as /films/=10")?;
    Ok((prefix.into(), sweep::price(price)?))
}

impl TraceFlags {
    /// `object_bytes` is for a record that states no size.
    pub fn read(&self, object_bytes: u64) -> anyhow::Result<Option<Trace>> {
        let Some(path) = &self.trace else {
            ensure!(self.config.is_none(), "--config: expected a --trace that its routes apply to");
            return Ok(None);
        };
        let settings = self.settings()?;
        let read = self.read_from(path, object_bytes, settings.as_ref(), false);
        Ok(Some(read.with_context(|| format!("{path:?}"))?.0))
    }

    /// The trace, with the times and the hits that it logs.
    pub fn read_log(
        &self,
        path: &Path,
        object_bytes: u64,
        settings: Option<&Settings>,
    ) -> anyhow::Result<(Trace, Logged)> {
        self.read_from(path, object_bytes, settings, true).with_context(|| format!("{path:?}"))
    }

    pub fn settings(&self) -> anyhow::Result<Option<Settings>> {
        let Some(file) = &self.config else { return Ok(None) };
        Ok(Some(config::load(&Flags { config: Some(file.clone()), ..Flags::default() }, [])?.settings))
    }

    fn read_from(
        &self,
        path: &Path,
        object_bytes: u64,
        settings: Option<&Settings>,
        keeps_logged: bool,
    ) -> anyhow::Result<(Trace, Logged)> {
        let file: Box<dyn Read> =
            if path == "-" { Box::new(std::io::stdin()) } else { Box::new(File::open(path)?) };
        let options = trace::Options {
            object_bytes,
            prices: &self.price_of,
            skips_bad_lines: self.skip_bad_lines,
            settings,
            keeps_logged,
        };
        let (trace, notes) = Trace::read(file, &options).map_err(anyhow::Error::msg)?;
        let bytes = units::rounded_size(trace.mean_object_bytes().saturating_mul(trace.objects.len() as u64));
        let requests = trace.len();
        let objects = trace.objects.len();
        let others = notes.other_lines;
        if let Some(format) = notes.format {
            tracing::info!("the trace is {format}");
        }
        tracing::info!(
            "it has {requests} downloads of {objects} objects, {bytes} in all, and {others} other lines"
        );
        if let Some((count, first)) = notes.bad_lines {
            tracing::warn!("{count} bad lines are skipped, such as {first}");
        }
        if notes.ranges_without_start > 0 {
            tracing::warn!(
                "{} downloads are ranges whose start is not logged; those of one name and length count as one object, so hits may be far too high",
                notes.ranges_without_start
            );
        }
        for (_, (prefix, _)) in
            self.price_of.iter().enumerate().filter(|(at, _)| !notes.used_prices.contains(at))
        {
            tracing::warn!("--price-of {prefix:?} prices no name in the trace");
        }
        if notes.logged.without_time > 0 && !notes.logged.times.is_empty() {
            tracing::warn!(
                "{} downloads have no time, and get that of the one before",
                notes.logged.without_time
            );
        }
        self.warn_of_keys(&notes.keys, objects, requests);
        Ok((trace, notes.logged))
    }

    fn warn_of_keys(&self, notes: &KeyNotes, objects: usize, requests: u64) {
        let remedy = match self.config {
            Some(_) => "give their route an `auth` or an `ignore_query`",
            None => {
                "--config takes the routes from a settings file, whose `auth` or `ignore_query` makes them one"
            }
        };
        if let Some((count, parameter)) = &notes.signed {
            tracing::warn!(
                "{count} URLs look signed, as by {parameter:?}, and each counts as an object of its own, so hits may be far too low; {remedy}"
            );
        } else if notes.other_queries > objects as u64 / 2 {
            tracing::warn!(
                "{} URLs differ from an earlier one only in their query, and each counts as an object of its own; {remedy}",
                notes.other_queries
            );
        } else if requests >= MIN_JUDGED_REQUESTS && objects as f64 > MAX_NEW_SHARE * requests as f64 {
            tracing::warn!(
                "nearly every URL is requested only once, so no cache can serve much; if their paths hold a token, remove it from the trace"
            );
        }
        if let Some((count, first)) = &notes.unrouted {
            tracing::warn!("{count} downloads match no route and are taken as they are, such as {first:?}");
        }
    }
}
