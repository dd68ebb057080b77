//! The list of bans. Its two copies lie behind the superblock's, out of the log's way.
//!
//! A release that knows only bans of names would serve what was purged by tag or softly. A list with such bans therefore
//! ends with a ban of everything, which is for that release alone.

use bytes::{Buf, BufMut};

use super::{BLOCK_BYTES, CHECKSUM_BYTES, Seed, superblock};
use crate::object::SequenceNo;
use crate::store::bans::{Ban, BanKind, MAX_LIST_BYTES};

const MAGIC: &[u8; 8] = b"FBBANNED";
const HEADER_BYTES: usize = 12;

pub const OFFSETS: [u64; 2] =
    [superblock::OFFSETS[0] + BLOCK_BYTES as u64, superblock::OFFSETS[1] + BLOCK_BYTES as u64];

pub fn encode(seed: Seed, bans: &[Ban]) -> Vec<u8> {
    let mut out = MAGIC.to_vec();
    let last_of_other_kinds = bans.iter().filter(|ban| ban.kind != BanKind::Name).map(|ban| ban.before).max();
    let for_older_releases = last_of_other_kinds.map(|before| Ban::of_prefix(BanKind::Name, b"", before));
    let bans = bans.iter().chain(&for_older_releases);
    out.put_u32_le(bans.clone().map(Ban::encoded_bytes).sum::<usize>() as u32);
    for ban in bans {
        out.put_u64_le(ban.before.0);
        out.put_u32_le((ban.encoded_bytes() - Ban::HEADER_BYTES) as u32);
        out.put_slice(ban.kind.mark());
        out.put_slice(&ban.prefix);
    }
    out.resize((out.len() + CHECKSUM_BYTES).next_multiple_of(BLOCK_BYTES), 0);
    seed.sign(&mut out);
    out
}

/// The size of the list that starts with this block, if one does.
pub fn bytes_of(first_block: &[u8]) -> Option<usize> {
    let list_bytes = first_block.strip_prefix(MAGIC)?.try_get_u32_le().ok()? as usize;
    (list_bytes <= MAX_LIST_BYTES)
        .then(|| (HEADER_BYTES + list_bytes + CHECKSUM_BYTES).next_multiple_of(BLOCK_BYTES))
}

pub fn decode(seed: Seed, bytes: &[u8]) -> Option<Vec<Ban>> {
    let mut fields = bytes.strip_prefix(MAGIC).filter(|_| seed.has_signed(bytes))?;
    let list_bytes = fields.try_get_u32_le().ok()? as usize;
    let mut list = fields.get(..list_bytes)?;
    let mut bans = Vec::new();
    while !list.is_empty() {
        let before = SequenceNo(list.try_get_u64_le().ok()?);
        let prefix_bytes = list.try_get_u32_le().ok()?;
        let marked = list.split_off(..prefix_bytes as usize)?;
        let kind = BanKind::ALL.into_iter().rfind(|kind| marked.starts_with(kind.mark()))?;
        bans.push(Ban::of_prefix(kind, &marked[kind.mark().len()..], before));
    }
    if bans.iter().any(|ban| ban.kind != BanKind::Name) {
        bans.pop();
    }
    Some(bans)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_release_that_knows_no_tags_finds_a_ban_of_all_that_is_older() {
        let bans = [(BanKind::Name, 9), (BanKind::Tag, 7), (BanKind::SoftName, 5)];
        let bytes =
            encode(Seed(3), &bans.map(|(kind, before)| Ban::of_whole(kind, b"a", SequenceNo(before))));
        let expected: [&[u8]; 5] = [
            b"FBBANNED\x3a\0\0\0",
            b"\x09\0\0\0\0\0\0\0\x02\0\0\0a\n",
            b"\x07\0\0\0\0\0\0\0\x04\0\0\0\nTa\n",
            b"\x05\0\0\0\0\0\0\0\x04\0\0\0\nna\n",
            b"\x07\0\0\0\0\0\0\0\0\0\0\0",
        ];
        assert_eq!(bytes[..70], expected.concat());
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn it_reads_back_and_no_flipped_bit_passes(
            list in prop::collection::vec((0..4usize, any::<u64>(), "([^\n]{1,99}\n?)?"), 0..40),
            kinds in prop_oneof![Just(1), Just(4)],
            flip: prop::sample::Index,
        ) {
            let ban = |(kind, before, prefix): (usize, u64, String)| {
                Ban::of_prefix(BanKind::ALL[kind % kinds], prefix.as_bytes(), SequenceNo(before))
            };
            let bans: Vec<_> = list.into_iter().map(ban).collect();
            let mut bytes = encode(Seed(3), &bans);
            prop_assert_eq!(bytes_of(&bytes[..BLOCK_BYTES]), Some(bytes.len()));
            prop_assert_eq!(decode(Seed(3), &bytes), Some(bans));
            let bit = flip.index(bytes.len() * 8);
            bytes[bit / 8] ^= 1 << (bit % 8);
            prop_assert_eq!(decode(Seed(3), &bytes), None);
        }
    }
}
