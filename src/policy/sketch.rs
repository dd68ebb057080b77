//! An ageing count-min sketch: about how much has been added under each key lately, in little RAM.
//!
//! Instead of shrinking every counter as time passes, it lets each addition count for more than the last.

/// A key has a counter in each quarter of one block, so that a lookup misses the processor's cache once.
const QUARTER: usize = 8;
const BLOCK: usize = 4 * QUARTER;

/// When additions count for so many doublings more than at first, everything is scaled back.
const MAX_DOUBLINGS: u16 = 32;

/// The exponent of an `f32`, and the top 8 bits of its fraction. So a sum stops growing at a few hundred equal
/// additions, which is far above what admission has to tell apart.
pub type Counter = u16;
const FRACTION_BITS: u32 = 8;
const DROPPED_BITS: u32 = 23 - FRACTION_BITS;

fn widen(counter: Counter) -> f32 {
    f32::from_bits(u32::from(counter) << DROPPED_BITS)
}

fn narrow(sum: f32) -> Counter {
    ((sum.to_bits() + (1 << (DROPPED_BITS - 1))) >> DROPPED_BITS) as Counter
}

/// One cache line.
#[derive(Clone)]
#[repr(align(64))]
struct Block([Counter; BLOCK]);

pub struct Sketch {
    blocks: Vec<Block>,
    /// Per unit of time.
    growth: f64,
    /// What an addition of 1 counts for now...
    scale: f64,
    /// ...and what one in each unit of time would have added up to.
    steady_sum: f64,
}

impl Sketch {
    pub fn new(counters: usize, half_life: f64) -> Self {
        let blocks = vec![Block([0; BLOCK]); counters.div_ceil(BLOCK)];
        Self { blocks, growth: std::f64::consts::LN_2 / half_life, scale: 1.0, steady_sum: 1e-9 }
    }

    fn places(&self, key: u64) -> (usize, [usize; 4]) {
        let block = ((key >> 32) * self.blocks.len() as u64) >> 32;
        (block as usize, [0, 1, 2, 3].map(|nth| nth * QUARTER + (key >> (3 * nth)) as usize % QUARTER))
    }

    fn sum(&self, key: u64) -> f32 {
        let (block, places) = self.places(key);
        widen(places.iter().fold(Counter::MAX, |least, &at| least.min(self.blocks[block].0[at])))
    }

    /// How much is added under `key` in a unit of time. Other keys can only make it seem more.
    pub fn rate(&self, key: u64) -> f32 {
        self.sum(key) / self.steady_sum as f32
    }

    /// By how much adding `amount` now raises a rate.
    pub fn rate_of(&self, amount: f32) -> f32 {
        amount * self.scale as f32 / self.steady_sum as f32
    }

    /// Raises only the counters that would be too low, which keeps other keys' sums from growing with it.
    pub fn add(&mut self, key: u64, amount: f32) {
        let (sum, (block, places)) = (narrow(self.sum(key) + amount * self.scale as f32), self.places(key));
        let block = &mut self.blocks[block].0;
        places.into_iter().for_each(|at| block[at] = block[at].max(sum));
    }

    pub fn age(&mut self, time: f64) {
        self.scale *= 1.0 + self.growth * time;
        self.steady_sum += self.scale * time;
        let most = (1u64 << MAX_DOUBLINGS) as f64;
        if self.scale > most {
            (self.scale, self.steady_sum) = (self.scale / most, self.steady_sum / most);
            for counter in self.blocks.iter_mut().flat_map(|block| &mut block.0) {
                *counter = counter.saturating_sub(MAX_DOUBLINGS << FRACTION_BITS);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_key_keeps_its_rate_for_ever_and_a_silent_one_halves() {
        let ([steady, silent], mut sketch) = ([1 << 63, 0], Sketch::new(1024, 20.0));
        for step in 0..10_000 {
            sketch.age(1.0);
            sketch.add(steady, 3.0);
            sketch.add(silent, if step < 9980 { 0.002 } else { 0.0 });
            assert!((sketch.rate(steady) / 3.0 - 1.0).abs() < 0.03, "{step}: {}", sketch.rate(steady));
        }
        assert!((sketch.rate(silent) / 0.001 - 1.0).abs() < 0.05, "{}", sketch.rate(silent));
        assert_eq!(sketch.rate(1 << 62), 0.0);
    }
}
