//! The enums that metrics use as labels. Headers and reports use the same names.

use std::marker::PhantomData;
use std::ops::Index;

/// An enum that is also a metric's label.
pub trait Label: Copy + 'static {
    const KEY: &str;
    const ALL: &[Self];
    fn name(self) -> &'static str;
    fn index(self) -> usize;
}

/// One `M` for each value of the label `L`.
#[derive(Clone)]
pub struct By<L, M>(Box<[M]>, PhantomData<L>);

impl<L: Label, M> By<L, M> {
    pub fn resolve(mut make: impl FnMut(&'static str) -> M) -> Self {
        Self(L::ALL.iter().map(|label| make(label.name())).collect(), PhantomData)
    }

    pub fn all(&self) -> impl Iterator<Item = &M> {
        self.0.iter()
    }
}

impl<L: Label, M> Index<L> for By<L, M> {
    type Output = M;
    fn index(&self, label: L) -> &M {
        &self.0[label.index()]
    }
}

macro_rules! labels {
    ($($(#[$doc:meta])* $label:ident = $key:literal { $($(#[$why:meta])* $value:ident = $name:literal,)+ })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $label { $($(#[$why])* $value,)+ }

        impl Label for $label {
            const KEY: &str = $key;
            const ALL: &[Self] = &[$(Self::$value),+];
            fn name(self) -> &'static str {
                match self { $(Self::$value => $name,)+ }
            }
            fn index(self) -> usize {
                self as usize
            }
        }
    )+};
}

pub(super) use labels;

labels! {
    /// Where a byte was when a viewer needed it.
    Tier = "tier" {
        Sov = "sov",
        Swap = "swap",
        /// The viewer waited for a read.
        Disk = "disk",
        Upstream = "upstream",
    }

    /// The outcome of a batch that was, or should have been, read ahead from an SSD.
    Prefetched = "outcome" {
        /// The batch was in Swap when it was needed.
        Used = "used",
        /// A viewer waited for the batch in the middle of a response.
        Late = "late",
        /// The viewer left, or the batch was evicted unread.
        Wasted = "wasted",
    }

    /// What a viewer's next segment was predicted from.
    Predictor = "predictor" {
        Cmcd = "cmcd",
        Hls = "hls",
        Dash = "dash",
        Name = "name",
    }

    /// Why a fetch was or was not stored on an SSD.
    Admitted = "decision" {
        FreeRoom = "free_room",
        Accepted = "accepted",
        Declined = "declined",
        NoDisk = "no_disk",
        /// The SSD has used up its writes for now.
        WriteBudget = "write_budget",
    }

    /// Whether a slow SSD read was hedged with a fetch from upstream, or why not.
    SlowRead = "decision" {
        Hedged = "hedged",
        /// A first chunk, which is fetched at once and has no deadline.
        Parallel = "parallel",
        OverShare = "over_share",
        TooExpensive = "too_dear",
    }

    /// The parts of the RAM budget.
    RamRegion = "region" {
        Sov = "sov",
        Swap = "swap",
        ObjectTable = "directory",
        Index = "index",
        Prediction = "prediction",
        Popularity = "popularity",
        WriteBuffers = "write_buffers",
    }

    MemberState = "state" {
        Up = "up",
        Down = "down",
    }

    DiskFault = "kind" {
        Read = "read",
        Write = "write",
        /// A record or a summary failed its checksum.
        Damage = "damage",
    }

    /// How a request was answered.
    Cached = "cache" {
        Hit = "hit",
        /// The origin confirmed that an expired object is still current.
        Revalidated = "revalidated",
        /// An expired object was served because the origin failed.
        Stale = "stale",
        Miss = "miss",
        /// The response was uncacheable, and was passed to one viewer.
        Pass = "pass",
    }

    Reloaded = "outcome" {
        Applied = "applied",
        Refused = "refused",
    }

    PacketKind = "packet" {
        Interest = "interest",
        Data = "data",
        Nack = "nack",
    }

    InterestOutcome = "outcome" {
        Hit = "hit",
        Forwarded = "forwarded",
        /// The Interest waits in the PIT for the Data of an earlier one.
        Aggregated = "aggregated",
        Gateway = "gateway",
        Command = "command",
        NoRoute = "no_route",
        Duplicate = "duplicate",
        Congestion = "congestion",
    }

    /// Why an NDN packet or connection was dropped.
    Dropped = "reason" {
        Malformed = "malformed",
        Oversized = "oversized",
        /// Data or a Nack from a face that was not asked for it.
        Unsolicited = "unsolicited",
        HopLimit = "hop_limit",
        /// `/localhost` from another machine.
        Scope = "scope",
        Untrusted = "untrusted",
        QueueFull = "queue_full",
        TooManyFaces = "too_many_faces",
        Expired = "expired",
    }

    StatusClass = "class" {
        Success = "2xx",
        Redirection = "3xx",
        ClientError = "4xx",
        ServerError = "5xx",
    }

    /// How a request over a link has ended.
    UpstreamStatus = "status" {
        Success = "2xx",
        Redirection = "3xx",
        ClientError = "4xx",
        ServerError = "5xx",
        NoAnswer = "error",
    }
}

impl StatusClass {
    pub fn of(status: u16) -> Self {
        Self::ALL[usize::from(status.clamp(200, 599) / 100 - 2)]
    }
}

impl UpstreamStatus {
    pub fn of(status: u16) -> Self {
        Self::ALL[StatusClass::of(status).index()]
    }
}
