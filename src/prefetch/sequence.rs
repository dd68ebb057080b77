//! Predicts from names alone: learns which of their numbers advances, and by what step.
//!
//! A *series* is a name with one of its numbers left open, such as one rendition's segments. A *family* is a
//! name with all of them left open. What a few series have shown holds for their family, so a new title or
//! rendition is predicted from its first segment. Nothing depends on who asks.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Only so many numbers are looked at, from the end of a name's query, and as many from the end of its path.
const MAX_FIELDS: usize = 6;

/// How many viewers at different positions in one series can be followed.
const POSITIONS: usize = 16;

/// A score goes up with each request that takes the step, and down with each that does not.
const MAX_SCORE: u8 = 8;
/// The step has been seen twice.
const LIKELY: u8 = 2;
/// Enough to predict even after a request that did not take it, such as a seek.
const SURE: u8 = 4;

#[derive(Clone, Copy, Default, PartialEq)]
struct Stride {
    key: u64,
    step: u64,
    score: u8,
}

impl Stride {
    fn observe(&mut self, step: u64) {
        match (step == self.step && step > 0, self.score) {
            (true, score) => self.score = (score + 1).min(MAX_SCORE),
            (false, 0 | 1) => (self.step, self.score) = (step, (step > 0).into()),
            (false, score) => self.score = score - 1,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Series {
    stride: Stride,
    /// The latest first.
    positions: [u64; POSITIONS],
    known: usize,
}

impl Series {
    /// The step that `value` has taken, which is 0 for one back; `None` if it is the first or a repeat.
    fn observe(&mut self, value: u64, family_step: u64) -> Option<u64> {
        let positions = &self.positions[..self.known];
        let position_before = |step: u64| {
            positions.iter().position(|&position| step > 0 && value.checked_sub(step) == Some(position))
        };
        let from = position_before(self.stride.step).or_else(|| position_before(family_step));
        if positions.first() == Some(&value) || from.is_none() && positions.contains(&value) {
            return None;
        }
        let step = positions.get(from.unwrap_or(0)).map(|&position| value.saturating_sub(position));
        if let Some(step) = step {
            self.stride.observe(step);
        }
        self.known = (self.known + usize::from(from.is_none())).min(POSITIONS);
        self.positions[..=from.unwrap_or(self.known - 1)].rotate_right(1);
        self.positions[0] = value;
        step
    }
}

/// A family's stride, which every request of the family reads, and which seldom changes. It has no lock, since a race
/// between two changes costs at most a wrong guess.
#[derive(Default)]
struct SharedStride {
    key: AtomicU64,
    step: AtomicU64,
    score: AtomicU8,
}

impl SharedStride {
    /// An empty stride if the slot holds another key.
    fn load(&self, key: u64) -> Stride {
        if self.key.load(Relaxed) != key {
            return Stride { key, ..Stride::default() };
        }
        Stride { key, step: self.step.load(Relaxed), score: self.score.load(Relaxed) }
    }

    fn store(&self, stride: Stride) {
        self.key.store(stride.key, Relaxed);
        self.step.store(stride.step, Relaxed);
        self.score.store(stride.score, Relaxed);
    }
}

/// Two tables of a fixed size. A new key takes the slot of whichever had it.
pub struct SequencePredictor {
    series: Box<[Mutex<Series>]>,
    families: Box<[SharedStride]>,
}

pub struct Guess {
    field: Range<usize>,
    value: u64,
    step: u64,
    /// Whether this name has followed another.
    pub continues: bool,
}

impl Guess {
    /// The name so many steps after `name`, unless its number would pass 64 bits.
    pub fn after(&self, name: &str, steps: u64) -> Option<String> {
        let value = self.value.checked_add(self.step.checked_mul(steps)?)?;
        Some(format!(
            "{}{value:0width$}{}",
            &name[..self.field.start],
            &name[self.field.end..],
            width = self.field.len()
        ))
    }
}

impl SequencePredictor {
    pub fn new(bytes: usize) -> Self {
        let slots = (bytes / (size_of::<Mutex<Series>>() + size_of::<SharedStride>())).max(1);
        Self {
            series: (0..slots).map(|_| Mutex::default()).collect(),
            families: (0..slots).map(|_| SharedStride::default()).collect(),
        }
    }

    /// Like [`Self::observe`] for a viewer who has taken the usual step, and records nothing.
    pub fn peek(&self, name: &str) -> Option<Guess> {
        numbers_in(name).find_map(|Number { field, value, key, family_key }| {
            let own = Some(slot(&self.series, key).lock().stride).filter(|stride| stride.key == key);
            let mut strides = own.into_iter().chain([slot(&self.families, family_key).load(family_key)]);
            Some(Guess {
                field,
                value,
                step: strides.find(|stride| stride.score >= LIKELY)?.step,
                continues: true,
            })
        })
    }

    pub fn observe(&self, name: &str) -> Option<Guess> {
        let mut best = None;
        for Number { field, value, key, family_key } in numbers_in(name) {
            let mut series = slot(&self.series, key).lock();
            if series.stride.key != key {
                *series = Series { stride: Stride { key, ..Stride::default() }, ..Series::default() };
            }
            let shared = slot(&self.families, family_key);
            let before = shared.load(family_key);
            let mut family = before;
            let step = series.observe(value, family.step);
            if let Some(step) = step {
                family.observe(step);
            }
            if family != before {
                shared.store(family);
            }

            let is_good =
                |stride: &Stride| stride.score >= if step == Some(stride.step) { LIKELY } else { SURE };
            if let Some(stride) = [series.stride, family].into_iter().find(is_good) {
                best = Some(Guess { field, value, step: stride.step, continues: step == Some(stride.step) });
                // Segments are numbered after titles and renditions, so the last number that advances is theirs.
                break;
            }
        }
        best
    }
}

/// One of a name's numbers, with the keys of the series and the family in which it is left open.
struct Number {
    field: Range<usize>,
    value: u64,
    key: u64,
    family_key: u64,
}

fn numbers_in(name: &str) -> impl Iterator<Item = Number> {
    let bytes = name.as_bytes();
    let words = bytes.split(u8::is_ascii_digit).filter(|word| !word.is_empty());
    let family = words.fold(0, |hash, word| xxh3_64_with_seed(word, hash));
    (1..).zip(fields(bytes)).filter_map(move |(nth, field)| {
        let value = name[field.clone()].parse().ok()?;
        let key = xxh3_64_with_seed(&bytes[field.end..], xxh3_64_with_seed(&bytes[..field.start], 0));
        Some(Number { field, value, key, family_key: family.wrapping_add(nth) })
    })
}

fn slot<T>(table: &[T], key: u64) -> &T {
    &table[(key % table.len() as u64) as usize]
}

/// The runs of digits, the last first.
fn fields(name: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let last_in = |Range { start, end: mut rest }| {
        let next = move || {
            let end = name[..rest].iter().rposition(u8::is_ascii_digit).filter(|&last| last >= start)? + 1;
            rest = name[..end].iter().rposition(|byte| !byte.is_ascii_digit()).map_or(0, |before| before + 1);
            Some(rest..end)
        };
        std::iter::from_fn(next).take(MAX_FIELDS)
    };
    let query = name.iter().position(|&byte| byte == b'?').unwrap_or(name.len());
    last_in(query..name.len()).chain(last_in(0..query))
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn next_after<S: AsRef<str>>(
        numbers: &mut SequencePredictor,
        names: impl IntoIterator<Item = S>,
    ) -> Option<String> {
        names.into_iter().map(|name| numbers.observe(name.as_ref())?.after(name.as_ref(), 1)).last()?
    }

    #[test]
    fn three_names_of_a_real_packager_tell_the_fourth() {
        for (pattern, first, step, width) in [
            ("/film/720p/seg-#-v1-a1.ts", 7u64, 1, 1),
            ("/chunk-stream0-#.m4s", 97, 1, 5),
            ("/a.ism/QualityLevels(400000)/Fragments(video=#)", 0, 20_000_000, 1),
            ("/2026/12/21/#/media_w123.mp4?v=3", 4_294_967_294, 1, 1),
            ("/seg-#.ts?hdnts=exp=1797876000~hmac=5f0c9a1b7e33d2a8c41f6b90e7d5a2c3", 1, 1, 1),
            ("/part?segment=#&q=1080", u64::MAX - 3, 1, 1),
        ] {
            let name = |nth: u64| pattern.replace('#', &format!("{:0width$}", first + nth * step));
            assert_eq!(next_after(&mut SequencePredictor::new(1 << 20), (0..3).map(name)), Some(name(3)));
        }
    }

    #[test]
    fn a_repeat_is_no_second_step() {
        assert_eq!(next_after(&mut SequencePredictor::new(1 << 20), ["/100", "/250", "/250"]), None);
    }

    #[test]
    fn there_is_no_name_past_64_bits() {
        let names = (u64::MAX - 5..=u64::MAX).map(|number| format!("/{number}.ts"));
        assert_eq!(next_after(&mut SequencePredictor::new(1 << 20), names), None);
        assert_eq!(
            next_after(
                &mut SequencePredictor::new(1 << 20),
                (1..9).map(|it| format!("/9999999999999999999{it}"))
            ),
            None
        );
    }

    #[test]
    fn interleaved_viewers_seeks_and_new_renditions_are_followed() {
        let numbers = &mut SequencePredictor::new(1 << 20);
        let interleaved = (0..5).chain((0..10).flat_map(|nth| [5 + nth, 500 + nth, 90 + nth]));
        assert_eq!(
            next_after(numbers, interleaved.map(|it| format!("/7/360p/{it}.ts"))).unwrap(),
            "/7/360p/100.ts"
        );
        assert_eq!(next_after(numbers, ["/7/360p/300.ts"]).unwrap(), "/7/360p/301.ts");
        assert_eq!(next_after(numbers, ["/8/720p/41.ts"]).unwrap(), "/8/720p/42.ts");
    }

    #[test]
    fn a_catalog_of_numbered_films_is_left_alone() {
        let (numbers, mut random) = (SequencePredictor::new(1 << 20), SmallRng::seed_from_u64(1));
        let guesses =
            (0..10_000).filter_map(|_| numbers.observe(&format!("/videos/{}", random.random_range(0..3000))));
        assert!(guesses.count() < 100);
    }
}
