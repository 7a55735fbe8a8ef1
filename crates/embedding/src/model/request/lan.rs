//! Multipoint LANs, whose nodes are sites and whose pseudowires follow from those (RFC 4762).
//!
//! Every two sites that may reach each other are joined by a pseudowire, which is a demand like any
//! other. It ends at a site's attachment, so no frame passes from one pseudowire to another (split
//! horizon).
//!
//! A pseudowire is policed to the lesser of its sites' rates, and all the pseudowires of a site
//! together are policed to the site's [`Site::send_limit`]. So a link carries no more of one site's
//! traffic than that limit, however many of the site's pseudowires cross it.

use std::sync::Arc;
use std::time::Duration;

use super::attachment::AttachmentSpec;
use super::spec::{NetworkKind, NetworkSpec, SiteSpec, VirtualLinkSpec, VirtualNodeSpec};
use crate::model::{Bandwidth, Invalid, NodeId, Substrate, names};

pub const MAX_SITES: usize = 64;
const DEFAULT_MAX_ADDRESSES: u32 = 1024;
const LARGEST_MAX_ADDRESSES: u32 = 16_384;
/// The addresses that all the sites on one switch may learn together. The maps in
/// `fastreroute-agent/bpf/maps.h` have room for this many.
pub(crate) const ADDRESSES_PER_SWITCH: u64 = 500_000;
const DEFAULT_ADDRESS_TIMEOUT_SECONDS: u32 = 300;
/// An OpenFlow timeout has 16 bits.
const LONGEST_ADDRESS_TIMEOUT: Duration = Duration::from_secs(65_535);
/// By default a site may flood its rate divided by this, or by its number of peers if that is more.
const DEFAULT_FLOOD_DIVISOR: u64 = 10;

/// A checked site, with its defaults filled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    /// The rate at which the site may send, and at which it may receive.
    pub bandwidth: Bandwidth,
    /// The part of that rate which may be broadcast, multicast, or for an unknown address.
    pub flood_limit: Bandwidth,
    /// The most that the site can put on all its pseudowires together. That is its rate, and a further
    /// copy of its floods for each peer after the first.
    pub send_limit: Bandwidth,
    /// The number of source addresses that the site may use at once.
    pub max_addresses: u32,
    pub address_timeout_seconds: u32,
}

/// The two sites that one pseudowire of a LAN joins.
#[derive(Clone, Debug, PartialEq)]
pub struct SitePair {
    /// The LAN's name.
    pub(crate) lan: Arc<str>,
    pub sites: [Site; 2],
    /// The switch of the first site.
    pub(crate) start: NodeId,
}

/// The checked sites of a LAN, and a virtual link for each pair of them that is joined.
pub(super) struct Mesh {
    pub sites: Vec<Site>,
    pub links: Vec<VirtualLinkSpec>,
}

impl Mesh {
    /// Returns the mesh of a LAN, or `None` for any other network.
    pub(super) fn of(spec: &NetworkSpec, substrate: &Substrate) -> Result<Option<Self>, Invalid> {
        if spec.kind == NetworkKind::Lines {
            return check_has_no_lan_fields(spec).map(|()| None);
        }
        let specs = site_specs(spec, substrate)?;
        let timeout = address_timeout_seconds(spec.address_timeout)?;
        let roots = specs.iter().filter(|site| !site.is_leaf).count();
        if roots == 0 {
            return Err(Invalid::new("nodes", "every site is a leaf, so none could reach another"));
        }
        let site = |(position, site): (usize, &&SiteSpec)| {
            let peers = if site.is_leaf { roots } else { specs.len() - 1 };
            Site::new(site, peers as u64, timeout).map_err(|it| it.within("nodes", position))
        };
        let sites = specs.iter().enumerate().map(site).collect::<Result<_, _>>()?;
        Ok(Some(Self { sites, links: pseudowires(&spec.nodes, &specs) }))
    }
}

impl Site {
    fn new(spec: &SiteSpec, peers: u64, address_timeout_seconds: u32) -> Result<Self, Invalid> {
        let bandwidth = spec.bandwidth.check("bandwidth")?;
        let by_default = Bandwidth(bandwidth.0.div_ceil(peers.max(DEFAULT_FLOOD_DIVISOR)));
        let flood_limit = spec.flood_limit.unwrap_or(by_default).check("flood_limit")?;
        if flood_limit > bandwidth {
            let problem = format!("must be at most the site's {bandwidth}, not {flood_limit}");
            return Err(Invalid::new("flood_limit", problem));
        }
        let max_addresses = spec.max_addresses.unwrap_or(DEFAULT_MAX_ADDRESSES);
        if !(1..=LARGEST_MAX_ADDRESSES).contains(&max_addresses) {
            let problem = format!("must be from 1 to {LARGEST_MAX_ADDRESSES}, not {max_addresses}");
            return Err(Invalid::new("max_addresses", problem));
        }
        let send_limit = bandwidth + Bandwidth(flood_limit.0 * (peers - 1));
        Ok(Self { bandwidth, flood_limit, send_limit, max_addresses, address_timeout_seconds })
    }
}

fn check_has_no_lan_fields(spec: &NetworkSpec) -> Result<(), Invalid> {
    if let Some(position) = spec.nodes.iter().position(|node| node.site.is_some()) {
        let problem =
            "only a site of a LAN has a port and a rate: add `kind: lan`, or give them to a link";
        return Err(Invalid::new("bandwidth", problem).within("nodes", position));
    }
    if spec.address_timeout.is_some() {
        return Err(Invalid::new("address_timeout", "only a LAN has one: add `kind: lan`"));
    }
    Ok(())
}

/// Checks that a LAN has no links, and that each of its nodes is a site with a valid attachment.
fn site_specs<'a>(
    spec: &'a NetworkSpec,
    substrate: &Substrate,
) -> Result<Vec<&'a SiteSpec>, Invalid> {
    if !spec.links.is_empty() {
        return Err(Invalid::new("links", "a LAN has none, as its sites are all joined"));
    }
    names::check_count("nodes", spec.nodes.len(), MAX_SITES)?;
    if spec.nodes.len() < 2 {
        return Err(Invalid::new("nodes", "a LAN needs at least two sites"));
    }
    let of_node = |node: &'a VirtualNodeSpec| {
        let missing = |field| Invalid::new(field, "is missing, and every site of a LAN needs it");
        let switch = node.at.as_ref().ok_or_else(|| missing("at"))?;
        let site = node.site.as_deref().filter(|site| site.bandwidth != Bandwidth::ZERO);
        let site = site.ok_or_else(|| missing("bandwidth"))?;
        check_attachment(&site.attachment, substrate.node_named(switch), substrate).map(|()| site)
    };
    let nodes = spec.nodes.iter().enumerate();
    nodes.map(|(position, node)| of_node(node).map_err(|it| it.within("nodes", position))).collect()
}

fn check_attachment(
    attachment: &AttachmentSpec,
    switch: Option<NodeId>,
    substrate: &Substrate,
) -> Result<(), Invalid> {
    if attachment.vlans.is_tag_preserving_part() {
        let problem = format!("a site has a whole port or one VLAN, not {}", attachment.vlans);
        return Err(Invalid::new("vlan", problem));
    }
    attachment.resolve(["port", "vlan"], switch, substrate).map(drop)
}

fn address_timeout_seconds(timeout: Option<Duration>) -> Result<u32, Invalid> {
    let Some(timeout) = timeout else { return Ok(DEFAULT_ADDRESS_TIMEOUT_SECONDS) };
    if timeout.is_zero() || timeout > LONGEST_ADDRESS_TIMEOUT || timeout.subsec_nanos() != 0 {
        let problem = format!("must be a whole number of seconds from 1 to 65535, not {timeout:?}");
        return Err(Invalid::new("address_timeout", problem));
    }
    Ok(timeout.as_secs() as u32)
}

/// Joins every two sites that are not both leaves. The pairs go by the sites' names, so a pseudowire
/// stays the same however an update orders the sites.
fn pseudowires(nodes: &[VirtualNodeSpec], sites: &[&SiteSpec]) -> Vec<VirtualLinkSpec> {
    let mut sorted = Vec::from_iter(nodes.iter().map(|node| &node.name).zip(sites));
    sorted.sort_by_key(|&(name, _)| name);
    let mut links = Vec::new();
    for (position, &(from, first)) in sorted.iter().enumerate() {
        let peers = sorted[position + 1..].iter().filter(|(_, it)| !(first.is_leaf && it.is_leaf));
        links.extend(peers.map(|&(to, second)| VirtualLinkSpec {
            from: from.clone(),
            to: to.clone(),
            bandwidth: first.bandwidth.min(second.bandwidth),
            attachments: [first.attachment.clone(), second.attachment.clone()],
            ..Default::default()
        }));
    }
    links
}
