//! Helpers that build topologies and requests, and describe routes as text.

use std::sync::Arc;

use sidestep_embedding::internal::*;

/// Builds a topology from links given as `("a-b", primary pool, backup pool)`. The switches are in
/// the order in which the links name them.
pub(crate) fn topology(links: &[(&str, u64, u64)]) -> Topology {
    let mut topology = Topology::default();
    for &(name, primary, backup) in links {
        let (from, to) = name.split_once('-').unwrap();
        for node in [from, to] {
            if !topology.nodes.iter().any(|known| known.name == node) {
                topology.nodes.push(NodeSpec { name: node.into(), ..Default::default() });
            }
        }
        topology.links.push(LinkSpec {
            from: from.into(),
            to: to.into(),
            capacity: Bandwidth(primary + backup),
            tau: Some(primary as f64 / (primary + backup) as f64),
            ..Default::default()
        });
    }
    topology
}

pub(crate) fn engine(topology: Topology, strategy: Strategy) -> Engine {
    Engine::new(Arc::new(Substrate::new(topology).unwrap()), strategy)
}

/// Builds a network from virtual links given as `("a-b", bandwidth)`, between nodes pinned to the
/// switches of the same name.
pub(crate) fn spec(name: &str, links: &[(&str, u64)]) -> NetworkSpec {
    let shape = topology(&links.iter().map(|&(name, _)| (name, 1, 1)).collect::<Vec<_>>());
    let pin = |node: NodeSpec| VirtualNodeSpec {
        at: Some(node.name.clone()),
        name: node.name,
        ..Default::default()
    };
    let link = |(link, &(_, bandwidth)): (LinkSpec, &(&str, u64))| VirtualLinkSpec {
        from: link.from,
        to: link.to,
        bandwidth: Bandwidth(bandwidth),
        ..Default::default()
    };
    NetworkSpec {
        name: name.into(),
        nodes: shape.nodes.into_iter().map(pin).collect(),
        links: shape.links.into_iter().zip(links).map(link).collect(),
        ..Default::default()
    }
}

/// Builds a LAN from sites given as `(switch, bandwidth)`. Each site is named after its switch and its
/// position, as `a0`.
pub(crate) fn lan(name: &str, sites: &[(&str, u64)]) -> NetworkSpec {
    let node = |(position, &(at, bandwidth)): (usize, &(&str, u64))| VirtualNodeSpec {
        name: format!("{at}{position}"),
        at: Some(at.into()),
        site: Some(SiteSpec { bandwidth: Bandwidth(bandwidth), ..Default::default() }.into()),
        ..Default::default()
    };
    let nodes = sites.iter().enumerate().map(node).collect();
    NetworkSpec { name: name.into(), kind: NetworkKind::Lan, nodes, ..Default::default() }
}

pub(crate) fn site(lan: &mut NetworkSpec, position: usize) -> &mut SiteSpec {
    lan.nodes[position].site.as_mut().unwrap()
}

pub(crate) fn request(engine: &Engine, spec: NetworkSpec) -> Arc<Request> {
    Arc::new(Request::new(spec, engine.substrate()).unwrap())
}

pub(crate) fn check(engine: &Engine) {
    audit(engine.substrate(), engine.link_states(), engine.networks()).unwrap();
}

/// Embeds a network, and audits the engine whether or not the network is accepted.
pub(crate) fn embed(engine: &mut Engine, spec: NetworkSpec) -> Result<Network, EmbedError> {
    let outcome = engine.embed(&request(engine, spec)).cloned();
    check(engine);
    outcome
}

pub(crate) fn set_state(engine: &mut Engine, link: &str, state: LinkState) {
    engine.set_link_states([(engine.substrate().link_named(link).unwrap(), state)]);
    check(engine);
}

pub(crate) fn condition(engine: &Engine, name: &str) -> Condition {
    engine.network(name).unwrap().condition(engine.substrate(), engine.link_states())
}

/// Returns the switches along `links`, as `a-b-c`.
pub(crate) fn switches(substrate: &Substrate, start: NodeId, links: &[LinkId]) -> String {
    let (mut here, mut text) = (start, substrate[start].name.clone());
    for &link in links {
        here = substrate[link].across(here);
        text = format!("{text}-{}", substrate[here].name);
    }
    text
}

/// Describes each hop of a network, as `a-b via a-c-b`, or as `a-b bare` if it is unprotected.
pub(crate) fn hops(engine: &Engine, name: &str) -> Vec<String> {
    let substrate = engine.substrate();
    let routes = &engine.network(name).unwrap().routes;
    let describe = |(start, hop): (NodeId, &Hop)| {
        let link = switches(substrate, start, &[hop.link]);
        match &hop.bypass_from(start, substrate)[..] {
            [] => format!("{link} bare"),
            bypass => format!("{link} via {}", switches(substrate, start, bypass)),
        }
    };
    routes.iter().flat_map(|route| route.walk(substrate)).map(describe).collect()
}

pub(crate) fn triangle(primary: u64, backup: u64) -> Topology {
    topology(&["a-b", "b-c", "a-c"].map(|link| (link, primary, backup)))
}

pub(crate) const SWITCH: Survives = Survives { switch: true, risk_group: false };
pub(crate) const RISK_GROUP: Survives = Survives { switch: false, risk_group: true };

/// Returns an `elastic` engine. `traits` gives the TE attributes of each link, by its name.
pub(crate) fn engine_with(topology: Topology, traits: impl Fn(&str) -> TeAttributes) -> Engine {
    let traits =
        topology.links.iter().map(|link| traits(&format!("{}-{}", link.from, link.to))).collect();
    Engine::new(
        Arc::new(Substrate::with_te_attributes(topology, traits).unwrap()),
        Strategy::Elastic,
    )
}

pub(crate) fn constrained(
    name: &str,
    links: &[(&str, u64)],
    protection: Protection,
    constraints: Constraints,
) -> NetworkSpec {
    NetworkSpec { constraints, protection, ..spec(name, links) }
}

/// Works like [`embed`], but returns any error as its message, even one for an invalid request.
pub(crate) fn embed_or_explain(engine: &mut Engine, spec: NetworkSpec) -> Result<Network, String> {
    let request = Request::new(spec, engine.substrate()).map_err(|fault| fault.to_string())?;
    let outcome = engine.embed(&Arc::new(request)).cloned();
    check(engine);
    outcome.map_err(|error| error.to_string())
}

/// Returns the switches of a network's first primary, as `a-b-c`.
pub(crate) fn primary(engine: &Engine, name: &str) -> String {
    let route = &engine.network(name).unwrap().routes[0];
    switches(
        engine.substrate(),
        route.ends[0],
        &Vec::from_iter(route.hops.iter().map(|hop| hop.link)),
    )
}
