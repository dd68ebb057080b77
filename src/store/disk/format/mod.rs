//! The bytes on the SSD, as `docs/store-format.md` describes them. Nothing here does I/O.
//!
//! Numbers are little-endian. Every structure ends with an xxh3 checksum of all that comes before it.

pub mod bans;
pub mod metadata;
pub mod popularity;
pub mod record;
pub mod summary;
pub mod superblock;

use twox_hash::XxHash3_64;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Everything on the SSD starts at a block and fills whole blocks.
pub const BLOCK_BYTES: usize = 4096;

const CHECKSUM_BYTES: usize = 8;

/// From this length on, the widest vector instructions pay.
const VECTOR_BYTES: usize = 1024;

/// A store's random number, under which all its hashes are taken. It keeps content that looks like a record,
/// and what an earlier store left on the device, from passing for this store's own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seed(pub u64);

impl Seed {
    /// A seed that also depends on `bytes`.
    pub fn absorb(self, bytes: &[u8]) -> Self {
        // Both crates compute xxh3. Only `twox-hash` picks vector instructions at run time.
        Self(match bytes.len() {
            ..VECTOR_BYTES => xxh3_64_with_seed(bytes, self.0),
            _ => XxHash3_64::oneshot_with_seed(self.0, bytes),
        })
    }

    /// Writes the checksum of the rest of `bytes` into their end.
    fn sign(self, bytes: &mut [u8]) {
        if let Some((signed, checksum)) = bytes.split_last_chunk_mut::<CHECKSUM_BYTES>() {
            *checksum = self.absorb(signed).0.to_le_bytes();
        }
    }

    fn has_signed(self, bytes: &[u8]) -> bool {
        let parts = bytes.split_last_chunk::<CHECKSUM_BYTES>();
        parts.is_some_and(|(signed, checksum)| *checksum == self.absorb(signed).0.to_le_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_inputs_hash_as_xxh3_too() {
        let bytes: Vec<u8> = (0..131_073u32).map(|at| (at % 251) as u8).collect();
        for length in (VECTOR_BYTES..=BLOCK_BYTES).chain([bytes.len()]) {
            assert_eq!(Seed(7).absorb(&bytes[..length]).0, xxh3_64_with_seed(&bytes[..length], 7));
        }
    }
}
