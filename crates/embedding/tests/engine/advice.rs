//! Tests advice, by comparing it with every cheaper set of upgrades.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::proptest;
use sidestep_embedding::internal::*;

use crate::build::*;
use crate::properties::{multigraph, network, seeded};

const UNIT: u64 = 10;
const LINKS: [&str; 5] = ["a-b", "b-c", "c-d", "d-a", "a-c"];
const TAUS: [Option<f64>; 3] = [None, Some(0.25), Some(0.9)];

fn plan(topology: Topology, strategy: Strategy, requests: &[Arc<Request>]) -> Engine {
    let mut engine = engine(topology, strategy);
    requests.iter().for_each(|request| _ = engine.embed(request));
    engine
}

fn protects(plan: &Engine, names: &[&str]) -> bool {
    let is_whole = |network: &Network| network.hops().all(Hop::is_protected);
    names.iter().all(|name| plan.network(name).is_some_and(is_whole))
}

/// Returns whether any way to add this many units, with any of [`TAUS`] on each link from `link`
/// on, is enough.
fn is_enough(
    topology: &Topology,
    units: u64,
    link: usize,
    works: &dyn Fn(Topology) -> bool,
) -> bool {
    if link == LINKS.len() {
        return units == 0 && works(topology.clone());
    }
    let least = if link + 1 == LINKS.len() { units } else { 0 };
    (least..=units).flat_map(|here| TAUS.map(|tau| (here, tau))).any(|(here, tau)| {
        let mut upgraded = topology.clone();
        upgraded.links[link].capacity += Bandwidth(here * UNIT);
        upgraded.links[link].tau = tau.or(upgraded.links[link].tau);
        is_enough(&upgraded, units - here, link + 1, works)
    })
}

#[test]
fn advice_works_and_brute_force_finds_nothing_a_fifth_cheaper() {
    let mut seed = 1u64;
    let mut random = move |below: u64| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1);
        (seed >> 33) % below
    };
    let mut with_a_cost = 0;
    for case in 0..36 {
        let strategy = [Strategy::Elastic, Strategy::SpVf, Strategy::MfVf][case % 3];
        let built = topology(&LINKS.map(|name| (name, UNIT * (2 + random(3)), UNIT * random(2))));
        let idle = engine(built.clone(), strategy);
        let ask = |number: u64| {
            let ends = ["a-b", "b-c", "c-d", "a-d", "a-c", "b-d"][random(6) as usize];
            let mut spec = spec(&number.to_string(), &[(ends, UNIT * (1 + random(2)))]);
            spec.protection =
                if random(4) == 0 { Protection::Required } else { Protection::BestEffort };
            request(&idle, spec)
        };
        let requests: Vec<_> = (0..4).map(ask).collect();
        let advice = advise(&idle, &requests, Aim::Admit, Some(Bandwidth(UNIT)), &|| ()).unwrap();
        let again = plan(advice.after.substrate().topology().clone(), strategy, &requests);
        check(&again);
        let served: Vec<_> = again.networks().map(Network::name).collect();
        assert!(advice.is_complete && protects(&again, &served), "case {case}");
        assert!(advice.before.networks().all(|network| served.contains(&network.name())));

        let units = advice.upgrades.iter().map(|upgrade| upgrade.added.0 / UNIT).sum::<u64>();
        with_a_cost += usize::from(units > 0);
        let works = |topology| protects(&plan(topology, strategy, &requests), &served);
        for fewer in (0..units).filter(|fewer| fewer * 6 < units * 5) {
            assert!(
                !is_enough(&built, fewer, 0, &works),
                "case {case}: {fewer} would do for {units}"
            );
        }
    }
    assert!(with_a_cost >= 10, "only {with_a_cost} cases needed capacity");
}

#[test]
fn a_lower_tau_is_free_a_bridge_is_named_and_the_greatest_risk_comes_first() {
    let mut built = topology(&[
        ("a-b", 100, 0),
        ("b-c", 100, 0),
        ("c-a", 100, 100),
        ("c-d", 100, 0),
        ("d-e", 100, 100),
        ("e-f", 4, 0),
        ("f-d", 100, 100),
    ]);
    built.links[4].failure_probability = Some(0.01);
    let idle = engine(built, Strategy::SpVf);
    let specs = [("one", "a-b"), ("two", "d-e"), ("spur", "c-d")]
        .map(|(name, ends)| spec(name, &[(ends, 10)]));
    let requests = specs.map(|spec| request(&idle, spec));
    let advice = advise(&idle, &requests, Aim::Protect, None, &|| ()).unwrap();
    let name = |link: LinkId| &*idle.substrate()[link].name;
    let upgrades: Vec<_> = advice.upgrades.iter().map(|it| (name(it.link), it.added.0)).collect();
    // e-f needs 10 for the bypass, and a tenth of its capacity for a primary pool.
    assert_eq!(upgrades, [("e-f", 8), ("b-c", 0)]);
    assert!((advice.upgrades[0].risk_removed - 0.01).abs() < 1e-9);
    let bridges: Vec<_> =
        advice.bridges.iter().map(|it| (name(it.link), it.bandwidth.0, it.networks)).collect();
    assert_eq!(bridges, [("c-d", 10, 1)]);
}

#[test]
fn protecting_the_accepted_networks_buys_no_room_for_a_rejected_one() {
    let idle = engine(triangle(10, 0), Strategy::Elastic);
    let specs = [("a-b", 10), ("b-c", 10), ("a-c", 900)].map(|link| spec(link.0, &[link]));
    let requests = specs.map(|spec| request(&idle, spec));
    let outcome = |aim| {
        let advice = advise(&idle, &requests, aim, None, &|| ()).unwrap();
        (advice.after.networks().count(), advice.upgrades.iter().map(|it| it.added.0).sum::<u64>())
    };
    assert_eq!(outcome(Aim::Protect), (2, 20));
    assert!(matches!(outcome(Aim::Admit), (3, 2700..)));
}

proptest! {
    #![proptest_config(seeded(25))]

    #[test]
    fn every_change_is_needed_and_has_a_round_tau(
        built in multigraph(5, 6..9),
        specs in vec(network(5, 1..2), 8..16),
    ) {
        let idle = engine(built, Strategy::Elastic);
        let named = |(number, spec)| request(&idle, NetworkSpec { name: format!("n{number}"), ..spec });
        let requests = Vec::from_iter((0..).zip(specs).map(named));
        let advice = advise(&idle, &requests, Aim::Protect, None, &|| ()).unwrap();
        check(&advice.after);
        assert!(advice.is_complete);
        for upgrade in &advice.upgrades {
            assert!(upgrade.hops_protected + upgrade.networks_kept > 0, "{upgrade:?}");
            let is_round = |tau: f64| (10..=90).any(|percent| tau == f64::from(percent) / 100.0);
            assert!(upgrade.tau.is_none_or(is_round), "{upgrade:?}");
        }

        let today = &advice.before;
        for rejected in requests.iter().filter(|it| today.network(it.name()).is_none()) {
            let Some(additions) = capacity_to_admit(today, rejected) else { continue };
            let admits = |left_out: Option<usize>| {
                let mut topology = today.substrate().topology().clone();
                for (_, &(link, added)) in additions.iter().enumerate().filter(|it| Some(it.0) != left_out) {
                    topology.links[link.index()].capacity += added;
                }
                let upgraded = today.with_substrate(Arc::new(Substrate::new(topology).unwrap()));
                upgraded.unwrap().embed(rejected).is_ok()
            };
            assert!(admits(None) && (0..additions.len()).all(|it| !admits(Some(it))));
        }
    }
}
