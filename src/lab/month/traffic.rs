//! A month of upstream traffic: the rate of each interval, in bytes per second.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::config::{text, units};

/// A day of video on demand, as a share of its peak, for each hour from midnight.
const DAY: [f64; 24] = [
    0.25, 0.20, 0.17, 0.15, 0.20, 0.27, 0.38, 0.46, 0.53, 0.59, 0.66, 0.67, 0.50, 0.55, 0.58, 0.61, 0.66,
    0.80, 0.85, 0.90, 1.00, 0.90, 0.66, 0.35,
];

pub const DAYS: usize = 30;
const WEEKEND_FACTOR: f64 = 1.2;
/// The standard deviations of a whole day's traffic, and of one interval's.
const DAY_NOISE: f64 = 0.04;
const INTERVAL_NOISE: f64 = 0.05;
/// One flash crowd adds so many times the peak at once, and then halves every so many hours.
const CROWD_PEAKS: f64 = 1.5;
const CROWD_HALF_LIFE_HOURS: f64 = 1.0;

/// The share of the peak at so many hours after a midnight.
pub fn daily_curve(hours: f64) -> f64 {
    let [before, after] = [0, 1].map(|next| DAY[(hours as usize + next) % DAY.len()]);
    before + (after - before) * hours.fract()
}

/// `peak` is that of a weekday, without noise. The seed also picks the first weekday and the time of the flash crowd.
pub fn synthetic(peak: f64, intervals: usize, seed: u64) -> Vec<f64> {
    let mut random = StdRng::seed_from_u64(seed);
    let first_weekday = random.random_range(0..7);
    let crowd_from = random.random_range(0.0..(24 * DAYS) as f64);
    let mut noise = |deviation: f64| (1.0 + deviation * random.sample::<f64, _>(StandardNormal)).max(0.0);
    let days: Vec<_> = (first_weekday..first_weekday + DAYS)
        .map(|day| noise(DAY_NOISE) * if day % 7 >= 5 { WEEKEND_FACTOR } else { 1.0 })
        .collect();
    let rate = |interval: usize| {
        let hours = (interval * 24 * DAYS) as f64 / intervals as f64;
        let half_lives = (hours - crowd_from) / CROWD_HALF_LIFE_HOURS;
        let crowd = if half_lives < 0.0 { 0.0 } else { CROWD_PEAKS * (-half_lives).exp2() };
        peak * (daily_curve(hours) * days[hours as usize / 24] + crowd) * noise(INTERVAL_NOISE)
    };
    (0..intervals).map(rate).collect()
}

/// Reads one rate from each line, such as `1.5Gbps`. Empty lines and those that start with `#` are left out.
pub fn parse(text: &str) -> Result<Vec<f64>, String> {
    let rate = |(number, line): (usize, &str)| {
        units::bitrate_or_zero(line).map(|bits| bits / 8.0).map_err(|why| format!("line {number}: {why}"))
    };
    text::entries(text).map(rate).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn rates_read_back_between_comments(kilobits: Vec<u32>, end in "\n|\r\n|\n\n|\n# note\n") {
            let text: String = kilobits.iter().map(|rate| format!("{rate} kbps{end}")).collect();
            prop_assert_eq!(parse(&text), Ok(kilobits.iter().map(|&rate| f64::from(rate) * 125.0).collect()));
        }

        #[test]
        fn any_text_gives_rates_or_names_a_line(text in "([0-9.e,#-]{0,5} ?[kMGBbps/é]{0,4}[\r\n]){0,4}") {
            match parse(&text) {
                Ok(rates) => prop_assert!(rates.iter().all(|rate| (0.0..1e15).contains(rate))),
                Err(why) => prop_assert!(why.starts_with("line ")),
            }
        }
    }
}
