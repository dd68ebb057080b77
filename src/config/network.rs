//! The settings for a cluster of routers and for billing, with their defaults.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::addresses::{Endpoint, Network};
use super::serde_text::{choice, one_or_many};
use super::values::{Count, Secret, Wait};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    /// The clients that are sent price tags.
    #[serde(deserialize_with = "one_or_many")]
    pub trusted: Vec<Network>,
    #[serde(deserialize_with = "choice")]
    pub mode: NetworkMode,
    #[serde(deserialize_with = "one_or_many")]
    pub members: Vec<Endpoint>,
    /// DNS names. Each address that they resolve to is a member.
    #[serde(deserialize_with = "one_or_many")]
    pub discover: Vec<Endpoint>,
    pub secret: Secret,
}

impl NetworkSettings {
    pub const MAX_MEMBERS: usize = 256;

    /// The link name that metrics use for all other members together.
    pub const LINK: &str = "members";

    pub fn has_members(&self) -> bool {
        !self.members.is_empty() || !self.discover.is_empty()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NetworkMode {
    /// Only the member that owns a name stores the object.
    #[default]
    Share,
    /// The other members store the object too, if their policy admits it.
    Cooperate,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct BillSettings {
    pub interval: Wait,
    pub first_day: Count<1, 28>,
    /// The length of a month that does not follow the calendar.
    pub intervals: Option<Count<20, 44_640>>,
    pub path: Option<PathBuf>,
}

impl BillSettings {
    /// Those of five minutes in 30 days.
    pub const INTERVALS: usize = 8640;

    /// With a shorter interval, a calendar month would have too many samples.
    const MIN_CALENDAR_INTERVAL: Duration = Duration::from_secs(60);

    /// How many intervals each month has, unless months follow the calendar.
    pub fn fixed_intervals(&self) -> Option<usize> {
        let scaled = (self.interval.0 < Self::MIN_CALENDAR_INTERVAL).then_some(Self::INTERVALS);
        self.intervals.map(|count| count.0).or(scaled)
    }

    /// A calendar month counts as 30 days.
    pub fn month_seconds(&self) -> f64 {
        let seconds_of = |intervals| intervals as f64 * self.interval.0.as_secs_f64();
        self.fixed_intervals().map_or(30.0 * 24.0 * 3600.0, seconds_of)
    }
}

impl Default for BillSettings {
    fn default() -> Self {
        Self { interval: Wait(Duration::from_secs(300)), first_day: Count(1), intervals: None, path: None }
    }
}
