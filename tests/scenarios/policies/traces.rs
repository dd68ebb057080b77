//! Seeded traces with different kinds of popularity. A request is the number of an object.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, Zipf};

/// How many objects are on offer at any one time.
pub const CATALOG: u64 = 20_000;

const EXPONENT: f64 = 0.9;
const SEGMENTS_PER_TITLE: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Independent requests by Zipf's law.
    Steady,
    /// The same, but a new object takes each rank after 20,000 requests on average.
    Shifting,
    /// Steady, but 2,000 requests of every 6,000 are a scan of objects that nobody requests again.
    Scanning,
    /// Viewers play titles segment by segment, and most of them come soon after a title's release.
    Recency,
    /// Each object is wanted in one short burst.
    Bursts,
}

impl Kind {
    pub const ALL: [Self; 5] = [Self::Steady, Self::Shifting, Self::Scanning, Self::Recency, Self::Bursts];

    pub fn trace(self, requests: u64, seed: u64) -> Vec<u64> {
        let random = &mut SmallRng::seed_from_u64(seed);
        match self {
            Self::Steady => (0..requests).map(|_| rank(CATALOG, random)).collect(),
            Self::Shifting => shifting(requests, random),
            Self::Scanning => {
                let object = |now| if now % 6000 < 4000 { rank(CATALOG, random) } else { CATALOG + now };
                (0..requests).map(object).collect()
            }
            Self::Recency => in_order(recency(requests, random), requests),
            Self::Bursts => in_order(bursts(requests, random), requests),
        }
    }
}

fn rank(catalog: u64, random: &mut SmallRng) -> u64 {
    random.sample(Zipf::new(catalog as f64, EXPONENT).unwrap()) as u64 - 1
}

fn exponential(mean: f64, random: &mut SmallRng) -> f64 {
    mean * random.sample::<f64, _>(Exp1)
}

fn shifting(requests: u64, random: &mut SmallRng) -> Vec<u64> {
    // For each rank, its object and when that is replaced.
    let mut current = vec![(0, 0); CATALOG as usize];
    let request = |now| {
        let (object, end) = &mut current[rank(CATALOG, random) as usize];
        if *end <= now {
            (*object, *end) = (now, now + 1 + exponential(20_000.0, random) as u64);
        }
        *object
    };
    (0..requests).map(request).collect()
}

/// A title is released every 100 requests or so. Its audience has a heavy tail. Four viewers in five come within about
/// 1,000 requests of the release, and the others within about 30,000. A viewer leaves after each segment with 5%.
fn recency(requests: u64, random: &mut SmallRng) -> Vec<(f64, u64)> {
    let mut timed = Vec::new();
    for title in 0..requests / 50 {
        let viewers = (2.5 / random.random_range(0.002..1f64).powf(0.75)) as u64;
        for _ in 0..viewers {
            let delay = if random.random_bool(0.8) { 1000.0 } else { 30_000.0 };
            let start = title as f64 * 100.0 + exponential(delay, random);
            let watched = (1 + exponential(20.0, random) as u64).min(SEGMENTS_PER_TITLE);
            timed.extend(
                (0..watched).map(|nth| (start + nth as f64 * 20.0, title * SEGMENTS_PER_TITLE + nth)),
            );
        }
    }
    timed
}

/// An object gets five requests on average, within about 500 requests of its release.
fn bursts(requests: u64, random: &mut SmallRng) -> Vec<(f64, u64)> {
    let mut timed = Vec::new();
    for object in 0..requests / 4 {
        for _ in 0..1 + exponential(4.5, random) as u64 {
            timed.push((object as f64 * 5.0 + exponential(500.0, random), object));
        }
    }
    timed
}

fn in_order(mut timed: Vec<(f64, u64)>, requests: u64) -> Vec<u64> {
    timed.sort_by(|a, b| a.0.total_cmp(&b.0));
    timed.into_iter().map(|(_, object)| object).take(requests as usize).collect()
}
