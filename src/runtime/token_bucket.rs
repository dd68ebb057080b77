//! A token bucket: something that is earned, saved up to a limit, and spent.

pub struct TokenBucket {
    tokens: f64,
    capacity: f64,
}

impl TokenBucket {
    pub fn full(capacity: f64) -> Self {
        Self { tokens: capacity, capacity }
    }

    pub fn empty(capacity: f64) -> Self {
        Self { tokens: 0.0, capacity }
    }

    pub fn earn(&mut self, amount: f64) {
        self.tokens = (self.tokens + amount).min(self.capacity);
    }

    pub fn covers(&self, amount: f64) -> bool {
        amount <= self.tokens
    }

    /// How much more has to be earned before the bucket covers `amount`.
    pub fn shortfall(&self, amount: f64) -> f64 {
        (amount - self.tokens).max(0.0)
    }

    /// This may run up a debt.
    pub fn spend(&mut self, amount: f64) {
        self.tokens -= amount;
    }

    pub fn try_spend(&mut self, amount: f64) -> bool {
        let is_covered = self.covers(amount);
        if is_covered {
            self.spend(amount);
        }
        is_covered
    }
}
