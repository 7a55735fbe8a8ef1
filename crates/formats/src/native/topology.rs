//! The native topology file.

use serde::{Deserialize, Serialize};
use serde_saphyr::FlowMap;
use sidestep_embedding::internal::{
    Invalid, LinkSpec, NodeSpec, Position, Substrate, TeAttributes, Topology,
};

use crate::error::ParseError;
use crate::listing::{EntryKind, ListedLink, Listing};
use crate::reader::Reader;
use crate::scalar::{
    Count, DatapathId, Hours, Latency, Number, Scalar, amount, count, latency, number, text, texts,
};
use crate::yaml;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    tau: Option<Scalar<Number>>,
    /// The period over which an `mtbf` is converted to a failure probability.
    horizon: Option<Scalar<Hours>>,
    nodes: Vec<Node>,
    #[serde(default)]
    links: Vec<Link>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Node {
    name: Scalar<String>,
    cpu: Option<Scalar<Count>>,
    access_port: Option<Scalar<String>>,
    datapath_id: Option<Scalar<DatapathId>>,
    longitude: Option<Scalar<Number>>,
    latitude: Option<Scalar<Number>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Link {
    name: Option<Scalar<String>>,
    from: Scalar<String>,
    to: Scalar<String>,
    capacity: Option<Scalar<String>>,
    line_rate: Option<Scalar<String>>,
    tau: Option<Scalar<Number>>,
    failure_probability: Option<Scalar<Number>>,
    mtbf: Option<Scalar<Hours>>,
    from_port: Option<Scalar<String>>,
    to_port: Option<Scalar<String>>,
    latency: Option<Scalar<Latency>>,
    risk_groups: Option<Vec<Scalar<String>>>,
}

pub(crate) fn substrate(source: &str, reader: &mut Reader) -> Result<Substrate, ParseError> {
    let file: File = yaml::parse(source)?;
    let located =
        |invalid: Invalid| ParseError::near(yaml::locate(source, &invalid.field), invalid);
    let horizon = file.horizon.map_or(Hours(1.0), |horizon| horizon.0);
    let mut listing = Listing { tau: number(file.tau), ..Default::default() };
    for (position, node) in file.nodes.into_iter().enumerate() {
        let spec = node.spec().map_err(|error| located(error.within("nodes", position)))?;
        listing.nodes.push((spec, None));
    }
    for (position, link) in file.links.into_iter().enumerate() {
        let listed = link.listed(horizon, reader);
        listing.links.push(listed.map_err(|error| located(error.within("links", position)))?);
    }
    if reader.capacity_key.as_ref().is_some_and(|key| key != "capacity") {
        reader
            .warn(None, "--capacity-key is not used, as Sidestep's own files have only `capacity`");
    }
    listing.substrate(reader).map_err(|error| error.located(|field| yaml::locate(source, field)))
}

impl Node {
    fn spec(self) -> Result<NodeSpec, Invalid> {
        let position = match (number(self.longitude), number(self.latitude)) {
            (Some(longitude), Some(latitude)) => Some(Position { longitude, latitude }),
            (None, None) => None,
            _ => {
                return Err(Invalid::new(
                    "longitude",
                    "give both longitude and latitude, or neither",
                ));
            }
        };
        Ok(NodeSpec {
            name: self.name.0,
            cpu: count(self.cpu),
            access_port: text(self.access_port),
            datapath_id: self.datapath_id.map(|Scalar(id)| id.0),
            position,
        })
    }
}

impl Link {
    fn listed(self, horizon: Hours, reader: &Reader) -> Result<ListedLink, Invalid> {
        let failure_probability = horizon
            .failure_probability(number(self.failure_probability), self.mtbf.map(|mtbf| mtbf.0))?;
        let rate = |given| text(given).map(|text| amount(&text, reader.capacity_unit)).transpose();
        let capacity = rate(self.capacity).and_then(|given| reader.capacity(given));
        let line_rate =
            rate(self.line_rate).map_err(|problem| Invalid::new("line_rate", problem))?;
        Ok(ListedLink {
            spec: LinkSpec {
                name: text(self.name),
                from: self.from.0,
                to: self.to.0,
                tau: number(self.tau),
                failure_probability,
                ports: [self.from_port, self.to_port].map(text),
                ..Default::default()
            },
            capacity: Some(capacity.map_err(|problem| Invalid::new("capacity", problem))?),
            traits: TeAttributes {
                latency: latency(self.latency),
                risk_groups: texts(self.risk_groups),
                line_rate,
            },
            entry: EntryKind::WholeLink,
            line: None,
        })
    }
}

#[derive(Serialize)]
#[serde(untagged)]
enum Value {
    Text(String),
    Number(f64),
    Count(u64),
    List(Vec<String>),
}

/// The fields of one node or link. Those that are `None` are not written.
struct Row(Vec<(&'static str, Option<Value>)>);

impl Serialize for Row {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer
            .collect_map(self.0.iter().filter_map(|(key, value)| Some((key, value.as_ref()?))))
    }
}

/// Writes `topology` as native YAML, with a line for each node and link.
pub fn write_topology(topology: &Topology) -> String {
    yaml(document(topology, &[]))
}

/// Writes native YAML as [`write_topology`] does, with the links' TE attributes.
#[doc(hidden)]
pub fn write_substrate(substrate: &Substrate) -> String {
    yaml(document(substrate.topology(), substrate.te_attributes()))
}

fn yaml(file: impl Serialize) -> String {
    serde_saphyr::to_string(&file).expect("text and numbers can be written")
}

/// Writes `topology` as native JSON.
pub fn topology_as_json(topology: &Topology) -> serde_json::Value {
    serde_json::json!(document(topology, &[]))
}

/// Writes native JSON as [`topology_as_json`] does, with the links' TE attributes.
#[doc(hidden)]
pub fn substrate_as_json(substrate: &Substrate) -> serde_json::Value {
    serde_json::json!(document(substrate.topology(), substrate.te_attributes()))
}

fn list(names: Vec<String>) -> Option<Value> {
    (!names.is_empty()).then_some(Value::List(names))
}

fn document(topology: &Topology, traits: &[TeAttributes]) -> impl Serialize {
    #[derive(Serialize)]
    struct Output {
        #[serde(skip_serializing_if = "Option::is_none")]
        tau: Option<f64>,
        nodes: Vec<FlowMap<Row>>,
        links: Vec<FlowMap<Row>>,
    }
    let node = |node: NodeSpec| {
        FlowMap(Row(vec![
            ("name", Some(Value::Text(node.name))),
            ("cpu", node.cpu.map(Value::Count)),
            ("access_port", node.access_port.map(Value::Text)),
            ("datapath_id", node.datapath_id.map(|id| Value::Text(format!("{id:016x}")))),
            ("longitude", node.position.map(|at| Value::Number(at.longitude))),
            ("latitude", node.position.map(|at| Value::Number(at.latitude))),
        ]))
    };
    let link = |(position, link): (usize, LinkSpec)| {
        let TeAttributes { latency, risk_groups, line_rate } =
            traits.get(position).cloned().unwrap_or_default();
        let [from_port, to_port] = link.ports.map(|port| port.map(Value::Text));
        FlowMap(Row(vec![
            ("name", link.name.map(Value::Text)),
            ("from", Some(Value::Text(link.from))),
            ("to", Some(Value::Text(link.to))),
            ("capacity", Some(Value::Text(link.capacity.to_string()))),
            ("line_rate", line_rate.map(|rate| Value::Text(rate.to_string()))),
            ("tau", link.tau.map(Value::Number)),
            ("failure_probability", link.failure_probability.map(Value::Number)),
            ("from_port", from_port),
            ("to_port", to_port),
            ("latency", latency.map(|latency| Value::Text(Latency(latency).to_string()))),
            ("risk_groups", list(risk_groups)),
        ]))
    };
    let Topology { tau, nodes, links } = topology.clone();
    Output {
        tau,
        nodes: nodes.into_iter().map(node).collect(),
        links: links.into_iter().enumerate().map(link).collect(),
    }
}
