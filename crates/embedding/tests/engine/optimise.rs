//! Tests of optimised plans, against plans in file order and against every order.

use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::proptest;
use sidestep_embedding::internal::*;

use crate::build::*;
use crate::properties::{multigraph, network, seeded};

fn optimised(start: &Engine, requests: &[Arc<Request>]) -> Optimised {
    let plan = optimise(start, requests, Duration::from_secs(600), &|_| ());
    check(&plan.engine);
    plan
}

/// Returns the number of required networks, the protected bandwidth, and the number of all networks.
fn score(engine: &Engine) -> (usize, u64, usize) {
    let is_required =
        |it: &&Network| it.links().any(|(demand, _)| demand.protection == Protection::Required);
    let protected =
        engine.networks().filter(|it| condition(engine, it.name()) == Condition::Protected);
    let bandwidth = protected.map(|network| network.request.bandwidth().0).sum();
    (engine.networks().filter(is_required).count(), bandwidth, engine.networks().count())
}

fn names(engine: &Engine) -> Vec<&str> {
    let mut names = Vec::from_iter(engine.networks().map(Network::name));
    names.sort_unstable();
    names
}

#[test]
fn required_networks_come_first_then_protected_bandwidth_then_the_number_accepted() {
    let links =
        ["a-b", "b-c", "a-c", "c-d"].map(|link| (link, 10, if link == "a-b" { 0 } else { 10 }));
    let mut idle = engine(topology(&links), Strategy::MfVf);
    // This leaves a-b as the only link with room between a and b.
    embed(
        &mut idle,
        constrained("old", &[("a-c", 10), ("b-c", 10)], Protection::None, Constraints::default()),
    )
    .unwrap();
    let ask = |name, ends, bandwidth, protection| {
        request(&idle, NetworkSpec { protection, ..spec(name, &[(ends, bandwidth)]) })
    };
    let mut requests = vec![
        ask("three", "a-b", 3, Protection::BestEffort),
        ask("six", "a-b", 6, Protection::BestEffort),
        ask("four", "a-b", 4, Protection::BestEffort),
        ask("spur", "c-d", 1, Protection::BestEffort),
    ];
    let plan = optimised(&idle, &requests);
    assert_eq!(
        (names(&plan.engine), plan.bound),
        (vec!["four", "old", "six", "spur"], Some(Bandwidth(10)))
    );
    assert!(matches!(plan.omissions[..], [Some(Omission::Refused(_)), None, None, None]));

    requests.push(ask("must", "a-b", 5, Protection::Required));
    assert_eq!(names(&optimised(&idle, &requests).engine), ["four", "must", "old", "spur"]);
}

#[test]
fn with_no_time_the_plan_is_still_whole_and_claims_no_bound() {
    let idle = engine(triangle(10, 10), Strategy::Elastic);
    let requests = [request(&idle, spec("n", &[("a-b", 1)]))];
    let plan = optimise(&idle, &requests, Duration::ZERO, &|_| ());
    assert_eq!((names(&plan.engine), plan.bound, plan.is_cut_short), (vec!["n"], None, true));
}

proptest! {
    #![proptest_config(seeded(30))]

    #[test]
    fn a_plan_is_no_worse_than_file_order_and_no_order_beats_its_bound(
        topology in multigraph(6, 7..12),
        specs in vec(network(6, 1..3), 10..25),
        strategy in 0..3usize,
    ) {
        let idle = engine(topology, [Strategy::Elastic, Strategy::ElasticNoBorrow, Strategy::MfVf][strategy]);
        let named = |(number, spec)| request(&idle, NetworkSpec { name: format!("n{number}"), ..spec });
        let mut requests = Vec::from_iter((0..).zip(specs).map(named));
        let plain = |requests: &[Arc<Request>]| {
            let mut engine = idle.clone();
            requests.iter().for_each(|request| _ = engine.embed(request));
            score(&engine)
        };
        let (plan, in_order) = (optimised(&idle, &requests), plain(&requests));
        let bound = plan.bound.unwrap().0;
        assert!(score(&plan.engine) >= in_order && score(&plan.engine).1 <= bound);

        requests.reverse();
        let (again, in_reverse) = (optimised(&idle, &requests), plain(&requests));
        if score(&plan.engine) > in_order && score(&again.engine) > in_reverse {
            assert_eq!(names(&plan.engine), names(&again.engine));
            for network in plan.engine.networks() {
                assert_eq!(network.routes, again.engine.network(network.name()).unwrap().routes);
            }
        }
        for _ in 0..requests.len() {
            requests.rotate_left(1);
            assert!(plain(&requests).1 <= bound);
        }
    }
}
