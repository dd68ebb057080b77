//! The unidirectional streams: our control stream, and the viewer's control and QPACK streams.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use quinn::{RecvStream, SendStream};

use super::error::{Code, Error};
use super::frames::{self, Reader};
use crate::http::transport::handler::MAX_HEAD_BYTES;

const CONTROL_STREAM: u64 = 0x0;
const PUSH_STREAM: u64 = 0x1;
const QPACK_ENCODER_STREAM: u64 = 0x2;
const QPACK_DECODER_STREAM: u64 = 0x3;

const MAX_FIELD_SECTION_SIZE: u64 = 0x6;
const MAX_SETTINGS_BYTES: u64 = 1 << 10;

/// A GOAWAY with this stream refuses no request that is already on its way.
const LAST_POSSIBLE_STREAM: u64 = (1 << 62) - 4;

/// The only instruction that makes sense without a dynamic table.
const SET_TABLE_CAPACITY_TO_0: u8 = 0x20;

const CLOSED: Error = Error::Connection(Code::ClosedCriticalStream, "a control stream is closed");

pub struct OwnControlStream(SendStream);

impl OwnControlStream {
    pub async fn open(connection: &quinn::Connection) -> Result<Self, Error> {
        let mut stream = connection.open_uni().await.map_err(|_| CLOSED)?;
        let _ = stream.set_priority(1);
        let mut settings = Vec::new();
        frames::put_varint(&mut settings, MAX_FIELD_SECTION_SIZE);
        frames::put_varint(&mut settings, MAX_HEAD_BYTES as u64);
        let start = [vec![CONTROL_STREAM as u8], frames::frame(frames::SETTINGS, &settings)].concat();
        stream.write_all(&start).await.map_err(|_| CLOSED)?;
        Ok(Self(stream))
    }

    /// Tells the viewer to send further requests on another connection.
    pub async fn send_goaway(&mut self) -> Result<(), Error> {
        let mut payload = Vec::new();
        frames::put_varint(&mut payload, LAST_POSSIBLE_STREAM);
        self.0.write_all(&frames::frame(frames::GOAWAY, &payload)).await.map_err(|_| CLOSED)
    }
}

/// Has a bit for each type of stream that the viewer has opened.
#[derive(Default)]
pub struct ViewersStreams(AtomicU8);

impl ViewersStreams {
    /// Returns without an error only for a stream that may be ignored.
    pub async fn read(&self, stream: RecvStream) -> Result<(), Error> {
        let mut reader = Reader::new(stream);
        let Ok(Some(kind @ ..=QPACK_DECODER_STREAM)) = reader.varint().await else { return Ok(()) };
        if kind == PUSH_STREAM || self.0.fetch_or(1 << kind, Relaxed) & 1 << kind != 0 {
            return Err(Error::Connection(Code::StreamCreation, "a viewer may not open this stream"));
        }
        let ended = match kind {
            CONTROL_STREAM => read_control(&mut reader).await,
            _ => read_qpack(&mut reader, kind).await,
        };
        match ended {
            Err(error @ Error::Connection(..)) => Err(error),
            _ => Err(CLOSED),
        }
    }
}

async fn read_control(reader: &mut Reader) -> Result<(), Error> {
    match reader.any_frame().await? {
        None => return Ok(()),
        Some(frames::SETTINGS) if reader.left_bytes <= MAX_SETTINGS_BYTES => {
            check_settings(&reader.payload().await?)?
        }
        Some(frames::SETTINGS) => return Err(Error::Connection(Code::ExcessiveLoad, "SETTINGS is too long")),
        Some(_) => return Err(Error::Connection(Code::MissingSettings, "SETTINGS must come first")),
    }
    while let Some(kind) = reader.next_frame().await? {
        match kind {
            // Both concern only pushes, and there are none.
            frames::GOAWAY | frames::MAX_PUSH_ID => {}
            frames::CANCEL_PUSH => return Err(Error::Connection(Code::Id, "nothing was pushed")),
            _ => return Err(frames::UNEXPECTED),
        }
    }
    Ok(())
}

/// None of a viewer's settings changes what is sent to it.
fn check_settings(mut payload: &[u8]) -> Result<(), Error> {
    while !payload.is_empty() {
        let setting = frames::take_varint(&mut payload).zip(frames::take_varint(&mut payload));
        match setting {
            None => return Err(Error::Connection(Code::Frame, "SETTINGS is cut short")),
            Some((0x0 | 0x2..=0x5, _)) => {
                return Err(Error::Connection(Code::Settings, "a setting is HTTP/2's"));
            }
            Some(_) => {}
        }
    }
    Ok(())
}

async fn read_qpack(reader: &mut Reader, kind: u64) -> Result<(), Error> {
    while let Some(instruction) = reader.byte().await? {
        if kind == QPACK_ENCODER_STREAM && instruction != SET_TABLE_CAPACITY_TO_0 {
            return Err(Error::Connection(Code::QpackEncoderStream, "there is no dynamic table"));
        }
    }
    Ok(())
}
