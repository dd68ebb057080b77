//! The files at the origin: their versions, their bytes, and the headers by which a response claims a version.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;

use super::plan::GEOMETRY;
use super::random::Random;
use crate::object::{Name, Span, StaleLimits};

/// Longer than the distance at which a viewer still joins a fetch, and than a fill goes on without readers.
const LONG_FILE_BYTES: u64 = 5 << 20;

/// Each version is a window onto these bytes, at an offset of its own.
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut random = Random::new(0);
    let words: Vec<u64> = (0..(LONG_FILE_BYTES + (1 << 20)) / 8).map(|_| random.seed()).collect();
    Bytes::copy_from_slice(bytemuck::cast_slice(&words))
});

pub const DIRECTORIES: usize = 3;

pub fn directory_of(file: usize) -> String {
    format!("/{}/", file % DIRECTORIES)
}

/// The tag that all versions of a file have. Its files lie in several directories.
pub fn cache_tag_of(file: usize) -> String {
    format!("tag-{}", file % 2)
}

pub fn name_of(file: usize) -> Name {
    Name::new(format!("{}{file}", directory_of(file)).as_bytes()).unwrap()
}

/// One version of a file, and how the origin serves it.
#[derive(Clone, Copy, Debug)]
pub struct Version {
    /// Unique among the versions of all files.
    pub id: u64,
    pub file: usize,
    pub length: u64,
    pub tells_length: bool,
    pub has_validator: bool,
    pub serves_ranges: bool,
    /// The origin cuts a longer range to this size.
    pub max_part_bytes: u64,
    pub sends_304: bool,
    pub is_cacheable: bool,
    /// Whether each language has its own bytes.
    pub varies: bool,
    pub lifetime: Duration,
    pub stale_limits: StaleLimits,
}

impl Version {
    pub fn draw(id: u64, file: usize, random: &mut Random) -> Self {
        let length = match random.within(0..200) {
            0 => LONG_FILE_BYTES,
            1..5 => 0,
            5..40 => random.within(1..2 * GEOMETRY.start_bytes),
            40..70 => random.within(1..8) * GEOMETRY.batch_bytes,
            70..170 => random.within(1..150_000),
            _ => random.within(150_000..600_000),
        };
        Self {
            id,
            file,
            length,
            tells_length: random.chance(0.85),
            has_validator: random.chance(0.8),
            serves_ranges: random.chance(0.8),
            max_part_bytes: if random.chance(0.1) { random.within(5000..50_000) } else { u64::MAX },
            sends_304: random.chance(0.7),
            is_cacheable: random.chance(0.93),
            varies: random.chance(0.15),
            lifetime: Duration::from_millis(random.pick(&[0, 50, 2000, 3_600_000, 3_600_000, 3_600_000])),
            stale_limits: StaleLimits {
                while_revalidate: Duration::from_secs(random.pick(&[0, 0, 30])),
                if_error: Duration::from_secs(random.pick(&[0, 60])),
            },
        }
    }

    /// Tells apart the bytes of all versions and languages.
    pub fn tag(&self, language: u8) -> u64 {
        2 * self.id + if self.varies { language.into() } else { 0 }
    }

    pub fn bytes(&self, language: u8, span: Span) -> Bytes {
        let offset = self.tag(language) * 101;
        NOISE.slice((offset + span.start.0) as usize..(offset + span.end.0) as usize)
    }
}

/// What a response's headers say. The cache stores them, so each response tells where it came from.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Headers {
    pub version: u64,
    pub tag: u64,
    /// The event at which the origin was asked for these bytes. A 304 does not change it.
    pub fetched_at: u64,
    /// The event at which the origin was last asked about them, and sent them or a 304.
    pub validated_at: u64,
    /// The viewer's request on whose behalf the origin was asked.
    pub request: u64,
}

impl Headers {
    pub fn encode(&self, file: usize) -> Bytes {
        [bytemuck::bytes_of(self), format!("\nsurrogate-key:{}\n", cache_tag_of(file)).as_bytes()]
            .concat()
            .into()
    }

    /// `None` for an error response, which has no headers.
    pub fn decode(raw: &[u8]) -> Option<Self> {
        raw.get(..size_of::<Self>()).map(bytemuck::pod_read_unaligned)
    }
}
