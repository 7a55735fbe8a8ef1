//! The checked physical network, as a graph with dense ids.

use std::collections::HashMap;
use std::ops::Index;
use std::time::Duration;

use super::ids::{Adjacency, DirectedLink, LinkId, NodeId};
use super::latency;
use super::link::{Link, PORT_FIELDS, check_tau};
use super::risk_groups::RiskGroups;
use super::topology::{FormerNames, NodeSpec, TeAttributes, Topology};
use crate::model::{Invalid, names};

const DEFAULT_TAU: f64 = 0.75;
const MAX_NODES: usize = 20_000;
const MAX_LINKS: usize = 100_000;

/// A topology that has passed its checks. The paper calls it the substrate network, `G^S`.
#[derive(Debug)]
pub struct Substrate {
    pub(super) topology: Topology,
    te_attributes: Vec<TeAttributes>,
    pub(super) former_names: FormerNames,
    pub(super) risk_groups: RiskGroups,
    pub(super) links: Vec<Link>,
    /// The position of each switch, by its present name and by each former one.
    pub(super) node_index: HashMap<String, usize>,
    /// The position of each link, by its present name and by each former one.
    pub(super) link_index: HashMap<String, usize>,
    /// The adjacencies of all switches, one switch after another.
    adjacencies: Vec<Adjacency>,
    /// The position in `adjacencies` at which each switch starts, and lastly their number.
    first_adjacency: Vec<u32>,
    risk_units: Vec<u64>,
    has_costs: bool,
}

impl Substrate {
    pub fn new(topology: Topology) -> Result<Self, Invalid> {
        Self::with_te_attributes(topology, Vec::new())
    }

    /// Checks a topology whose links have these attributes. Links past the end of the list have
    /// none.
    #[doc(hidden)]
    pub fn with_te_attributes(
        topology: Topology,
        mut te_attributes: Vec<TeAttributes>,
    ) -> Result<Self, Invalid> {
        te_attributes.resize(topology.links.len(), TeAttributes::default());
        names::check_count("nodes", topology.nodes.len(), MAX_NODES)?;
        names::check_count("links", topology.links.len(), MAX_LINKS)?;
        let tau = check_tau(topology.tau.unwrap_or(DEFAULT_TAU))?;
        let node_names = topology.nodes.iter().map(|node| &*node.name);
        let node_index = names::index("nodes", node_names.enumerate())?;
        check_nodes(&topology.nodes)?;
        let mut links = Vec::with_capacity(topology.links.len());
        for (spec, name) in topology.links.iter().zip(link_names(&topology)?) {
            let link = Link::new(spec, name, tau, &node_index);
            links.push(link.map_err(|fault| fault.within("links", links.len()))?);
        }
        check_ports(&topology, &links)?;
        check_line_rates(&links, &te_attributes)?;
        check_costs(&te_attributes)?;
        latency::set_all(&mut links, &topology.nodes, &te_attributes)?;

        let mut by_node = vec![Vec::new(); topology.nodes.len()];
        for (id, link) in (0..).map(LinkId).zip(&links) {
            let [from, to] = link.ends;
            by_node[from].push(Adjacency { link: id, neighbour: to, forward: true });
            by_node[to].push(Adjacency { link: id, neighbour: from, forward: false });
        }
        let (mut adjacencies, mut first_adjacency) = (Vec::new(), vec![0]);
        for of_node in by_node {
            adjacencies.extend(of_node);
            first_adjacency.push(adjacencies.len() as u32);
        }
        Ok(Self {
            link_index: links.iter().map(|link| link.name.clone()).zip(0..).collect(),
            risk_units: risk_units(&links),
            has_costs: te_attributes.iter().any(|link| link.cost.is_some()),
            risk_groups: RiskGroups::new(&te_attributes)?,
            former_names: FormerNames {
                switches: vec![Vec::new(); topology.nodes.len()],
                links: vec![Vec::new(); links.len()],
            },
            topology,
            te_attributes,
            links,
            node_index,
            adjacencies,
            first_adjacency,
        })
    }

    /// Returns the topology as it was given.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + Clone + use<> {
        (0..self.topology.nodes.len() as u32).map(NodeId)
    }

    pub fn links(&self) -> impl ExactSizeIterator<Item = LinkId> + Clone + use<> {
        (0..self.links.len() as u32).map(LinkId)
    }

    pub fn node_named(&self, name: &str) -> Option<NodeId> {
        self.node_index.get(name).map(|&position| NodeId(position as u32))
    }

    pub fn link_named(&self, name: &str) -> Option<LinkId> {
        self.link_index.get(name).map(|&position| LinkId(position as u32))
    }

    pub fn links_at(&self, node: NodeId) -> impl Iterator<Item = LinkId> {
        self.adjacencies(node).iter().map(|adjacency| adjacency.link)
    }

    /// Returns the port of `link` on the switch `node`.
    pub fn port(&self, link: LinkId, node: NodeId) -> &str {
        &self[link].ports[self[link].end_of(node)]
    }

    /// Returns the direction in which a path from `start` crosses each of its links.
    pub(crate) fn directed(
        &self,
        start: NodeId,
        path: impl IntoIterator<Item = LinkId, IntoIter: Clone>,
    ) -> impl Iterator<Item = DirectedLink> + Clone {
        path.into_iter().scan(start, |here, link| {
            let directed = DirectedLink::new(link, self[link].ends[0] == *here);
            *here = self[link].across(*here);
            Some(directed)
        })
    }

    #[inline]
    pub(crate) fn adjacencies(&self, node: NodeId) -> &[Adjacency] {
        let first = &self.first_adjacency[node.index()..];
        &self.adjacencies[first[0] as usize..first[1] as usize]
    }

    /// Returns [`Link::risk`] as an integer, so that equal sums tie in whatever order they are
    /// added.
    pub(crate) fn risk_units(&self, link: LinkId) -> u64 {
        self.risk_units[link]
    }

    /// Returns whether any link has a cost. If none has, paths are chosen by their load instead.
    pub(crate) fn has_costs(&self) -> bool {
        self.has_costs
    }

    pub(crate) fn cost(&self, link: LinkId) -> u32 {
        self.te_attributes[link].cost.unwrap_or(1)
    }
}

#[doc(hidden)]
impl Substrate {
    /// Returns the attributes of each link, as they were given.
    pub fn te_attributes(&self) -> &[TeAttributes] {
        &self.te_attributes
    }

    /// Returns the one-way delay of a path, or `None` if that of some link is not known.
    pub fn latency(&self, links: impl IntoIterator<Item = LinkId>) -> Option<Duration> {
        links.into_iter().map(|link| self[link].latency).sum()
    }

    /// Returns whether both substrates were built from the same input.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.topology == other.topology
            && self.te_attributes == other.te_attributes
            && self.former_names == other.former_names
    }

    /// Checks an edited copy of this topology. Each link keeps the attributes that it has here,
    /// except that its line rate rises with a capacity that would exceed it.
    pub fn edited(&self, topology: Topology) -> Result<Self, Invalid> {
        let kept = |name: String| Some(self.te_attributes[self.link_named(&name)?].clone());
        let attributes = link_names(&topology)?.into_iter().map(kept);
        let mut attributes: Vec<_> = attributes.map(Option::unwrap_or_default).collect();
        for (attributes, link) in attributes.iter_mut().zip(&topology.links) {
            attributes.line_rate = attributes.line_rate.map(|rate| rate.max(link.capacity));
        }
        Self::with_te_attributes(topology, attributes)
    }

    /// Returns whether this substrate only adds switches and links after those of `other`, and
    /// changes nothing that an existing route depends on.
    pub fn extends(&self, other: &Self) -> bool {
        let same_switch = |(a, b): (&NodeSpec, &NodeSpec)| {
            (&a.name, a.cpu, &a.access_port) == (&b.name, b.cpu, &b.access_port)
        };
        let (nodes, other_nodes) = (&self.topology.nodes, &other.topology.nodes);
        self.links.starts_with(&other.links)
            && self.te_attributes.starts_with(&other.te_attributes)
            && self.te_attributes[other.links.len()..].iter().all(|new| new.risk_groups.is_empty())
            && nodes.len() >= other_nodes.len()
            && nodes.iter().zip(other_nodes).all(same_switch)
    }
}

impl Index<NodeId> for Substrate {
    type Output = NodeSpec;
    fn index(&self, node: NodeId) -> &NodeSpec {
        &self.topology.nodes[node]
    }
}

impl Index<LinkId> for Substrate {
    type Output = Link;
    fn index(&self, link: LinkId) -> &Link {
        &self.links[link]
    }
}

fn link_names(topology: &Topology) -> Result<Vec<String>, Invalid> {
    names::for_links(topology.links.iter().map(|l| (l.name.as_deref(), &*l.from, &*l.to)))
}

/// Scales all risks by one factor, so that their sum fills 61 bits. Any risk above zero is worth at
/// least one unit.
fn risk_units(links: &[Link]) -> Vec<u64> {
    let total = links.iter().map(Link::risk).sum::<f64>().max(f64::MIN_POSITIVE);
    // The scale is a power of two, so that dividing by it does not round.
    let scale = f64::from_bits((total.to_bits() >> 52) << 52);
    links.iter().map(|link| (link.risk() / scale * (1u64 << 60) as f64).ceil() as u64).collect()
}

fn check_nodes(nodes: &[NodeSpec]) -> Result<(), Invalid> {
    let mut datapaths = HashMap::new();
    for (position, node) in nodes.iter().enumerate() {
        let within = |fault: Invalid| fault.within("nodes", position);
        if let Some(other) = node.datapath_id.and_then(|id| datapaths.insert(id, &node.name)) {
            return Err(within(Invalid::new("datapath_id", format!("is already that of {other}"))));
        }
        if node.position.is_some_and(|at| !at.longitude.is_finite() || !at.latitude.is_finite()) {
            let problem = "the longitude and latitude must be finite";
            return Err(within(Invalid::new("longitude", problem)));
        }
        if let Some(port) = &node.access_port {
            names::check_port("access_port", port).map_err(within)?;
        }
    }
    Ok(())
}

fn check_line_rates(links: &[Link], attributes: &[TeAttributes]) -> Result<(), Invalid> {
    for (position, (link, attributes)) in links.iter().zip(attributes).enumerate() {
        let Some(rate) = attributes.line_rate else { continue };
        let within = |fault: Invalid| fault.within("links", position);
        if rate.check("line_rate").map_err(within)? < link.capacity {
            let problem = format!(
                "{rate} is less than the capacity of {}, so bookings would not fit: lower the capacity",
                link.capacity
            );
            return Err(within(Invalid::new("line_rate", problem)));
        }
    }
    Ok(())
}

fn check_costs(attributes: &[TeAttributes]) -> Result<(), Invalid> {
    for (position, link) in attributes.iter().enumerate() {
        if let Some(cost) = link.cost.filter(|cost| !TeAttributes::COSTS.contains(cost)) {
            let problem = format!("must be from 1 to {}, not {cost}", TeAttributes::COSTS.end());
            return Err(Invalid::new("cost", problem).within("links", position));
        }
    }
    Ok(())
}

/// Checks that no port of a switch has two links, or a link as well as being the access port.
pub(super) fn check_ports(topology: &Topology, links: &[Link]) -> Result<(), Invalid> {
    let mut owners: HashMap<(NodeId, String), &str> = HashMap::new();
    for (id, node) in (0..).map(NodeId).zip(&topology.nodes) {
        if let Some(port) = &node.access_port {
            owners.insert((id, sidestep_port::canonical(port)), "its access_port");
        }
    }
    for (position, link) in links.iter().enumerate() {
        for ((node, port), field) in link.ends.into_iter().zip(&link.ports).zip(PORT_FIELDS) {
            if let Some(owner) = owners.insert((node, port.clone()), &link.name) {
                let switch = &topology.nodes[node].name;
                let problem = format!("port {port} of {switch} is already taken by {owner}");
                return Err(Invalid::new(field, problem).within("links", position));
            }
        }
    }
    Ok(())
}
