//! The response with which a check stops a request.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::metrics::Refused;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The body. Empty for none.
    pub text: Cow<'static, str>,
    /// `None` if the reply is the route's ordinary answer, such as a redirect.
    pub refused_by: Option<Refused>,
}

impl Reply {
    pub fn new(status: StatusCode, text: impl Into<Cow<'static, str>>) -> Box<Self> {
        Box::new(Self { status, headers: HeaderMap::new(), text: text.into(), refused_by: None })
    }

    pub fn refusal(check: Refused, status: StatusCode, why: &'static str) -> Box<Self> {
        Box::new(Self { refused_by: Some(check), ..*Self::new(status, why) })
    }

    pub fn with(mut self: Box<Self>, name: HeaderName, value: HeaderValue) -> Box<Self> {
        self.headers.append(name, value);
        self
    }
}
