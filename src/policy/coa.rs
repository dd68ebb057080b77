//! Cost-aware admission (Araldo, Rossi and Martignon): a miss of price π is stored with chance
//! ψ · π^κ / Σ sᵢ πᵢ^κ, where sᵢ is price i's share of the catalog.
//!
//! The divisor keeps the mean chance at ψ. A router cannot see the catalog, so it takes the shares from
//! its recent misses.

use super::{Policy, Price};

/// About how many misses the divisor remembers.
const MEMORY_MISSES: f64 = 10_000.0;

pub struct Coa {
    psi: f64,
    kappa: f64,
    /// Prices are divided by this before they are raised to κ, which keeps the power finite.
    highest: Price,
    mean_weight: f64,
    misses: f64,
}

impl Coa {
    /// Starts as if each link had brought one miss. At least one price must be above 0.
    pub fn new(psi: f64, kappa: f64, link_prices: &[Price]) -> Self {
        let highest = Price(link_prices.iter().map(|price| price.0).fold(0.0, f64::max));
        let mut coa = Self { psi, kappa, highest, mean_weight: 0.0, misses: 0.0 };
        for &price in link_prices {
            coa.observe(price);
        }
        coa
    }

    /// Counts a miss into the divisor, and returns its weight π^κ.
    fn observe(&mut self, price: Price) -> f64 {
        let weight = if price.is_free() { 0.0 } else { (price.0 / self.highest.0).powf(self.kappa) };
        self.misses = (self.misses + 1.0).min(MEMORY_MISSES);
        self.mean_weight += (weight - self.mean_weight) / self.misses;
        weight
    }
}

impl Policy for Coa {
    fn chance(&mut self, price: Price) -> f64 {
        let weight = self.observe(price);
        if weight == 0.0 { 0.0 } else { (self.psi * weight / self.mean_weight).min(1.0) }
    }

    fn takes_free_room(&self, price: Price) -> bool {
        !price.is_free()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The chances of one round of misses, after many such rounds.
    fn settled(kappa: f64, round: &[f64]) -> Vec<f64> {
        let mut coa = Coa::new(0.01, kappa, &[Price(0.0), Price(1.0), Price(10.0)]);
        let rounds = (0..20_000).map(|_| round.iter().map(|&price| coa.chance(Price(price))).collect());
        rounds.last().unwrap()
    }

    fn assert_close(got: &[f64], expected: &[f64]) {
        assert!(got.iter().zip(expected).all(|(a, b)| (a - b).abs() <= b * 0.002), "{got:?} {expected:?}");
    }

    #[test]
    fn the_papers_default_scenario() {
        assert_close(&settled(1.0, &[0.0, 1.0, 10.0]), &[0.0, 0.03 / 11.0, 0.3 / 11.0]);
    }

    #[test]
    fn kappa_sharpens_the_preference() {
        assert_close(&settled(2.0, &[0.0, 1.0, 10.0]), &[0.0, 0.03 / 101.0, 3.0 / 101.0]);
    }

    #[test]
    fn the_mean_chance_stays_psi_when_shares_are_unequal() {
        let chances = settled(1.0, &[1.0, 1.0, 1.0, 10.0]);
        assert_close(&[chances.iter().sum::<f64>() / 4.0], &[0.01]);
    }
}
