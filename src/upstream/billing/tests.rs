//! The ledger, in intervals of one second.

use std::time::Duration;

use super::*;
use crate::config::Settings;

const MEGABIT: f64 = 125_000.0;
const P95: &str = "billing = 'p95', price = 2";

/// The links are named `0`, `1` and so on, and share one route. A month has 600 intervals, of which 30 are unbilled.
struct Fixture {
    ledger: Ledger,
    links: usize,
    now: Duration,
}

impl Fixture {
    fn new(links: &[&str]) -> Self {
        Self::with_routes(links, &[(0..links.len()).collect()])
    }

    fn with_routes(links: &[&str], routes: &[Vec<usize>]) -> Self {
        let link = |(at, keys)| format!("{{ name = '{at}', url = 'http://o', {keys} }},");
        let all: String = links.iter().enumerate().map(link).collect();
        let settings = format!("bill = {{ interval = '1s', intervals = 600 }}\nlink = [{all}]");
        let settings: Settings = toml::from_str(&settings).unwrap();
        let now = Duration::from_secs(1_000_000);
        let ledger = Ledger::new(Calendar::new(&settings.bill), Contract::all_of(&settings), routes, now);
        Self { ledger, links: links.len(), now }
    }

    /// One interval of 100 requests over the best of `links`. Returns each link's Mb/s, and the last surcharge.
    fn second_over(&mut self, links: &[usize], megabits: f64) -> (Vec<f64>, f64) {
        let (mut carried, mut surcharge) = (vec![0.0; self.links], 0.0);
        for _ in 0..100 {
            for &link in links {
                self.ledger.record(link, Counts::default(), self.now);
            }
            let (link, offer) = self.ledger.offers(links.iter().copied(), self.now)[0];
            self.ledger.record(link, Counts { bytes: megabits * MEGABIT / 100.0, requests: 1.0 }, self.now);
            carried[link] += megabits / 100.0;
            surcharge = offer.surcharge;
            self.now += Duration::from_millis(10);
        }
        self.ledger.advance(self.now);
        (carried, surcharge)
    }

    fn seconds(&mut self, count: usize, megabits: f64) -> (Vec<f64>, f64) {
        let links: Vec<_> = (0..self.links).collect();
        (0..count).map(|_| self.second_over(&links, megabits)).last().unwrap()
    }
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!((found - expected).abs() <= 0.03 * expected, "{found} is not near {expected}");
}

#[test]
fn commitments_are_used_before_the_cheapest_link_rises() {
    let mut fixture = Fixture::new(&[P95, "billing = 'p95', price = 9, commit = '60Mbps'"]);
    assert_eq!(fixture.seconds(100, 50.0).0[0], 0.0);
    let (carried, _) = fixture.seconds(300, 100.0);
    assert_near(carried[1], 59.0);
    assert_near(fixture.ledger.statement(1).forecast, 9.0 * 60.0);
}

#[test]
fn a_byte_is_free_under_the_commitment_or_the_percentile_and_in_an_unbilled_interval() {
    let mut fixture = Fixture::new(&[&format!("{P95}, commit = '50Mbps'")]);
    assert_eq!(fixture.seconds(20, 20.0).1, 0.0);
    assert_eq!(fixture.ledger.refetch_price(0..1, 0, None), 0.0);
    assert!(fixture.seconds(200, 100.0).1 > 0.0, "this rate is the one that is billed");
    assert_eq!(fixture.seconds(1, 80.0).1, 0.0);
    // The month has 600 s, in which one Mb/s of the percentile carries 0.075 GB / 1.7.
    assert_near(fixture.ledger.refetch_price(0..1, 0, None), 2.0 * 1.7 / 0.075);

    let mut fixture = Fixture::new(&[&format!("{P95}, commit = '50Mbps'")]);
    fixture.seconds(100, 20.0);
    assert_eq!(fixture.seconds(1, 500.0).1, 0.0);
    assert_eq!(fixture.ledger.statement(0).unbilled_left, 29);
}

#[test]
fn a_full_link_gives_way_to_any_other_and_full_links_share_the_excess() {
    let mut fixture = Fixture::new(&["price = 0, capacity = '40Mbps'", "price = 9, capacity = '80Mbps'"]);
    assert_eq!(fixture.seconds(2, 30.0).0[1], 0.0);
    assert!((36.0..=40.0).contains(&fixture.seconds(2, 100.0).0[0]));
    assert_near(fixture.seconds(2, 240.0).0[0], 80.0);
}

#[test]
fn a_price_for_requests_counts_by_the_size_of_the_responses() {
    let mut fixture = Fixture::new(&["price = 0.01, request_price = 0.001", "price = 0.02"]);
    // Responses of 1 MB, and then of 10 kB.
    assert_eq!(fixture.seconds(3, 800.0).0[1], 0.0);
    assert_near(fixture.ledger.statement(0).so_far, 0.3 * 0.01 + 0.3 * 0.001);
    assert_eq!(fixture.seconds(3, 8.0).0[0], 0.0);
    assert_near(fixture.ledger.refetch_price(0..2, 0, Some(10_000)), 0.11);
}

#[test]
fn content_has_one_price_whichever_link_the_hour_has_chosen() {
    let estimate = 2.0 * 1.7 / 0.075;
    for (other, price) in
        [("price = 0, capacity = '40Mbps'", estimate), ("price = 900", estimate), ("price = 3", 3.0)]
    {
        let mut fixture = Fixture::new(&[P95, other]);
        fixture.seconds(50, 100.0);
        for link in 0..2 {
            assert_near(fixture.ledger.refetch_price(0..2, link, None), price);
        }
    }
}

#[test]
fn links_without_a_common_route_are_planned_apart() {
    let mut fixture = Fixture::with_routes(&[P95, "billing = 'p95', price = 1"], &[vec![0], vec![1]]);
    for _ in 0..25 {
        fixture.second_over(&[0], 100.0);
    }
    assert_near(fixture.ledger.statement(0).target, 101.0 * MEGABIT);
    assert_eq!(fixture.ledger.statement(1).target, 0.0);
}

#[test]
fn the_statement_has_the_bill_its_forecast_and_the_saving_and_a_new_month_starts_at_nothing() {
    let mut fixture = Fixture::with_routes(&[P95, "price = 8"], &[vec![0], vec![1]]);
    let (mut last, mut accrued) = (fixture.ledger.statement(0), 0.0);
    for second in 0..600 {
        let interval = fixture.ledger.open_interval();
        fixture.ledger.record(1, Counts { bytes: 1e6, requests: 1.0 }, fixture.now);
        fixture.ledger.record_served(&[1], Counts { bytes: 3e6, requests: 3.0 }, interval);
        fixture.second_over(&[0], if second % 30 == 0 { 900.0 } else { 100.0 });
        fixture.ledger.record_served(&[0], Counts { bytes: 1000.0 * MEGABIT, requests: 1.0 }, interval);
        let [percentile, volume] = [0, 1].map(|link| fixture.ledger.statement(link));
        accrued += percentile.rate_charge_since(&std::mem::replace(&mut last, percentile));
        if second == 299 {
            for (statement, expected) in [(percentile, [200.0, 200.0, 1800.0]), (volume, [2.4, 4.8, 4.8])] {
                assert_near(statement.so_far, expected[0]);
                assert_near(statement.forecast, expected[1]);
                assert_near(statement.saved, expected[2]);
            }
        }
    }
    assert_near(accrued, 200.0);
    assert_eq!((last.so_far, last.unbilled_left), (0.0, 30));
    assert_near(last.forecast, 200.0);
}

#[test]
fn the_metric_of_the_percentile_drops_the_busiest_5_percent_of_the_last_8640_intervals() {
    let Fixture { mut ledger, mut now, .. } = Fixture::new(&["price = 1"]);
    let mut after = |rates: &mut dyn Iterator<Item = u32>| {
        for rate in rates {
            ledger.record(0, Counts { bytes: rate.into(), requests: 1.0 }, now);
            now += Duration::from_secs(1);
            ledger.advance(now);
        }
        ledger.statement(0).recent_percentile
    };
    assert_eq!(after(&mut (1..=100).map(|nth| nth * 37 % 101)), 95.0);
    assert_eq!(after(&mut std::iter::repeat_n(500, 500)), 500.0);
    assert_eq!(after(&mut std::iter::repeat_n(7, 8640 - 433)), 500.0);
    assert_eq!(after(&mut std::iter::once(7)), 7.0);
}

#[test]
fn saved_samples_go_on_by_name_and_a_wrong_clock_or_interval_does_no_harm() {
    let mut old = Fixture::new(&[P95]);
    old.seconds(100, 100.0);
    let saved = Saved::decode(&old.ledger.save().encode()).unwrap();
    let bills_at = |now| {
        let Fixture { mut ledger, .. } = Fixture::new(&[P95, P95]);
        ledger.restore(saved.clone(), now).map(|()| [0, 1].map(|link| ledger.statement(link).so_far.round()))
    };
    let seconds = Duration::from_secs;
    assert_eq!(bills_at(old.now + seconds(400)), Ok([200.0, 0.0]));
    assert_eq!(bills_at(old.now - seconds(10)), Ok([200.0, 0.0]));
    assert_eq!(bills_at(old.now + seconds(500)), Ok([0.0, 0.0]));
    assert_eq!(bills_at(old.now + seconds(1 << 32)), Ok([0.0, 0.0]));
    assert!(bills_at(old.now - seconds(90)).unwrap_err().contains("from the future"));
    let mut other = Ledger::new(Calendar::of_intervals(seconds(2), 600), Vec::new(), &[], old.now);
    assert_eq!(
        other.restore(saved, old.now).unwrap_err(),
        "they are for a bill.interval of 1s, and it is now 2s"
    );

    old.now = seconds(5);
    old.ledger.advance(old.now);
    old.seconds(40, 50.0);
    assert!(old.ledger.statement(0).so_far > 0.0);
}

#[test]
fn months_follow_the_calendar_and_a_late_start_has_only_its_share_of_unbilled_intervals() {
    let time = |day: &str| {
        let time = humantime::parse_rfc3339(&format!("{day}T00:00:00Z")).unwrap();
        time.duration_since(std::time::UNIX_EPOCH).unwrap()
    };
    for (first_day, today, start, end, unbilled) in [
        (1, "2027-01-01", "2027-01-01", "2027-02-01", 446 - 12),
        (1, "2028-02-29", "2028-02-01", "2028-03-01", 14),
        (15, "2027-01-14", "2026-12-15", "2027-01-15", 14),
        (28, "2027-02-28", "2027-02-28", "2027-03-28", 403 - 11),
    ] {
        let settings = format!("bill.first_day = {first_day}\nlink = [{{ url = 'http://o', {P95} }}]");
        let settings: Settings = toml::from_str(&settings).unwrap();
        let ledger =
            Ledger::new(Calendar::new(&settings.bill), Contract::all_of(&settings), &[], time(today));
        assert_eq!((ledger.month(), ledger.statement(0).unbilled_left), (time(start)..time(end), unbilled));
    }
}
