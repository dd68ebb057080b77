//! Leave a copy everywhere: every miss is stored.

use super::{Policy, Price};

pub struct Lce;

impl Policy for Lce {
    fn chance(&mut self, _price: Price) -> f64 {
        1.0
    }
}
