//! `forebay sim`

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Instant;

use anyhow::{Context, anyhow};
use clap::ValueEnum;
use serde::Serialize;

use super::process;
use super::sim_month::MonthFlags;
use super::trace::{TraceFlags, object_size};
use crate::config::units;
use crate::lab::sim::sweep::{self, Sweep};
use crate::lab::sim::{
    self, CacheSize, Outcome, PolicyUnderTest, Routing, Scenario, Source, Table, Topology, Zipf,
};
use crate::lab::traffic::Progress;

#[derive(clap::Args)]
pub struct Args {
    /// The policies, rivals and bounds to compare [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', ignore_case = true)]
    policy: Vec<PolicyUnderTest>,
    /// The room in all caches together: a number of objects, or a size such as 10GB
    #[arg(long, value_name = "SIZE", default_value = "1e3")]
    cache: CacheSize,
    /// The prices from which each object draws its own [default: 0,1,10; for a trace, 1]
    #[arg(long, value_delimiter = ',', value_parser = sweep::price)]
    prices: Vec<f64>,
    /// Each price's share of the catalog [default: equal]
    #[arg(long, value_name = "SHARES", value_delimiter = ',', value_parser = sweep::proportions)]
    split: Vec<Vec<f64>>,
    /// The mean chance of admission under uniform and coa
    #[arg(long, default_value = "0.01", value_parser = units::share)]
    psi: f64,
    /// How much price counts under coa
    #[arg(long, default_value = "1", value_parser = sweep::price)]
    kappa: f64,
    /// Have coa estimate the split from its misses, as a router does by default
    #[arg(long)]
    estimate_split: bool,
    /// single, tree:CHILDREN,LEVELS, watts-strogatz:NODES,DEGREE,REWIRING, or a file with an edge on each line
    #[arg(long, default_value = "single")]
    topology: Topology,
    /// Where a request goes
    #[arg(long, value_enum, default_value = "shortest-path")]
    routing: Routing,
    #[command(flatten, next_help_heading = "Requests")]
    requests: Requests,
    #[command(flatten, next_help_heading = "Runs")]
    runs: Runs,
    #[command(flatten, next_help_heading = "A month's bill")]
    month: MonthFlags,
}

#[derive(clap::Args)]
struct Requests {
    /// How many objects there are
    #[arg(long, value_name = "N", default_value = "1e5", value_parser = units::catalog)]
    catalog: u64,
    /// The exponent of Zipf's law
    #[arg(long, value_name = "ALPHA", default_value = "1", value_parser = sweep::exponent)]
    zipf: f64,
    /// The size of an object, unless a trace tells it
    #[arg(long, default_value = "1MB", value_parser = object_size)]
    size: u64,
    /// A new release replaces each object after this many requests in all, on average
    #[arg(long, value_name = "REQUESTS", value_parser = sweep::lifetime)]
    lifetime: Option<f64>,
    /// The share of requests for objects that nobody asks for again
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = units::share, conflicts_with = "trace")]
    scan: f64,
    #[command(flatten)]
    trace: TraceFlags,
}

#[derive(clap::Args)]
struct Runs {
    /// The number of runs, each with its own draw of prices, topology and requests
    #[arg(long, value_name = "N", default_value = "10", value_parser = |text: &str| units::count(text, 1, 1000))]
    runs: u64,
    /// Requests that are measured in each run [default: 2e6, or the rest of a trace]
    #[arg(long, value_name = "N", value_parser = |text: &str| units::count(text, 1, 10u64.pow(13)))]
    requests: Option<u64>,
    /// Requests before measuring begins [default: enough for a steady state, or a quarter of a trace]
    #[arg(long, alias = "warmup", value_name = "N", value_parser = |text: &str| units::count(text, 0, 10u64.pow(13)))]
    warm_up: Option<u64>,
    /// Seeds all that is random
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Try several values of zipf, catalog, cache, scale, lifetime, scan, psi, kappa, price-ratio, split (as 1:1:2)
    /// or routing; repeat it for several sweeps
    #[arg(long, value_name = "NAME=VALUES")]
    sweep: Vec<String>,
    /// Run the sweeps of the paper on cost-aware caching
    #[arg(long, conflicts_with_all = ["sweep", "trace", "policy", "prices", "split", "topology"])]
    paper: bool,
    /// Threads [default: one per core]
    #[arg(long, value_name = "N", value_parser = units::workers)]
    workers: Option<usize>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Also draw the results into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Requests {
    fn source(&self) -> anyhow::Result<Source> {
        let Self { catalog, zipf: exponent, size: object_bytes, lifetime, scan, .. } = *self;
        Ok(match self.trace.read(object_bytes)? {
            Some(trace) => Source::Trace(Arc::new(trace)),
            None => Source::Zipf(Zipf { catalog, exponent, object_bytes, lifetime, scan }),
        })
    }
}

impl Args {
    fn scenario(&self) -> anyhow::Result<Scenario> {
        let named = if self.policy.is_empty() { PolicyUnderTest::value_variants() } else { &self.policy };
        let policies = named.iter().enumerate().filter(|&(at, it)| !named[..at].contains(it)).map(|it| *it.1);
        let default_prices =
            if self.requests.trace.trace.is_some() { vec![1.0] } else { vec![0.0, 1.0, 10.0] };
        Ok(Scenario {
            policies: policies.collect(),
            source: self.requests.source()?,
            cache: self.cache,
            prices: if self.prices.is_empty() { default_prices } else { self.prices.clone() },
            split: self.split.concat(),
            psi: self.psi,
            kappa: self.kappa,
            knows_split: !self.estimate_split,
            topology: self.topology.clone(),
            routing: self.routing,
            warm_up: self.runs.warm_up,
            requests: self.runs.requests,
            runs: self.runs.runs,
            seed: self.runs.seed,
        })
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    if args.month.month {
        let Args { month, requests, runs, .. } = args;
        return month.run(requests.trace.config.as_deref(), requests.size, runs.seed, runs.json);
    }
    let base = args.scenario()?;
    let runs = &args.runs;
    let sweeps = if runs.paper {
        sim::paper::sweeps(&base)
    } else {
        runs.sweep.iter().map(|text| Sweep::of(&base, text)).collect()
    };
    let sweeps = sweeps.map_err(|why| anyhow!("--sweep: {why}"))?;
    let mut scenarios: Vec<_> = sweeps.iter().flat_map(|sweep| &sweep.scenarios).map(|it| &it.1).collect();
    if scenarios.is_empty() {
        base.check().map_err(anyhow::Error::msg)?;
        scenarios.push(&base);
    }
    // Open the file first, so that a wrong path wastes no work. Its old content stays until the results are ready.
    let cannot_write = || format!("--svg: cannot write {:?}", runs.svg.clone().unwrap_or_default());
    let svg = runs.svg.as_ref().map(|path| File::options().append(true).create(true).open(path));
    let svg = svg.transpose().with_context(cannot_write)?;

    let outcomes = simulate(&scenarios, runs.workers)?;
    let mut rest = outcomes.iter();
    let mut tables: Vec<_> = sweeps
        .iter()
        .map(|sweep| Table {
            parameter: Some(&sweep.parameter),
            outcomes: sweep.scenarios.iter().map(|it| &*it.0).zip(&mut rest).collect(),
        })
        .collect();
    tables.extend(rest.next().map(|only| Table { parameter: None, outcomes: vec![("", only)] }));
    match (runs.json, sweeps.is_empty()) {
        (true, true) => process::print_json(&outcomes[0]),
        (true, false) => process::print_json(&points_of(&tables)),
        (false, _) => process::print(tables.iter().map(Table::to_string).collect::<Vec<_>>().join("\n\n")),
    }?;
    if let Some(mut file) = svg {
        let _ = file.set_len(0);
        file.write_all(sim::plot::svg(&tables)?.as_bytes()).with_context(cannot_write)?;
    }
    Ok(())
}

fn points_of<'a>(tables: &'a [Table]) -> impl Serialize + 'a {
    #[derive(Serialize)]
    struct Point<'a> {
        parameter: Option<&'a str>,
        value: &'a str,
        policies: &'a Outcome,
    }
    let points = |table: &'a Table| {
        table.outcomes.iter().map(|&(value, policies)| Point { parameter: table.parameter, value, policies })
    };
    tables.iter().flat_map(points).collect::<Vec<_>>()
}

fn simulate(scenarios: &[&Scenario], workers: Option<usize>) -> anyhow::Result<Vec<Outcome>> {
    let workers = workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let work = scenarios.iter().map(|it| it.work() as f64).sum::<f64>();
    let done = &AtomicU64::new(0);
    let mut progress = Progress::new();
    let began = Instant::now();
    let (finished, outcomes) = mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(move || finished.send(sim::simulate(scenarios, workers, done)));
        loop {
            match outcomes.recv_timeout(progress.interval()) {
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                outcomes => return Ok(outcomes?),
            }
            let done = done.load(Relaxed) as f64;
            let seconds = began.elapsed().as_secs_f64();
            let left = (work - done) / done.max(1.0) * seconds;
            progress.show(done / work, || {
                format!("{:.1} million requests a second, {left:.0} s left", done / seconds / 1e6)
            });
        }
    })
}
