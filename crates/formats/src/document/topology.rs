//! The document of a topology.

use serde_json::Value;
use sidestep_embedding::internal::{
    FormerNames, LinkSpec, NodeSpec, Substrate, TeAttributes, Topology,
};

use super::printing::yaml;
use super::{mapping, names, text};
use crate::scalar::Latency;

/// Writes `topology` as native YAML, with a line for each node and link.
pub fn write_topology(topology: &Topology) -> String {
    yaml(&topology_as_json(topology))
}

/// Writes native YAML as [`write_topology`] does, with the TE attributes and the former names.
#[doc(hidden)]
pub fn write_substrate(substrate: &Substrate) -> String {
    yaml(&substrate_as_json(substrate))
}

/// Writes `topology` as native JSON.
pub fn topology_as_json(topology: &Topology) -> Value {
    self::topology(topology, &[], &FormerNames::default())
}

/// Writes native JSON as [`topology_as_json`] does, with the TE attributes and the former names.
#[doc(hidden)]
pub fn substrate_as_json(substrate: &Substrate) -> Value {
    topology(substrate.topology(), substrate.te_attributes(), substrate.former_names())
}

/// Returns a topology file. The other two arguments may have fewer entries than the topology.
pub fn topology(topology: &Topology, attributes: &[TeAttributes], former: &FormerNames) -> Value {
    let Topology { tau, nodes, links } = topology;
    let no_attributes = TeAttributes::default();
    let node = |(position, spec)| node(spec, former_names(&former.switches, position));
    let link = |(position, spec)| {
        let attributes = attributes.get(position).unwrap_or(&no_attributes);
        link(spec, attributes, former_names(&former.links, position))
    };
    mapping([
        ("tau", (*tau).into()),
        ("nodes", nodes.iter().enumerate().map(node).collect()),
        ("links", links.iter().enumerate().map(link).collect()),
    ])
}

fn former_names(all: &[Vec<String>], position: usize) -> &[String] {
    all.get(position).map_or(&[], Vec::as_slice)
}

fn node(spec: &NodeSpec, former_names: &[String]) -> Value {
    let NodeSpec { name, cpu, access_port, datapath_id, position } = spec;
    mapping([
        ("name", name.as_str().into()),
        ("cpu", (*cpu).into()),
        ("access_port", access_port.as_deref().into()),
        ("datapath_id", datapath_id.map(|id| format!("{id:016x}")).into()),
        ("longitude", position.map(|at| at.longitude).into()),
        ("latitude", position.map(|at| at.latitude).into()),
        ("former_names", names(former_names)),
    ])
}

fn link(spec: &LinkSpec, attributes: &TeAttributes, former_names: &[String]) -> Value {
    let LinkSpec { name, from, to, capacity, tau, failure_probability, ports } = spec;
    let TeAttributes { latency, risk_groups, line_rate, cost } = attributes;
    mapping([
        ("name", name.as_deref().into()),
        ("from", from.as_str().into()),
        ("to", to.as_str().into()),
        ("capacity", capacity.to_string().into()),
        ("line_rate", text(*line_rate)),
        ("cost", (*cost).into()),
        ("tau", (*tau).into()),
        ("failure_probability", (*failure_probability).into()),
        ("from_port", ports[0].as_deref().into()),
        ("to_port", ports[1].as_deref().into()),
        ("latency", text(latency.map(Latency))),
        ("risk_groups", names(risk_groups)),
        ("former_names", names(former_names)),
    ])
}
