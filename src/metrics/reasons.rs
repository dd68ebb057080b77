//! Why a request was not a hit, why its answer was not stored, or why it failed. The access log, the metrics,
//! `forebay inspect` and the docs all use this one list.

use super::labels::{Label, labels};

macro_rules! reasons {
    ($($value:ident = $name:literal: $meaning:literal, $remedy:literal;)+) => {
        labels! { Reason = "reason" { $($value = $name,)+ } }

        /// What each reason means, and what would change it.
        const TEXTS: &[(&str, &str)] = &[$(($meaning, $remedy)),+];
    };
}

reasons! {
    NotInCache = "not_in_cache":
        "It was not in the cache: nobody had asked for it, or it was evicted or purged.",
        "Request or push it. If this keeps happening, give the cache more room.";
    NewQuery = "new_query":
        "The same path was lately requested with another query, and the query is a part of the cache key.",
        "List the parameters that change in the route's `ignore_query`.";
    NewVariant = "new_variant":
        "The origin's `Vary` names a request header, and no copy for this value of it was stored.",
        "Take that header out of `Vary`, or fix its value in the route's `request_headers`.";
    Expired = "expired":
        "The stored copy had expired, or was purged softly.",
        "Send a longer `max-age` or `stale-while-revalidate`, or set the route's `min_lifetime`.";
    Partial = "partial":
        "Only other parts of the object were stored, or a disk was too slow.",
        "Push it, to store all of it.";
    NotAdmitted = "not_admitted":
        "It missed, and the admission policy did not write it to the SSD.",
        "It is admitted once it is popular enough. Push it, or change `admission.policy`.";
    NoStore = "no_store":
        "The origin said `Cache-Control: no-store` or `private`.",
        "Change that at the origin. No setting overrides it.";
    SetCookie = "set_cookie":
        "The origin sent `Set-Cookie`, so its response was for one viewer.",
        "Have the origin leave the cookie out, or add `Cache-Control: public`.";
    Authorization = "authorization":
        "The request had `Authorization`, so its response was for one viewer.",
        "Have the origin add `Cache-Control: public`, or check the token with the route's `auth`.";
    VaryStar = "vary_star":
        "The origin sent `Vary: *`.",
        "Take that out at the origin.";
    NoLifetime = "no_lifetime":
        "The response had no lifetime, so each request goes to the origin.",
        "Send `Cache-Control: max-age`, or set the route's `default_lifetime` or `min_lifetime`.";
    UncacheableStatus = "uncacheable_status":
        "The origin answered with a status that is not stored without a lifetime, such as 302 or 403.",
        "Send `Cache-Control: max-age` with it, if it is the same for all viewers.";
    Unusable = "unusable":
        "The response could not be stored as it came: a range without a validator, or headers over 16 KiB.",
        "Have the origin send a strong `ETag` and a `Content-Length`.";
    Method = "method":
        "Only GET and HEAD are cached.",
        "Nothing.";
    OriginError = "origin_error":
        "The origin answered 429 or 5xx, or failed while a stale copy was served.",
        "Look at the origin. The route's `stale_if_error` hides an outage from viewers.";
    OriginUnreachable = "origin_unreachable":
        "No connection to the origin could be made.",
        "Check the link's `url`, its name in DNS and its certificate. The log has the cause.";
    OriginTimeout = "origin_timeout":
        "The origin did not answer in time.",
        "Look at the origin, or raise the link's `read_timeout`.";
    OriginBrokeOff = "origin_broke_off":
        "The origin closed the connection before the response had ended.",
        "Look at the origin, and at any proxy before it.";
    OriginInvalid = "origin_invalid":
        "The origin's answer was malformed, or was not what had been asked for.",
        "The log says what was wrong with it.";
    ObjectChanged = "object_changed":
        "The rest of the object could not be had, since it changed or the origin refused a range.",
        "Give a changed file a new URL, and have the origin send a strong `ETag`.";
    NoCredentials = "no_credentials":
        "The link has no credentials for its bucket.",
        "The log says why they could not be read or renewed.";
    Overloaded = "overloaded":
        "Buffers, memory, file descriptors or the link's `max_pending` were used up.",
        "Raise `ram.size`, `ram.connections`, the limit on open files or `max_pending`.";
    NoRoute = "no_route":
        "No route matches the host and the path, or the path names no object of a bucket.",
        "Add a `[[route]]`.";
    BadRequest = "bad_request":
        "The request was malformed, or was another spelling of a restricted path.",
        "The response's text says what is wrong.";
    Loop = "loop":
        "The request had come through this router before.",
        "Point the link at the origin, and not at the cache.";
    AddressDenied = "address_denied":
        "The route's `allow` or `deny` refused the client.",
        "Behind a load balancer, check `http.trusted_proxies`.";
    RateLimited = "rate_limited":
        "The client was over the route's `rate_limit`.",
        "Behind a load balancer, check `http.trusted_proxies`.";
    BadToken = "bad_token":
        "The token was missing, expired or not valid for the path.",
        "Check the route's `auth` against the site's keys, and both clocks.";
    TokenUnchecked = "token_unchecked":
        "The key set or the site's service could not be reached.",
        "The log has the cause.";
    FixedAnswer = "fixed_answer":
        "The route answered by itself, with its `status` or `redirect`, or to a CORS preflight.",
        "Nothing.";
    ViewerLeft = "viewer_left":
        "The viewer left before the response began.",
        "If this is common, look for a slow origin.";
}

impl Reason {
    pub fn meaning(self) -> &'static str {
        TEXTS[self.index()].0
    }

    /// The setting or the header that would change it.
    pub fn remedy(self) -> &'static str {
        TEXTS[self.index()].1
    }

    /// Whether the request got past the route's checks, so that the reason says something about the object.
    pub fn is_about_object(self) -> bool {
        self.index() < Self::NoRoute.index() && self != Self::Method
    }
}
