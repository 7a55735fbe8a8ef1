//! Converts topologies, and the states of links.

use std::time::Duration;

use sidestep_embedding::internal::{
    Bandwidth, FormerNames, Invalid, LinkSpec, LinkState, NodeSpec, Position, Substrate,
    TeAttributes, Topology,
};
use sidestep_formats::document;
use sidestep_proto::v1;

use super::scalars::{given, nanos};

pub fn substrate_from_proto(topology: v1::Topology) -> Result<Substrate, Invalid> {
    let (topology, attributes, former) = parts(topology);
    Substrate::with_te_attributes(topology, attributes)?.with_former_names(former)
}

/// Converts a topology, valid or not, to the document of a topology file.
pub fn topology_document(topology: v1::Topology) -> document::Value {
    let (topology, attributes, former) = parts(topology);
    document::topology(&topology, &attributes, &former)
}

fn parts(topology: v1::Topology) -> (Topology, Vec<TeAttributes>, FormerNames) {
    let attributes = |link: &v1::Link| TeAttributes {
        latency: link.latency_nanos.map(Duration::from_nanos),
        risk_groups: link.risk_groups.clone(),
        line_rate: link.line_rate_bps.map(Bandwidth),
        cost: link.cost,
    };
    let attributes = topology.links.iter().map(attributes).collect();
    let former = FormerNames {
        switches: topology.nodes.iter().map(|node| node.former_names.clone()).collect(),
        links: topology.links.iter().map(|link| link.former_names.clone()).collect(),
    };
    (topology_from_proto(topology), attributes, former)
}

pub fn substrate_to_proto(substrate: &Substrate) -> v1::Topology {
    let mut topology = topology_to_proto(substrate.topology().clone());
    for (link, attributes) in topology.links.iter_mut().zip(substrate.te_attributes()) {
        link.latency_nanos = attributes.latency.map(nanos);
        link.risk_groups.clone_from(&attributes.risk_groups);
        link.line_rate_bps = attributes.line_rate.map(|rate| rate.0);
        link.cost = attributes.cost;
    }
    let FormerNames { switches, links } = substrate.former_names().clone();
    topology.nodes.iter_mut().zip(switches).for_each(|(node, names)| node.former_names = names);
    topology.links.iter_mut().zip(links).for_each(|(link, names)| link.former_names = names);
    topology
}

/// Converts an edit of `known`'s topology. Its links keep their TE attributes. An invalid edit
/// is converted as it is, so that the controller can say what is wrong with it.
pub fn edited_to_proto(known: &Substrate, edit: Topology) -> v1::Topology {
    known
        .edited(edit.clone())
        .map_or_else(|_| topology_to_proto(edit), |it| substrate_to_proto(&it))
}

pub fn topology_from_proto(topology: v1::Topology) -> Topology {
    let node = |node: v1::Node| NodeSpec {
        name: node.name,
        cpu: node.cpu,
        access_port: given(node.access_port),
        datapath_id: node.datapath_id,
        position: node
            .position
            .map(|at| Position { longitude: at.longitude, latitude: at.latitude }),
    };
    let link = |link: v1::Link| LinkSpec {
        name: given(link.name),
        from: link.from,
        to: link.to,
        capacity: Bandwidth(link.capacity_bps),
        tau: link.tau,
        failure_probability: link.failure_probability,
        ports: [link.from_port, link.to_port].map(given),
    };
    Topology {
        tau: topology.tau,
        nodes: topology.nodes.into_iter().map(node).collect(),
        links: topology.links.into_iter().map(link).collect(),
    }
}

/// Converts a topology to the form that the `SetTopology` call takes.
pub fn topology_to_proto(topology: Topology) -> v1::Topology {
    let node = |node: NodeSpec| v1::Node {
        name: node.name,
        cpu: node.cpu,
        access_port: node.access_port.unwrap_or_default(),
        datapath_id: node.datapath_id,
        position: node
            .position
            .map(|at| v1::Position { longitude: at.longitude, latitude: at.latitude }),
        former_names: Vec::new(),
    };
    let link = |link: LinkSpec| {
        let [from_port, to_port] = link.ports.map(Option::unwrap_or_default);
        v1::Link {
            name: link.name.unwrap_or_default(),
            from: link.from,
            to: link.to,
            capacity_bps: link.capacity.0,
            tau: link.tau,
            failure_probability: link.failure_probability,
            from_port,
            to_port,
            ..Default::default()
        }
    };
    v1::Topology {
        tau: topology.tau,
        nodes: topology.nodes.into_iter().map(node).collect(),
        links: topology.links.into_iter().map(link).collect(),
    }
}

pub fn link_state(state: LinkState) -> i32 {
    i32::from(match state {
        LinkState::Up => v1::LinkState::Up,
        LinkState::Drained => v1::LinkState::Drained,
        LinkState::Down => v1::LinkState::Down,
    })
}
