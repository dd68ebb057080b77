//! Whether filling the cache off the peak would lower the 95th percentile. It does too little, so no router does it.
//!
//! Titles are released at random, rise for about a day and then fade. Viewers come by the daily curve, and many stop
//! before a title's end. The cache keeps the parts with the highest score, which is the title's popularity times the
//! share of viewers who get that far. With the fill, it also fetches those parts at night, without waiting for a miss.
//! Those fetches are left out of the percentile and have no write budget, which favours the fill.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Poisson;

use super::traffic::{DAYS, daily_curve};
use crate::upstream::billing::percentile;

/// So many titles are released within one lifetime. Cache sizes are shares of these.
const CATALOG: usize = 1000;
const ZIPF_EXPONENT: f64 = 0.8;
const RISE_HOURS: f64 = 12.0;
const PARTS: usize = 10;
/// The share of viewers who go on to the next part. Four in ten reach the last.
const GOING_ON: f64 = 0.9;
const WARM_UP_DAYS: usize = 15;
/// The fill runs while the traffic is below this share of its peak.
const OFF_PEAK_SHARE: f64 = 0.6;
const PEAK_HOUR: usize = 20;

struct Title {
    released_hour: f64,
    weight: f64,
}

struct Month {
    lifetime_hours: f64,
    titles: Vec<Title>,
    /// For each hour, each viewer's title and number of parts.
    views: Vec<Vec<(usize, usize)>>,
}

impl Month {
    fn new(lifetime_days: f64, views_per_title: f64) -> Self {
        let mut random = StdRng::seed_from_u64(1);
        let (lifetime_hours, hours) = (24.0 * lifetime_days, 24 * (WARM_UP_DAYS + DAYS));
        let releases = -4.0 * lifetime_hours..hours as f64;
        let count = (releases.end - releases.start) / lifetime_hours * CATALOG as f64;
        let weight_of = |rank: usize| (rank as f64).powf(-ZIPF_EXPONENT);
        let mean_weight = (1..=CATALOG).map(weight_of).sum::<f64>() / CATALOG as f64;
        let title = |_| Title {
            released_hour: random.random_range(releases.clone()),
            weight: weight_of(random.random_range(1..=CATALOG)) / mean_weight * views_per_title,
        };
        let titles = (0..count as usize).map(title).collect();
        let mut month = Self { lifetime_hours, titles, views: Vec::new() };
        let mean_of_day = (0..24).map(|hour| daily_curve(hour.into())).sum::<f64>() / 24.0;
        for hour in 0..hours {
            let mut passed = 0.0;
            let sum_so_far = |title| {
                passed += month.rate(title, hour);
                passed
            };
            let sums: Vec<_> = (0..month.titles.len()).map(sum_so_far).collect();
            let viewers =
                random.sample(Poisson::new(passed * daily_curve(hour as f64) / mean_of_day).unwrap());
            let view = |_| {
                let draw = random.random_range(0.0..passed);
                let parts = 1 + (1..PARTS).take_while(|_| random.random_bool(GOING_ON)).count();
                (sums.partition_point(|&sum| sum <= draw), parts)
            };
            month.views.push((0..viewers as usize).map(view).collect());
        }
        month
    }

    /// A title's views in an hour, apart from the daily curve.
    fn rate(&self, title: usize, hour: usize) -> f64 {
        let Title { released_hour, weight } = self.titles[title];
        let age = hour as f64 - released_hour;
        if age <= 0.0 {
            return 0.0;
        }
        weight * ((-age / self.lifetime_hours).exp() - (-age / RISE_HOURS).exp())
            / (self.lifetime_hours - RISE_HOURS)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Popularity {
    /// Counts of views that decay with the titles' lifetime.
    Counted,
    /// The true rate at the next peak, for each title that has been requested at all. No router can know that.
    Known,
}

struct Cache {
    popularity: Vec<f64>,
    is_stored: Vec<bool>,
    /// The stored parts. A part's score may have risen since it was pushed.
    lowest_first: BinaryHeap<Reverse<(u64, usize)>>,
    room: usize,
}

impl Cache {
    /// Scores are not negative, so their bits sort as they do.
    fn entry(&self, part: usize) -> Reverse<(u64, usize)> {
        Reverse(((self.popularity[part / PARTS] * GOING_ON.powi((part % PARTS) as i32)).to_bits(), part))
    }

    /// Stores the part if there is room, or if it scores higher than the lowest. Returns whether it is stored.
    fn offer(&mut self, part: usize) -> bool {
        while !self.is_stored[part] && self.lowest_first.len() >= self.room {
            let lowest = *self.lowest_first.peek().unwrap();
            let Reverse((score, lowest_part)) = lowest;
            if self.entry(part).0.0 <= score {
                return false;
            }
            self.lowest_first.pop();
            match self.entry(lowest_part) {
                risen if risen != lowest => self.lowest_first.push(risen),
                _ => self.is_stored[lowest_part] = false,
            }
        }
        if !std::mem::replace(&mut self.is_stored[part], true) {
            self.lowest_first.push(self.entry(part));
        }
        true
    }
}

/// The 95th percentile of the misses in each hour.
fn billed_misses(month: &Month, cache_share: f64, popularity: Popularity, fills: bool) -> f64 {
    let titles = month.titles.len();
    let mut cache = Cache {
        popularity: vec![0.0; titles],
        is_stored: vec![false; titles * PARTS],
        lowest_first: BinaryHeap::new(),
        room: (cache_share * (CATALOG * PARTS) as f64) as usize,
    };
    let mut misses = Vec::new();
    for (hour, views) in month.views.iter().enumerate() {
        let next_peak = hour + (24 + PEAK_HOUR - hour % 24) % 24;
        if popularity == Popularity::Known && hour % 24 == PEAK_HOUR + 1 {
            for (title, known) in cache.popularity.iter_mut().enumerate().filter(|(_, known)| **known > 0.0) {
                *known = month.rate(title, next_peak);
            }
            cache.lowest_first = cache.lowest_first.iter().map(|entry| cache.entry(entry.0.1)).collect();
        }
        if fills && daily_curve(hour as f64) < OFF_PEAK_SHARE {
            for title in 0..titles {
                if cache.popularity[title] > 0.0 {
                    let _ = (0..PARTS).all(|part| cache.offer(title * PARTS + part));
                }
            }
        }
        // Later views weigh more, which is the same as letting the earlier ones decay.
        let weight = (2.0 * hour as f64 / month.lifetime_hours).exp();
        let mut missed = 0.0;
        for &(title, parts) in views {
            match popularity {
                Popularity::Counted => cache.popularity[title] += weight,
                Popularity::Known if cache.popularity[title] == 0.0 => {
                    cache.popularity[title] = month.rate(title, next_peak);
                }
                Popularity::Known => {}
            }
            for part in title * PARTS..title * PARTS + parts {
                missed += f64::from(!cache.is_stored[part]);
                cache.offer(part);
            }
        }
        misses.push(missed);
    }
    percentile(misses.split_off(24 * WARM_UP_DAYS), 24 * DAYS / 20)
}

/// `ALL_CATALOGS=1` runs every case, and prints how much lower each percentile is.
#[test]
fn filling_off_the_peak_gains_under_2_percent_in_a_cache_of_up_to_a_fifth_of_the_catalog() {
    let is_whole = std::env::var_os("ALL_CATALOGS").is_some();
    let catalogs = [(10.0, 5.0), (10.0, 50.0), (2.0, 5.0), (2.0, 50.0)];
    for &(lifetime_days, views_per_title) in &catalogs[..if is_whole { catalogs.len() } else { 1 }] {
        let month = Month::new(lifetime_days, views_per_title);
        for cache_share in [0.01, 0.05, 0.2, 1.0, 3.0] {
            let [counted, known] = [Popularity::Counted, Popularity::Known].map(|popularity| {
                let [without, with] =
                    [false, true].map(|fills| billed_misses(&month, cache_share, popularity, fills));
                100.0 * (1.0 - with / without)
            });
            println!(
                "{lifetime_days} days, {views_per_title} views, cache {cache_share}: \
                 {counted:.1}% lower, or {known:.1}% with known popularity"
            );
            assert!(cache_share > 0.2 || counted.max(known) < 2.0);
            // Where nothing has to be evicted, the fill does show.
            assert!(cache_share < 3.0 || known > 5.0);
        }
    }
}
