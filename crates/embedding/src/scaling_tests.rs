//! Tests that the work on one network is linear in its size, by counting the routes that are read.

use std::cell::Cell;
use std::sync::Arc;

use crate::internal::{
    Bandwidth, Engine, LinkSpec, LinkState, NetworkSpec, NodeSpec, Request, Strategy, Substrate,
    Topology, VirtualLinkSpec, VirtualNodeSpec, WhatIf,
};

thread_local! {
    static ROUTES_READ: Cell<usize> = const { Cell::new(0) };
}

pub(crate) fn count_routes(routes: usize) {
    ROUTES_READ.set(ROUTES_READ.get() + routes);
}

fn routes_read_by(work: impl FnOnce()) -> usize {
    ROUTES_READ.set(0);
    work();
    ROUTES_READ.get()
}

/// A ring of `size` switches, and a network with a virtual link along each of its links.
fn ring(size: usize) -> (Engine, Arc<Request>) {
    let names = || (0..size).map(|n| n.to_string());
    let pairs = || names().zip(names().cycle().skip(1));
    let capacity = Bandwidth(1 << 30);
    let topology = Topology {
        tau: None,
        nodes: names().map(|name| NodeSpec { name, ..Default::default() }).collect(),
        links: pairs()
            .map(|(from, to)| LinkSpec { from, to, capacity, ..Default::default() })
            .collect(),
    };
    let node =
        |name: String| VirtualNodeSpec { at: Some(name.clone()), name, ..Default::default() };
    let link =
        |(from, to)| VirtualLinkSpec { from, to, bandwidth: Bandwidth(1), ..Default::default() };
    let spec = NetworkSpec {
        name: "large".into(),
        nodes: names().map(node).collect(),
        links: pairs().map(link).collect(),
        ..Default::default()
    };
    let substrate = Arc::new(Substrate::new(topology).unwrap());
    let request = Arc::new(Request::new(spec, &substrate).unwrap());
    (Engine::new(substrate, Strategy::Elastic), request)
}

#[test]
fn what_if_reads_only_the_virtual_links_that_a_failure_touches() {
    let [small, large] = [40, 160].map(|size| {
        let (mut engine, request) = ring(size);
        engine.embed(&request).unwrap();
        routes_read_by(|| {
            let what_if = WhatIf::new(engine.substrate(), engine.link_states(), engine.networks());
            assert!(what_if.each_link().iter().all(|(_, impact)| impact.on_bypass.len() == 1));
        })
    });
    assert!(small > 0 && large <= 4 * small, "{small}, {large}");
}

#[test]
fn reoptimising_one_virtual_link_does_not_read_the_others() {
    let size = 40;
    let (mut engine, request) = ring(size);
    let link = engine.substrate().link_named("0-1").unwrap();
    engine.set_link_states([(link, LinkState::Down)]);
    engine.embed(&request).unwrap();
    engine.set_link_states([(link, LinkState::Up)]);
    let read = routes_read_by(|| {
        let moves = (0..size).flat_map(|position| engine.begin_reoptimise("large", position));
        assert_eq!(moves.count(), 1);
    });
    assert!(read <= size, "{read}");
}
