//! The pages in which the `value` policy's knowledge is saved. Each is the metadata of an object whose name no face can
//! produce. Page 0 has the policy's statistics, and the others have the histories of stored runs.

use bytes::{Buf, Bytes};

use super::summary::Key;
use crate::object::Name;

const HISTORY_BYTES: usize = 16;

pub fn name_of(page: usize) -> Name {
    Name::reserved(&format!("popularity/{page}"))
}

pub fn encode_statistics(numbers: &[f32]) -> Bytes {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

pub fn decode_statistics(bytes: &[u8]) -> Option<Vec<f32>> {
    let (numbers, rest) = bytes.as_chunks();
    rest.is_empty().then(|| numbers.iter().copied().map(f32::from_le_bytes).collect())
}

pub fn encode_histories(histories: &[(Key, u64)]) -> Bytes {
    histories.iter().flat_map(|&(key, history)| [key.0, history]).flat_map(u64::to_le_bytes).collect()
}

pub fn decode_histories(bytes: &[u8]) -> Option<Vec<(Key, u64)>> {
    let (histories, rest) = bytes.as_chunks::<HISTORY_BYTES>();
    let decode = |bytes: &[u8; HISTORY_BYTES]| {
        let mut fields = &bytes[..];
        (Key(fields.get_u64_le()), fields.get_u64_le())
    };
    rest.is_empty().then(|| histories.iter().map(decode).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn pages_read_back_and_a_part_of_an_item_is_refused(
            histories in prop::collection::vec(any::<(u64, u64)>(), 1..20),
            numbers in prop::collection::vec(0f32..1e9, 1..20),
            cut in 1usize..4,
        ) {
            let histories: Vec<_> = histories.into_iter().map(|(key, history)| (Key(key), history)).collect();
            let (runs, statistics) = (encode_histories(&histories), encode_statistics(&numbers));
            prop_assert_eq!(decode_histories(&runs), Some(histories));
            prop_assert_eq!(decode_statistics(&statistics), Some(numbers));
            prop_assert_eq!((decode_histories(&runs[cut..]), decode_statistics(&statistics[cut..])), (None, None));
        }
    }
}
