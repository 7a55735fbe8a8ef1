//! The graph that every foreign format is parsed into, and its conversion to a topology or to
//! requests.

use std::collections::{BTreeSet, HashMap};

use sidestep_embedding::internal::{
    Bandwidth, LinkSpec, NetworkSpec, NodeSpec, Substrate, TeAttributes, VirtualLinkSpec,
};

use super::Attributes;
use crate::error::ParseError;
use crate::listing::{EntryKind, ListedLink, Listing};
use crate::reader::Reader;
use crate::scalar::{Cost, Count, DatapathId, Latency, Number, split_names};
use crate::spelling::Spellings;
use crate::{demand, heading};

/// The attributes that may hold a capacity. `linkspeedraw` is the Topology Zoo's, in bit/s.
const CAPACITY_KEYS: [&str; 3] = ["capacity", "linkspeedraw", "bandwidth"];
const LINE_RATE_KEYS: [&str; 2] = ["line_rate", "linerate"];
/// How many attribute keys an error lists.
const KEYS_NAMED: usize = 20;

pub(crate) struct Vertex {
    pub id: String,
    pub attributes: Attributes,
    pub line: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Edge {
    /// The link's name, in the formats whose edge ids are meant as names.
    pub name: Option<String>,
    pub ends: [String; 2],
    pub entry: EntryKind,
    pub attributes: Attributes,
    pub line: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Graph {
    pub vertices: Vec<Vertex>,
    pub edges: Vec<Edge>,
    /// The traffic demands, each of which has a `bandwidth` attribute.
    pub demands: Vec<Edge>,
    /// Whether a demand's ends are positions in the topology rather than names.
    pub demands_use_positions: bool,
    /// The unit of bandwidth that the file states, if any.
    pub stated_unit: Option<Bandwidth>,
    /// The unit of bandwidth that is usual in this format, if any.
    pub usual_unit: Option<Bandwidth>,
    /// Whether files of this format often have some other unit than the usual one.
    pub unit_varies: bool,
    /// Each warning with its line.
    pub warnings: Vec<(Option<usize>, String)>,
}

impl Vertex {
    pub(crate) fn named(id: &str, line: Option<usize>) -> Self {
        Self { id: id.to_owned(), attributes: Attributes::default(), line }
    }

    pub(super) fn label(&self) -> String {
        let label = ["label", "name"].into_iter().find_map(|key| self.attributes.get(key));
        label.unwrap_or(&self.id).split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

impl Edge {
    fn error(&self, problem: impl std::fmt::Display) -> ParseError {
        ParseError::near(self.line, format!("{} to {}: {problem}", self.ends[0], self.ends[1]))
    }

    /// Returns the text of a bandwidth, unless the edge gives its unit apart from that text.
    fn amount_with_no_unit(&self, keys: &[&str]) -> Option<&str> {
        let (text, unit) = keys.iter().find_map(|key| self.attributes.quantity(key))?;
        unit.is_none().then_some(text)
    }

    /// Reads a bandwidth from the first of `keys` that the edge has. These files write 0 for "not
    /// given".
    fn amount(
        &self,
        keys: &[&str],
        unit: Option<Bandwidth>,
    ) -> Result<Option<Bandwidth>, ParseError> {
        let given = keys.iter().find_map(|key| self.attributes.quantity(key));
        let given = given.filter(|(text, _)| text.parse() != Ok(0.0));
        let amount = given.map(|(text, stated)| heading::bandwidth(text, stated, unit));
        amount.transpose().map_err(|problem| self.error(problem))
    }

    /// Converts the edge to a link. The flag is true if the edge has a latency that cannot be
    /// parsed.
    fn listed(
        &self,
        [from, to]: [&String; 2],
        capacity: Option<Bandwidth>,
        line_rate: Option<Bandwidth>,
        latency_unit: Option<&str>,
    ) -> Result<(ListedLink, bool), ParseError> {
        let number = |key| {
            let number = self.attributes.parse(key).map_err(|problem| self.error(problem))?;
            Ok::<_, ParseError>(number.map(|Number(number)| number))
        };
        let text = |key| self.attributes.meaning(key).map(|(text, _)| text.to_owned());
        let latency = self.attributes.meaning("latency").map(|(text, unit)| {
            text.parse().or_else(|_| {
                format!("{text}{}", unit.or(latency_unit).unwrap_or_default()).parse::<Latency>()
            })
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
        let groups = self
            .attributes
            .all_meaning("risk_groups")
            .flat_map(|it| split_names(Some(it.to_owned())));
        let has_bad_latency = latency.as_ref().is_some_and(Result::is_err);
        let latency = latency.and_then(Result::ok).map(|Latency(latency)| latency);
        // In other tools' files, an attribute that is called just `cost` is usually a price.
        let cost = self.attributes.parse("link_cost").map_err(|problem| self.error(problem))?;
        let cost = cost.map(|Cost(cost)| cost);
        let traits = TeAttributes { latency, risk_groups: groups.collect(), line_rate, cost };
        Ok((
            ListedLink { spec, capacity, traits, entry: self.entry, line: self.line },
            has_bad_latency,
        ))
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

    /// Converts the vertices to nodes, with their lines. A node is named by its label, or by
    /// `label#id` if others have the same label.
    fn nodes(&self) -> Result<Vec<(NodeSpec, Option<usize>)>, ParseError> {
        let mut uses: HashMap<_, usize> = HashMap::new();
        self.vertices.iter().for_each(|vertex| *uses.entry(vertex.label()).or_default() += 1);
        let node = |vertex: &Vertex| {
            let (Vertex { id, attributes, line }, name) = (vertex, vertex.label());
            let cpu =
                attributes.parse("cpu").map_err(|problem| ParseError::near(*line, problem))?;
            let datapath_id = attributes
                .parse("datapath_id")
                .map_err(|problem| ParseError::near(*line, problem))?;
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

    /// Returns the unit of a plain number: the one that the file states, or else the one from the
    /// command line, or else the format's usual one.
    /// A unit that had to be guessed for the `keys` of `edges` gets a warning.
    fn unit(
        &self,
        (edges, keys): (&[Edge], &[&str]),
        flag: &str,
        asked: Option<Bandwidth>,
        reader: &mut Reader,
    ) -> Option<Bandwidth> {
        // The Topology Zoo's own key is known to be in bit/s.
        let keys = Vec::from_iter(keys.iter().copied().filter(|&key| key != "linkspeedraw"));
        let mut plain =
            edges.iter().filter_map(|edge| Some((edge.line, edge.amount_with_no_unit(&keys)?)));
        match (self.stated_unit, asked, self.usual_unit) {
            (Some(stated), ..) => reader.warn_of_unused_unit(flag, asked, stated),
            (None, None, None) => reader.warn_of_missing_unit(plain, flag),
            (None, None, Some(usual))
                if self.unit_varies && plain.any(|(_, it)| it.parse() != Ok(0.0)) =>
            {
                reader.warn(None, format!("the file states no unit, so 1 is taken as {usual}: give {flag} to confirm or change that"));
            }
            _ => {}
        }
        self.stated_unit.or(asked).or(self.usual_unit)
    }

    fn edge_keys(&self) -> String {
        let keys: BTreeSet<_> = self.edges.iter().flat_map(|edge| edge.attributes.keys()).collect();
        let keys: Vec<_> = keys.into_iter().take(KEYS_NAMED).collect();
        if keys.is_empty() { "no attributes".into() } else { keys.join(", ") }
    }

    /// Converts the graph to a validated topology.
    pub(crate) fn substrate(mut self, reader: &mut Reader) -> Result<Substrate, ParseError> {
        self.warnings.drain(..).for_each(|(line, warning)| reader.warn(line, warning));
        let (nodes, mut names) = (self.nodes()?, HashMap::new());
        if nodes.is_empty() {
            return Err(ParseError::new("the graph has no nodes"));
        }
        for (vertex, (node, _)) in self.vertices.iter().zip(&nodes) {
            if names.insert(&vertex.id, &node.name).is_some() {
                return Err(ParseError::near(
                    vertex.line,
                    format!("a second node has the id {:?}", vertex.id),
                ));
            }
        }
        let asked = reader.capacity_key.as_ref().map(|key| key.to_lowercase());
        let keys = asked.as_deref().map_or(CAPACITY_KEYS.to_vec(), |key| vec![key]);
        let has = |key: &str| self.edges.iter().any(|edge| edge.attributes.quantity(key).is_some());
        if let Some(key) = asked.as_ref().filter(|key| !self.edges.is_empty() && !has(key)) {
            return Err(ParseError::new(format!(
                "no link has the --capacity-key `{key}`: they have {}",
                self.edge_keys()
            )));
        }
        let unit = self.unit((&self.edges, &keys), "--capacity-unit", reader.capacity_unit, reader);
        let mut links = Vec::new();
        let mut first_with_bad_latency = None;
        for edge in &self.edges {
            let name = |id| {
                names
                    .get(id)
                    .copied()
                    .ok_or_else(|| edge.error(format!("no node has the id {id:?}")))
            };
            let [from, to] = [name(&edge.ends[0])?, name(&edge.ends[1])?];
            if from == to {
                reader.skip_self_loop(edge.line, from);
                continue;
            }
            let (capacity, line_rate) =
                (edge.amount(&keys, unit)?, edge.amount(&LINE_RATE_KEYS, unit)?);
            let (link, has_bad_latency) =
                edge.listed([from, to], capacity, line_rate, reader.latency_unit.as_deref())?;
            if has_bad_latency {
                first_with_bad_latency.get_or_insert(edge);
            }
            links.push(link);
        }
        if let Some(edge) = first_with_bad_latency {
            let warning = "ignored the latencies that are not a time with its unit, such as 2ms: see --latency-unit";
            reader.warn(edge.line, warning);
        }
        // These attributes may hold capacities, but their unit varies, so they are only suggested.
        let likely =
            ["bw", "speed", "cap", "rate"].into_iter().find(|key| asked.is_none() && has(key));
        let capacity_hint =
            likely.map(|key| format!(" (or --capacity-key {key}, with --capacity-unit)"));
        if let Some(key) =
            likely.filter(|_| reader.default_capacity.is_some() && !keys.iter().any(|it| has(it)))
        {
            let warning = format!(
                "every link takes --default-capacity, though they have `{key}`: see --capacity-key"
            );
            reader.warn(None, warning);
        }
        Listing {
            tau: None,
            nodes,
            links,
            capacity_hint: capacity_hint.unwrap_or_default(),
            is_merged: false,
        }
        .without_ports_from_zero(reader)
        .substrate(reader)
    }

    /// Converts each demand to a network of one virtual link, and returns it with its line.
    pub(crate) fn requests(
        mut self,
        reader: &mut Reader,
    ) -> Result<Vec<(NetworkSpec, Vec<usize>)>, ParseError> {
        self.warnings.drain(..).for_each(|(line, warning)| reader.warn(line, warning));
        if self.demands.is_empty() {
            return Err(ParseError::new(
                "this file has no demands: requests are read from YAML, JSON, sheets, traffic matrices, SNDlib and REPETITA",
            ));
        }
        let unit = self.unit(
            (&self.demands, &["bandwidth"]),
            "--bandwidth-unit",
            reader.bandwidth_unit,
            reader,
        );
        let mut networks = Vec::new();
        for demand in &self.demands {
            let switch = |end: &String| {
                let position = end.parse::<usize>().ok().filter(|_| self.demands_use_positions);
                position.and_then(|position| reader.switches.get(position)).unwrap_or(end).clone()
            };
            let [from, to] = demand.ends.each_ref().map(switch);
            let name = demand.name.clone().unwrap_or_else(|| format!("{from}-{to}"));
            match demand.amount(&["bandwidth"], unit)?.filter(|_| from != to) {
                Some(bandwidth) => {
                    let mut network = NetworkSpec { name, ..Default::default() };
                    let link = VirtualLinkSpec { from, to, bandwidth, ..Default::default() };
                    demand::add_between_switches(&mut network, link);
                    networks.push((network, Vec::from_iter(demand.line)));
                }
                None => reader.warn(
                    demand.line,
                    format!("skipped the demand {name}, as it has no bandwidth or joins a switch to itself"),
                ),
            }
        }
        Ok(networks)
    }
}
