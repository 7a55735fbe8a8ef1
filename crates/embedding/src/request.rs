//! A virtual network as a user asks for it, and the same checked against a substrate.

use std::collections::HashMap;
use std::hint::black_box;
use std::str::FromStr;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::error::Invalid;
use crate::substrate::{PORT_FIELDS, check_probability};
use crate::terms::Limits;
use crate::{
    Attachment, Backing, Bandwidth, LinkId, NodeId, Order, Selection, Substrate, Survives, name,
};

const MAX_NODES: usize = 1_000;
const MAX_LINKS: usize = 10_000;
const VLAN_FIELDS: [&str; 2] = ["from_vlan", "to_vlan"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    /// Every hop has a bypass from the backup pool, or the request is rejected.
    Required,
    /// Hops have a bypass where there is room for one.
    #[default]
    BestEffort,
    /// No backup is booked.
    None,
}

impl FromStr for Protection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match &*text.trim().to_ascii_lowercase().replace(['_', ' '], "-") {
            "required" => Ok(Self::Required),
            "best-effort" => Ok(Self::BestEffort),
            "none" => Ok(Self::None),
            _ => Err(format!("must be required, best-effort or none, not {text:?}")),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NetworkSpec {
    pub name: String,
    pub protection: Protection,
    /// The most that [`Network::failure_probability`](crate::Network::failure_probability) may be.
    pub max_failure_probability: Option<f64>,
    pub nodes: Vec<VirtualNodeSpec>,
    pub links: Vec<VirtualLinkSpec>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct VirtualNodeSpec {
    pub name: String,
    /// Pins the node to a switch. `None`: the engine places it.
    pub at: Option<String>,
    /// The switches that the engine may choose among. Empty: all.
    pub candidates: Vec<String>,
    pub cpu: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct VirtualLinkSpec {
    /// Default: `from-to`.
    pub name: Option<String>,
    pub from: String,
    pub to: String,
    pub bandwidth: Bandwidth,
    /// Default: the network's.
    pub protection: Option<Protection>,
    /// As for the network, over this virtual link's hops alone.
    pub max_failure_probability: Option<f64>,
    /// At `from` and at `to`.
    pub attachments: [AttachmentSpec; 2],
}

/// With neither field, the end gets a free VLAN of its switch's access port, if there is one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AttachmentSpec {
    /// Default: the switch's access port.
    pub port: Option<String>,
    /// `None`: the whole port.
    pub vlan: Option<u32>,
}

/// A virtual link with its names resolved and its defaults filled in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Demand {
    pub name: String,
    /// Positions in [`NetworkSpec::nodes`].
    pub ends: [usize; 2],
    pub bandwidth: Bandwidth,
    pub protection: Protection,
    pub max_failure_probability: Option<f64>,
    /// Boxed, as few have any and every routing reads the rest.
    attachments: Option<Box<[Option<Attachment>; 2]>>,
    #[doc(hidden)]
    pub selections: [Option<Selection>; 2],
    pub(crate) limits: Option<Arc<Limits>>,
    /// It has terms, or it or its network has a `max_failure_probability`.
    limited: bool,
}

impl Demand {
    /// Those that its request names, by end.
    pub(crate) fn attachments(&self) -> &[Option<Attachment>; 2] {
        self.attachments.as_deref().unwrap_or(&[None, None])
    }

    /// The same with required protection made best-effort, and its bypasses still firm.
    pub(crate) fn relaxed(&self) -> Self {
        Self { protection: Protection::BestEffort, limited: true, ..self.clone() }
    }

    /// The same with nothing asked of where its routes go.
    pub(crate) fn unlimited(&self) -> Self {
        let kept = || Arc::new(Limits { survives: self.survives(), ..Limits::default() });
        Self { limits: self.survives().any().then(kept), ..self.clone() }
    }

    #[doc(hidden)]
    pub fn survives(&self) -> Survives {
        self.limits.as_ref().map(|limits| limits.survives).unwrap_or_default()
    }

    /// Whether its limits let a route cross `link`, as far as the link alone can tell.
    pub(crate) fn may_cross(&self, link: LinkId, substrate: &Substrate) -> bool {
        self.limits.as_ref().is_none_or(|limits| limits.allows(link, substrate))
    }

    /// Whether some bypasses would break its limits.
    pub(crate) fn binds_bypasses(&self) -> bool {
        self.limits.as_ref().is_some_and(|limits| limits.bind_bypasses())
    }

    /// Whether it requires protection, or is under a limit.
    pub(crate) fn has_promise(&self) -> bool {
        self.protection == Protection::Required || self.limited
    }

    /// The claim that its bypasses have on the backup pools, if it wants any.
    pub(crate) fn backing(&self) -> Option<Backing> {
        match self.protection {
            Protection::Required => Some(Backing::Firm),
            Protection::BestEffort if self.limited => Some(Backing::Firm),
            Protection::BestEffort => Some(Backing::Pooled),
            Protection::None => None,
        }
    }
}

/// Where a virtual node may go.
#[derive(Clone, Debug)]
pub(crate) enum Site {
    At(NodeId),
    Among(Vec<NodeId>),
    Anywhere,
}

/// A well-formed [`NetworkSpec`]. It holds for the substrate that it was checked against.
#[derive(Clone, Debug)]
pub struct Request {
    order: Order,
    name: Arc<str>,
    sites: Vec<Site>,
    /// By node. Booking reads these, and so need not fetch the nodes of the `order`.
    cpus: SmallVec<[u64; 8]>,
    demands: Vec<Demand>,
}

impl Request {
    pub fn new(spec: NetworkSpec, substrate: &Substrate) -> Result<Self, Invalid> {
        Self::of(spec.into(), substrate)
    }

    #[doc(hidden)]
    pub fn of(mut order: Order, substrate: &Substrate) -> Result<Self, Invalid> {
        order.trim();
        let spec = &order.spec;
        name::check("name", &spec.name)?;
        name::check_count("nodes", spec.nodes.len(), MAX_NODES)?;
        name::check_count("links", spec.links.len(), MAX_LINKS)?;
        check_limit(spec.max_failure_probability)?;
        if spec.nodes.is_empty() {
            return Err(Invalid::new("nodes", "a network needs at least one node"));
        }
        let nodes = name::index("nodes", spec.nodes.iter().map(|node| &*node.name).enumerate())?;
        let mut sites = (spec.nodes.iter().enumerate())
            .map(|(position, node)| site(node, substrate).map_err(|f| f.within("nodes", position)))
            .collect::<Result<Vec<_>, _>>()?;
        let names =
            name::for_links(spec.links.iter().map(|l| (l.name.as_deref(), &*l.from, &*l.to)))?;
        let mut demands = (names.into_iter().zip(order.limits(substrate)?).enumerate())
            .map(|(position, (name, limits))| {
                demand(&order, position, name, limits, &nodes, &sites, substrate)
                    .map_err(|fault| fault.within("links", position))
            })
            .collect::<Result<Vec<_>, _>>()?;
        // A request is kept for as long as its network lives.
        sites.shrink_to_fit();
        demands.shrink_to_fit();
        order.spec.nodes.shrink_to_fit();
        order.spec.links.shrink_to_fit();
        let cpus = order.spec.nodes.iter().map(|node| node.cpu).collect();
        Ok(Self { name: order.spec.name.as_str().into(), order, sites, cpus, demands })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn shared_name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn spec(&self) -> &NetworkSpec {
        &self.order.spec
    }

    #[doc(hidden)]
    pub fn order(&self) -> &Order {
        &self.order
    }

    /// In the order of [`NetworkSpec::links`].
    pub fn demands(&self) -> &[Demand] {
        &self.demands
    }

    /// A request that has waited its turn is out of the cache. This reads a little of each of its
    /// parts, so that the processor waits for them all at once.
    pub(crate) fn prefetch(&self) {
        black_box((self.name.bytes().next(), self.cpus.len(), self.order.has_terms()));
        self.sites.iter().for_each(|site| _ = black_box(matches!(site, Site::Anywhere)));
        self.demands.iter().for_each(|it| _ = black_box((it.bandwidth, it.ends, it.limited)));
    }

    pub(crate) fn cpus(&self) -> &[u64] {
        &self.cpus
    }

    pub(crate) fn sites(&self) -> &[Site] {
        &self.sites
    }
}

fn check_limit(limit: Option<f64>) -> Result<Option<f64>, Invalid> {
    limit.map(|limit| check_probability("max_failure_probability", limit)).transpose()
}

fn site(node: &VirtualNodeSpec, substrate: &Substrate) -> Result<Site, Invalid> {
    let switch = |field, name: &str| {
        let unknown = || Invalid::new(field, format!("unknown node {name:?}: not in the topology"));
        substrate.node_named(name).ok_or_else(unknown)
    };
    match (&node.at, &node.candidates[..]) {
        (Some(at), []) => switch("at", at).map(Site::At),
        (Some(_), _) => Err(Invalid::new("candidates", "give `at` or `candidates`, not both")),
        (None, []) => Ok(Site::Anywhere),
        (None, names) => names
            .iter()
            .map(|name| switch("candidates", name))
            .collect::<Result<_, _>>()
            .map(Site::Among),
    }
}

fn demand(
    order: &Order,
    position: usize,
    name: String,
    limits: Option<Arc<Limits>>,
    nodes: &HashMap<String, usize>,
    sites: &[Site],
    substrate: &Substrate,
) -> Result<Demand, Invalid> {
    let (network, link) = (&order.spec, &order.spec.links[position]);
    let selections = order.selections.get(position).copied().unwrap_or_default();
    check_selections(link, selections)?;
    let end = |field, node: &str| {
        let problem = || format!("unknown node {node:?}: list it under this network's `nodes`");
        nodes.get(node).copied().ok_or_else(|| Invalid::new(field, problem()))
    };
    let ends = [end("from", &link.from)?, end("to", &link.to)?];
    if ends[0] == ends[1] {
        return Err(Invalid::new("to", format!("the link joins {:?} to itself", link.to)));
    }
    let is_avoided = |switch: &NodeId| limits.iter().any(|it| it.avoided_switches.contains(switch));
    for end in ends {
        if let Site::At(switch) = &sites[end]
            && is_avoided(switch)
        {
            let problem = format!("names {}, where the link ends", substrate[*switch].name);
            return Err(Invalid::new("avoid", problem));
        }
    }
    let risk_limit = link.max_failure_probability.or(network.max_failure_probability);
    let attach = |side: usize| {
        attachment(&link.attachments[side], selections[side], side, &sites[ends[side]], substrate)
    };
    Ok(Demand {
        name,
        ends,
        bandwidth: link.bandwidth.check("bandwidth")?,
        protection: link.protection.unwrap_or(network.protection),
        max_failure_probability: check_limit(link.max_failure_probability)?,
        limited: risk_limit.is_some() || limits.is_some(),
        selections,
        limits,
        attachments: Some([attach(0)?, attach(1)?]).filter(|it| *it != [None, None]).map(Box::new),
    })
}

/// A VLAN's tag is taken off on the way in, so its frames would never be among those of a range.
fn check_selections(
    link: &VirtualLinkSpec,
    selections: [Option<Selection>; 2],
) -> Result<(), Invalid> {
    for (side, selection) in selections.into_iter().enumerate() {
        let Some(selection) = selection else { continue };
        let fault = |problem: String| Invalid::new(VLAN_FIELDS[side], problem);
        selection.check().map_err(fault)?;
        if link.attachments[side].vlan.is_some() {
            return Err(fault(format!("is both one VLAN and {selection}")));
        }
        let far = &link.attachments[1 - side];
        let is_one_vlan =
            selections[1 - side].is_none() && (far.vlan.is_some() || far.port.is_none());
        if selection != Selection::Untagged && is_one_vlan {
            return Err(fault(format!(
                "{selection} needs a range, the rest or a whole port at the other end"
            )));
        }
    }
    match selections {
        [Some(from @ Selection::Vlans(..)), Some(to)]
        | [Some(from), Some(to @ Selection::Vlans(..))]
            if from != to && ![from, to].contains(&Selection::Rest) =>
        {
            Err(Invalid::new(
                "to_vlan",
                format!("must be {from} as at the other end, as tags are not changed"),
            ))
        }
        _ => Ok(()),
    }
}

fn attachment(
    spec: &AttachmentSpec,
    selection: Option<Selection>,
    side: usize,
    site: &Site,
    substrate: &Substrate,
) -> Result<Option<Attachment>, Invalid> {
    if *spec == AttachmentSpec::default() && selection.is_none() {
        return Ok(None);
    }
    let fault = |problem: String| Invalid::new(PORT_FIELDS[side], problem);
    let &Site::At(node) = site else {
        return Err(fault("a port or VLAN needs its node pinned with `at`".into()));
    };
    let switch = &substrate[node];
    let Some(port) = spec.port.as_ref().or(switch.access_port.as_ref()) else {
        return Err(fault(format!("is needed, as {} has no access_port", switch.name)));
    };
    name::check_port(PORT_FIELDS[side], port)?;
    let port = sidestep_port::canonical(port);
    if let Some(link) = substrate.links_at(node).find(|&link| substrate.port(link, node) == port) {
        let link = &substrate[link].name;
        return Err(fault(format!("port {port} of {} carries the link {link}", switch.name)));
    }
    let vlan = spec.vlan.map(|vlan| {
        let problem = || format!("must be from 1 to 4094, not {vlan}");
        (u16::try_from(vlan).ok().filter(|vlan| Attachment::VLANS.contains(vlan)))
            .ok_or_else(|| Invalid::new(VLAN_FIELDS[side], problem()))
    });
    Ok(Some(Attachment { port, vlan: vlan.transpose()? }))
}
