//! Tests path constraints and risk limits, both at admission and during repairs.

use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::{any, proptest};
use sidestep_embedding::internal::Protection::{BestEffort, Required};
use sidestep_embedding::internal::*;

use crate::build::*;
use crate::properties::{multigraph, seeded};

fn within(ms: u64) -> Constraints {
    Constraints { max_latency: Some(Duration::from_millis(ms)), ..Constraints::default() }
}

/// Returns an engine with three paths from a to b. They take 2 ms through q, 6 ms through r and 20
/// ms through s. The last has the most capacity. The links a-r and a-s share a risk group.
fn fan() -> Engine {
    let links = [
        ("a-q", 50, 50),
        ("q-b", 50, 50),
        ("a-r", 60, 50),
        ("r-b", 60, 50),
        ("a-s", 900, 50),
        ("s-b", 900, 50),
    ];
    engine_with(topology(&links), |link| {
        let ms = if link.contains('q') {
            1
        } else if link.contains('r') {
            3
        } else {
            10
        };
        let risk_groups = Vec::from_iter(["a-s", "a-r"].contains(&link).then(|| "duct".into()));
        TeAttributes { latency: Some(Duration::from_millis(ms)), risk_groups, ..Default::default() }
    })
}

fn broken(engine: &Engine, name: &str) -> Vec<String> {
    engine.broken_constraints(engine.network(name).unwrap())
}

#[test]
fn a_latency_limit_steers_the_primary_and_binds_each_bypass() {
    let attempt = |protection, ms| {
        let mut engine = fan();
        embed_or_explain(&mut engine, constrained("vn", &[("a-b", 1)], protection, within(ms)))
            .map(|_| hops(&engine, "vn"))
    };
    assert_eq!(attempt(Required, 8).unwrap(), ["a-q via a-r-b-q", "q-b via q-a-r-b"]);
    assert_eq!(attempt(BestEffort, 2).unwrap(), ["a-q bare", "q-b bare"]);
    assert!(attempt(Required, 7).unwrap_err().contains("no bypass within its limits"));
    assert!(
        attempt(BestEffort, 1)
            .unwrap_err()
            .ends_with("the quickest path with room takes 2ms, and the limit is 1ms")
    );
}

#[test]
fn latency_comes_from_positions_and_a_limit_over_links_with_none_names_them() {
    let mut topology = topology(&[("berlin-paris", 9, 9), ("paris-x", 9, 9)]);
    topology.nodes[0].position = Some(Position { longitude: 13.405, latitude: 52.52 });
    topology.nodes[1].position = Some(Position { longitude: 2.352, latitude: 48.857 });
    let mut engine = engine(topology.clone(), Strategy::Elastic);
    // Berlin and Paris are 877 km apart.
    assert_eq!(engine.substrate()[LinkId(0)].latency.unwrap().as_micros() / 10, 438);
    let refusal = embed_or_explain(
        &mut engine,
        constrained("vn", &[("berlin-x", 1)], BestEffort, within(50)),
    );
    assert!(refusal.unwrap_err().contains("the latency of paris-x is not known"));
    topology.nodes[2].position = Some(Position { longitude: 400.0, latitude: 30.0 });
    assert_eq!(Substrate::new(topology).unwrap()[LinkId(0)].latency, None, "a drawing is no map");
}

#[test]
fn avoid_takes_links_switches_and_risk_groups_off_primaries_and_bypasses() {
    let attempt = |names: &[&str]| {
        let (mut engine, avoid) = (fan(), names.iter().map(|&name| name.into()).collect());
        let constraints = Constraints { avoid, ..Constraints::default() };
        embed_or_explain(&mut engine, constrained("vn", &[("a-b", 1)], BestEffort, constraints))
            .map(|_| hops(&engine, "vn")[0].clone())
    };
    assert_eq!(attempt(&["s"]).unwrap(), "a-r via a-q-b-r");
    assert_eq!(attempt(&["duct"]).unwrap(), "a-q bare");
    assert!(attempt(&["duct", "q-b"]).unwrap_err().contains("avoid: every path with room crosses"));
    assert!(attempt(&["b"]).unwrap_err().contains("names b, where the link ends"));
    assert!(attempt(&["t"]).unwrap_err().contains("no link, switch or risk group \"t\""));
}

#[test]
fn diverse_networks_share_no_link_or_risk_group_until_one_would_be_down() {
    let mut engine = fan();
    embed_or_explain(
        &mut engine,
        constrained("one", &[("a-b", 70)], Protection::None, Constraints::default()),
    )
    .unwrap();
    let apart = Constraints { diverse_from: Some("one".into()), ..Constraints::default() };
    embed_or_explain(&mut engine, constrained("two", &[("a-b", 1)], Protection::None, apart))
        .unwrap();
    assert_eq!([primary(&engine, "one"), primary(&engine, "two")], ["a-s-b", "a-q-b"]);

    set_state(&mut engine, "q-b", LinkState::Down);
    engine.reroute(|_| true);
    assert_eq!(condition(&engine, "two"), Condition::Unprotected);
    assert!(broken(&engine, "two")[0].contains("diverse_from"));
    set_state(&mut engine, "q-b", LinkState::Up);
    engine.reroute(|_| true);
    assert_eq!((primary(&engine, "two"), broken(&engine, "two")), ("a-q-b".into(), vec![]));
}

#[test]
fn a_repair_keeps_within_the_limit_while_it_can_and_reports_when_it_cannot() {
    let mut engine = fan();
    embed_or_explain(&mut engine, constrained("vn", &[("a-b", 1)], Required, within(8))).unwrap();
    set_state(&mut engine, "a-q", LinkState::Down);
    engine.reroute(|_| true);
    assert_eq!((primary(&engine, "vn"), broken(&engine, "vn")), ("a-r-b".into(), vec![]));
    set_state(&mut engine, "a-r", LinkState::Down);
    engine.reroute(|_| true);
    assert_ne!(condition(&engine, "vn"), Condition::Down);
    assert!(broken(&engine, "vn")[0].contains("max_latency"));
    ["a-q", "a-r"].into_iter().for_each(|link| set_state(&mut engine, link, LinkState::Up));
    engine.reroute(|_| true);
    assert_eq!((condition(&engine, "vn"), broken(&engine, "vn")), (Condition::Protected, vec![]));
}

#[test]
fn a_drained_link_is_a_last_resort_only_if_that_is_allowed() {
    for (allowed, expected) in [(false, Condition::Down), (true, Condition::Unprotected)] {
        let mut engine = engine(triangle(20, 10), Strategy::Elastic);
        engine.set_uses_drained_links(allowed);
        embed(&mut engine, spec("vn", &[("a-b", 10)])).unwrap();
        set_state(&mut engine, "a-c", LinkState::Drained);
        set_state(&mut engine, "a-b", LinkState::Down);
        engine.reroute(|_| true);
        assert_eq!(condition(&engine, "vn"), expected);
        set_state(&mut engine, "a-b", LinkState::Up);
        engine.reroute(|_| true);
        assert_eq!(primary(&engine, "vn"), "a-b");
    }
}

#[test]
fn a_search_that_is_cut_short_says_so() {
    // Each of the 24 stages has a quick, risky link and a slow, safe one. The constraints allow at
    // most 11 of each kind, so no path meets both.
    let names: Vec<_> = (0..48).map(|n| format!("n{}-n{}", n / 2, n / 2 + 1)).collect();
    let mut topology = topology(&Vec::from_iter(names.iter().map(|name| (&**name, 9, 0))));
    let mut traits = Vec::new();
    for (link, is_quick) in topology.links.iter_mut().zip([true, false].into_iter().cycle()) {
        link.failure_probability = Some(if is_quick { 0.001 } else { 0.0 });
        traits.push(TeAttributes {
            latency: Some(Duration::from_millis((!is_quick).into())),
            ..Default::default()
        });
    }
    let mut engine = Engine::new(
        Arc::new(Substrate::with_te_attributes(topology, traits).unwrap()),
        Strategy::Elastic,
    );
    let mut spec = constrained("vn", &[("n0-n24", 1)], BestEffort, within(11));
    spec.max_failure_probability = Some(0.0115);
    assert!(embed_or_explain(&mut engine, spec).unwrap_err().contains("the search was cut short"));
}

/// Returns every loop-free path over the links that are `open`.
fn paths(
    substrate: &Substrate,
    met: &[NodeId],
    to: NodeId,
    open: &dyn Fn(LinkId) -> bool,
) -> Vec<Vec<LinkId>> {
    let here = met[met.len() - 1];
    if here == to {
        return vec![Vec::new()];
    }
    let onward = substrate
        .links_at(here)
        .filter(|&link| open(link) && !met.contains(&substrate[link].across(here)));
    let by = |link: LinkId| {
        let rest = paths(substrate, &[met, &[substrate[link].across(here)]].concat(), to, open);
        rest.into_iter().map(move |rest| [&[link], &rest[..]].concat())
    };
    onward.flat_map(by).collect()
}

/// Returns, for each path that meets a latency limit, the links that can have no bypass within it.
fn by_brute_force(
    substrate: &Substrate,
    ends: [u32; 2],
    bandwidth: Bandwidth,
    limit: Duration,
) -> Vec<Vec<LinkId>> {
    let time = |links: &[LinkId]| substrate.latency(links.iter().copied()).unwrap();
    let primaries = paths(substrate, &[NodeId(ends[0])], NodeId(ends[1]), &|it| {
        substrate[it].primary_pool >= bandwidth
    });
    let bare = |path: Vec<LinkId>| {
        let is_bare = |&link: &LinkId| {
            let ([from, to], open) = (substrate[link].ends, |it: LinkId| {
                it != link && substrate[it].backup_pool() >= bandwidth
            });
            paths(substrate, &[from], to, &open)
                .iter()
                .all(|way| time(&path) - time(&[link]) + time(way) > limit)
        };
        path.iter().copied().filter(is_bare).collect()
    };
    primaries.into_iter().filter(|path| time(path) <= limit).map(bare).collect()
}

fn probability(links: impl IntoIterator<Item = LinkId>, substrate: &Substrate) -> f64 {
    let links = std::collections::BTreeSet::from_iter(links);
    1.0 - links.into_iter().map(|link| 1.0 - substrate[link].failure_probability).product::<f64>()
}

fn timed(topology: Topology, delays: &[u64]) -> Arc<Substrate> {
    let traits = delays
        .iter()
        .map(|&ms| TeAttributes { latency: Some(Duration::from_millis(ms)), ..Default::default() });
    Arc::new(Substrate::with_te_attributes(topology, traits.collect()).unwrap())
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn a_request_is_rejected_only_if_brute_force_finds_no_path_within_its_constraints(
        topology in multigraph(6, 6..13),
        delays in vec(0..6u64, 13),
        (latency, risk) in (proptest::option::of(0..16u64), proptest::option::of(0..6u32)),
        (bandwidth, is_required) in (1..12u64, any::<bool>()),
    ) {
        let substrate = timed(topology, &delays);
        let protection = if is_required { Required } else { BestEffort };
        let mut spec = constrained("vn", &[("n0-n1", bandwidth)], protection, latency.map(within).unwrap_or_default());
        spec.max_failure_probability = risk.map(|risk| f64::from(risk) / 100.0 + 0.005);
        let limit = spec.max_failure_probability.unwrap_or(1.0);
        let meets = |bare: Vec<LinkId>| if is_required { bare.is_empty() } else { probability(bare, &substrate) <= limit };
        let time = spec.constraints.max_latency.unwrap_or(Duration::MAX);
        let can_be_met = by_brute_force(&substrate, [0, 1], Bandwidth(bandwidth), time).into_iter().any(meets);
        for strategy in [Strategy::Elastic, Strategy::SpVf, Strategy::Basic] {
            let mut engine = Engine::new(substrate.clone(), strategy);
            match embed_or_explain(&mut engine, spec.clone()) {
                Ok(network) => assert!(can_be_met && engine.broken_constraints(&network).is_empty()),
                Err(reason) => assert!(!can_be_met && !reason.contains("cut short"), "{strategy}: {reason}"),
            }
        }
    }

    #[test]
    fn a_network_s_links_are_routed_together_to_meet_its_failure_probability(
        mut topology in multigraph(5, 5..9),
        risk in 0..8u32,
    ) {
        topology.links.iter_mut().for_each(|link| link.tau = Some(1.0));
        let (substrate, limit) = (timed(topology, &[0; 9]), f64::from(risk) / 100.0 + 0.005);
        let [first, second] = [[0, 1], [2, 3]].map(|ends| by_brute_force(&substrate, ends, Bandwidth(1), Duration::MAX));
        let meets = |a: &Vec<LinkId>| second.iter().any(|b| probability(a.iter().chain(b).copied(), &substrate) <= limit);
        let spec = NetworkSpec { max_failure_probability: Some(limit), ..spec("vn", &[("n0-n1", 1), ("n2-n3", 1)]) };
        assert_eq!(embed(&mut Engine::new(substrate.clone(), Strategy::MfVf), spec).is_ok(), first.iter().any(meets));
    }
}
