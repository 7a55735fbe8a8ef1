//! A graph with attributes, and what it means as a topology or as requests.

use std::collections::{HashMap, VecDeque};

use sidestep_embedding::{
    Bandwidth, LinkSpec, NetworkSpec, NodeSpec, Position, Topology, VirtualLinkSpec,
};

use crate::error::Fault;
use crate::scalar::{Count, Number, amount};
use crate::{Reader, sheet};

/// The Topology Zoo's is in bit/s.
const CAPACITY_KEYS: [&str; 3] = ["capacity", "linkspeedraw", "bandwidth"];

/// Keys are in lower case, and may repeat.
#[derive(Default)]
pub(super) struct Attributes(Vec<(String, String)>);

impl Attributes {
    pub(super) fn add(&mut self, key: &str, value: &str) {
        self.0.extend(
            (!value.trim().is_empty()).then(|| (key.to_lowercase(), value.trim().to_owned())),
        );
    }

    /// On a screen, y grows downwards.
    pub(super) fn add_screen_position(&mut self, x: &str, y: &str) {
        self.add("x", x);
        self.add("y", &y.parse().map(|y: f64| (-y).to_string()).unwrap_or_default());
    }

    fn all(&self, key: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(own, _)| own == key).map(|(_, value)| &**value)
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.all(key).next()
    }

    fn parse<T: std::str::FromStr<Err = String>>(&self, key: &str) -> Result<Option<T>, String> {
        self.get(key).map(str::parse).transpose().map_err(|problem| format!("{key}: {problem}"))
    }

    fn position(&self) -> Option<Position> {
        let named = [["longitude", "latitude"], ["lon", "lat"], ["x", "y"]]
            .map(|keys| keys.map(|key| self.get(key)));
        let listed = [0, 1].map(|axis| self.all("pos").nth(axis));
        named.into_iter().chain([listed]).find_map(|pair| {
            let [longitude, latitude] =
                pair.map(|text| text?.parse().ok().filter(|value: &f64| value.is_finite()));
            Some(Position { longitude: longitude?, latitude: latitude? })
        })
    }
}

pub(super) struct Vertex {
    pub id: String,
    pub attributes: Attributes,
    pub line: Option<usize>,
}

#[derive(Default)]
pub(super) struct Edge {
    /// Only where the format's ids are meant as names.
    pub name: Option<String>,
    pub ends: [String; 2],
    pub directed: bool,
    pub attributes: Attributes,
    pub line: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Graph {
    pub(super) vertices: Vec<Vertex>,
    pub(super) edges: Vec<Edge>,
    /// Each has a `bandwidth`.
    pub(super) demands: Vec<Edge>,
    /// What 1 means, if the format says.
    pub(super) unit: Option<Bandwidth>,
}

impl Edge {
    fn fault(&self, problem: impl std::fmt::Display) -> Fault {
        Fault::near(self.line, format!("{} to {}: {problem}", self.ends[0], self.ends[1]))
    }

    /// These files write 0 for "not given".
    fn amount(&self, keys: &[&str], unit: Option<Bandwidth>) -> Result<Option<Bandwidth>, Fault> {
        let given = keys
            .iter()
            .find_map(|key| self.attributes.get(key))
            .filter(|text| text.parse() != Ok(0.0));
        given.map(|text| amount(text, unit).map_err(|problem| self.fault(problem))).transpose()
    }

    fn link(
        &self,
        [from, to]: [&String; 2],
        unit: Option<Bandwidth>,
        reader: &Reader,
    ) -> Result<LinkSpec, Fault> {
        let key = reader.capacity_key.as_ref().map(|key| key.to_lowercase());
        let capacity =
            self.amount(&key.as_deref().map_or(CAPACITY_KEYS.to_vec(), |key| vec![key]), unit)?;
        let hint = if self.attributes.get("bw").is_some() {
            " (or --capacity-key bw, with --capacity-unit)"
        } else {
            ""
        };
        let number = |key| {
            self.attributes
                .parse(key)
                .map(|n| n.map(|Number(n)| n))
                .map_err(|problem| self.fault(problem))
        };
        Ok(LinkSpec {
            name: self.name.clone(),
            from: from.clone(),
            to: to.clone(),
            capacity: reader.capacity(capacity).map_err(|problem| self.fault(problem + hint))?,
            tau: number("tau")?,
            failure_probability: number("failure_probability")?,
            ..Default::default()
        })
    }
}

impl Graph {
    /// A node goes by its label or, if it shares that with others, by `label#id`.
    fn nodes(&self) -> Result<Vec<NodeSpec>, Fault> {
        let label = |vertex: &Vertex| {
            let label = ["label", "name"].into_iter().find_map(|key| vertex.attributes.get(key));
            label.unwrap_or(&vertex.id).split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let mut uses: HashMap<_, usize> = HashMap::new();
        self.vertices.iter().for_each(|vertex| *uses.entry(label(vertex)).or_default() += 1);
        let node = |vertex: &Vertex| {
            let (name, cpu) = (
                label(vertex),
                vertex
                    .attributes
                    .parse("cpu")
                    .map_err(|problem| Fault::near(vertex.line, problem))?,
            );
            let name = if uses[&name] > 1 { format!("{name}#{}", vertex.id) } else { name };
            Ok(NodeSpec {
                name,
                cpu: cpu.map(|Count(cpu)| cpu),
                position: vertex.attributes.position(),
                ..Default::default()
            })
        };
        self.vertices.iter().map(node).collect()
    }

    pub(crate) fn topology(self, reader: &mut Reader) -> Result<Topology, Fault> {
        let (nodes, mut names) = (self.nodes()?, HashMap::new());
        if nodes.is_empty() {
            return Err(Fault::new("the graph has no nodes"));
        }
        for (vertex, node) in self.vertices.iter().zip(&nodes) {
            if names.insert(&vertex.id, &node.name).is_some() {
                return Err(Fault::near(
                    vertex.line,
                    format!("a second node has the id {:?}", vertex.id),
                ));
            }
        }
        let mut links: Vec<LinkSpec> = Vec::new();
        // The arcs whose opposite has not come yet.
        let mut unpaired: HashMap<[&String; 2], VecDeque<usize>> = HashMap::new();
        for edge in &self.edges {
            let name = |id| {
                names
                    .get(id)
                    .copied()
                    .ok_or_else(|| edge.fault(format!("no node has the id {id:?}")))
            };
            let [from, to] = [name(&edge.ends[0])?, name(&edge.ends[1])?];
            if from == to {
                reader.skip_self_loop(edge.line, from);
                continue;
            }
            let link = edge.link([from, to], self.unit.or(reader.capacity_unit), reader)?;
            if let Some(twin) = unpaired
                .get_mut(&[to, from])
                .filter(|_| edge.directed)
                .and_then(VecDeque::pop_front)
            {
                if links[twin].capacity != link.capacity {
                    reader.warn(
                        edge.line,
                        format!("{from} and {to} differ in capacity by direction: took the lower"),
                    );
                }
                links[twin].capacity = links[twin].capacity.min(link.capacity);
                continue;
            }
            unpaired.entry([from, to]).or_default().extend(edge.directed.then_some(links.len()));
            links.push(link);
        }
        Ok(Topology { tau: None, nodes, links })
    }

    /// Each demand is a network of one virtual link.
    pub(crate) fn requests(self, reader: &mut Reader) -> Result<Vec<NetworkSpec>, Fault> {
        if self.demands.is_empty() {
            return Err(Fault::new(
                "this file has no demands: requests are read from YAML, JSON, CSV and SNDlib",
            ));
        }
        let mut networks = Vec::new();
        for demand in &self.demands {
            let ([from, to], name) = (demand.ends.clone(), demand.name.clone().unwrap_or_default());
            match demand.amount(&["bandwidth"], self.unit)?.filter(|_| from != to) {
                Some(bandwidth) => {
                    let mut network = NetworkSpec { name, ..Default::default() };
                    sheet::add_between_switches(
                        &mut network,
                        VirtualLinkSpec { from, to, bandwidth, ..Default::default() },
                    );
                    networks.push(network);
                }
                None => reader.warn(
                    demand.line,
                    format!("skipped the demand {name}, which carries nothing anywhere"),
                ),
            }
        }
        Ok(networks)
    }
}
