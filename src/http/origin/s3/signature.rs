//! Signature Version 4, as S3 wants it for a request without a body.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use http::{HeaderMap, HeaderValue, Method, header};

/// `path` is canonical, and `headers` has a `Host`. Only the headers that must be signed are, so a proxy on the way
/// may change the others.
pub fn add(
    headers: &mut HeaderMap,
    method: &Method,
    path: &str,
    region: &str,
    credentials: Credentials,
    now: SystemTime,
) -> Option<()> {
    let mut settings = SigningSettings::default();
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    let identity = credentials.into();
    let params = SigningParams::builder().identity(&identity).region(region).name("s3").time(now);
    let params = params.settings(settings).build().ok()?.into();

    let signed = headers
        .iter()
        .filter(|(name, _)| *name == header::HOST || name.as_str().starts_with("x-amz-"))
        .filter_map(|(name, value)| Some((name.as_str(), str::from_utf8(value.as_bytes()).ok()?)));
    let request = SignableRequest::new(method.as_str(), path, signed, SignableBody::empty()).ok()?;
    let (instructions, _) = aws_sigv4::http_request::sign(request, &params).ok()?.into_parts();
    for added in instructions.into_parts().0 {
        headers.insert(added.name(), HeaderValue::from_str(added.value()).ok()?);
    }
    Some(())
}
