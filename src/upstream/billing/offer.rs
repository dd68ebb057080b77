//! What one more response over a link costs now, and so which link is asked first.

use std::cmp::Ordering;

use super::contract::Contract;
use super::plan::{FILLED_SHARE, ceiling};

/// Above this share of a target that is not paid for yet, an interval may turn out to be the one that is billed.
const NEAR_TARGET_SHARE: f64 = 0.9;

/// How a percentile link is to be used in the open interval.
#[derive(Clone, Copy, Debug, Default)]
pub struct Allowance {
    /// The commitment, or the percentile that the month has reached if that is more.
    pub paid_rate: f64,
    /// The rate at which the link is expected to be billed.
    pub target: f64,
    pub unbilled_left: usize,
    /// The link with the lowest number takes what is above all targets.
    pub turn: usize,
    /// Whether an interval too many above the target costs less than a link by volume would.
    pub may_overspend: bool,
    /// The total rate of the link's group from which an interval is above the targets.
    pub excess_from: f64,
    /// Below this total rate, a paid link by volume takes the excess, so that the unbilled intervals go to the highest.
    pub peak_from: f64,
}

/// A link's open interval.
pub struct Load {
    pub bytes: f64,
    pub recent_rate: f64,
    /// What one response adds to the recent rate.
    pub rate_of_response: f64,
    /// The rate at which the link's group is expected to end the interval.
    pub expected_total: f64,
    pub seconds_left: f64,
    pub interval_seconds: f64,
    pub response_bytes: f64,
}

/// Why a link can take more. The best reason comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Room {
    ByVolume,
    /// At its recent rate, the link ends the interval under what is paid for.
    UnderPaidRate,
    /// The interval is one of the link's unbilled. It then takes all that is not paid for on the others, whose
    /// targets may yet turn out too high.
    Unbilled,
    UnderTarget,
    /// The link is going too fast for its target, but that is expected to pass within the interval.
    BytesLeft,
    /// The link would spend an unbilled interval.
    UnbilledLeft,
    /// The link's percentile would rise.
    None,
}

#[derive(Clone, Copy, Debug)]
pub struct Offer {
    /// The share of its capacity that a full link is using, and 0 for any other.
    overload: f64,
    /// Whether the link is only for what no link that is billed by volume can take.
    is_last_resort: bool,
    price_per_gigabyte: f64,
    room: Room,
    /// Orders the links that have the same kind of room.
    rank: f64,
    /// What a gigabyte costs now beyond the link's price by volume.
    pub surcharge: f64,
}

impl Offer {
    pub fn new(contract: &Contract, allowance: &Allowance, load: &Load) -> Self {
        // An idle link is never full, however large a response is.
        let rate = load.recent_rate + (load.rate_of_response / 2.0).min(load.recent_rate);
        let by_volume = Self {
            overload: if rate >= contract.usable_rate() { rate / contract.capacity } else { 0.0 },
            is_last_resort: false,
            price_per_gigabyte: contract.price_per_gigabyte(load.response_bytes),
            room: Room::ByVolume,
            rank: 0.0,
            surcharge: contract.request_price_per_gigabyte(load.response_bytes),
        };
        let Some(rate_price) = contract.rate_price else { return by_volume };

        let least_rate = (load.bytes + load.response_bytes) / load.interval_seconds;
        let likely_rate = least_rate + load.recent_rate * load.seconds_left / load.interval_seconds;
        let has_unbilled = allowance.unbilled_left > 0;
        let room = if likely_rate <= allowance.paid_rate * FILLED_SHARE {
            Room::UnderPaidRate
        } else if has_unbilled && load.bytes > ceiling(contract, allowance.target) * load.interval_seconds {
            Room::Unbilled
        } else if likely_rate <= allowance.target * FILLED_SHARE {
            Room::UnderTarget
        } else if load.expected_total <= allowance.excess_from
            && least_rate <= allowance.target * FILLED_SHARE
        {
            Room::BytesLeft
        } else if has_unbilled {
            Room::UnbilledLeft
        } else {
            Room::None
        };
        let (rank, is_free) = match room {
            // The link whose turn it is fills last, so that it goes over only when all others are at their targets.
            Room::ByVolume | Room::UnderPaidRate => (f64::from(allowance.turn == 0), true),
            Room::UnderTarget => {
                (f64::from(allowance.turn == 0), likely_rate <= allowance.target * NEAR_TARGET_SHARE)
            }
            Room::Unbilled => (allowance.turn as f64, true),
            Room::BytesLeft | Room::UnbilledLeft => (allowance.turn as f64, false),
            Room::None => (rate_price, false),
        };
        let may_go_over =
            load.expected_total >= allowance.peak_from && (has_unbilled || allowance.may_overspend);
        Self {
            is_last_resort: room >= Room::UnbilledLeft && !may_go_over,
            room,
            rank,
            surcharge: by_volume.surcharge + if is_free { 0.0 } else { contract.rate_price_per_gigabyte },
            ..by_volume
        }
    }

    pub fn is_full(&self) -> bool {
        self.overload > 0.0
    }

    /// The better offer is the lesser.
    pub fn compare(&self, other: &Self) -> Ordering {
        let price =
            |offer: &Self| if offer.is_last_resort { f64::INFINITY } else { offer.price_per_gigabyte };
        (self.overload.total_cmp(&other.overload))
            .then(price(self).total_cmp(&price(other)))
            .then(self.room.cmp(&other.room))
            .then(self.rank.total_cmp(&other.rank))
    }
}
