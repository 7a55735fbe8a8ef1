//! Tests of hitless links: finding a pair of paths, keeping it disjoint, and explaining it.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::prelude::{any, proptest};
use sidestep_embedding::internal::*;

use crate::build::*;
use crate::properties::{ducted, multigraph, seeded};

fn line(name: &str, ends: &str, bandwidth: u64) -> NetworkSpec {
    NetworkSpec { protection: Protection::Hitless, ..spec(name, &[(ends, bandwidth)]) }
}

/// Returns an engine whose links, named in `links`, each have a primary pool of 10.
fn engine_of(links: &str) -> Engine {
    let links = Vec::from_iter(links.split(' ').map(|link| (link, 10, 1)));
    engine(topology(&links), Strategy::Elastic)
}

/// Returns the switches of each of a network's routes.
fn copies(engine: &Engine, name: &str) -> Vec<String> {
    let describe = |route: &Route| {
        let links = Vec::from_iter(route.hops.iter().map(|hop| hop.link));
        switches(engine.substrate(), route.ends[0], &links)
    };
    engine.network(name).unwrap().routes.iter().map(describe).collect()
}

const THREE_WAYS: &str = "s-t s-a a-t s-b b-c c-t";
/// The shortest path is s-a-b-t, and no second path is disjoint from it.
const TRAP: &str = "s-a a-b b-t s-c c-d d-b a-e e-f f-t";

#[test]
fn a_pair_is_found_where_the_shortest_path_blocks_every_second_one() {
    let mut engine = engine_of(TRAP);
    embed(&mut engine, line("n", "s-t", 4)).unwrap();
    assert_eq!(
        BTreeSet::from_iter(copies(&engine, "n")),
        ["s-a-e-f-t", "s-c-d-b-t"].map(String::from).into()
    );
    assert_eq!(condition(&engine, "n"), Condition::Protected);
    let booked = |link| engine.primary_booked(engine.substrate().link_named(link).unwrap()).0;
    assert_eq!(["s-a", "s-c", "a-b"].map(booked), [4, 4, 0]);
    assert!(engine.network("n").unwrap().hops().all(|hop| hop.bypass.is_none()));
}

#[test]
fn a_rejection_names_what_stands_in_the_way_of_a_pair() {
    let mut engine = engine_of("s-a s-m a-m m-b m-t b-t t-z");
    let mut refusal = |spec| embed_or_explain(&mut engine, spec).unwrap_err();
    assert!(refusal(line("n", "s-z", 1)).ends_with("every path in service crosses the link t-z"));
    let mut by_switch = line("n", "s-t", 1);
    by_switch.constraints.survives = Some(SWITCH);
    assert!(refusal(by_switch).ends_with("every path in service crosses the switch m"));
    assert!(refusal(line("n", "s-t", 200_000_000_000)).contains("too much for a hitless line"));

    embed(
        &mut engine,
        constrained("other", &[("s-a", 8)], Protection::None, Constraints::default()),
    )
    .unwrap();
    let error = embed_or_explain(&mut engine, line("n", "s-t", 3)).unwrap_err();
    assert!(error.ends_with("free; too full: s-a"), "{error}");

    engine.set_hitless_fault(engine.substrate().node_named("t").unwrap(), Some("it is old"));
    let error = embed_or_explain(&mut engine, line("n", "s-t", 1)).unwrap_err();
    assert!(error.ends_with("cannot end on switch t, as it is old"), "{error}");
}

#[test]
fn paths_that_differ_in_delay_by_more_than_the_window_covers_are_refused() {
    let pools = ["s-t", "s-a", "a-t"].map(|link| (link, 200_000_000_000, 1));
    let latency = |link: &str| Duration::from_millis(if link == "s-a" { 100 } else { 1 });
    let mut engine = engine_with(topology(&pools), |link| TeAttributes {
        latency: Some(latency(link)),
        ..Default::default()
    });
    let error = embed_or_explain(&mut engine, line("n", "s-t", 100_000_000_000)).unwrap_err();
    assert!(error.contains("the paths differ in latency by 100ms"), "{error}");
    embed(&mut engine, line("n", "s-t", 50_000_000_000)).unwrap();
}

#[test]
fn every_strategy_plans_a_pair_or_refuses_by_name() {
    for &strategy in Strategy::ALL {
        let mut engine = engine(triangle(10, 10), strategy);
        match embed_or_explain(&mut engine, line("n", "a-b", 1)) {
            Ok(_) => assert_eq!(copies(&engine, "n"), ["a-b", "a-c-b"]),
            Err(error) => assert!(error.contains("the strategy exact cannot"), "{error}"),
        }
    }
}

#[test]
fn a_repair_moves_only_the_lost_copy_and_a_reoptimisation_brings_it_back() {
    let mut engine = engine_of(THREE_WAYS);
    embed(&mut engine, line("n", "s-t", 6)).unwrap();
    set_state(&mut engine, "s-t", LinkState::Down);
    assert_eq!(condition(&engine, "n"), Condition::Unprotected);
    engine.reroute(|_| true);
    assert_eq!(copies(&engine, "n"), ["s-b-c-t", "s-a-t"]);
    assert_eq!(condition(&engine, "n"), Condition::Protected);

    // With no third path left, the line runs on one copy, and `explain` says why.
    set_state(&mut engine, "a-t", LinkState::Down);
    engine.reroute(|_| true);
    assert_eq!(copies(&engine, "n"), ["s-b-c-t", "s-a-t"]);
    let explained = engine.explain("n").unwrap();
    assert_eq!(Vec::from_iter(explained.iter().map(|it| &*it.link)), ["s-b", "b-c", "c-t"]);
    assert!(matches!(explained[0].why, Why::OneCopy(Some(PairObstacle::Topology { .. }))));

    ["s-t", "a-t"].into_iter().for_each(|link| set_state(&mut engine, link, LinkState::Up));
    assert_eq!(engine.begin_reoptimise("n", 0).len(), 1);
    assert_eq!(copies(&engine, "n"), ["s-t", "s-a-t"]);
    check(&engine);
}

#[test]
fn a_line_that_has_lost_both_copies_takes_any_path_and_is_separated_again() {
    let mut engine = engine_of(THREE_WAYS);
    embed(&mut engine, line("n", "s-t", 4)).unwrap();
    ["s-t", "s-a"].into_iter().for_each(|link| set_state(&mut engine, link, LinkState::Down));
    assert_eq!(condition(&engine, "n"), Condition::Down);
    engine.reroute(|_| true);
    check(&engine);
    assert_eq!(condition(&engine, "n"), Condition::Unprotected);
    set_state(&mut engine, "s-t", LinkState::Up);
    engine.reroute(|_| true);
    assert_eq!(condition(&engine, "n"), Condition::Protected);
}

#[test]
fn an_update_keeps_the_paths_that_still_fit() {
    let mut engine = engine_of(THREE_WAYS);
    let mut steered = spec("n", &[("s-t", 2)]);
    steered.links[0].via = vec!["b".into()];
    embed(&mut engine, steered).unwrap();
    for bandwidth in [2, 9] {
        engine.update(&request(&engine, line("n", "s-t", bandwidth))).unwrap();
        assert_eq!(copies(&engine, "n"), ["s-b-c-t", "s-t"]);
        check(&engine);
    }
}

#[test]
fn what_if_tells_a_lost_copy_from_a_lost_line() {
    let mut engine = engine_of(THREE_WAYS);
    embed(&mut engine, line("n", "s-t", 4)).unwrap();
    let what_if = WhatIf::new(engine.substrate(), engine.link_states(), engine.networks());
    let counts = |names: &[&str]| {
        let links = names.iter().map(|link| engine.substrate().link_named(link).unwrap());
        let impact = what_if.fail(&Vec::from_iter(links), &[]);
        [impact.on_one_copy.len(), impact.on_bypass.len(), impact.down.len()]
    };
    assert_eq!(counts(&["a-t"]), [1, 0, 0]);
    assert_eq!(counts(&["a-t", "s-t"]), [0, 0, 1]);
    assert_eq!(counts(&["b-c"]), [0, 0, 0]);
}

/// Returns every path from `here` to `target` that visits no switch twice.
pub(crate) fn every_path(
    substrate: &Substrate,
    here: NodeId,
    target: NodeId,
    visited: &[NodeId],
) -> Vec<Vec<LinkId>> {
    if here == target {
        return vec![Vec::new()];
    }
    let (visited, mut paths) = ([visited, &[here]].concat(), Vec::new());
    for link in substrate.links_at(here) {
        let next = substrate[link].across(here);
        if !visited.contains(&next) {
            let onward = every_path(substrate, next, target, &visited);
            paths.extend(onward.into_iter().map(|rest| [&[link], &rest[..]].concat()));
        }
    }
    paths
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn a_pair_is_found_exactly_when_brute_force_finds_one(
        topology in multigraph(7, 7..15),
        bandwidth in 1..12u64,
        (switch, risk_group, has_via) in any::<(bool, bool, bool)>(),
        latency_ms in 2..12u64,
    ) {
        let mut engine = ducted(topology, Strategy::Elastic);
        let substrate = engine.substrate().clone();
        let [from, to, waypoint] = ["n0", "n1", "n2"].map(|it| substrate.node_named(it).unwrap());
        let max_latency = (latency_ms < 7).then(|| Duration::from_millis(latency_ms));
        let fits = |path: &Vec<LinkId>| {
            let latency: Duration = path.iter().map(|&link| substrate[link].latency.unwrap()).sum();
            path.iter().all(|&link| substrate[link].primary_pool.0 >= bandwidth)
                && max_latency.is_none_or(|limit| latency <= limit)
        };
        let paths = Vec::from_iter(every_path(&substrate, from, to, &[]).into_iter().filter(fits));
        let failures = |path: &[LinkId]| -> BTreeSet<Failure> {
            let all = path.iter().flat_map(|&link| substrate.failures_of(link));
            all.filter(|failure| match failure {
                Failure::Link(_) => true,
                Failure::Switch(at) => switch && ![from, to].contains(at),
                Failure::RiskGroup(_) => risk_group,
            }).collect()
        };
        let will_do = |first: &[LinkId], second: &[LinkId]| {
            failures(first).is_disjoint(&failures(second))
                && (!has_via || first.iter().any(|&link| substrate[link].ends.contains(&waypoint)))
        };
        let exists = paths.iter().any(|first| paths.iter().any(|second| will_do(first, second)));

        let mut spec = line("n", "n0-n1", bandwidth);
        spec.constraints.survives = Some(Survives { switch, risk_group });
        spec.constraints.max_latency = max_latency;
        spec.links[0].via = Vec::from_iter(has_via.then(|| "n2".into()));
        let outcome = embed(&mut engine, spec);
        assert_eq!(outcome.is_ok(), exists, "{outcome:?}");
        if let Ok(network) = outcome {
            let links = |copy: usize| Vec::from_iter(network.routes[copy].hops.iter().map(|hop| hop.link));
            let [first, second] = [0, 1].map(links);
            assert!(paths.contains(&first) && paths.contains(&second) && will_do(&first, &second));
        }
    }
}

#[test]
fn two_slow_paths_are_paired_where_the_quick_one_is_too_far_ahead_of_either() {
    let pools = ["s-t", "s-a", "a-t", "s-b", "b-t"].map(|link| (link, 200_000_000_000, 1));
    let mut engine = engine_with(topology(&pools), |link| TeAttributes {
        latency: Some(Duration::from_millis(if link == "s-t" { 1 } else { 25 })),
        ..Default::default()
    });
    embed(&mut engine, line("n", "s-t", 100_000_000_000)).unwrap();
    assert_eq!(
        BTreeSet::from_iter(copies(&engine, "n")),
        ["s-a-t", "s-b-t"].map(String::from).into()
    );
}

#[test]
fn the_last_copy_of_a_line_leaves_a_drained_link() {
    let mut engine = engine_of("s-t s-a a-t a-b b-t");
    embed(&mut engine, line("n", "s-t", 4)).unwrap();
    set_state(&mut engine, "s-t", LinkState::Down);
    set_state(&mut engine, "a-t", LinkState::Drained);
    engine.reroute(|_| true);
    assert_eq!(copies(&engine, "n"), ["s-t", "s-a-b-t"]);
}
