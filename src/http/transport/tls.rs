//! TLS from the settings: certificates for viewers, and whom to trust among origins.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::client::WebPkiServerVerifier;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::socket::Socket;
use super::verifier::Verifier;
use crate::config::{CertificateSettings, HttpLink, Invalid, text};

const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Debug, Default)]
pub struct Keys(Vec<Arc<CertifiedKey>>);

impl Keys {
    pub fn read(certificates: &[CertificateSettings]) -> Result<Self, Invalid> {
        let provider = default_provider();
        let load = |(at, settings): (usize, &CertificateSettings)| {
            let invalid = |key: &'static str| {
                move |problem: String| Invalid::new(format!("certificate[{at}].{key}"), problem)
            };
            let chain = read_certificates(&settings.chain).map_err(invalid("chain"))?;
            let file = settings.key.as_ref().unwrap_or(&settings.chain);
            let key = PrivateKeyDer::from_pem_slice(read(file).map_err(invalid("key"))?.as_bytes()).map_err(
                |_| invalid("key")(format!("expected a private key in PEM, without a password, in {file:?}")),
            )?;
            let mismatch = |error| {
                format!("expected the key of the first certificate in {:?} ({error})", settings.chain)
            };
            CertifiedKey::from_der(chain, key, &provider)
                .map(Arc::new)
                .map_err(mismatch)
                .map_err(invalid("key"))
        };
        certificates.iter().enumerate().map(load).collect::<Result<_, _>>().map(Self)
    }

    /// Each certificate's path in the `settings` that it was read by, and its expiry in seconds since 1970.
    pub fn expiries(&self, settings: &[CertificateSettings]) -> Vec<(String, u64)> {
        let named = settings.iter().map(|it| it.chain.display().to_string()).zip(&self.0);
        named.filter_map(|(name, key)| Some((name, expiry_of(key.cert.first()?)?))).collect()
    }
}

/// webpki has no accessor for this, but tells it when it finds a certificate expired.
fn expiry_of(certificate: &CertificateDer) -> Option<u64> {
    let end_of_time = UnixTime::since_unix_epoch(Duration::from_secs(u64::MAX));
    let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
    match certificate.verify_for_usage(
        &[],
        &[],
        &[],
        end_of_time,
        webpki::KeyUsage::server_auth(),
        None,
        None,
    ) {
        Err(webpki::Error::CertExpired { not_after, .. }) => Some(not_after.as_secs()),
        _ => None,
    }
}

/// Shakes hands with viewers.
#[derive(Clone)]
pub struct Acceptor {
    /// Chooses AES-128-GCM if the viewer offers it, since that costs the least.
    by_our_order: Arc<ServerConfig>,
    /// For a viewer that puts ChaCha20 first, which says that it has no hardware for AES.
    by_viewers_order: Arc<ServerConfig>,
}

impl Acceptor {
    pub fn new(certificates: Arc<Certificates>) -> Result<Self, rustls::Error> {
        let builder =
            ServerConfig::builder_with_provider(provider().into()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(certificates);
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        config.ticketer = Ticketer::new()?;
        let by_viewers_order = Arc::new(config.clone());
        config.ignore_client_order = true;
        Ok(Self { by_our_order: Arc::new(config), by_viewers_order })
    }

    /// 0-RTT stays off, since anybody on the path could replay such a request.
    pub(super) fn for_quic(&self) -> ServerConfig {
        let mut config = ServerConfig::clone(&self.by_viewers_order);
        config.alpn_protocols = vec![b"h3".into()];
        config.max_early_data_size = 0;
        config
    }

    pub(super) async fn accept(&self, socket: Socket) -> io::Result<TlsStream<Socket>> {
        let start = LazyConfigAcceptor::new(Default::default(), socket).await?;
        let hello = start.client_hello();
        // Browsers put suites first that do not exist.
        let first = hello.cipher_suites().iter().find_map(|suite| suite.as_str());
        let prefers_chacha = first.is_some_and(|name| name.contains("CHACHA20"));
        let config = if prefers_chacha { &self.by_viewers_order } else { &self.by_our_order };
        start.into_stream(config.clone()).await
    }
}

/// aws-lc, with the cheapest ciphers first. Its AES-GCM uses the VAES instructions only together with AVX-512. On
/// processors that have the one without the other, such as AMD's Zen 3, the ciphers are those of `ring`.
fn provider() -> CryptoProvider {
    let mut provider = default_provider();
    #[cfg(target_arch = "x86_64")]
    if std::is_x86_feature_detected!("vaes") && !std::is_x86_feature_detected!("avx512f") {
        provider.cipher_suites = rustls::crypto::ring::DEFAULT_CIPHER_SUITES.into();
    }
    provider
        .cipher_suites
        .sort_by_key(|it| !it.suite().as_str().is_some_and(|name| name.contains("AES_128")));
    provider
}

/// Of those whose kind of key a viewer can use, it gets the first that is valid for the name that it asks for, or
/// else the first.
#[derive(Debug, Default)]
pub struct Certificates(RwLock<Keys>);

impl Certificates {
    pub fn replace(&self, keys: Keys) {
        *self.0.write() = keys;
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let is_for_it = |key: &&Arc<CertifiedKey>| {
            let certificate = key.end_entity_cert().and_then(ParsedCertificate::try_from).ok();
            certificate
                .zip(name.as_ref())
                .is_some_and(|(it, name)| rustls::client::verify_server_name(&it, name).is_ok())
        };
        let Keys(keys) = &*self.0.read();
        let usable = || keys.iter().filter(|key| key.key.choose_scheme(hello.signature_schemes()).is_some());
        usable().find(is_for_it).or_else(|| usable().next()).or(keys.first()).cloned()
    }
}

/// Trusts the link's `ca` if it has one, and otherwise what the system trusts.
pub fn client(link: &HttpLink) -> Result<ClientConfig, String> {
    let provider = Arc::new(provider());
    let builder = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let (builder, mut roots) = (builder.map_err(|error| error.to_string())?, RootCertStore::empty());
    if !link.url.is_https {
        return Ok(builder.with_root_certificates(roots).with_no_client_auth());
    }
    let trusted = link.ca.as_deref().map(read_certificates).transpose()?;
    roots.add_parsable_certificates(
        trusted.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
    );
    let webpki = WebPkiServerVerifier::builder_with_provider(roots.into(), provider)
        .build()
        .map_err(|_| "expected a certificate to trust; name a file of them, or install ca-certificates")?;
    let verifier = Verifier { webpki, trusted: trusted.unwrap_or_default() };
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth())
}

fn read(file: &Path) -> Result<String, String> {
    text::read(file, MAX_FILE_BYTES).map_err(|error| format!("cannot read {file:?}: {error}"))
}

fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read(file)?.as_bytes()).collect();
    certificates
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or(format!("expected certificates in PEM in {file:?}"))
}
