//! Seeded property tests over random multigraphs.

use std::sync::Arc;
use std::time::Duration;

use petgraph::algo::ford_fulkerson;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::unionfind::UnionFind;
use proptest::collection::vec;
use proptest::prelude::{Just, ProptestConfig, any, prop_oneof, proptest};
use proptest::strategy::Strategy as Generator;
use proptest::test_runner::RngSeed;
use sidestep_embedding::internal::*;

use crate::build::*;

const NODES: usize = 7;

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(2020),
        failure_persistence: None,
        ..Default::default()
    }
}

fn pair(nodes: usize) -> impl Generator<Value = (String, String)> {
    (0..nodes, 1..nodes)
        .prop_map(move |(from, step)| (format!("n{from}"), format!("n{}", (from + step) % nodes)))
}

pub(crate) fn multigraph(
    nodes: usize,
    links: std::ops::Range<usize>,
) -> impl Generator<Value = Topology> {
    let link = (pair(nodes), 5..60u64, 3..=10u32, 0..4u32).prop_map(
        |((from, to), capacity, tau, risk)| LinkSpec {
            from,
            to,
            capacity: Bandwidth(capacity),
            tau: Some(f64::from(tau) / 10.0),
            failure_probability: Some(f64::from(risk) / 100.0),
            ..Default::default()
        },
    );
    let node = |n| NodeSpec {
        name: format!("n{n}"),
        cpu: Some(30),
        access_port: Some("1".into()),
        ..Default::default()
    };
    vec(link, links).prop_map(move |links| Topology {
        tau: None,
        nodes: (0..nodes).map(node).collect(),
        links,
    })
}

pub(crate) fn network(
    nodes: usize,
    links: std::ops::Range<usize>,
) -> impl Generator<Value = NetworkSpec> {
    let level = prop_oneof![
        4 => Just(Protection::BestEffort),
        1 => Just(Protection::Required),
        1 => Just(Protection::None),
    ];
    (vec((pair(nodes), 1..10u64, level), links), 0..6u64).prop_map(|(links, cpu)| {
        let names: Vec<_> = links.iter().map(|((from, to), ..)| format!("{from}-{to}")).collect();
        let mut spec = spec(
            "vn",
            &names.iter().zip(&links).map(|(name, link)| (&**name, link.1)).collect::<Vec<_>>(),
        );
        spec.links.iter_mut().zip(&links).for_each(|(link, drawn)| link.protection = Some(drawn.2));
        spec.nodes.iter_mut().for_each(|node| node.cpu = cpu);
        spec
    })
}

#[derive(Clone, Debug)]
enum Step {
    Embed(NetworkSpec, bool),
    Update(usize, NetworkSpec),
    Release(usize),
    Reroute(bool),
    Restart,
    SetState(usize, LinkState),
}

fn steps(failures: u32) -> impl Generator<Value = Vec<Step>> {
    let state = prop_oneof![Just(LinkState::Up), Just(LinkState::Down), Just(LinkState::Drained)];
    let step = prop_oneof![
        6 => (network(NODES, 1..4), any::<bool>()).prop_map(|(spec, pinned)| Step::Embed(spec, pinned)),
        2 => (0..100usize, network(3, 1..4)).prop_map(|(choice, spec)| Step::Update(choice, spec)),
        1 => Just(Step::Restart),
        failures => any::<bool>().prop_map(Step::Reroute),
        3 => (0..100usize).prop_map(Step::Release),
        failures => (0..100usize, state).prop_map(|(link, state)| Step::SetState(link, state)),
    ];
    vec(step, 1..60)
}

/// Returns an engine on `topology`, with latencies and a few overlapping risk groups added.
pub(crate) fn ducted(topology: Topology, strategy: Strategy) -> Engine {
    let traits = |(n, link): (u64, &LinkSpec)| TeAttributes {
        latency: Some(Duration::from_millis(link.capacity.0 % 4)),
        risk_groups: [n % 9, link.capacity.0 % 11]
            .into_iter()
            .filter(|&it| it < 4)
            .map(|it| format!("d{it}"))
            .collect(),
        ..Default::default()
    };
    let traits = (0..).zip(&topology.links).map(traits).collect();
    Engine::new(Arc::new(Substrate::with_te_attributes(topology, traits).unwrap()), strategy)
}

/// Builds the request for `spec`. On a [`ducted`] substrate, most requests get path constraints.
fn with_constraints(engine: &Engine, number: usize, spec: NetworkSpec) -> Arc<Request> {
    let draw = number + spec.links.iter().map(|link| link.bandwidth.0 as usize).sum::<usize>();
    let constraints = Constraints {
        survives: Some(Survives { switch: draw % 4 < 2, risk_group: draw.is_multiple_of(2) }),
        max_latency: draw.is_multiple_of(7).then_some(Duration::from_millis(7)),
        avoid: Vec::from_iter(draw.is_multiple_of(9).then(|| "d0".into())),
        diverse_from: Some(pick(engine, draw))
            .filter(|other| draw.is_multiple_of(11) && *other != spec.name),
    };
    let constraints = if engine.substrate().risk_groups().len() > 0 {
        constraints
    } else {
        Constraints::default()
    };
    Arc::new(Request::new(NetworkSpec { constraints, ..spec }, engine.substrate()).unwrap())
}

/// Returns a LAN with a site at each end of each of a network's virtual links.
fn as_lan(lines: &NetworkSpec) -> NetworkSpec {
    let ends = lines.links.iter().flat_map(|link| {
        [(&*link.from, link.bandwidth.0), (&*link.to, link.bandwidth.0.div_ceil(2))]
    });
    let mut spec = lan(&lines.name, &Vec::from_iter(ends));
    spec.protection = lines.links[0].protection.unwrap_or_default();
    for position in (1..spec.nodes.len()).filter(|_| lines.nodes[0].cpu.is_multiple_of(3)) {
        site(&mut spec, position).is_leaf = position % 3 > 0;
    }
    spec
}

fn take(engine: &mut Engine, number: usize, step: Step) {
    match step {
        Step::Embed(mut spec, pinned) => {
            spec.name = format!("vn{number}");
            spec.nodes[0].at.take_if(|_| !pinned);
            spec.max_failure_probability = number.is_multiple_of(5).then_some(0.015);
            let before = routes(engine);
            if engine.embed(&with_constraints(engine, number, spec)).is_err() {
                assert_eq!(routes(engine), before);
            }
        }
        Step::Update(choice, spec) => {
            let (before, request) = (
                routes(engine),
                with_constraints(
                    engine,
                    number,
                    NetworkSpec { name: pick(engine, choice), ..spec },
                ),
            );
            if engine.update(&request).is_err() {
                assert_eq!(routes(engine), before);
            }
        }
        Step::Release(choice) => _ = engine.release(&pick(engine, choice)),
        Step::Reroute(vacate) => engine.reroute(|_| vacate),
        Step::Restart => {
            let networks = engine.networks().cloned();
            let restored = Engine::restore(
                engine.substrate().clone(),
                engine.strategy(),
                engine.link_states(),
                networks,
            )
            .unwrap();
            assert_eq!(routes(&restored), routes(engine));
            *engine = restored;
        }
        Step::SetState(link, state) => {
            engine.set_link_states([(LinkId((link % engine.link_states().len()) as u32), state)]);
        }
    }
    check(engine);
    // The pseudowires of a LAN book less than their sum.
    let has_lan = engine.networks().any(|network| network.request.spec().is_lan());
    for link in engine.substrate().links().filter(|_| !has_lan) {
        let links = engine.networks().flat_map(Network::links);
        let on_link = links.filter(|(_, route)| route.hops.iter().any(|hop| hop.link == link));
        assert_eq!(engine.primary_booked(link), on_link.map(|(demand, _)| demand.bandwidth).sum());
    }
}

/// Re-optimises every virtual link, checks that no network becomes less safe, and returns how many
/// virtual links moved.
fn reoptimise(engine: &mut Engine) -> usize {
    let of_network = |network: &Network| {
        (0..network.routes.len()).map(|at| (network.name().to_owned(), at)).collect::<Vec<_>>()
    };
    let mut moves = 0;
    for (name, position) in Vec::from_iter(engine.networks().flat_map(of_network)) {
        let before = engine.clone();
        if engine.begin_reoptimise(&name, position).is_empty() {
            assert_eq!(routes(engine), routes(&before));
            continue;
        }
        moves += 1;
        check(engine);
        let risk = |network: &Network| network.failure_probability(before.substrate());
        for (now, then) in engine.networks().zip(before.networks()) {
            assert!(risk(now) <= risk(then) + 1e-12, "{} by the move of {name}", now.name());
        }
        engine.settle();
        check(engine);
        assert_eq!(engine.guarantees_broken_since(&before).count(), 0);
    }
    moves
}

fn pick(engine: &Engine, choice: usize) -> String {
    engine
        .networks()
        .nth(choice % engine.networks().count().max(1))
        .map_or("new", Network::name)
        .to_owned()
}

fn routes(engine: &Engine) -> Vec<Vec<Route>> {
    engine.networks().map(|network| network.routes.clone()).collect()
}

fn has_idle_way_round(engine: &Engine, failed: LinkId, bandwidth: Bandwidth) -> bool {
    let substrate = engine.substrate();
    let mut parts = UnionFind::new(NODES);
    for link in substrate.links().filter(|&link| link != failed) {
        let diverts = |hop: &Hop| hop.link == failed && hop.bypass_links().any(|over| over == link);
        let links = engine
            .networks()
            .flat_map(Network::links)
            .filter(|(_, route)| route.hops.iter().any(diverts));
        let backup: Bandwidth = links.map(|(demand, _)| demand.bandwidth).sum();
        if engine.primary_booked(link) + backup + bandwidth <= substrate[link].capacity {
            parts.union(substrate[link].ends[0].0, substrate[link].ends[1].0);
        }
    }
    parts.equiv(substrate[failed].ends[0].0, substrate[failed].ends[1].0)
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_audit_holds_after_every_step_and_a_restart_changes_nothing(
        topology in multigraph(NODES, 6..18),
        steps in steps(2),
    ) {
        for &strategy in Strategy::ALL {
            let mut engine = engine(topology.clone(), strategy);
            steps.iter().enumerate().for_each(|(number, step)| take(&mut engine, number, step.clone()));
        }
    }

    #[test]
    fn required_protection_and_risk_limits_are_kept_while_no_link_fails(
        topology in multigraph(NODES, 6..18),
        steps in steps(0),
    ) {
        for &strategy in Strategy::ALL {
            let mut engine = engine(topology.clone(), strategy);
            for (number, step) in steps.iter().enumerate() {
                take(&mut engine, number, step.clone());
                for network in engine.networks() {
                    let limit = network.request.spec().max_failure_probability.unwrap_or(1.0);
                    assert!(network.failure_probability(engine.substrate()) <= limit);
                }
                let links = engine.networks().flat_map(Network::links);
                let required = links.filter(|(demand, _)| demand.protection == Protection::Required);
                for hop in required.flat_map(|(_, route)| &route.hops) {
                    assert_eq!(hop.backing(), Some(Backing::Firm));
                }
            }
        }
    }

    #[test]
    fn with_constraints_the_audit_holds_through_every_event_and_a_restart_changes_nothing(
        topology in multigraph(NODES, 9..22),
        steps in steps(2),
    ) {
        for strategy in [Strategy::Elastic, Strategy::ElasticNoBorrow, Strategy::MfVf, Strategy::SpVf] {
            let mut engine = ducted(topology.clone(), strategy);
            steps.iter().enumerate().for_each(|(number, step)| take(&mut engine, number, step.clone()));
        }
    }

    #[test]
    fn hitless_links_pass_the_audit_through_every_event_and_stay_disjoint_while_no_link_fails(
        topology in multigraph(NODES, 9..22),
        steps in steps(2),
    ) {
        let mut engine = ducted(topology, Strategy::Elastic);
        let mut has_failed = false;
        for (number, mut step) in steps.into_iter().enumerate() {
            if let Step::Embed(spec, _) | Step::Update(_, spec) = &mut step {
                let even = spec.links.iter_mut().filter(|link| link.bandwidth.0.is_multiple_of(2));
                even.for_each(|link| link.protection = Some(Protection::Hitless));
            }
            has_failed |= matches!(step, Step::SetState(..));
            take(&mut engine, number, step);
            for network in engine.networks().filter(|_| !has_failed) {
                assert_eq!(engine.broken_constraints(network), [""; 0]);
            }
        }
        engine.set_link_states(engine.substrate().links().map(|link| (link, LinkState::Up)));
        assert!((0..10).any(|_| reoptimise(&mut engine) == 0));
    }

    #[test]
    fn lans_pass_the_audit_through_every_event_and_leave_nothing_booked(
        topology in multigraph(NODES, 9..22),
        steps in steps(2),
        choice in 0..5usize,
    ) {
        let mut engine = match choice {
            0 => ducted(topology, Strategy::Elastic),
            1 => ducted(topology, Strategy::MfVf),
            _ => engine(topology, [Strategy::Elastic, Strategy::SpVf, Strategy::Basic][choice - 2]),
        };
        for (number, mut step) in steps.into_iter().enumerate() {
            match &mut step {
                Step::Embed(spec, is_pinned @ true) => (*spec, *is_pinned) = (as_lan(spec), true),
                Step::Update(choice, spec) if !choice.is_multiple_of(3) => *spec = as_lan(spec),
                _ => {}
            }
            take(&mut engine, number, step);
        }
        let names = Vec::from_iter(engine.networks().map(|network| network.name().to_owned()));
        names.iter().for_each(|name| _ = engine.release(name));
        assert!(engine.substrate().links().all(|link| engine.primary_booked(link) == Bandwidth(0)));
    }

    #[test]
    fn path_constraints_are_kept_while_no_link_fails(topology in multigraph(NODES, 9..22), steps in steps(0)) {
        for strategy in [Strategy::Elastic, Strategy::MfVf] {
            let mut engine = ducted(topology.clone(), strategy);
            for (number, step) in steps.iter().enumerate() {
                let before = engine.clone();
                take(&mut engine, number, step.clone());
                for network in engine.networks() {
                    assert_eq!(engine.broken_constraints(network), [""; 0]);
                    let same = |old: &&Network| old.request.spec() == network.request.spec();
                    let Some(old) = before.network(network.name()).filter(same) else { continue };
                    let [now, then] = [network, old].map(|it| it.uncovered_failures(engine.substrate()));
                    assert!(now.iter().all(|failure| then.contains(failure)));
                }
                assert_eq!(engine.guarantees_broken_since(&before).next(), None);
            }
        }
    }

    #[test]
    fn elastic_moves_no_primary_and_leaves_no_hop_unprotected_that_has_room(
        topology in multigraph(NODES, 6..18),
        steps in steps(0),
    ) {
        let mut engine = engine(topology, Strategy::Elastic);
        let primaries = |network: &Network| network.hops().map(|hop| hop.link).collect::<Vec<_>>();
        for (number, step) in steps.into_iter().enumerate() {
            let before = engine.clone();
            take(&mut engine, number, step);
            for network in engine.networks() {
                let same = |old: &&Network| old.request.spec() == network.request.spec();
                if let Some(old) = before.network(network.name()).filter(same) {
                    assert_eq!(primaries(old), primaries(network));
                }
                for (demand, route) in network.links().filter(|(demand, _)| demand.protection != Protection::None) {
                    let mut bare = route.hops.iter().filter(|hop| hop.bypass.is_none());
                    assert!(bare.all(|hop| !has_idle_way_round(&engine, hop.link, demand.bandwidth)));
                }
            }
        }
    }

    #[test]
    fn a_reoptimisation_makes_no_network_less_safe_and_comes_to_an_end(
        topology in multigraph(NODES, 6..18),
        steps in steps(4),
    ) {
        for strategy in [Strategy::Elastic, Strategy::MfVf, Strategy::Basic] {
            let mut engine = engine(topology.clone(), strategy);
            steps.iter().enumerate().for_each(|(number, step)| take(&mut engine, number, step.clone()));
            engine.set_link_states(engine.substrate().links().map(|link| (link, LinkState::Up)));
            assert!((0..10).any(|_| reoptimise(&mut engine) == 0));
        }
    }

    #[test]
    fn tunnels_fit_the_pools_and_total_an_independent_max_flow(topology in multigraph(9, 1..30)) {
        let substrate = Substrate::new(topology).unwrap();
        for (link, tunnels) in substrate.links().zip(tunnels(&substrate)) {
            let mut graph = DiGraph::<(), u64>::new();
            substrate.nodes().for_each(|_| { graph.add_node(()); });
            let ends = |link: LinkId| substrate[link].ends.map(|end| NodeIndex::new(end.index()));
            for other in substrate.links().filter(|&other| other != link) {
                let ([a, b], pool) = (ends(other), substrate[other].backup_pool());
                graph.extend_with_edges([(a, b, pool.0), (b, a, pool.0)]);
                let over = tunnels.iter().filter(|tunnel| tunnel.path.contains(&other));
                assert!(over.map(|tunnel| tunnel.room).sum::<Bandwidth>() <= pool);
            }
            let (expected, _) = ford_fulkerson(&graph, ends(link)[0], ends(link)[1]);
            assert_eq!(tunnels.iter().map(|tunnel| tunnel.room.0).sum::<u64>(), expected);
        }
    }
}
