//! Why a stream or a connection ends early, and the codes that tell the viewer.

use quinn::VarInt;

/// RFC 9114, section 8.1, and RFC 9204, section 6.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Code {
    NoError = 0x100,
    Internal = 0x102,
    StreamCreation = 0x103,
    ClosedCriticalStream = 0x104,
    FrameUnexpected = 0x105,
    Frame = 0x106,
    ExcessiveLoad = 0x107,
    Id = 0x108,
    Settings = 0x109,
    MissingSettings = 0x10a,
    RequestRejected = 0x10b,
    RequestCancelled = 0x10c,
    RequestIncomplete = 0x10d,
    Message = 0x10e,
    QpackDecompression = 0x200,
    QpackEncoderStream = 0x201,
}

impl From<Code> for VarInt {
    fn from(code: Code) -> Self {
        Self::from_u32(code as u32)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{1}")]
    Connection(Code, &'static str),
    #[error("{1}")]
    Stream(Code, &'static str),
    /// This one is answered, with 431.
    #[error("the request's head is too large")]
    HeadTooLarge,
}

impl Error {
    pub const CANCELLED: Self = Self::Stream(Code::RequestCancelled, "the viewer has left");
    pub const STALLED: Self =
        Self::Stream(Code::RequestCancelled, "the viewer has taken nothing for http.send_timeout");

    pub const fn malformed(why: &'static str) -> Self {
        Self::Stream(Code::Message, why)
    }

    /// Closes the connection if the error concerns all of it, and returns the code for the stream.
    pub fn report(self, connection: &quinn::Connection) -> Code {
        match self {
            Self::Connection(code, why) => {
                connection.close(code.into(), why.as_bytes());
                code
            }
            Self::Stream(code, _) => code,
            Self::HeadTooLarge => Code::ExcessiveLoad,
        }
    }
}

impl From<quinn::ReadError> for Error {
    fn from(_: quinn::ReadError) -> Self {
        Self::CANCELLED
    }
}

impl From<quinn::WriteError> for Error {
    fn from(_: quinn::WriteError) -> Self {
        Self::CANCELLED
    }
}
