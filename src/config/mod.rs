//! Settings: their shape and defaults, where they come from, and what makes them valid.

mod settings;
mod sources;
pub mod text;
pub mod units;
mod validate;
mod values;

pub use settings::{
    AdmissionSettings, DiskSettings, EngineChoice, FirstChunk, HedgeSettings, HttpSettings, LinkSettings,
    PolicyName, RouteSettings, Settings,
};
pub use sources::{Flags, Invalid, Loaded, load};
pub use values::{Address, HttpUrl, Size};
