//! Settings: their types and defaults, their sources (file, variables and flags), and their validation.

mod addresses;
mod auth;
mod defaults;
mod invalid;
mod links;
mod memory_bound;
mod ndn;
mod network;
mod reload;
mod routes;
mod serde_text;
mod settings;
mod sources;
mod spelling;
mod template;
pub mod text;
pub mod units;
mod validate;
mod validate_auth;
mod validate_links;
mod validate_routes;
mod values;

pub use addresses::{Address, HttpUrl, LinkUrl, NdnAddress, Network};
pub use auth::{
    AkamaiSettings, AuthRequestSettings, AuthSettings, JwtSettings, KeySetSource, SecureLinkSettings,
};
pub use invalid::Invalid;
pub use links::{Billing, HttpLink, LinkSettings, S3Settings};
pub use memory_bound::MemoryBound;
pub use ndn::NdnSettings;
pub use network::{BillSettings, NetworkMode, NetworkSettings};
pub use routes::{FRAMING_HEADERS, RateLimit, RouteSettings};
pub use settings::{
    AccessLogSettings, AdminSettings, AdmissionSettings, CertificateSettings, DiskSettings, EngineChoice,
    FirstChunk, HedgeSettings, Http3Settings, HttpSettings, LogFormat, PolicyName, Settings,
};
pub use sources::{Flags, Loaded, load};
pub use template::Piece;
pub use values::{Amount, Bitrate, Count, LinkPrice, PriceShare, Secret, Share, Size, Wait};
