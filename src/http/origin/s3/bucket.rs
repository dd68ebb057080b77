//! The [`Signer`] of a link to a bucket.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response, header};

use super::credentials::{Provider, Source};
use super::{errors, key, signature, xml};
use crate::config::{HttpLink, Invalid, S3Settings};
use crate::http::cache::headers;
use crate::http::origin::body::OriginBody;
use crate::http::origin::client_request::ClientRequest;
use crate::http::origin::head;
use crate::http::origin::meter::Meter;
use crate::http::origin::signer::{Outgoing, Signer};
use crate::object::Failure;

/// The only headers of a viewer that a bucket gets. Others could steer the store, or satisfy a bucket's policy.
const FORWARDED_HEADERS: [&str; 10] = [
    "accept-encoding",
    "cdn-loop",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "origin",
    "range",
    "via",
];

pub struct Bucket {
    region: String,
    credentials: Arc<Provider>,
    meter: Arc<Meter>,
}

impl Bucket {
    /// Spells the path of the link's URL as it is signed. That comes before the link's client is made.
    pub fn make_path_canonical(link: &mut HttpLink) -> Result<(), Invalid> {
        let path = &mut link.url.base_path;
        if !path.is_empty() {
            *path = key::canonical_path(path.as_bytes()).ok_or_else(|| {
                Invalid::new(
                    "url",
                    format!("expected a path such as /bucket or /bucket/films, found {path:?}"),
                )
            })?;
        }
        Ok(())
    }

    /// Reads the process's variables and the files that they name, and asks no service.
    pub fn new(settings: &S3Settings, meter: Arc<Meter>) -> Result<Self, Invalid> {
        let variable = |name: &str| {
            std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
        };
        let region = settings.region.clone().or_else(|| variable("AWS_REGION"));
        let region = region.or_else(|| variable("AWS_DEFAULT_REGION")).unwrap_or_default();
        if !xml::is_word(&region) {
            let problem =
                format!("expected a region such as \"us-east-1\", here or in AWS_REGION, found {region:?}");
            return Err(Invalid::new("s3.region", problem));
        }
        let credentials = Provider::new(Source::choose(settings, &region, &variable)?)?;
        Ok(Self { region, credentials, meter })
    }

    async fn sign_read(&self, outgoing: &mut Outgoing<'_>, request: &ClientRequest) -> Result<(), Failure> {
        if !matches!(outgoing.method, Method::GET | Method::HEAD) {
            return Err(Failure::ReadOnly);
        }
        let key = key::canonical_path(&outgoing.target).ok_or(Failure::NoObject)?;
        let Some(credentials) = self.credentials.current().await else {
            // The provider has logged why.
            self.meter.metrics.errors.inc();
            return Err(Failure::NoCredentials);
        };

        let url = &self.meter.link.url;
        let forwarded =
            outgoing.headers.iter().filter(|(name, _)| FORWARDED_HEADERS.contains(&name.as_str()));
        let mut headers: HeaderMap = forwarded.map(|(name, value)| (name.clone(), value.clone())).collect();
        headers.insert(header::HOST, headers::value(format_args!("{}", head::host_of(url))));
        request.add_routes_headers(&mut headers);
        let path = [url.base_path.as_str(), &key].concat();
        // Credentials are known to fit into a header, so only a path that is too long for a URL can fail here.
        signature::add(&mut headers, &outgoing.method, &path, &self.region, credentials, SystemTime::now())
            .ok_or(Failure::NoObject)?;
        (outgoing.target, outgoing.headers) = (key.into_bytes().into(), headers);
        Ok(())
    }
}

impl Signer for Bucket {
    fn start(&self) {
        self.credentials.start();
    }

    fn sign<'a>(
        &'a self,
        outgoing: &'a mut Outgoing<'_>,
        request: &'a ClientRequest,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        self.sign_read(outgoing, request).boxed()
    }

    fn filter(
        &self,
        method: Method,
        response: Response<OriginBody>,
    ) -> BoxFuture<'_, Result<Response<OriginBody>, Failure>> {
        Box::pin(async move {
            if errors::is_object(&response) {
                return Ok(response);
            }
            Ok(errors::replace(response, &method, &self.meter).await)
        })
    }
}
