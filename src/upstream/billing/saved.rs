//! The samples as they are kept across a restart. `docs/store-format.md` has the layout.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use super::samples::{Counts, Samples, Series};

const MAGIC: &[u8] = b"forebay bill 1\n";

#[derive(Clone, Debug, PartialEq)]
pub struct Saved {
    pub(super) interval: Duration,
    /// The numbers of the interval with which the first month began, and of the one that was open.
    pub(super) first: u64,
    pub(super) open: u64,
    pub(super) links: BTreeMap<String, Samples>,
}

impl Saved {
    /// Whether no link has carried anything.
    pub fn is_empty(&self) -> bool {
        let is_idle = |series: &Series| {
            series.open == Counts::default() && series.closed.iter().all(|counts| *counts == [0.0; 2])
        };
        self.links.values().all(|samples| is_idle(&samples.fetched) && is_idle(&samples.served))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::from(MAGIC);
        for number in [self.interval.as_nanos() as u64, self.first, self.open] {
            out.put_u64_le(number);
        }
        for (name, samples) in &self.links {
            out.put_u32_le(name.len() as u32);
            out.put_slice(name.as_bytes());
            for Series { closed, open } in [&samples.fetched, &samples.served] {
                out.put_u32_le(closed.len() as u32);
                for count in closed.iter().flatten().chain(&[open.bytes as f32, open.requests as f32]) {
                    out.put_f32_le(*count);
                }
            }
        }
        out.put_u64_le(xxh3_64(&out));
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        let (content, checksum) = bytes.split_last_chunk().ok_or("the file is too short")?;
        let fields = content.strip_prefix(MAGIC).ok_or("the file does not begin as one of samples does")?;
        if xxh3_64(content) != u64::from_le_bytes(*checksum) {
            return Err("the file's checksum is wrong");
        }
        decode_fields(fields).ok_or("the file holds an impossible value")
    }
}

fn decode_fields(mut fields: &[u8]) -> Option<Saved> {
    let interval = Duration::from_nanos(fields.try_get_u64_le().ok()?);
    let (first, open) = (fields.try_get_u64_le().ok()?, fields.try_get_u64_le().ok()?);
    let mut links = BTreeMap::new();
    while !fields.is_empty() {
        let name_bytes = fields.try_get_u32_le().ok()?;
        let name = str::from_utf8(fields.split_off(..name_bytes as usize)?).ok()?;
        let (fetched, served) = (decode_series(&mut fields)?, decode_series(&mut fields)?);
        links.insert(name.into(), Samples { fetched, served });
    }
    (first <= open).then_some(Saved { interval, first, open, links })
}

fn decode_series(fields: &mut &[u8]) -> Option<Series> {
    let length = fields.try_get_u32_le().ok()?;
    let mut count = || fields.try_get_f32_le().ok().filter(|count| count.is_finite() && *count >= 0.0);
    let closed = (0..length).map(|_| Some([count()?, count()?])).collect::<Option<_>>()?;
    Some(Series { closed, open: Counts { bytes: count()?.into(), requests: count()?.into() } })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn series() -> impl Strategy<Value = Series> {
        let counts = || [0f32..1e15, 0f32..1e9];
        (prop::collection::vec_deque(counts(), 0..40), counts()).prop_map(|(closed, [bytes, requests])| {
            Series { closed, open: Counts { bytes: bytes.into(), requests: requests.into() } }
        })
    }

    fn saved() -> impl Strategy<Value = Saved> {
        let samples = (series(), series()).prop_map(|(fetched, served)| Samples { fetched, served });
        (prop::collection::btree_map(".{0,12}", samples, 0..4), any::<u64>(), any::<u64>()).prop_map(
            |(links, nanos, open)| Saved {
                interval: Duration::from_nanos(nanos),
                first: open / 2,
                open,
                links,
            },
        )
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn it_reads_back_whole_and_never_cut_or_changed(saved in saved(), at: prop::sample::Index, flip in 1u8..) {
            let mut bytes = saved.encode();
            prop_assert_eq!(Saved::decode(&bytes), Ok(saved));
            let at = at.index(bytes.len());
            prop_assert!(Saved::decode(&bytes[..at]).is_err());
            bytes[at] ^= flip;
            prop_assert!(Saved::decode(&bytes).is_err());
        }

        #[test]
        fn damage_behind_a_right_checksum_gives_sane_counts_or_nothing(saved in saved(), at: prop::sample::Index, byte: u8) {
            let bytes = saved.encode();
            let mut fields = bytes[MAGIC.len()..bytes.len() - 8].to_vec();
            *at.get_mut(&mut fields) = byte;
            for samples in decode_fields(&fields).iter().flat_map(|saved| saved.links.values()) {
                prop_assert!(samples.fetched.last(usize::MAX).all(|it| it.bytes.is_finite() && it.bytes >= 0.0));
            }
        }
    }
}
