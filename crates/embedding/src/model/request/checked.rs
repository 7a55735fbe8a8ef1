//! Checks a [`NetworkSpec`] against a substrate.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::attachment::{VLAN_FIELDS, check_pairing};
use super::constraints::ResolvedConstraints;
use super::demand::Demand;
use super::hitless::{HitlessCopy, max_delay_difference};
use super::lan::{Mesh, Site, SitePair};
use super::spec::{NetworkSpec, VirtualLinkSpec, VirtualNodeSpec};
use super::via::{Via, Waypoint};
use crate::model::invalid::check_probability;
use crate::model::{Bandwidth, Invalid, NodeId, PORT_FIELDS, Protection, Substrate, names};

const MAX_NODES: usize = 1_000;
const MAX_LINKS: usize = 10_000;
const MAX_DESCRIPTION_BYTES: usize = 4_000;
/// The least burst has room for one jumbo frame.
const BURST_BYTES: RangeInclusive<u64> = 10_000..=1_000_000_000;

/// The switches that a virtual node may be placed on.
#[derive(Clone, Debug)]
pub(crate) enum Location {
    At(NodeId),
    Among(Vec<NodeId>),
    Anywhere,
}

impl Location {
    fn new(node: &VirtualNodeSpec, substrate: &Substrate) -> Result<Self, Invalid> {
        let switch = |field, name: &str| {
            let problem = || format!("unknown node {name:?}: not in the topology");
            substrate.node_named(name).ok_or_else(|| Invalid::new(field, problem()))
        };
        match (&node.at, &node.candidates[..]) {
            (Some(at), []) => switch("at", at).map(Self::At),
            (Some(_), _) => Err(Invalid::new("candidates", "give `at` or `candidates`, not both")),
            (None, []) => Ok(Self::Anywhere),
            (None, names) => {
                let switches = names.iter().map(|name| switch("candidates", name));
                Ok(Self::Among(switches.collect::<Result<_, _>>()?))
            }
        }
    }

    /// Returns the switch that the node is pinned to, if any.
    pub(crate) fn pinned(&self) -> Option<NodeId> {
        if let Self::At(switch) = self { Some(*switch) } else { None }
    }
}

/// A well-formed [`NetworkSpec`]. It is valid only for the substrate that it was checked against.
#[derive(Clone, Debug)]
pub struct Request {
    spec: NetworkSpec,
    /// The network's name, which the engine's indexes share.
    name: Arc<str>,
    locations: Vec<Location>,
    cpus: Vec<u64>,
    /// The sites of a LAN, in the order of its nodes. Any other network has none.
    sites: Vec<Site>,
    demands: Vec<Demand>,
    link_count: usize,
}

impl Request {
    pub fn new(mut spec: NetworkSpec, substrate: &Substrate) -> Result<Self, Invalid> {
        names::check("name", &spec.name)?;
        spec.tenant.iter().try_for_each(|tenant| names::check("tenant", tenant))?;
        if spec.description.as_ref().is_some_and(|text| text.len() > MAX_DESCRIPTION_BYTES) {
            let problem = format!("must have at most {MAX_DESCRIPTION_BYTES} bytes");
            return Err(Invalid::new("description", problem));
        }
        names::check_count("nodes", spec.nodes.len(), MAX_NODES)?;
        names::check_count("links", spec.links.len(), MAX_LINKS)?;
        check_risk_limit(spec.max_failure_probability)?;
        if spec.nodes.is_empty() {
            return Err(Invalid::new("nodes", "a network needs at least one node"));
        }
        let nodes = names::index("nodes", spec.nodes.iter().map(|node| &*node.name).enumerate())?;
        let mut locations = Vec::with_capacity(spec.nodes.len());
        for (position, node) in spec.nodes.iter().enumerate() {
            locations
                .push(Location::new(node, substrate).map_err(|it| it.within("nodes", position))?);
        }
        let mesh = Mesh::of(&spec, substrate)?;
        let links = mesh.as_ref().map_or(&spec.links, |mesh| &mesh.links);
        let link_names =
            names::for_links(links.iter().map(|l| (l.name.as_deref(), &*l.from, &*l.to)))?;
        let constraints = resolve_constraints(&spec, links, substrate)?;
        let checker =
            LinkChecker { network: &spec, nodes: &nodes, locations: &locations, substrate };
        let mut demands = Vec::with_capacity(links.len());
        for ((link, name), constraints) in links.iter().zip(link_names).zip(constraints) {
            let demand = checker.demand(link, name, constraints);
            // A LAN lists no links, so a fault in one of its pseudowires is the whole network's.
            let locate =
                |it: Invalid| if spec.is_lan() { it } else { it.within("links", demands.len()) };
            demands.push(demand.map_err(locate)?);
        }
        let (name, link_count) = (Arc::<str>::from(spec.name.as_str()), demands.len());
        let sites = mesh.map(|mesh| mesh.sites).unwrap_or_default();
        for demand in demands.iter_mut().filter(|_| spec.is_lan()) {
            let start = locations[demand.ends[0]].pinned().expect("every site is pinned");
            let sites = demand.ends.map(|end| sites[end]);
            demand.site_pair = Some(Arc::new(SitePair { lan: name.clone(), sites, start }));
            // The bypasses of a LAN share their bandwidth, which a repacking would not allow for.
            demand.needs_firm_bypasses = true;
        }
        for first in 0..link_count {
            if demands[first].protection == Protection::Hitless {
                demands[first].copy = Some(HitlessCopy::First { second: demands.len() });
                demands.push(demands[first].second_copy(first));
            }
        }
        // A request is kept for as long as its network exists, so it should hold no spare memory.
        spec.nodes.shrink_to_fit();
        spec.links.shrink_to_fit();
        let cpus = spec.nodes.iter().map(|node| node.cpu).collect();
        Ok(Self { name, spec, locations, cpus, sites, demands, link_count })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the sum of the rates of the virtual links, or of the sites if this is a LAN.
    pub fn bandwidth(&self) -> Bandwidth {
        match self.sites() {
            [] => self.demands()[..self.link_count()].iter().map(|it| it.bandwidth).sum(),
            sites => sites.iter().map(|site| site.bandwidth).sum(),
        }
    }

    pub fn tenant(&self) -> Option<&str> {
        self.spec.tenant.as_deref()
    }

    pub(crate) fn shared_name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn spec(&self) -> &NetworkSpec {
        &self.spec
    }

    /// Returns the sites of a LAN, in the order of [`NetworkSpec::nodes`]. Any other network has none.
    pub fn sites(&self) -> &[Site] {
        &self.sites
    }

    /// Returns the number of virtual links. Those of a LAN are the pairs of sites that are joined.
    pub fn link_count(&self) -> usize {
        self.link_count
    }

    /// Returns the burst that the request states for the demand at `position`, in bytes.
    pub fn burst(&self, position: usize) -> Option<u64> {
        self.spec.links.get(self.link_of(position))?.burst
    }

    /// Returns the number of addresses that the site at `position` may learn: its own, and its peers'.
    pub(crate) fn address_table_size(&self, position: usize) -> u64 {
        let own = self.demands[..self.link_count].iter().filter(|it| it.ends.contains(&position));
        let peers = own.flat_map(|demand| demand.ends).filter(|&end| end != position);
        peers.chain([position]).map(|site| u64::from(self.sites[site].max_addresses)).sum()
    }

    /// Returns a demand for each virtual link in order, and then one for the second copy of each
    /// hitless link.
    pub fn demands(&self) -> &[Demand] {
        &self.demands
    }

    /// Returns the position of the virtual link that has the demand at `position`.
    pub fn link_of(&self, position: usize) -> usize {
        match self.demands[position].copy {
            Some(HitlessCopy::Second { first }) => first,
            _ => position,
        }
    }

    /// Returns the CPU that each virtual node books.
    pub(crate) fn cpus(&self) -> &[u64] {
        &self.cpus
    }

    /// Returns where each virtual node may go, in the order of [`NetworkSpec::nodes`].
    pub(crate) fn locations(&self) -> &[Location] {
        &self.locations
    }
}

fn check_risk_limit(limit: Option<f64>) -> Result<Option<f64>, Invalid> {
    limit.map(|limit| check_probability("max_failure_probability", limit)).transpose()
}

fn check_burst(bytes: u64) -> Result<(), Invalid> {
    if BURST_BYTES.contains(&bytes) {
        return Ok(());
    }
    Err(Invalid::new("burst", format!("must be from 10kB to 1GB, not {bytes} bytes")))
}

/// Returns the constraints of each virtual link, or `None` for one that has none.
fn resolve_constraints(
    spec: &NetworkSpec,
    links: &[VirtualLinkSpec],
    substrate: &Substrate,
) -> Result<Vec<Option<Arc<ResolvedConstraints>>>, Invalid> {
    let none = ResolvedConstraints::default();
    let if_any = |resolved: ResolvedConstraints| (resolved != none).then(|| Arc::new(resolved));
    let inherited = none.with(&spec.constraints, 0, &spec.name, substrate)?;
    let shared = if_any(inherited.clone());
    let of_link = |(position, link): (usize, &VirtualLinkSpec)| {
        if link.constraints.is_empty() && link.via.is_empty() {
            return Ok(shared.clone());
        }
        let inherited_names = spec.constraints.avoid.len();
        let own = inherited.with(&link.constraints, inherited_names, &spec.name, substrate);
        let own = own.and_then(|own| {
            let is_avoided = |waypoint| match waypoint {
                Waypoint::Switch(switch) => own.avoids_switch(switch),
                Waypoint::Link(link) => own.avoids(link, substrate),
            };
            Ok(ResolvedConstraints { via: Via::new(&link.via, is_avoided, substrate)?, ..own })
        });
        own.map(if_any).map_err(|fault| fault.within("links", position))
    };
    links.iter().enumerate().map(of_link).collect()
}

/// What the virtual links of one network are checked against.
struct LinkChecker<'a> {
    network: &'a NetworkSpec,
    /// The position of each virtual node, by its name.
    nodes: &'a HashMap<String, usize>,
    locations: &'a [Location],
    substrate: &'a Substrate,
}

impl LinkChecker<'_> {
    fn demand(
        &self,
        link: &VirtualLinkSpec,
        name: String,
        constraints: Option<Arc<ResolvedConstraints>>,
    ) -> Result<Demand, Invalid> {
        check_pairing(&link.attachments)?;
        link.burst.into_iter().try_for_each(check_burst)?;
        let end = |field, node: &str| {
            let problem = || format!("unknown node {node:?}: list it under this network's `nodes`");
            self.nodes.get(node).copied().ok_or_else(|| Invalid::new(field, problem()))
        };
        let ends = [end("from", &link.from)?, end("to", &link.to)?];
        if ends[0] == ends[1] {
            return Err(Invalid::new("to", format!("the link joins {:?} to itself", link.to)));
        }
        let pinned = ends.map(|end| self.locations[end].pinned());
        for switch in pinned.into_iter().flatten() {
            if constraints.as_ref().is_some_and(|it| it.avoids_switch(switch)) {
                let problem = format!("names {}, where the link ends", self.substrate[switch].name);
                return Err(Invalid::new("avoid", problem));
            }
        }
        let risk_limit = link.max_failure_probability.or(self.network.max_failure_probability);
        let attach = |end: usize| {
            let fields = [PORT_FIELDS[end], VLAN_FIELDS[end]];
            link.attachments[end].resolve(fields, pinned[end], self.substrate)
        };
        let bandwidth = link.bandwidth.check("bandwidth")?;
        let protection = link.protection.unwrap_or(self.network.protection);
        if protection == Protection::Hitless && max_delay_difference(bandwidth).is_none() {
            let problem = format!(
                "{bandwidth} is too much for a hitless line, as its ends could not remember enough frames to eliminate the duplicates"
            );
            return Err(Invalid::new("bandwidth", problem));
        }
        Ok(Demand {
            name,
            ends,
            bandwidth,
            protection,
            copy: None,
            site_pair: None,
            max_failure_probability: check_risk_limit(link.max_failure_probability)?,
            needs_firm_bypasses: risk_limit.is_some() || constraints.is_some(),
            constraints,
            attachments: match [attach(0)?, attach(1)?] {
                [None, None] => None,
                named => Some(Box::new(named)),
            },
        })
    }
}
