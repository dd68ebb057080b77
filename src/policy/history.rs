//! The request history of recently requested runs, stored or not: a set-associative table of a fixed size.
//!
//! A run takes 8 bytes, and a lookup reads one cache line. Time is in *fills*: one fill is a store's worth of misses.

/// The half-lives of a run's two request counts.
pub const LONG_HALF_LIFE: f32 = 32.0;
const SHORT_HALF_LIFE: f32 = 1.0;

/// A run that has not been requested for so long is dropped, well before the clock in its slot wraps around.
const MAX_AGE: f32 = 256.0;
const TICKS_PER_FILL: f64 = 1024.0;

/// A run's price is a moving average over at most this many requests.
const PRICE_WINDOW: f32 = 16.0;

const WAYS: usize = 8;

/// What is known about one run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Requests {
    /// The time since the last request.
    pub age: f32,
    /// The decayed counts, as they were just after the last request.
    pub long_count: f32,
    pub short_count: f32,
    pub price: f32,
}

impl Requests {
    pub const NONE: Self = Self { age: 0.0, long_count: 0.0, short_count: 0.0, price: 0.0 };

    /// The history just after one more request.
    pub fn and_one_at(self, price: f32) -> Self {
        let long_count = self.long_count * decay(self.age / LONG_HALF_LIFE) + 1.0;
        Self {
            age: 0.0,
            long_count,
            short_count: self.short_count * decay(self.age / SHORT_HALF_LIFE) + 1.0,
            price: self.price + (price - self.price) / long_count.min(PRICE_WINDOW),
        }
    }

    /// A form that does not depend on the table or its clock.
    pub fn to_bits(self) -> u64 {
        Slot::new(0, (f64::from(self.age) * TICKS_PER_FILL) as u64, self).0
    }

    /// Any bits give a valid history.
    pub fn from_bits(bits: u64) -> Self {
        Slot(bits).requests(TIME.get(bits))
    }
}

/// 2⁻ˣ within 0.4%, which is finer than the counts, at a fraction of the cost of `exp2`.
fn decay(half_lives: f32) -> f32 {
    let whole = (half_lives as u32).min(126);
    let part = (half_lives - whole as f32).min(1.0);
    f32::from_bits((127 - whole) << 23) * (1.0 - part * (0.6716 - 0.1716 * part))
}

/// A range of the bits of a slot.
struct Field {
    shift: u32,
    bits: u32,
}

/// The counts are in fixed point, and stop at their highest value.
const LONG_COUNT: Field = Field { shift: 0, bits: 10 };
const LONG_COUNT_STEPS: f32 = 8.0;
const SHORT_COUNT: Field = Field { shift: 10, bits: 8 };
const SHORT_COUNT_STEPS: f32 = 16.0;
/// A float with 6 bits of exponent and 4 of fraction, from 2⁻²⁴ on.
const PRICE: Field = Field { shift: 18, bits: 10 };
const PRICE_DROPPED_BITS: u32 = 19;
const PRICE_BIAS: u32 = (127 - 24) << 4;
const TIME: Field = Field { shift: 28, bits: 22 };
const FINGERPRINT: Field = Field { shift: 50, bits: 14 };

impl Field {
    fn mask(&self) -> u64 {
        (1 << self.bits) - 1
    }

    fn get(&self, slot: u64) -> u64 {
        (slot >> self.shift) & self.mask()
    }

    fn saturating(&self, value: u64) -> u64 {
        value.min(self.mask()) << self.shift
    }

    fn wrapping(&self, value: u64) -> u64 {
        (value & self.mask()) << self.shift
    }
}

/// All zeros if it is empty.
#[derive(Clone, Copy)]
struct Slot(u64);

impl Slot {
    fn new(key: u64, ticks: u64, requests: Requests) -> Self {
        let price = (requests.price.to_bits() + (1 << (PRICE_DROPPED_BITS - 1))) >> PRICE_DROPPED_BITS;
        Self(
            FINGERPRINT.wrapping(key)
                | TIME.wrapping(ticks)
                | PRICE.saturating(price.saturating_sub(PRICE_BIAS).into())
                | SHORT_COUNT.saturating(((requests.short_count * SHORT_COUNT_STEPS + 0.5) as u32).into())
                | LONG_COUNT.saturating(((requests.long_count * LONG_COUNT_STEPS + 0.5) as u32).into()),
        )
    }

    fn is_empty(self) -> bool {
        self.0 == 0
    }

    fn is_of(self, key: u64) -> bool {
        FINGERPRINT.get(self.0) == key & FINGERPRINT.mask() && !self.is_empty()
    }

    fn requests(self, age_ticks: u64) -> Requests {
        Requests {
            age: age_ticks as f32 / TICKS_PER_FILL as f32,
            long_count: (LONG_COUNT.get(self.0) as f32 / LONG_COUNT_STEPS).max(1.0),
            short_count: (SHORT_COUNT.get(self.0) as f32 / SHORT_COUNT_STEPS).max(1.0),
            price: f32::from_bits((PRICE.get(self.0) as u32 + PRICE_BIAS) << PRICE_DROPPED_BITS),
        }
    }

    fn requests_at(self, now_ticks: u64) -> Requests {
        self.requests(now_ticks.wrapping_sub(TIME.get(self.0)) & TIME.mask())
    }
}

/// One cache line.
#[derive(Clone)]
#[repr(align(64))]
struct Set([Slot; WAYS]);

pub struct History {
    sets: Vec<Set>,
    now: f64,
    now_ticks: u64,
    /// The next set that [`Self::scan`] visits, and the part of a set that it is behind.
    scanned_set: usize,
    sets_to_scan: f64,
}

impl History {
    pub fn new(bytes: usize) -> Self {
        let sets = vec![Set([Slot(0); WAYS]); (bytes / size_of::<Set>()).max(1)];
        Self { sets, now: 0.0, now_ticks: 0, scanned_set: 0, sets_to_scan: 0.0 }
    }

    pub fn advance(&mut self, time: f64) {
        self.now += time;
        self.now_ticks = (self.now * TICKS_PER_FILL) as u64;
    }

    pub fn get(&self, key: u64) -> Option<Requests> {
        let slot = self.sets[self.set_of(key)].0.iter().find(|slot| slot.is_of(key))?;
        Some(slot.requests_at(self.now_ticks))
    }

    pub fn set(&mut self, key: u64, requests: Requests) {
        let then_ticks = self.now_ticks.wrapping_sub((f64::from(requests.age) * TICKS_PER_FILL) as u64);
        *self.slot_for(key) = Slot::new(key, then_ticks, requests);
    }

    /// Adds a request, and returns the history from before it.
    pub fn count(&mut self, key: u64, price: f32) -> Option<Requests> {
        let now_ticks = self.now_ticks;
        let slot = self.slot_for(key);
        let before = slot.is_of(key).then(|| slot.requests_at(now_ticks));
        *slot = Slot::new(key, now_ticks, before.unwrap_or(Requests::NONE).and_one_at(price));
        before
    }

    /// The run's own slot, or else the one in its set that has the fewest requests for its age.
    fn slot_for(&mut self, key: u64) -> &mut Slot {
        let (now_ticks, set) = (self.now_ticks, self.set_of(key));
        let slots = &mut self.sets[set].0;
        let priority = |slot: Slot| {
            let Requests { age, long_count, .. } = slot.requests_at(now_ticks);
            // Floats that are not negative sort like their bits.
            if slot.is_empty() { 0 } else { (long_count / (age + 1.0)).to_bits() }
        };
        let own = slots.iter().position(|slot| slot.is_of(key));
        &mut slots[own.or_else(|| (0..WAYS).min_by_key(|&way| priority(slots[way]))).unwrap_or(0)]
    }

    /// Visits the runs in the next `share` of the table.
    pub fn scan(&mut self, share: f64, mut visit: impl FnMut(Requests)) {
        let now_ticks = self.now_ticks;
        self.sets_to_scan += share * self.sets.len() as f64;
        while self.sets_to_scan >= 1.0 {
            for slot in self.sets[self.scanned_set].0.iter_mut().filter(|slot| !slot.is_empty()) {
                let requests = slot.requests_at(now_ticks);
                if requests.age > MAX_AGE {
                    *slot = Slot(0);
                } else {
                    visit(requests);
                }
            }
            self.scanned_set = (self.scanned_set + 1) % self.sets.len();
            self.sets_to_scan -= 1.0;
        }
    }

    fn set_of(&self, key: u64) -> usize {
        (((key >> 32) * self.sets.len() as u64) >> 32) as usize
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn counts_decay_by_their_half_lives_and_the_price_is_the_mean() {
        let mut history = History::new(64);
        for price in [0.0, 0.0, 3.0, 13.0] {
            history.count(7, price);
        }
        history.advance(1.0);
        assert_eq!(
            history.count(7, 4.0),
            Some(Requests { age: 1.0, long_count: 4.0, short_count: 4.0, price: 4.0 })
        );
        history.advance(32.0);
        history.count(7, 4.0);
        assert_eq!(
            history.get(7),
            Some(Requests { age: 0.0, long_count: 3.5, short_count: 1.0, price: 4.0 })
        );
        assert!((0..4000).map(|step| step as f32 / 100.0).all(|x| (decay(x) * x.exp2() - 1.0).abs() < 0.004));
    }

    #[test]
    fn a_scan_of_new_runs_leaves_a_popular_one_and_time_drops_it() {
        let mut history = History::new(64);
        for key in [1, 1, 1].into_iter().chain(2..100) {
            history.count(key, 1.0);
            history.advance(0.01);
        }
        assert_eq!([1, 2, 99].map(|key| history.get(key).is_some()), [true, false, true]);
        history.advance(300.0);
        history.scan(1.0, |requests| panic!("{requests:?}"));
        assert_eq!(history.get(1), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn any_saved_history_is_the_same_under_any_clock(key: u64, bits: u64, now in 0.0..1e6) {
            let mut history = History::new(1024);
            history.advance(now);
            let requests = Requests::from_bits(bits);
            history.set(key, requests);
            prop_assert_eq!(history.get(key), Some(requests));
            prop_assert_eq!(Requests::from_bits(requests.to_bits()), requests);
        }
    }
}
