//! A JSON Web Key Set from a file or a URL. It is read again when it has aged, or when a token names a key that it lacks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Header};
use parking_lot::RwLock;
use serde::Deserialize;
use serde_json::Value;
use tokio::time::Instant;

use crate::config::{Invalid, JwtSettings, KeySetSource, Secret, text};
use crate::http::origin::ServiceClient;
use crate::runtime::LogLimit;

const MAX_BYTES: usize = 1 << 20;
const MAX_KEYS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(5);

/// No flood of tokens with unknown keys causes more reads than this.
const MIN_READ_INTERVAL: Duration = Duration::from_secs(1);

pub struct Key {
    pub material: DecodingKey,
    id: Option<String>,
    algorithm: Option<Algorithm>,
}

impl Key {
    pub fn of_secret(secret: &Secret) -> Option<Self> {
        Some(Self {
            material: DecodingKey::from_secret(secret.0.as_bytes()).ok()?,
            id: None,
            algorithm: None,
        })
    }

    /// An error completes "the key …", and quotes nothing of it.
    fn of_json(json: Value) -> Result<Self, &'static str> {
        let algorithm = json.get("alg").map(Algorithm::deserialize).transpose();
        let algorithm = algorithm.map_err(|_| "has an unknown `alg`")?;
        let key: Jwk = serde_json::from_value(json).map_err(|_| "has a member of the wrong type")?;
        if !matches!(key.common.public_key_use, None | Some(PublicKeyUse::Signature)) {
            return Err("has a `use` other than \"sig\"");
        }
        let material = DecodingKey::from_jwk(&key)
            .map_err(|_| "has an unknown `kty`, or numbers that are missing or not base64url")?;
        Ok(Self { material, id: key.common.key_id, algorithm })
    }

    /// The key decides on the algorithm's family, so that no public key can serve as a shared secret.
    pub fn fits(&self, token: &Header) -> bool {
        self.material.family() == token.alg.family()
            && self.algorithm.is_none_or(|own| own == token.alg)
            && (self.id.is_none() || token.kid.is_none() || self.id == token.kid)
    }
}

#[derive(Clone, Default)]
struct State {
    keys: Arc<[Key]>,
    read_at: Option<Instant>,
    /// When the last read ended, even if it failed.
    tried_at: Option<Instant>,
}

enum Source {
    File(PathBuf),
    Url { client: ServiceClient, target: String },
}

pub struct KeySet {
    /// For the log.
    name: String,
    source: Source,
    lifetime: Duration,
    state: RwLock<State>,
    /// Held during a read. It has the time before which the next one may not begin.
    next_read: tokio::sync::Mutex<Instant>,
    failures: LogLimit,
}

impl KeySet {
    /// A file is read at once, and a URL only when a token needs it.
    pub fn new(source: &KeySetSource, settings: &JwtSettings) -> Result<Arc<Self>, Invalid> {
        let name = source.to_string();
        let (source, state) = match source {
            KeySetSource::Url(url) => {
                let client = ServiceClient::new(&url.server, settings.ca.as_deref(), TIMEOUT)?;
                (Source::Url { client, target: url.target.clone() }, State::default())
            }
            KeySetSource::File(path) => {
                let keys = read_file(path)
                    .map_err(|why| Invalid::new("jwks", format!("cannot use {path:?}: {why}")))?;
                (Source::File(path.clone()), State { keys, read_at: Some(Instant::now()), tried_at: None })
            }
        };
        Ok(Arc::new(Self {
            name,
            source,
            lifetime: settings.refresh.0,
            state: RwLock::new(state),
            next_read: Instant::now().into(),
            failures: LogLimit::new(),
        }))
    }

    /// The keys to verify a new token with. `None` if they have to be read, and that fails.
    pub async fn current(&self, token: &Header) -> Option<Arc<[Key]>> {
        let state = self.state.read().clone();
        if self.is_fresh(&state) && state.keys.iter().any(|key| key.fits(token)) {
            return Some(state.keys);
        }
        let asked_at = Instant::now();
        self.read_unless_tried_since(asked_at).await;
        let state = self.state.read();
        (state.read_at >= Some(asked_at)).then(|| state.keys.clone())
    }

    /// Never waits. If the keys have aged, this starts a read.
    pub fn last_read(self: &Arc<Self>) -> Arc<[Key]> {
        let state = self.state.read().clone();
        if !self.is_fresh(&state) && self.next_read.try_lock().is_ok() {
            let (set, asked_at) = (self.clone(), Instant::now());
            tokio::spawn(async move { set.read_unless_tried_since(asked_at).await });
        }
        state.keys
    }

    fn is_fresh(&self, state: &State) -> bool {
        state.read_at.is_some_and(|read_at| read_at.elapsed() < self.lifetime)
    }

    /// All who wait share one read.
    async fn read_unless_tried_since(&self, asked_at: Instant) {
        let mut next_read = self.next_read.lock().await;
        if self.state.read().tried_at >= Some(asked_at) {
            return;
        }
        tokio::time::sleep_until(*next_read).await;
        *next_read = Instant::now() + MIN_READ_INTERVAL;
        let keys = self.read().await;
        let now = Some(Instant::now());
        match keys {
            Ok(keys) => *self.state.write() = State { keys, read_at: now, tried_at: now },
            Err(why) => {
                self.state.write().tried_at = now;
                self.failures.warn(format_args!("cannot read the key set {}: {why}", self.name));
            }
        }
    }

    async fn read(&self) -> Result<Arc<[Key]>, String> {
        match &self.source {
            Source::Url { client, target } => {
                let response = client.send(Method::GET, target, HeaderMap::new(), MAX_BYTES).await?;
                if !response.status().is_success() {
                    return Err(format!("it answers {}", response.status()));
                }
                parse(&text::decode(response.body())?)
            }
            Source::File(path) => {
                let path = path.clone();
                tokio::task::spawn_blocking(move || read_file(&path))
                    .await
                    .map_err(|error| error.to_string())?
            }
        }
    }
}

fn read_file(path: &Path) -> Result<Arc<[Key]>, String> {
    parse(&text::read(path, MAX_BYTES as u64).map_err(|error| error.to_string())?)
}

/// No error quotes the text, which may hold a secret.
fn parse(text: &str) -> Result<Arc<[Key]>, String> {
    let mut json: Value = serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
    let Some(Value::Array(keys)) = json.get_mut("keys").map(Value::take) else {
        return Err(r#"expected a key set, such as {"keys": [{"kty": "RSA", …}]}"#.into());
    };
    if keys.len() > MAX_KEYS {
        return Err(format!("expected at most {MAX_KEYS} keys, found {}", keys.len()));
    }
    // An empty set is valid, and revokes every token.
    let (usable, unusable): (Vec<_>, Vec<_>) = keys.into_iter().map(Key::of_json).partition(Result::is_ok);
    match unusable.into_iter().find_map(Result::err) {
        Some(why) if usable.is_empty() => {
            Err(format!("none of its keys can verify a signature: the first {why}"))
        }
        _ => Ok(usable.into_iter().flatten().collect()),
    }
}
