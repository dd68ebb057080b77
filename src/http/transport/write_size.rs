//! How much to give one viewer's socket at a time.
//!
//! Small writes keep the router in step with a viewer, instead of with a socket buffer of megabytes. Large
//! ones cost a third less CPU. So a connection gets what it has lately been taking in [`TIME_PER_WRITE`].

use std::time::{Duration, Instant};

/// One batch of the default size, so that a slow viewer does not leave half of one behind in Swap.
pub const MIN_WRITE_BYTES: usize = 128 << 10;
const MAX_WRITE_BYTES: usize = 1 << 20;
const TIME_PER_WRITE: Duration = Duration::from_millis(25);

/// The rate is taken over at least this long, so that the burst which fills empty buffers counts for little.
const PERIOD: Duration = Duration::from_millis(100);

pub struct WriteSizer {
    pub write_bytes: usize,
    period_began: Instant,
    period_bytes: usize,
}

impl WriteSizer {
    pub fn new(now: Instant) -> Self {
        Self { write_bytes: MIN_WRITE_BYTES, period_began: now, period_bytes: 0 }
    }

    /// Counts the `bytes` that the socket has taken since the last call.
    pub fn count(&mut self, bytes: usize, now: Instant) {
        self.period_bytes += bytes;
        let elapsed = now.duration_since(self.period_began);
        if elapsed < PERIOD {
            return;
        }
        let taken = (self.period_bytes as f64 * TIME_PER_WRITE.div_duration_f64(elapsed)) as usize;
        let write_bytes = taken.next_power_of_two().clamp(MIN_WRITE_BYTES, MAX_WRITE_BYTES);
        *self = Self { write_bytes, period_began: now, period_bytes: 0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_write_size_follows_the_rate_up_and_down() {
        let start = Instant::now();
        let mut sizer = WriteSizer::new(start);
        let mut after = |bytes: usize, millis: u64| {
            sizer.count(bytes, start + Duration::from_millis(millis));
            sizer.write_bytes >> 10
        };
        assert_eq!(after(50 << 20, 50), 128, "too early to tell");
        assert_eq!(after(0, 100), 1024);
        assert_eq!(after(1 << 20, 200), 256);
        assert_eq!(after(1 << 20, 2000), 128);
    }
}
