//! A route's `rate_limit`: a token bucket for each client. If there are more clients than fit, those that have been
//! idle for longest are forgotten, and start again with a full bucket.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Instant;

use hashlink::DefaultHashBuilder;
use http::{StatusCode, header};

use super::reply::Reply;
use crate::config::{RateLimit, RouteSettings};
use crate::http::transport::client_network;
use crate::metrics::Reason;
use crate::runtime::{BoundedCache, TokenBucket};

/// The buckets of all routes take at most one of so many parts of the connections' memory.
const MEMORY_PARTS: usize = 16;

struct Bucket {
    requests: TokenBucket,
    filled_at: Instant,
}

pub struct RateLimiter {
    /// By a hash of the route's settings, which stays the same over a reload, and by the client.
    buckets: BoundedCache<(u64, IpAddr), Bucket>,
    hasher: DefaultHashBuilder,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self { buckets: BoundedCache::with_one_of(MEMORY_PARTS), hasher: DefaultHashBuilder::default() }
    }
}

impl RateLimiter {
    pub fn check(&self, route: &RouteSettings, client: IpAddr) -> Result<(), Box<Reply>> {
        let Some(limit) = route.rate_limit else { return Ok(()) };
        let route =
            self.hasher.hash_one((&route.hosts, &route.prefix, &route.suffix, burst_of(limit) as u64));
        self.take(route, limit, client, Instant::now()).map_err(|wait_seconds| {
            Reply::refusal(Reason::RateLimited, StatusCode::TOO_MANY_REQUESTS, "too many requests\n")
                .with(header::RETRY_AFTER, wait_seconds.into())
        })
    }

    /// An error tells in how many seconds a request would pass.
    fn take(&self, route: u64, limit: RateLimit, client: IpAddr, now: Instant) -> Result<(), u64> {
        let full = || Bucket { requests: TokenBucket::full(burst_of(limit)), filled_at: now };
        self.buckets.update((route, client_network(client)), full, |bucket| {
            bucket
                .requests
                .earn(limit.requests.0 * now.saturating_duration_since(bucket.filled_at).as_secs_f64());
            bucket.filled_at = bucket.filled_at.max(now);
            if bucket.requests.try_spend(1.0) {
                Ok(())
            } else {
                Err((bucket.requests.shortfall(1.0) / limit.requests.0).ceil() as u64)
            }
        })
    }
}

fn burst_of(limit: RateLimit) -> f64 {
    limit.burst.map_or(limit.requests.0.max(1.0), |burst| burst.0 as f64)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::{Amount, Count};

    #[test]
    fn a_client_gets_its_burst_and_then_its_rate() {
        let (limiter, began) = (RateLimiter::default(), Instant::now());
        let limit = RateLimit { requests: Amount(0.5), burst: Some(Count(2)) };
        let take = |route, client: &str, seconds| {
            limiter.take(route, limit, client.parse().unwrap(), began + Duration::from_secs(seconds))
        };
        let neighbours = ["2001:db8::1", "2001:db8::2", "2001:db8::ffff:3"];
        assert_eq!(neighbours.map(|client| take(0, client, 0)), [Ok(()), Ok(()), Err(2)]);
        assert_eq!([take(0, "2001:db8:0:1::1", 0), take(1, "2001:db8::1", 0)], [Ok(()); 2]);
        assert_eq!([1, 2, 2].map(|seconds| take(0, "2001:db8::1", seconds)), [Err(1), Ok(()), Err(2)]);
        assert_eq!([100; 3].map(|seconds| take(0, "2001:db8::1", seconds)), [Ok(()), Ok(()), Err(2)]);
    }
}
