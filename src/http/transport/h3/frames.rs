//! Reads and writes HTTP/3's frames. A payload is read a slice at a time, so its stated length takes no memory.

use bytes::{Buf, BufMut, Bytes};
use futures_util::FutureExt;
use quinn::RecvStream;

use super::error::{Code, Error};

pub const DATA: u64 = 0x0;
pub const HEADERS: u64 = 0x1;
pub const CANCEL_PUSH: u64 = 0x3;
pub const SETTINGS: u64 = 0x4;
pub const GOAWAY: u64 = 0x7;
pub const MAX_PUSH_ID: u64 = 0xd;

const TRUNCATED: Error = Error::Connection(Code::Frame, "a stream ends within a frame");
pub const UNEXPECTED: Error = Error::Connection(Code::FrameUnexpected, "a frame is out of place");

/// Whether HTTP/3 defines this type or forbids it. Frames of other types are extensions, and are skipped.
fn is_known(kind: u64) -> bool {
    kind <= 0x9 || kind == MAX_PUSH_ID
}

/// RFC 9000, section 16. `value` is below 2^62.
pub fn put_varint(out: &mut Vec<u8>, value: u64) {
    match value {
        0..0x40 => out.put_u8(value as u8),
        0x40..0x4000 => out.put_u16(0b01 << 14 | value as u16),
        0x4000..0x4000_0000 => out.put_u32(0b10 << 30 | value as u32),
        _ => out.put_u64(0b11 << 62 | value),
    }
}

fn varint_bytes(first: u8) -> usize {
    1 << (first >> 6)
}

/// `None` if `bytes` ends first.
pub fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let length = varint_bytes(*bytes.first()?);
    Some(bytes.try_get_uint(length).ok()? & u64::MAX >> (66 - 8 * length))
}

/// What precedes a payload of that length.
pub fn header(kind: u64, length: usize) -> Vec<u8> {
    let mut header = Vec::with_capacity(9);
    put_varint(&mut header, kind);
    put_varint(&mut header, length as u64);
    header
}

pub fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
    [&header(kind, payload.len()), payload].concat()
}

pub struct Reader {
    stream: RecvStream,
    /// What is left of the current frame's payload.
    pub left_bytes: u64,
}

impl Reader {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, left_bytes: 0 }
    }

    /// `None` if the stream has ended.
    pub async fn byte(&mut self) -> Result<Option<u8>, Error> {
        Ok(self.stream.read_chunk(1, true).await?.map(|chunk| chunk.bytes[0]))
    }

    /// `None` if the stream ends before it.
    pub async fn varint(&mut self) -> Result<Option<u64>, Error> {
        let Some(first) = self.byte().await? else { return Ok(None) };
        let mut bytes = [first; 8];
        for byte in &mut bytes[1..varint_bytes(first)] {
            *byte = self.byte().await?.ok_or(TRUNCATED)?;
        }
        Ok(take_varint(&mut &bytes[..]))
    }

    /// Skips the rest of the current frame, and returns the next one's type; `None` if the stream has ended.
    pub async fn any_frame(&mut self) -> Result<Option<u64>, Error> {
        while self.slice().await?.is_some() {}
        let Some(kind) = self.varint().await? else { return Ok(None) };
        self.left_bytes = self.varint().await?.ok_or(TRUNCATED)?;
        Ok(Some(kind))
    }

    /// Like [`Self::any_frame`], but skips extensions.
    pub async fn next_frame(&mut self) -> Result<Option<u64>, Error> {
        loop {
            match self.any_frame().await? {
                Some(kind) if !is_known(kind) => {}
                kind => return Ok(kind),
            }
        }
    }

    /// The next bytes of the current frame's payload; `None` at its end.
    pub async fn slice(&mut self) -> Result<Option<Bytes>, Error> {
        if self.left_bytes == 0 {
            return Ok(None);
        }
        let max_bytes = usize::try_from(self.left_bytes).unwrap_or(usize::MAX);
        let chunk = self.stream.read_chunk(max_bytes, true).await?.ok_or(TRUNCATED)?;
        self.left_bytes -= chunk.bytes.len() as u64;
        Ok(Some(chunk.bytes))
    }

    /// The current frame's payload. The caller has checked its length.
    pub async fn payload(&mut self) -> Result<Vec<u8>, Error> {
        let mut payload = Vec::with_capacity(self.left_bytes as usize);
        while let Some(slice) = self.slice().await? {
            payload.extend_from_slice(&slice);
        }
        Ok(payload)
    }
}

impl Drop for Reader {
    /// Asks the viewer to stop sending, unless the stream's end has come.
    fn drop(&mut self) {
        if !matches!(self.byte().now_or_never(), Some(Ok(None))) {
            let _ = self.stream.stop(Code::NoError.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn varints_match_the_examples_of_rfc_9000() {
        for (text, value) in [
            ("c2197c5eff14e88c", 151_288_809_941_952_652),
            ("9d7f3e7d", 494_878_333),
            ("7bbd", 15_293),
            ("25", 37),
        ] {
            let mut bytes = Vec::new();
            put_varint(&mut bytes, value);
            assert_eq!(hex::encode(&bytes), text);
        }
        assert_eq!(take_varint(&mut &[0x40, 0x25][..]), Some(37));
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn a_varint_is_read_back_whole_or_not_at_all(bits in any::<u64>(), shift in 2..64) {
            let (value, mut bytes) = (bits >> shift, Vec::new());
            put_varint(&mut bytes, value);
            prop_assert_eq!(take_varint(&mut &bytes[..]), Some(value));
            prop_assert_eq!(take_varint(&mut &bytes[..bytes.len() - 1]), None);
        }
    }
}
