//! Refuses a request whose `CDN-Loop` header (RFC 8586) shows that it has come through this process before.

use http::StatusCode;

use super::reply::Reply;
use crate::http::origin::client_request::ClientRequest;
use crate::metrics::Reason;

pub fn check(request: &ClientRequest) -> Result<(), Box<Reply>> {
    if request.is_looping() {
        return Err(Reply::refusal(
            Reason::Loop,
            StatusCode::LOOP_DETECTED,
            "the request has been here before\n",
        ));
    }
    Ok(())
}
