//! Admission: which fetches are worth a place on the SSD.
//!
//! Policies open no socket and read no clock. Randomness is an argument.

mod allowance;
mod coa;
mod lce;
mod uniform;

pub use allowance::Allowance;

use crate::config::{AdmissionSettings, PolicyName};
use crate::metrics::Admitted;

/// What a gigabyte costs over a link, in the operator's currency. Finite and not negative.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Price(pub f64);

impl Price {
    fn is_free(self) -> bool {
        self.0 == 0.0
    }
}

trait Policy: Send {
    /// The chance that a full store takes a miss of this price. Called once for each miss.
    fn chance(&mut self, price: Price) -> f64;

    /// Whether a miss of this price is worth room that nothing else wants.
    fn takes_free_room(&self, _price: Price) -> bool {
        true
    }
}

/// A policy, under the rules that hold for all of them.
pub struct Admission {
    policy: Box<dyn Policy>,
    all_links_free: bool,
}

impl Admission {
    pub fn new(settings: &AdmissionSettings, link_prices: &[Price]) -> Self {
        let all_links_free = link_prices.iter().all(|price| price.is_free());
        let policy: Box<dyn Policy> = match settings.policy {
            PolicyName::Lce => Box::new(lce::Lce),
            PolicyName::Uniform => Box::new(uniform::Uniform { psi: settings.psi.0 }),
            PolicyName::Coa => {
                let prices = if all_links_free { &[Price(1.0)] } else { link_prices };
                Box::new(coa::Coa::new(settings.psi.0, settings.kappa.0, prices))
            }
        };
        Self { policy, all_links_free }
    }

    /// Decides on one fetch. `draw` is uniform in [0, 1).
    ///
    /// The policy rules only once the store is full: at ψ = 1/100 a new cache would stay empty for days.
    pub fn decide(&mut self, price: Price, has_free_room: bool, draw: f64) -> Admitted {
        // With nothing to save, hits are what counts.
        let price = if self.all_links_free { Price(1.0) } else { price };
        let chance = self.policy.chance(price);
        if has_free_room && self.policy.takes_free_room(price) {
            Admitted::FreeRoom
        } else if draw < chance {
            Admitted::Accepted
        } else {
            Admitted::Declined
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admission(policy: PolicyName, prices: &[f64]) -> Admission {
        let prices: Vec<_> = prices.iter().copied().map(Price).collect();
        Admission::new(&AdmissionSettings { policy, ..AdmissionSettings::default() }, &prices)
    }

    #[test]
    fn a_full_store_follows_the_policy() {
        assert_eq!(admission(PolicyName::Lce, &[1.0]).decide(Price(1.0), false, 0.999), Admitted::Accepted);
        let mut uniform = admission(PolicyName::Uniform, &[0.0, 10.0]);
        for price in [0.0, 10.0] {
            assert_eq!(uniform.decide(Price(price), false, 0.009), Admitted::Accepted);
            assert_eq!(uniform.decide(Price(price), false, 0.011), Admitted::Declined);
        }
    }

    #[test]
    fn free_room_takes_everything_but_what_coa_gets_for_nothing() {
        let mut uniform = admission(PolicyName::Uniform, &[0.0, 1.0]);
        assert_eq!(uniform.decide(Price(0.0), true, 0.999), Admitted::FreeRoom);
        let mut coa = admission(PolicyName::Coa, &[0.0, 1.0]);
        assert_eq!(coa.decide(Price(1.0), true, 0.999), Admitted::FreeRoom);
        assert_eq!(coa.decide(Price(0.0), true, 0.0), Admitted::Declined);
    }

    #[test]
    fn links_that_are_all_free_count_as_price_one() {
        let mut coa = admission(PolicyName::Coa, &[0.0, 0.0]);
        assert_eq!(coa.decide(Price(0.0), true, 0.999), Admitted::FreeRoom);
        assert_eq!(coa.decide(Price(0.0), false, 0.009), Admitted::Accepted);
        assert_eq!(coa.decide(Price(0.0), false, 0.011), Admitted::Declined);
    }
}
