//! Settings: their shape and defaults, where they come from, and what makes them valid.

mod ndn;
mod network;
mod reload;
mod routing;
mod settings;
mod sources;
pub mod text;
pub mod units;
mod validate;
mod validate_routing;
mod values;

pub use ndn::{LinkUrl, NdnAddress, NdnSettings};
pub use network::{NetworkMode, NetworkSettings};
pub use routing::{HttpLink, LinkSettings, RouteSettings};
pub use settings::{
    AccessLogSettings, AdminSettings, AdmissionSettings, CertificateSettings, DiskSettings, EngineChoice,
    FirstChunk, HedgeSettings, HttpSettings, LogFormat, PolicyName, Settings,
};
pub use sources::{Flags, Invalid, Loaded, load};
pub use values::{
    Address, Amount, Count, HttpUrl, LinkPrice, Network, PriceShare, Secret, Share, Size, Wait,
};
