//! Several buffers that reach a socket in one system call, without being joined.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes};

/// No slice is empty. The first is kept apart, so that a single one needs no allocation.
#[derive(Default)]
pub struct Slices {
    first: Bytes,
    rest: VecDeque<Bytes>,
    remaining: usize,
}

impl Slices {
    pub fn push(&mut self, slice: Bytes) {
        self.remaining += slice.len();
        if self.first.is_empty() {
            self.first = slice;
        } else if !slice.is_empty() {
            self.rest.push_back(slice);
        }
    }

    /// Removes the first `max_bytes`, or all if there are fewer, and returns them.
    pub fn split_to(&mut self, max_bytes: usize) -> Self {
        let mut front = Self::default();
        while front.remaining < max_bytes && self.remaining > 0 {
            let bytes = self.first.len().min(max_bytes - front.remaining);
            front.push(self.first.slice(..bytes));
            self.advance(bytes);
        }
        front
    }

    pub fn append(&mut self, other: Self) {
        for slice in other.into_slices() {
            self.push(slice);
        }
    }

    pub fn into_slices(self) -> impl Iterator<Item = Bytes> {
        [self.first].into_iter().chain(self.rest).filter(|slice| !slice.is_empty())
    }
}

impl Buf for Slices {
    fn remaining(&self) -> usize {
        self.remaining
    }

    fn chunk(&self) -> &[u8] {
        &self.first
    }

    fn chunks_vectored<'a>(&'a self, io_slices: &mut [IoSlice<'a>]) -> usize {
        let slices = [&self.first].into_iter().chain(&self.rest).filter(|slice| !slice.is_empty());
        io_slices.iter_mut().zip(slices).map(|(io_slice, slice)| *io_slice = IoSlice::new(slice)).count()
    }

    /// Lets go of each slice as soon as it is sent.
    fn advance(&mut self, mut bytes: usize) {
        self.remaining -= bytes;
        while bytes >= self.first.len() && !self.first.is_empty() {
            bytes -= self.first.len();
            self.first = self.rest.pop_front().unwrap_or_default();
        }
        self.first.advance(bytes);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn partial_writes_of_any_size_send_every_byte_in_order(
            parts in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..20), 1..10),
            (most_slices, most_bytes) in (1usize..5, 1usize..50),
        ) {
            let (mut rest, mut sent) = (Slices::default(), Vec::new());
            parts.iter().for_each(|part| rest.push(part.clone().into()));
            let mut slices = rest.split_to(most_bytes);
            prop_assert_eq!(slices.remaining(), most_bytes.min(parts.concat().len()));
            slices.append(rest);
            while slices.has_remaining() {
                let mut io_slices = vec![IoSlice::new(&[]); most_slices];
                let count = slices.chunks_vectored(&mut io_slices);
                let written: Vec<u8> = io_slices[..count].iter().flat_map(|io_slice| io_slice.to_vec()).take(most_bytes).collect();
                slices.advance(written.len());
                sent.extend(written);
            }
            prop_assert_eq!(sent, parts.concat());
        }
    }
}
