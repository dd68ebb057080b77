//! Remembers the last miss of each path. That shows a query that keeps changing, and lets `forebay inspect` tell why a
//! URL is not stored.
//!
//! Paths and queries are kept as hashes. A collision only gives a wrong reason.

use xxhash_rust::xxh3::xxh3_64;

use crate::metrics::Reason;
use crate::object::Name;
use crate::runtime::BoundedCache;

/// The table takes at most one of so many parts of the connections' memory.
const MEMORY_PARTS: usize = 64;

#[derive(Clone, Copy)]
struct Miss {
    query: u64,
    reason: Reason,
}

pub struct RecentMisses(BoundedCache<u64, Miss>);

impl Default for RecentMisses {
    fn default() -> Self {
        Self(BoundedCache::with_one_of(MEMORY_PARTS))
    }
}

impl RecentMisses {
    /// Returns a more exact reason, if the path's last miss tells one.
    pub fn record(&self, name: &Name, reason: Reason) -> Reason {
        let miss = Miss { query: query_of(name), reason };
        self.0.update(
            xxh3_64(name.path()),
            || miss,
            |last| {
                let is_first_fetch =
                    matches!(reason, Reason::NotInCache | Reason::NotAdmitted | Reason::NewVariant);
                let reason =
                    if is_first_fetch && last.query != miss.query { Reason::NewQuery } else { reason };
                *last = miss;
                reason
            },
        )
    }

    /// Why `name` is not stored, as far as the last miss of its path shows.
    pub fn explain(&self, name: &Name) -> Reason {
        match self.0.get(&xxh3_64(name.path()), Miss::clone) {
            Some(Miss { reason: Reason::NotInCache | Reason::NewVariant, query })
                if query != query_of(name) =>
            {
                Reason::NewQuery
            }
            None | Some(Miss { reason: Reason::Expired | Reason::Partial | Reason::NewVariant, .. }) => {
                Reason::NotInCache
            }
            Some(miss) => miss.reason,
        }
    }
}

/// The parameters of low-latency HLS are meant to change.
fn query_of(name: &Name) -> u64 {
    let query = name.base().get(name.path().len() + 1..).unwrap_or_default();
    let parameters =
        query.split(|&byte| byte == b'&').filter(|it| !it.is_empty() && !it.starts_with(b"_HLS_"));
    parameters.fold(0u64, |hash, parameter| hash.rotate_left(1) ^ xxh3_64(parameter))
}
