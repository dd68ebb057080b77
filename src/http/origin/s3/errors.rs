//! A store's responses that hold no object. Their bodies name the bucket, the access key and the string to sign, so a
//! viewer gets only a status, and the operator gets the cause.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};

use super::xml;
use crate::http::cache::headers;
use crate::http::origin::body::OriginBody;
use crate::http::origin::meter::Meter;
use crate::upstream::Body;

/// How much of an error's body is read, and for how long.
const MAX_BODY_BYTES: usize = 16 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(2);

/// The starts of the names of the headers that an error keeps.
const KEPT_HEADERS: [&str; 6] = ["access-control-", "content-range", "date", "retry-after", "vary", "via"];

/// What a response without an object means.
#[derive(Debug, PartialEq)]
enum Cause {
    /// The status tells the viewer all that there is to know.
    Ordinary,
    /// The viewer gets this status, and the operator may have something to correct.
    Doubtful(StatusCode, String),
    /// No request can succeed with the link as it is.
    LinkIsWrong(String),
}

/// An object always has a validator, and a listing or any other document of the store's own has none.
pub fn is_object(response: &Response<OriginBody>) -> bool {
    let has_validator =
        [header::ETAG, header::LAST_MODIFIED].iter().any(|it| response.headers().contains_key(it));
    response.status().is_success() && has_validator || response.status() == StatusCode::NOT_MODIFIED
}

/// Logs the cause of `response`, and returns what viewers get in its place.
pub async fn replace(response: Response<OriginBody>, method: &Method, meter: &Meter) -> Response<OriginBody> {
    let (head, body) = response.into_parts();
    let price = body.price;
    let document = start_of(body.into_bytes()).await;
    let status = match cause_of(head.status, &head.headers, &document) {
        Cause::Ordinary => head.status,
        Cause::Doubtful(status, why) => {
            meter.warn(&why);
            status
        }
        Cause::LinkIsWrong(why) => {
            meter.metrics.errors.inc();
            meter.warn(&why);
            StatusCode::BAD_GATEWAY
        }
    };

    let text = Bytes::from(format!("{status}\n"));
    let kept =
        head.headers.iter().filter(|(name, _)| KEPT_HEADERS.iter().any(|it| name.as_str().starts_with(it)));
    let mut headers: HeaderMap = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(header::CONTENT_LENGTH, text.len().into());
    let text = Some(text).filter(|_| method != Method::HEAD);
    let length = text.as_ref().map_or(0, Bytes::len) as u64;
    let body = OriginBody::new(Body::from_slices(stream::iter(text.map(Ok))), Some(length), price);
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

async fn start_of(mut body: Body) -> Vec<u8> {
    let (mut document, mut length) = (vec![0; MAX_BODY_BYTES], 0);
    let reading = async {
        while length < MAX_BODY_BYTES
            && let Ok(bytes @ 1..) = body.read(&mut document[length..]).await
        {
            length += bytes;
        }
    };
    let _ = tokio::time::timeout(BODY_TIMEOUT, reading).await;
    document.truncate(length);
    document
}

/// The error to a HEAD has no document. After a 400 or a 403, the fetch goes on with a GET, whose error has one.
fn cause_of(status: StatusCode, response: &HeaderMap, document: &[u8]) -> Cause {
    if status.is_success() {
        let why =
            "the store has answered with something other than an object; does the link's url name a bucket?";
        return Cause::Doubtful(StatusCode::NOT_FOUND, why.into());
    }
    let code = xml::word_of(document, "Code").unwrap_or_default();
    let explained = |advice: &str| {
        format!("the bucket answers {}: {advice}", format!("{} {code}", status.as_u16()).trim())
    };
    let advice = match code.as_str() {
        _ if status.is_redirection() || code == "AuthorizationHeaderMalformed" || code == "InvalidRegion" => {
            let in_header = headers::text(response, "x-amz-bucket-region").filter(|it| xml::is_word(it));
            let region = in_header.map(String::from).or_else(|| xml::word_of(document, "Region"));
            let known = region.map(|region| format!("; the bucket is in {region}")).unwrap_or_default();
            return Cause::LinkIsWrong(explained(&format!("check s3.region and the link's url{known}")));
        }
        "SignatureDoesNotMatch" => "check the secret key, and that no proxy changes the Host or the path",
        "InvalidAccessKeyId" | "InvalidSecurity" => {
            "check the access key, and its session token if it is temporary"
        }
        "ExpiredToken" | "InvalidToken" | "InvalidTokenId" | "TokenRefreshRequired" => {
            "the session token is wrong, or has expired"
        }
        "RequestTimeTooSkewed" => "set this machine's clock",
        "NoSuchBucket" | "InvalidBucketName" | "AllAccessDisabled" => "check the bucket in the link's url",
        "AccessDenied" => {
            let advice =
                "the credentials lack s3:GetObject, or the object is missing and they lack s3:ListBucket";
            return Cause::Doubtful(status, explained(advice));
        }
        "" => return Cause::Ordinary,
        _ if matches!(status.as_u16(), 404 | 412 | 416) => return Cause::Ordinary,
        _ => return Cause::Doubtful(status, explained("the store's manual explains this code")),
    };
    Cause::LinkIsWrong(explained(advice))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cause(status: u16, response: &str, elements: &str) -> Cause {
        let document = format!("<Error>{elements}<AWSAccessKeyId>AKIA</AWSAccessKeyId></Error>");
        cause_of(StatusCode::from_u16(status).unwrap(), &headers::parsed(response), document.as_bytes())
    }

    #[test]
    fn a_wrong_region_is_named_from_a_header_or_from_the_document() {
        let advice = "check s3.region and the link's url; the bucket is in eu-west-1";
        assert_eq!(
            cause(301, "x-amz-bucket-region: eu-west-1", ""),
            Cause::LinkIsWrong(format!("the bucket answers 301: {advice}"))
        );
        assert_eq!(
            cause(400, "", "<Code>AuthorizationHeaderMalformed</Code><Region>eu-west-1</Region>"),
            Cause::LinkIsWrong(format!("the bucket answers 400 AuthorizationHeaderMalformed: {advice}"))
        );
    }

    #[test]
    fn an_error_about_one_object_keeps_its_status() {
        assert_eq!(cause(404, "", "<Code>NoSuchKey</Code>"), Cause::Ordinary);
        assert!(matches!(
            cause(403, "", "<Code>AccessDenied</Code>"),
            Cause::Doubtful(StatusCode::FORBIDDEN, _)
        ));
        assert!(matches!(cause(404, "", "<Code>NoSuchBucket</Code>"), Cause::LinkIsWrong(_)));
    }
}
