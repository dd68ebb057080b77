//! The forwarding table: the longest prefix of a name picks the link.

use std::collections::{BTreeSet, HashMap};

use super::link::LinkId;
use crate::config::{LinkSettings, RouteSettings};
use crate::name::Name;

pub struct Fib {
    cheapest_by_prefix: HashMap<Box<[u8]>, LinkId>,
    /// So that a lookup tries only lengths that occur, however many routes there are.
    prefix_lengths: BTreeSet<usize>,
}

impl Fib {
    pub fn new(routes: &[RouteSettings], links: &[LinkSettings]) -> Self {
        let cheapest = |route: &RouteSettings| {
            let named =
                route.links.iter().filter_map(|name| links.iter().position(|link| link.name == *name));
            named.min_by(|&a, &b| links[a].price.0.total_cmp(&links[b].price.0)).map(LinkId)
        };
        Self {
            cheapest_by_prefix: routes
                .iter()
                .filter_map(|route| Some((route.prefix.as_bytes().into(), cheapest(route)?)))
                .collect(),
            prefix_lengths: routes.iter().map(|route| route.prefix.len()).collect(),
        }
    }

    /// The cheapest link of the longest route that matches; among equals, the one listed first.
    pub fn link_for(&self, name: &Name) -> Option<LinkId> {
        let name = name.as_bytes();
        let mut lengths = self.prefix_lengths.range(..=name.len()).rev();
        lengths.find_map(|&length| self.cheapest_by_prefix.get(&name[..length]).copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;

    #[test]
    fn the_longest_prefix_wins_and_then_the_lowest_price() {
        let settings: Settings = toml::from_str(
            r#"
            link = [
                { name = "dear", url = "http://a", price = 10 },
                { name = "cheap", url = "http://b", price = 1 },
                { name = "also cheap", url = "http://c", price = 1 },
            ]
            route = [
                { prefix = "/movies/", links = ["dear"] },
                { prefix = "/movies/new/", links = ["dear", "also cheap", "cheap"] },
            ]
            "#,
        )
        .unwrap();
        let fib = Fib::new(&settings.routes, &settings.links);
        let link_for = |name: &str| fib.link_for(&Name::new(name.as_bytes()).unwrap());
        assert_eq!(link_for("/movies/news"), Some(LinkId(0)));
        assert_eq!(link_for("/movies/new/"), Some(LinkId(2)));
        assert_eq!(link_for("/movies"), None);
    }
}
