//! Why a request fails.

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("no route matches this name")]
    NoRoute,
    #[error("the origin cannot be reached")]
    Unreachable,
    #[error("the origin did not answer in time")]
    TimedOut,
    #[error("the origin broke off")]
    Broken,
    #[error("the origin's answer is invalid: {0}")]
    Invalid(&'static str),
    #[error("the origin refused the rest of the object")]
    Refused,
    #[error("the object changed at the origin")]
    Changed,
    #[error("a part of the object is gone, and the origin gives no validator to fetch it by")]
    Lost,
    #[error("the member takes another router for the owner")]
    Misdirected,
    #[error("the origin can only be read, with GET or HEAD")]
    ReadOnly,
    #[error("this path names no object")]
    NoObject,
    #[error("there are no credentials for the origin")]
    NoCredentials,
    #[error("every buffer is in use")]
    Overloaded,
    #[error("no file descriptor is left for a connection to the origin")]
    NoDescriptors,
    #[error("too many requests are waiting for the origin")]
    TooManyFetches,
    #[error("the request's body is malformed, stalled or broke off")]
    ViewerFailed,
}

impl Failure {
    /// Whether the failure counts against the link's health.
    pub fn is_link_fault(&self) -> bool {
        !matches!(
            self,
            Self::ViewerFailed | Self::NoDescriptors | Self::Overloaded | Self::ReadOnly | Self::NoObject
        )
    }

    /// Whether the failure came of requesting a part, so that the viewer's own request may still succeed.
    pub fn is_due_to_range(&self) -> bool {
        matches!(self, Self::Refused | Self::Changed | Self::Lost | Self::Invalid(_))
    }
}
