//! The forwarding table: the longest prefix of a name picks the route.

use std::collections::{BTreeSet, HashMap};

/// A route's position in the settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RouteId(pub usize);

#[derive(Default)]
pub struct Fib {
    /// For each prefix, its routes by suffix, the longest first.
    routes: HashMap<Vec<u8>, Vec<(Vec<u8>, RouteId)>>,
    /// So that a lookup tries only lengths that occur, however many routes there are.
    prefix_lengths: BTreeSet<usize>,
}

impl Fib {
    pub fn add(&mut self, prefix: Vec<u8>, suffix: Vec<u8>, route: RouteId) {
        self.prefix_lengths.insert(prefix.len());
        let routes = self.routes.entry(prefix).or_default();
        routes.insert(routes.partition_point(|(other, _)| other.len() >= suffix.len()), (suffix, route));
    }

    /// Of the routes that match, the one with the longest prefix, and then with the longest suffix.
    pub fn route_for(&self, name: &[u8]) -> Option<RouteId> {
        let lengths = self.prefix_lengths.range(..=name.len()).rev();
        let mut routes = lengths.filter_map(|&length| self.routes.get(&name[..length])).flatten();
        routes.find(|(suffix, _)| name.ends_with(suffix)).map(|&(_, route)| route)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_wins_and_then_the_longest_suffix() {
        let mut fib = Fib::default();
        for (route, (prefix, suffix)) in
            [("/a/", ""), ("/a/", ".m3u8"), ("/a/new/", ".ts")].into_iter().enumerate()
        {
            fib.add(prefix.into(), suffix.into(), RouteId(route));
        }
        let routes =
            ["/a/news.ts", "/a/new/1.m3u8", "/a/new/1.ts", "/a"].map(|name| fib.route_for(name.as_bytes()));
        assert_eq!(routes, [Some(RouteId(0)), Some(RouteId(1)), Some(RouteId(2)), None]);
    }
}
