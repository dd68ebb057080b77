//! The response with which a check stops a request.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::metrics::Reason;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The body. Empty for none.
    pub text: Cow<'static, str>,
    pub reason: Reason,
}

impl Reply {
    /// The route's ordinary answer, such as a redirect.
    pub fn new(status: StatusCode, text: impl Into<Cow<'static, str>>) -> Box<Self> {
        Box::new(Self { status, headers: HeaderMap::new(), text: text.into(), reason: Reason::FixedAnswer })
    }

    pub fn refusal(reason: Reason, status: StatusCode, why: &'static str) -> Box<Self> {
        Box::new(Self { reason, ..*Self::new(status, why) })
    }

    pub fn with(mut self: Box<Self>, name: HeaderName, value: HeaderValue) -> Box<Self> {
        self.headers.append(name, value);
        self
    }
}
