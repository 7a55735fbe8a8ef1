//! A graph with attributes, and what it means as a topology or as requests.

use std::collections::{BTreeSet, HashMap};

use sidestep_embedding::{
    Bandwidth, LinkSpec, LinkTraits, NetworkSpec, NodeSpec, Order, Substrate, VirtualLinkSpec,
};

use super::Attributes;
use crate::error::Fault;
use crate::heading;
use crate::listing::{Entry, Listed, Listing};
use crate::scalar::{Count, DatapathId, Latency, Number, listed};
use crate::spelling::Spellings;
use crate::{Reader, demand};

/// The Topology Zoo's is in bit/s.
const CAPACITY_KEYS: [&str; 3] = ["capacity", "linkspeedraw", "bandwidth"];
const KEYS_NAMED: usize = 20;

pub(crate) struct Vertex {
    pub id: String,
    pub attributes: Attributes,
    pub line: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Edge {
    /// Only where the format's ids are meant as names.
    pub name: Option<String>,
    pub ends: [String; 2],
    pub entry: Entry,
    pub attributes: Attributes,
    pub line: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Graph {
    pub vertices: Vec<Vertex>,
    pub edges: Vec<Edge>,
    /// Each has a `bandwidth`.
    pub demands: Vec<Edge>,
    /// A demand's ends are positions in the topology, and not names.
    pub demands_count_nodes: bool,
    /// What 1 means, if the file says.
    pub stated_unit: Option<Bandwidth>,
    /// What it usually means in this format.
    pub usual_unit: Option<Bandwidth>,
    /// With their lines.
    pub warnings: Vec<(Option<usize>, String)>,
}

impl Vertex {
    pub(crate) fn named(id: &str, line: Option<usize>) -> Self {
        Self { id: id.to_owned(), attributes: Attributes::default(), line }
    }

    fn label(&self) -> String {
        let label = ["label", "name"].into_iter().find_map(|key| self.attributes.get(key));
        label.unwrap_or(&self.id).split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

impl Edge {
    fn fault(&self, problem: impl std::fmt::Display) -> Fault {
        Fault::near(self.line, format!("{} to {}: {problem}", self.ends[0], self.ends[1]))
    }

    /// These files write 0 for "not given".
    fn amount(&self, keys: &[&str], unit: Option<Bandwidth>) -> Result<Option<Bandwidth>, Fault> {
        let given = keys.iter().find_map(|key| self.attributes.quantity(key));
        let given = given.filter(|(text, _)| text.parse() != Ok(0.0));
        let amount = given.map(|(text, stated)| heading::bandwidth(text, stated, unit));
        amount.transpose().map_err(|problem| self.fault(problem))
    }

    /// Also returns whether it has a latency that cannot be read.
    fn listed(
        &self,
        [from, to]: [&String; 2],
        capacity: Option<Bandwidth>,
    ) -> Result<(Listed, bool), Fault> {
        let number = |key| {
            let number = self.attributes.parse(key).map_err(|problem| self.fault(problem))?;
            Ok::<_, Fault>(number.map(|Number(number)| number))
        };
        let text = |key| self.attributes.meaning(key).map(|(text, _)| text.to_owned());
        let latency = self.attributes.meaning("latency").map(|(text, unit)| {
            text.parse()
                .or_else(|_| format!("{text}{}", unit.unwrap_or_default()).parse::<Latency>())
        });
        let spec = LinkSpec {
            name: self.name.clone().or(self.attributes.get("link_name").map(str::to_owned)),
            from: from.clone(),
            to: to.clone(),
            tau: number("tau")?,
            failure_probability: number("failure_probability")?,
            ports: ["from_port", "to_port"].map(text),
            ..Default::default()
        };
        let groups =
            self.attributes.all_meaning("risk_groups").flat_map(|it| listed(Some(it.to_owned())));
        let is_unread = latency.as_ref().is_some_and(Result::is_err);
        let latency = latency.and_then(Result::ok).map(|Latency(latency)| latency);
        let traits = LinkTraits { latency, risk_groups: groups.collect() };
        Ok((Listed { spec, capacity, traits, entry: self.entry, line: self.line }, is_unread))
    }
}

impl Graph {
    /// Adds a vertex for each end of an edge that has none, and warns of names that look alike.
    pub(crate) fn add_implied_vertices(&mut self) {
        let mut known: BTreeSet<_> = self.vertices.iter().map(|vertex| &vertex.id).collect();
        let ends = self.edges.iter().flat_map(|edge| edge.ends.iter().map(|end| (end, edge.line)));
        let implied: Vec<_> = ends
            .filter(|(end, _)| known.insert(end))
            .map(|(end, line)| Vertex::named(end, line))
            .collect();
        self.vertices.extend(implied);
        let mut spellings = Spellings::default();
        for Vertex { id, line, .. } in &self.vertices {
            self.warnings.extend(spellings.add(id, "switches").map(|warning| (*line, warning)));
        }
    }

    /// A node goes by its label or, if it shares that with others, by `label#id`.
    fn nodes(&self) -> Result<Vec<(NodeSpec, Option<usize>)>, Fault> {
        let mut uses: HashMap<_, usize> = HashMap::new();
        self.vertices.iter().for_each(|vertex| *uses.entry(vertex.label()).or_default() += 1);
        let node = |vertex: &Vertex| {
            let (Vertex { id, attributes, line }, name) = (vertex, vertex.label());
            let cpu = attributes.parse("cpu").map_err(|problem| Fault::near(*line, problem))?;
            let datapath_id =
                attributes.parse("datapath_id").map_err(|problem| Fault::near(*line, problem))?;
            let spec = NodeSpec {
                name: if uses[&name] > 1 { format!("{name}#{id}") } else { name },
                cpu: cpu.map(|Count(cpu)| cpu),
                access_port: attributes.get("access_port").map(str::to_owned),
                datapath_id: datapath_id.map(|DatapathId(id)| id),
                position: attributes.position(),
            };
            Ok((spec, *line))
        };
        self.vertices.iter().map(node).collect()
    }

    /// What a bare number means: what the file states, or else the flag, or else the format's custom.
    fn unit(&self, flag: &str, asked: Option<Bandwidth>, reader: &mut Reader) -> Option<Bandwidth> {
        if let Some(stated) = self.stated_unit {
            reader.warn_of_unused_unit(flag, asked, stated);
        }
        self.stated_unit.or(asked).or(self.usual_unit)
    }

    fn edge_keys(&self) -> String {
        let keys: BTreeSet<_> = self.edges.iter().flat_map(|edge| edge.attributes.keys()).collect();
        let keys: Vec<_> = keys.into_iter().take(KEYS_NAMED).collect();
        if keys.is_empty() { "no attributes".into() } else { keys.join(", ") }
    }

    pub(crate) fn substrate(mut self, reader: &mut Reader) -> Result<Substrate, Fault> {
        self.warnings.drain(..).for_each(|(line, warning)| reader.warn(line, warning));
        let (nodes, mut names) = (self.nodes()?, HashMap::new());
        if nodes.is_empty() {
            return Err(Fault::new("the graph has no nodes"));
        }
        for (vertex, (node, _)) in self.vertices.iter().zip(&nodes) {
            if names.insert(&vertex.id, &node.name).is_some() {
                return Err(Fault::near(
                    vertex.line,
                    format!("a second node has the id {:?}", vertex.id),
                ));
            }
        }
        let asked = reader.capacity_key.as_ref().map(|key| key.to_lowercase());
        let keys = asked.as_deref().map_or(CAPACITY_KEYS.to_vec(), |key| vec![key]);
        let has = |key: &str| self.edges.iter().any(|edge| edge.attributes.quantity(key).is_some());
        if let Some(key) = asked.as_ref().filter(|key| !self.edges.is_empty() && !has(key)) {
            return Err(Fault::new(format!(
                "no link has the --capacity-key `{key}`: they have {}",
                self.edge_keys()
            )));
        }
        let unit = self.unit("--capacity-unit", reader.capacity_unit, reader);
        let (mut links, mut unread_latency) = (Vec::new(), None);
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
            let (link, is_unread) = edge.listed([from, to], edge.amount(&keys, unit)?)?;
            unread_latency = unread_latency.or(is_unread.then_some(edge.line));
            links.push(link);
        }
        if let Some(line) = unread_latency {
            reader
                .warn(line, "ignored the latencies that are not a time with its unit, such as 2ms");
        }
        let likely =
            ["bw", "speed", "cap", "rate"].into_iter().find(|key| asked.is_none() && has(key));
        let capacity_hint =
            likely.map(|key| format!(" (or --capacity-key {key}, with --capacity-unit)"));
        if let Some(key) =
            likely.filter(|_| reader.default_capacity.is_some() && !keys.iter().any(|it| has(it)))
        {
            reader.warn(None, format!("every link takes --default-capacity, though they have `{key}`: see --capacity-key"));
        }
        Listing { tau: None, nodes, links, capacity_hint: capacity_hint.unwrap_or_default() }
            .substrate(reader)
    }

    /// Each demand is a network of one virtual link, given with its line.
    pub(crate) fn requests(
        mut self,
        reader: &mut Reader,
    ) -> Result<Vec<(Order, Vec<usize>)>, Fault> {
        self.warnings.drain(..).for_each(|(line, warning)| reader.warn(line, warning));
        if self.demands.is_empty() {
            return Err(Fault::new(
                "this file has no demands: requests are read from YAML, JSON, sheets, traffic matrices, SNDlib and REPETITA",
            ));
        }
        let (unit, mut networks) =
            (self.unit("--bandwidth-unit", reader.bandwidth_unit, reader), Vec::new());
        reader.counts_switches = self.demands_count_nodes;
        for demand in &self.demands {
            let switch = |end: &String| {
                let position = end.parse::<usize>().ok().filter(|_| self.demands_count_nodes);
                position.and_then(|position| reader.switches.get(position)).unwrap_or(end).clone()
            };
            let [from, to] = demand.ends.each_ref().map(switch);
            let name = demand.name.clone().unwrap_or_else(|| format!("{from}-{to}"));
            match demand.amount(&["bandwidth"], unit)?.filter(|_| from != to) {
                Some(bandwidth) => {
                    let mut network = NetworkSpec { name, ..Default::default() };
                    let link = VirtualLinkSpec { from, to, bandwidth, ..Default::default() };
                    demand::add_between_switches(&mut network, link);
                    networks.push((network.into(), Vec::from_iter(demand.line)));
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
