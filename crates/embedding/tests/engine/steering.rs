//! Tests of the two ways in which an operator steers primaries: `via` and a link's `cost`.

use proptest::prelude::proptest;
use sidestep_embedding::internal::*;

use crate::build::*;
use crate::hitless::every_path;
use crate::properties::{multigraph, seeded};

fn square() -> Topology {
    topology(&["a-b", "b-c", "c-d", "a-d", "a-c"].map(|link| (link, 10, 10)))
}

fn via(ends: &str, waypoints: &[&str]) -> NetworkSpec {
    let mut spec = spec("n", &[(ends, 1)]);
    spec.links[0].via = waypoints.iter().map(|&name| name.into()).collect();
    spec
}

#[test]
fn via_steers_the_primary_and_leaves_its_bypasses_free() {
    let mut engine = engine(square(), Strategy::Elastic);
    embed(&mut engine, via("a-b", &["d", "b-c"])).unwrap();
    assert_eq!(hops(&engine, "n"), ["a-d via a-c-d", "d-c via d-a-c", "c-b via c-a-b"]);

    // Traffic stays on its bypass, as no other primary has the waypoints.
    set_state(&mut engine, "b-c", LinkState::Down);
    engine.reroute(|_| true);
    assert_eq!(
        (&*primary(&engine, "n"), condition(&engine, "n")),
        ("a-d-c-b", Condition::OnBypass)
    );
}

#[test]
fn a_via_that_cannot_be_met_is_refused_with_the_reason() {
    let mut engine = engine(square(), Strategy::Elastic);
    for (waypoints, words) in [
        (&["z"][..], "has no switch or link \"z\""),
        (&["d", "d"], "names d twice"),
        (&["c", "d"], "via"),
    ] {
        let error = embed_or_explain(&mut engine, via("a-b", waypoints)).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_waypoint_far_off_the_direct_way_is_reached_on_a_large_grid() {
    let mut links = Vec::new();
    for (line, step) in (0..30).flat_map(|line| (0..29).map(move |step| (line, step))) {
        links.push(format!("n{line}_{step}-n{line}_{}", step + 1));
        links.push(format!("n{step}_{line}-n{}_{line}", step + 1));
    }
    let grid = topology(&Vec::from_iter(links.iter().map(|link| (&**link, 10, 10))));
    for (ends, waypoint) in [("n5_2-n1_12", "n20_21"), ("n19_4-n21_7", "n9_15")] {
        let mut engine = engine(grid.clone(), Strategy::Elastic);
        embed(&mut engine, via(ends, &[waypoint])).unwrap();
        assert!(primary(&engine, "n").contains(waypoint));
    }
}

#[test]
fn a_cost_keeps_primaries_off_a_link_until_the_other_ways_are_full() {
    let cost =
        |link: &str| TeAttributes { cost: (link == "a-b").then_some(5), ..Default::default() };
    for protection in [Protection::None, Protection::BestEffort, Protection::Required] {
        let mut engine = engine_with(triangle(10, 20), cost);
        for (name, expected) in [("first", "a-c-b"), ("second", "a-b")] {
            embed(&mut engine, NetworkSpec { protection, ..spec(name, &[("a-b", 6)]) }).unwrap();
            assert_eq!(primary(&engine, name), expected, "{protection:?}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_path_through_two_waypoints_is_found_exactly_when_there_is_one(topology in multigraph(7, 7..15)) {
        let mut engine = engine(topology, Strategy::Elastic);
        let substrate = engine.substrate().clone();
        let [from, to] = ["n0", "n1"].map(|name| substrate.node_named(name).unwrap());
        let is_in_order = |path: &str| path.split_once("n2").is_some_and(|(_, rest)| rest.contains("n3"));
        let exists = every_path(&substrate, from, to, &[]).iter().any(|path| is_in_order(&switches(&substrate, from, path)));
        assert_eq!(embed(&mut engine, via("n0-n1", &["n2", "n3"])).is_ok(), exists);
        assert!(!exists || is_in_order(&primary(&engine, "n")));
    }
}
