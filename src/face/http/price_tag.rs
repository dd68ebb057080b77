//! `Forebay-Price`: what a gigabyte of this response cost where it entered the network.

use http::{HeaderMap, HeaderName};

use super::headers;
use crate::config::{Amount, LinkPrice};
use crate::policy::Price;

pub const HEADER: HeaderName = HeaderName::from_static("forebay-price");

/// The price of a response that came over a link. Its tag is taken off, and is believed only if the link is tagged.
pub fn take(response: &mut HeaderMap, link: LinkPrice) -> Price {
    let tag = headers::text(response, HEADER).and_then(|tag| tag.parse().ok());
    response.remove(HEADER);
    Price(match link {
        LinkPrice::Fixed(price) => price.0,
        LinkPrice::Tagged => {
            tag.filter(|tag| (0.0..=Amount::MAX.0).contains(tag)).map_or(LinkPrice::USUAL.0, f64::abs)
        }
    })
}

pub fn add(response: &mut HeaderMap, price: Price) {
    response.insert(HEADER, headers::value(format_args!("{}", price.0)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sane_tag_on_a_tagged_link_counts_and_none_stays_on() {
        for (tag, link, price) in [
            ("0.004", LinkPrice::Tagged, 0.004),
            ("0", LinkPrice::Tagged, 0.0),
            ("-3", LinkPrice::Tagged, 1.0),
            ("NaN", LinkPrice::Tagged, 1.0),
            ("1e30", LinkPrice::Tagged, 1.0),
            ("99", LinkPrice::Fixed(Amount(2.0)), 2.0),
        ] {
            let mut response = headers::parsed(&format!("forebay-price: {tag}\nforebay-price: 5"));
            assert_eq!((take(&mut response, link), response.len()), (Price(price), 0), "{tag}");
        }
    }
}
