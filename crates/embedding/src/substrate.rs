//! The checked physical network, with dense ids and flat adjacency.

use std::collections::HashMap;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use crate::error::Invalid;
use crate::failure::RiskGroups;
use crate::{
    Bandwidth, FormerNames, LinkSpec, LinkTraits, NodeSpec, Topology, former_names, latency, name,
};

const DEFAULT_TAU: f64 = 0.75;
const DEFAULT_FAILURE_PROBABILITY: f64 = 1e-4;
const MAX_NODES: usize = 20_000;
const MAX_LINKS: usize = 100_000;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        impl $name {
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl<T> Index<$name> for Vec<T> {
            type Output = T;
            fn index(&self, id: $name) -> &T {
                &self[id.index()]
            }
        }

        impl<T> IndexMut<$name> for Vec<T> {
            fn index_mut(&mut self, id: $name) -> &mut T {
                &mut self[id.index()]
            }
        }
    };
}

id!(
    /// A switch's position in [`Topology::nodes`].
    NodeId
);
id!(
    /// A link's position in [`Topology::links`].
    LinkId
);

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Link {
    pub name: String,
    pub ends: [NodeId; 2],
    pub ports: [String; 2],
    pub capacity: Bandwidth,
    pub primary_pool: Bandwidth,
    pub failure_probability: f64,
    /// One way. `None`: it is not stated, and its switches have no positions.
    pub latency: Option<Duration>,
    tau: f64,
}

impl Link {
    pub fn backup_pool(&self) -> Bandwidth {
        self.capacity - self.primary_pool
    }

    /// With another capacity, and perhaps another tau.
    pub(crate) fn primary_pool_at(&self, capacity: Bandwidth, tau: Option<f64>) -> Bandwidth {
        primary_pool(capacity, tau.unwrap_or(self.tau))
    }

    /// How much more capacity would add `more` to the backup pool, if any would.
    pub(crate) fn capacity_for_backup(&self, more: Bandwidth) -> Option<Bandwidth> {
        let estimate = Bandwidth((more.0 as f64 / (1.0 - self.tau)).round() as u64);
        let gives = |extra: Bandwidth| {
            (self.capacity + extra).less(primary_pool(self.capacity + extra, self.tau))
                >= self.backup_pool() + more
        };
        // Rounding can leave the estimate a bit/s short of backup, which twice that bit/s mends.
        let generous = Bandwidth(((more.0 + 2) as f64 / (1.0 - self.tau)) as u64);
        [estimate, generous].into_iter().find(|&extra| extra <= Bandwidth::MAX && gives(extra))
    }

    /// The end that is not `node`.
    pub fn across(&self, node: NodeId) -> NodeId {
        self.ends[usize::from(self.ends[0] == node)]
    }

    /// `-ln(1 - P)`, which adds up where probabilities of survival multiply (equation 9).
    pub fn risk(&self) -> f64 {
        -libm::log1p(-self.failure_probability)
    }
}

/// One way out of a switch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Exit {
    pub link: LinkId,
    pub peer: NodeId,
    /// It runs from the link's first end to its second.
    pub forward: bool,
}

impl Exit {
    pub(crate) fn lane(self) -> Lane {
        Lane::new(self.link, self.forward)
    }
}

/// One direction of a link. Each has the link's whole capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lane(u32);

impl Lane {
    /// `forward`: from the link's first end to its second.
    pub(crate) fn new(link: LinkId, forward: bool) -> Self {
        Self(2 * link.0 + u32::from(forward))
    }

    pub(crate) fn both(link: LinkId) -> [Self; 2] {
        [false, true].map(|forward| Self::new(link, forward))
    }

    pub(crate) fn link(self) -> LinkId {
        LinkId(self.0 / 2)
    }

    pub(crate) fn opposite(self) -> Self {
        Self(self.0 ^ 1)
    }

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug)]
pub struct Substrate {
    topology: Topology,
    traits: Vec<LinkTraits>,
    former_names: FormerNames,
    pub(crate) risk_groups: RiskGroups,
    links: Vec<Link>,
    node_index: HashMap<String, usize>,
    link_index: HashMap<String, usize>,
    exits: Vec<Exit>,
    first_exit: Vec<u32>,
    risk_units: Vec<u64>,
}

impl Substrate {
    pub fn new(topology: Topology) -> Result<Self, Invalid> {
        Self::with_traits(topology, Vec::new())
    }

    /// `traits` are by link. Those past its end have none.
    #[doc(hidden)]
    pub fn with_traits(topology: Topology, mut traits: Vec<LinkTraits>) -> Result<Self, Invalid> {
        traits.resize(topology.links.len(), LinkTraits::default());
        name::check_count("nodes", topology.nodes.len(), MAX_NODES)?;
        name::check_count("links", topology.links.len(), MAX_LINKS)?;
        let tau = check_tau(topology.tau.unwrap_or(DEFAULT_TAU))?;
        let node_index = name::index("nodes", topology.nodes.iter().map(|n| &*n.name).enumerate())?;
        let mut datapaths = HashMap::new();
        for (position, node) in topology.nodes.iter().enumerate() {
            if let Some(other) = node.datapath_id.and_then(|id| datapaths.insert(id, &node.name)) {
                return Err(Invalid::new("datapath_id", format!("is already that of {other}"))
                    .within("nodes", position));
            }
            check_node(node).map_err(|fault| fault.within("nodes", position))?;
        }
        let names = link_names(&topology)?;
        let mut links = (topology.links.iter().zip(names).enumerate())
            .map(|(position, (spec, name))| {
                resolve(spec, name, tau, &node_index).map_err(|f| f.within("links", position))
            })
            .collect::<Result<Vec<_>, _>>()?;
        check_ports(&topology, &links)?;
        set_latencies(&mut links, &topology.nodes, &traits)?;

        let mut by_node = vec![Vec::new(); topology.nodes.len()];
        for (id, link) in (0..).map(LinkId).zip(&links) {
            let [from, to] = link.ends;
            by_node[from].push(Exit { link: id, peer: to, forward: true });
            by_node[to].push(Exit { link: id, peer: from, forward: false });
        }
        let (mut exits, mut first_exit) = (Vec::new(), vec![0]);
        for of_node in by_node {
            exits.extend(of_node);
            first_exit.push(exits.len() as u32);
        }
        Ok(Self {
            link_index: links.iter().map(|link| link.name.clone()).zip(0..).collect(),
            risk_units: risk_units(&links),
            risk_groups: RiskGroups::new(&traits)?,
            former_names: FormerNames {
                switches: vec![Vec::new(); topology.nodes.len()],
                links: vec![Vec::new(); links.len()],
            },
            topology,
            traits,
            links,
            node_index,
            exits,
            first_exit,
        })
    }

    /// The same, known by these names too. A link's ports are by default named as it first was.
    #[doc(hidden)]
    pub fn with_former_names(mut self, mut former: FormerNames) -> Result<Self, Invalid> {
        former.switches.resize(self.topology.nodes.len(), Vec::new());
        former.links.resize(self.links.len(), Vec::new());
        former_names::enter("nodes", &former.switches, &mut self.node_index)?;
        former_names::enter("links", &former.links, &mut self.link_index)?;
        for ((link, spec), names) in
            self.links.iter_mut().zip(&self.topology.links).zip(&former.links)
        {
            let first = names.first().unwrap_or(&link.name);
            link.ports = link_ports(spec, first);
        }
        check_ports(&self.topology, &self.links)?;
        Ok(Self { former_names: former, ..self })
    }

    #[doc(hidden)]
    pub fn former_names(&self) -> &FormerNames {
        &self.former_names
    }

    /// The topology as it was given.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// By link, as they were given.
    #[doc(hidden)]
    pub fn traits(&self) -> &[LinkTraits] {
        &self.traits
    }

    /// Whether both were given the same.
    #[doc(hidden)]
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.topology == other.topology
            && self.traits == other.traits
            && self.former_names == other.former_names
    }

    /// An edited copy of its topology, where each link keeps the traits of that with its name.
    #[doc(hidden)]
    pub fn edited(&self, topology: Topology) -> Result<Self, Invalid> {
        let kept = |name: String| self.link_named(&name).map(|link| self.traits[link].clone());
        let traits = link_names(&topology)?.into_iter().map(kept);
        Self::with_traits(topology, traits.map(Option::unwrap_or_default).collect())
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
        self.exits(node).iter().map(|exit| exit.link)
    }

    /// The port of `link` on the switch `node`.
    pub fn port(&self, link: LinkId, node: NodeId) -> &str {
        &self[link].ports[usize::from(self[link].ends[0] != node)]
    }

    /// Whether it starts with the switches and links of `other`, alike in all that routes rest on.
    #[doc(hidden)]
    pub fn extends(&self, other: &Self) -> bool {
        let same_switch = |(a, b): (&NodeSpec, &NodeSpec)| {
            (&a.name, a.cpu, &a.access_port) == (&b.name, b.cpu, &b.access_port)
        };
        let (nodes, other_nodes) = (&self.topology.nodes, &other.topology.nodes);
        self.links.starts_with(&other.links)
            && self.traits.starts_with(&other.traits)
            && self.traits[other.traits.len()..].iter().all(|new| new.risk_groups.is_empty())
            && nodes.len() >= other_nodes.len()
            && nodes.iter().zip(other_nodes).all(same_switch)
    }

    /// The lanes of a path that leaves `start`.
    pub(crate) fn lanes(
        &self,
        start: NodeId,
        path: impl IntoIterator<Item = LinkId, IntoIter: Clone>,
    ) -> impl Iterator<Item = Lane> + Clone {
        path.into_iter().scan(start, |here, link| {
            let lane = Lane::new(link, self[link].ends[0] == *here);
            *here = self[link].across(*here);
            Some(lane)
        })
    }

    #[inline]
    pub(crate) fn exits(&self, node: NodeId) -> &[Exit] {
        let first = &self.first_exit[node.index()..];
        &self.exits[first[0] as usize..first[1] as usize]
    }

    /// The link's risk as an integer, so that equal sums tie whatever their order.
    pub(crate) fn risk_units(&self, link: LinkId) -> u64 {
        self.risk_units[link]
    }

    /// The same for every link.
    pub(crate) fn risks(&self) -> &[u64] {
        &self.risk_units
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
    name::for_links(topology.links.iter().map(|l| (l.name.as_deref(), &*l.from, &*l.to)))
}

fn set_latencies(
    links: &mut [Link],
    nodes: &[NodeSpec],
    traits: &[LinkTraits],
) -> Result<(), Invalid> {
    let is_a_map = nodes.iter().filter_map(|node| node.position).all(latency::is_on_earth);
    for (position, (link, traits)) in links.iter_mut().zip(traits).enumerate() {
        let stated = latency::check("latency", traits.latency);
        let [from, to] = link.ends.map(|end| nodes[end.index()].position.filter(|_| is_a_map));
        let derived = || Some(latency::between(from?, to?));
        link.latency = stated.map_err(|fault| fault.within("links", position))?.or_else(derived);
    }
    Ok(())
}

/// Scales all the risks together to fill 61 bits. Any risk at all is worth at least one unit.
fn risk_units(links: &[Link]) -> Vec<u64> {
    let total = links.iter().map(Link::risk).sum::<f64>().max(f64::MIN_POSITIVE);
    let scale = f64::from_bits((total.to_bits() >> 52) << 52); // a power of two: no rounding
    links.iter().map(|link| (link.risk() / scale * (1u64 << 60) as f64).ceil() as u64).collect()
}

fn primary_pool(capacity: Bandwidth, tau: f64) -> Bandwidth {
    Bandwidth((capacity.0 as f64 * tau).round() as u64)
}

fn check_tau(tau: f64) -> Result<f64, Invalid> {
    if tau > 0.0 && tau <= 1.0 {
        return Ok(tau);
    }
    Err(Invalid::new("tau", format!("must be above 0 and at most 1, not {tau}")))
}

pub(crate) fn check_probability(field: &str, probability: f64) -> Result<f64, Invalid> {
    if (0.0..1.0).contains(&probability) {
        return Ok(probability);
    }
    Err(Invalid::new(field, format!("must be at least 0 and below 1, not {probability}")))
}

fn check_node(node: &NodeSpec) -> Result<(), Invalid> {
    if node.position.is_some_and(|at| !at.longitude.is_finite() || !at.latitude.is_finite()) {
        return Err(Invalid::new("longitude", "the longitude and latitude must be finite"));
    }
    node.access_port.iter().try_for_each(|port| name::check_port("access_port", port))
}

fn resolve(
    spec: &LinkSpec,
    name: String,
    default_tau: f64,
    nodes: &HashMap<String, usize>,
) -> Result<Link, Invalid> {
    let end = |field, node: &str| match nodes.get(node) {
        Some(&position) => Ok(NodeId(position as u32)),
        None => Err(Invalid::new(field, format!("unknown node {node:?}: list it under `nodes`"))),
    };
    let ends = [end("from", &spec.from)?, end("to", &spec.to)?];
    if ends[0] == ends[1] {
        return Err(Invalid::new("to", format!("the link joins {:?} to itself", spec.to)));
    }
    for (field, port) in PORT_FIELDS.into_iter().zip(&spec.ports) {
        port.iter().try_for_each(|port| name::check_port(field, port))?;
    }
    let capacity = spec.capacity.check("capacity")?;
    let tau = check_tau(spec.tau.unwrap_or(default_tau))?;
    let probability = spec.failure_probability.unwrap_or(DEFAULT_FAILURE_PROBABILITY);
    Ok(Link {
        ends,
        ports: link_ports(spec, &name),
        name,
        capacity,
        primary_pool: primary_pool(capacity, tau),
        tau,
        latency: None,
        failure_probability: check_probability("failure_probability", probability)?,
    })
}

/// A link's ports in their canonical spelling. A port that is not given is named `default`.
fn link_ports(spec: &LinkSpec, default: &str) -> [String; 2] {
    spec.ports.each_ref().map(|port| sidestep_port::canonical(port.as_deref().unwrap_or(default)))
}

pub(crate) const PORT_FIELDS: [&str; 2] = ["from_port", "to_port"];

fn check_ports(topology: &Topology, links: &[Link]) -> Result<(), Invalid> {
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
