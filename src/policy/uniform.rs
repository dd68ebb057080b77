//! Every miss is stored with the same small chance ψ, so what is asked for often gets in first.

use super::{Policy, Price};

pub struct Uniform {
    pub psi: f64,
}

impl Policy for Uniform {
    fn chance(&mut self, _price: Price) -> f64 {
        self.psi
    }
}
