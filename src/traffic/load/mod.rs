//! The load generator: clients that ask flat out, or viewers who arrive, watch and leave.

mod client;
mod flat_out;
mod player;
mod report;
mod tally;
mod targets;
mod viewer;

use std::sync::Arc;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use tokio::time::Instant;

pub use report::Report;
pub use targets::Targets;
pub use viewer::Audience;

use self::tally::Tally;
use self::targets::Popularity;
use crate::config::units::rounded_size;

const REDRAW: Duration = Duration::from_millis(250);

/// Where there is no terminal to draw on, a line of progress is logged this often.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub enum Mode {
    FlatOut {
        connections: usize,
    },
    /// Each target once, in order.
    Once {
        connections: usize,
    },
    Viewers(Audience),
}

pub struct Load {
    pub targets: Targets,
    /// The exponent of Zipf's law; 0 makes all targets equally popular.
    pub zipf: f64,
    pub mode: Mode,
    pub duration: Duration,
    pub seed: u64,
}

/// What every client of one run shares.
struct Run {
    targets: Targets,
    popularity: Popularity,
    tally: Tally,
    seed: u64,
}

impl Load {
    /// Runs until it is done, its time is up, or `stop`. Downloads that are cut off then are no errors.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Report {
        let popularity = Popularity::new(self.targets.count(), self.zipf);
        let run =
            Arc::new(Run { targets: self.targets, popularity, tally: Tally::default(), seed: self.seed });
        let began = Instant::now();
        let clients = async {
            match &self.mode {
                Mode::FlatOut { connections } => flat_out::run(&run, *connections, false).await,
                Mode::Once { connections } => flat_out::run(&run, *connections, true).await,
                Mode::Viewers(audience) => viewer::run(&run, *audience).await,
            }
        };
        let share_done = || match self.mode {
            Mode::Once { .. } => run.tally.finished_requests() as f64 / run.targets.count() as f64,
            _ => began.elapsed().div_duration_f64(self.duration),
        };
        let bar = ProgressBar::new(1000);
        tokio::select! {
            () = clients => {}
            () = tokio::time::sleep(self.duration) => {}
            () = stop => {}
            () = show_progress(&bar, &run.tally, share_done) => {}
        }
        bar.finish_and_clear();
        run.tally.report(began.elapsed())
    }
}

async fn show_progress(bar: &ProgressBar, tally: &Tally, share_done: impl Fn() -> f64) {
    let style = ProgressStyle::with_template("{bar:24} {percent:>3}%  {msg}");
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let interval = if bar.is_hidden() { LOG_INTERVAL } else { REDRAW };
    let mut before = 0;
    loop {
        tokio::time::sleep(interval).await;
        let bytes = tally.bytes();
        let gbps = report::gbps(bytes - std::mem::replace(&mut before, bytes), interval);
        let state = format!("{gbps:.2} Gb/s, {} received, {} errors", rounded_size(bytes), tally.errors());
        if bar.is_hidden() {
            tracing::info!("{:.0}%: {state}", share_done() * 100.0);
        }
        bar.set_position((share_done() * 1000.0) as u64);
        bar.set_message(state);
    }
}
