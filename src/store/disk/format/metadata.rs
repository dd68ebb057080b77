//! The payload of a metadata record: an object's validator, freshness, price and stored headers.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use crate::object::{Metadata, Price, SequenceNo, StaleLimits, Validator};
use crate::runtime::Timestamp;

pub fn encode(validator: &Validator, metadata: &Metadata) -> Vec<u8> {
    let strong = validator.strong.as_deref().unwrap_or_default();
    let mut out = Vec::new();
    out.put_u64_le(validator.length);
    out.put_u64_le(metadata.generated_at.0);
    out.put_u64_le(metadata.expires.0);
    out.put_f64_le(metadata.price.0);
    for text in [strong, &metadata.raw_headers] {
        out.put_u32_le(text.len() as u32);
        out.put_slice(text);
    }
    for limit in [metadata.stale_limits.while_revalidate, metadata.stale_limits.if_error] {
        out.put_u64_le(limit.as_millis() as u64);
    }
    out.put_u64_le(metadata.validated.0);
    out
}

/// Bytes after the known fields are ignored, which leaves room for new ones. Those after the stored headers
/// may be missing.
pub fn decode(mut payload: &[u8]) -> Option<(Validator, Metadata)> {
    let length = payload.try_get_u64_le().ok()?;
    let generated_at = Timestamp(payload.try_get_u64_le().ok()?);
    let expires = Timestamp(payload.try_get_u64_le().ok()?);
    let price = Price(payload.try_get_f64_le().ok()?);
    let mut text = || {
        let bytes = payload.try_get_u32_le().ok()?;
        payload.split_off(..bytes as usize).map(Bytes::copy_from_slice)
    };
    let strong = text()?;
    let raw_headers = text()?;
    let [while_revalidate, if_error] =
        [(); 2].map(|()| Duration::from_millis(payload.try_get_u64_le().unwrap_or(0)));
    let stale_limits = StaleLimits { while_revalidate, if_error };
    let validated = SequenceNo(payload.try_get_u64_le().unwrap_or(0));
    let validator = Validator { length, strong: (!strong.is_empty()).then_some(strong) };
    Some((validator, Metadata { generated_at, expires, stale_limits, price, raw_headers, validated }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn it_reads_back_whole_and_never_in_part(
            (length, generated_at, expires, validated) in any::<(u64, u64, u64, u64)>(),
            price in 0.0..1e12,
            strong in prop::option::of(".{1,40}"),
            raw_headers: Vec<u8>,
            cut: prop::sample::Index,
        ) {
            let validator = Validator { length, strong: strong.map(Bytes::from) };
            let (generated_at, expires) = (Timestamp(generated_at), Timestamp(expires));
            let stale_limits = StaleLimits { while_revalidate: Duration::from_millis(generated_at.0 / 2), if_error: Duration::from_millis(length) };
            let metadata = Metadata { generated_at, expires, stale_limits, price: Price(price), raw_headers: raw_headers.into(), validated: SequenceNo(validated) };
            let payload = encode(&validator, &metadata);
            prop_assert_eq!(decode(&payload), Some((validator.clone(), metadata.clone())));
            let never_validated = Metadata { validated: SequenceNo(0), ..metadata };
            prop_assert_eq!(decode(&payload[..payload.len() - 8]), Some((validator, never_validated)));
            prop_assert_eq!(decode(&payload[..cut.index(payload.len() - 24)]), None);
        }
    }
}
