//! Tests of LANs: what they book, what the audit makes of them, and their limits.

use std::collections::BTreeMap;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::proptest;
use sidestep_embedding::internal::*;

use crate::build::*;
use crate::properties::{multigraph, seeded};

fn booked(engine: &Engine, link: &str) -> u64 {
    engine.primary_booked(engine.substrate().link_named(link).unwrap()).0
}

/// Two sites are at each end of the link a-b. Each may send 100, of which it may flood 10 to each of its
/// three peers.
const TWO_AND_TWO: [(&str, u64); 4] = [("a", 100), ("a", 100), ("b", 100), ("b", 100)];

#[test]
fn a_link_books_what_the_sites_behind_it_can_send_and_not_every_pseudowire() {
    let mut engine = engine(triangle(1000, 1000), Strategy::Elastic);
    let network = embed(&mut engine, lan("n", &TWO_AND_TWO)).unwrap();
    assert_eq!((network.routes.len(), booked(&engine, "a-b")), (6, 2 * 120));
    assert_eq!(condition(&engine, "n"), Condition::Protected);

    // A pseudowire carries no more than its slower site's rate.
    let with_slow_site = lan("n", &[("a", 100), ("a", 100), ("b", 30)]);
    engine.update(&request(&engine, with_slow_site)).unwrap();
    assert_eq!(booked(&engine, "a-b"), 2 * 30);
    engine.release("n");
    assert_eq!(booked(&engine, "a-b"), 0);
}

#[test]
fn the_audit_passes_pools_of_exactly_the_booking_and_finds_any_less() {
    let mut engine = engine(triangle(1000, 1000), Strategy::Elastic);
    let spec = NetworkSpec { protection: Protection::Required, ..lan("n", &TWO_AND_TWO) };
    let networks = [embed(&mut engine, spec).unwrap()];
    let verdict = |primary, backup| {
        let smaller = Substrate::new(triangle(primary, backup)).unwrap();
        audit(&smaller, engine.link_states(), &networks).map_err(|it| it.to_string())
    };
    assert_eq!(verdict(240, 240), Ok(()));
    assert_eq!(
        verdict(239, 241).unwrap_err(),
        "primaries book 240 bit/s on a-b, whose pool is 239"
    );
    assert_eq!(verdict(241, 239).unwrap_err(), "b-c's backup pool is overbooked if a-b fails");
}

#[test]
fn a_lan_fits_a_link_that_has_exactly_its_booking() {
    for strategy in [Strategy::Elastic, Strategy::MfVf, Strategy::Basic] {
        let mut fitting = engine(topology(&[("a-b", 240, 1)]), strategy);
        embed(&mut fitting, lan("n", &TWO_AND_TWO)).unwrap();
        let mut smaller = engine(topology(&[("a-b", 239, 1)]), strategy);
        embed(&mut smaller, lan("n", &TWO_AND_TWO)).unwrap_err();
    }
}

#[test]
fn leaves_are_not_joined_to_each_other() {
    let mut spec = lan("n", &[("a", 10), ("b", 10), ("c", 10)]);
    [1, 2].into_iter().for_each(|position| site(&mut spec, position).is_leaf = true);
    let mut engine = engine(triangle(100, 100), Strategy::Elastic);
    embed(&mut engine, spec).unwrap();
    assert_eq!(hops(&engine, "n"), ["a-b via a-c-b", "a-c via a-b-c"]);
}

#[test]
fn an_update_moves_no_pseudowire_between_the_sites_that_stay() {
    let mut engine = engine(triangle(1000, 1000), Strategy::Elastic);
    set_state(&mut engine, "a-b", LinkState::Down);
    embed(&mut engine, lan("n", &[("a", 10), ("b", 10)])).unwrap();
    set_state(&mut engine, "a-b", LinkState::Up);
    engine.update(&request(&engine, lan("n", &[("a", 20), ("b", 30), ("c", 10)]))).unwrap();
    assert_eq!(primary(&engine, "n"), "a-c-b");
}

#[test]
fn a_site_keeps_its_vlan_when_its_only_peer_is_replaced() {
    let mut switches = triangle(1000, 1000);
    switches.nodes.iter_mut().for_each(|node| node.access_port = Some("1".into()));
    let mut engine = engine(switches, Strategy::Elastic);
    embed(&mut engine, spec("earlier", &[("a-b", 1)])).unwrap();
    let before = embed(&mut engine, lan("n", &[("a", 10), ("b", 10)])).unwrap();
    engine.release("earlier");
    let after = engine.update(&request(&engine, lan("n", &[("a", 10), ("c", 10)]))).unwrap();
    assert_eq!(after.site_attachment(0).unwrap(), before.site_attachment(0).unwrap());
}

#[test]
fn a_site_that_is_cut_off_does_not_take_the_others_down() {
    let links = ["a-b", "b-c", "a-c", "c-d"].map(|link| (link, 1000, 1000));
    let mut engine = engine(topology(&links), Strategy::Elastic);
    embed(&mut engine, lan("n", &["a", "b", "d"].map(|at| (at, 10)))).unwrap();
    set_state(&mut engine, "c-d", LinkState::Down);
    assert_eq!(condition(&engine, "n"), Condition::PartlyProtected);
    ["a-b", "a-c"].into_iter().for_each(|link| set_state(&mut engine, link, LinkState::Down));
    assert_eq!(condition(&engine, "n"), Condition::Down);
}

#[test]
fn the_last_pseudowire_of_a_site_that_recovers_does_not_take_its_peer_down() {
    let engine = engine(triangle(9, 9), Strategy::Elastic);
    let request = request(&engine, lan("n", &["a", "b", "c"].map(|at| (at, 1))));
    let down = |was_down: fn(usize) -> bool| {
        let sites = Reachability::after(&request, |link| link == 0, was_down);
        [0, 1, 2].map(|site| sites.is_down(site))
    };
    assert_eq!(down(|_| false), [true, true, false]);
    assert_eq!(down(|site| site == 1), [false, true, false]);
}

#[test]
fn the_limits_on_sites_and_addresses_hold_exactly() {
    let mut engine = engine(triangle(1 << 40, 1 << 40), Strategy::Elastic);
    let many = |count: usize| {
        lan("n", &Vec::from_iter((0..count).map(|site| (["a", "b", "c"][site % 3], 1000))))
    };
    let error = embed_or_explain(&mut engine, many(65)).unwrap_err();
    assert!(error.starts_with("nodes:") && error.contains("64"), "{error}");
    let mut largest = many(64);
    (0..64).for_each(|position| site(&mut largest, position).max_addresses = Some(100));
    assert_eq!(embed(&mut engine, largest).unwrap().routes.len(), 2016);
    engine.release("n");

    // Each of the two sites on a has room for its own addresses and for its peer's.
    let pair = |name: &str, addresses: u32| {
        let mut spec = lan(name, &[("a", 10), ("a", 10)]);
        (0..2).for_each(|position| site(&mut spec, position).max_addresses = Some(addresses));
        spec
    };
    let error = embed_or_explain(&mut engine, pair("n", 16_385)).unwrap_err();
    assert!(error.ends_with("must be from 1 to 16384, not 16385"), "{error}");
    for number in 0..10 {
        embed(&mut engine, pair(&format!("n{number}"), 12_500)).unwrap();
    }
    let error = embed_or_explain(&mut engine, pair("last", 1)).unwrap_err();
    assert!(error.contains("could then learn 500004 addresses"), "{error}");
}

#[test]
fn a_switch_or_a_strategy_that_cannot_have_a_lan_refuses_with_the_reason() {
    let spec = || lan("n", &[("a", 1), ("b", 1)]);
    let error = embed_or_explain(&mut engine(triangle(9, 9), Strategy::Exact), spec()).unwrap_err();
    assert!(error.contains("the strategy exact cannot"), "{error}");
    let mut engine = engine(triangle(9, 9), Strategy::Elastic);
    engine.set_lan_fault(engine.substrate().node_named("b").unwrap(), Some("its agent is old"));
    let error = embed_or_explain(&mut engine, spec()).unwrap_err();
    assert!(error.contains("b1") && error.ends_with("its agent is old"), "{error}");
}

/// Returns the load on each direction of each link while `failed` is down and each site sends a random
/// mix of unicast and floods, as its policers allow. `draws` are the random numbers.
fn loads_of_one_pattern(
    engine: &Engine,
    failed: Option<LinkId>,
    draws: &mut impl Iterator<Item = u64>,
) -> BTreeMap<(LinkId, NodeId), u64> {
    let (substrate, mut loads) = (engine.substrate(), BTreeMap::new());
    for network in engine.networks() {
        for (position, site) in network.request.sites().iter().enumerate() {
            let flooded = site.flood_limit.0 * (draws.next().unwrap() % 2);
            let mut unicast = site.bandwidth.0 - flooded;
            for (demand, route) in network.links().filter(|(it, _)| it.ends.contains(&position)) {
                let share = if draws.next().unwrap().is_multiple_of(2) { unicast } else { 0 };
                let rate = (flooded + share).min(demand.bandwidth.0);
                unicast -= rate.saturating_sub(flooded);
                for (start, hop) in route.walk(substrate) {
                    let is_forward = demand.ends[0] == position;
                    let mut here =
                        if is_forward { start } else { substrate[hop.link].across(start) };
                    let is_cut = failed == Some(hop.link);
                    let links =
                        if is_cut { hop.bypass_from(here, substrate) } else { vec![hop.link] };
                    for link in links {
                        *loads.entry((link, here)).or_default() += rate;
                        here = substrate[link].across(here);
                    }
                }
            }
        }
    }
    loads
}

proptest! {
    #![proptest_config(seeded(200))]

    /// This test adds up traffic by itself, so it checks the rule that the ledger and the audit both follow.
    #[test]
    fn no_pattern_of_traffic_overloads_a_link_through_any_one_failure(
        topology in multigraph(6, 7..14),
        lans in vec(vec((0..6usize, 1..15u64), 2..7), 1..6),
        draws in vec(0..u64::MAX, 101),
    ) {
        let mut engine = Engine::new(Arc::new(Substrate::new(topology).unwrap()), Strategy::Elastic);
        let switches = ["n0", "n1", "n2", "n3", "n4", "n5"];
        for (number, sites) in lans.into_iter().enumerate() {
            let sites = Vec::from_iter(sites.into_iter().map(|(at, rate)| (switches[at], rate)));
            _ = embed(&mut engine, lan(&format!("lan{number}"), &sites));
        }
        let (substrate, mut draws) = (engine.substrate(), draws.into_iter().cycle());
        for failed in substrate.links().map(Some).chain([None]).flat_map(|it| [it; 5]) {
            for ((link, _), load) in loads_of_one_pattern(&engine, failed, &mut draws) {
                let room = if failed.is_some() { substrate[link].capacity } else { engine.primary_booked(link) };
                assert!(load <= room.0, "{} carries {load} without {failed:?}", substrate[link].name);
            }
        }
    }
}
