//! A virtual network as a user states it, before any check.

use std::time::Duration;

use super::attachment::AttachmentSpec;
use super::constraints::Constraints;
use crate::model::{Bandwidth, Protection};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NetworkKind {
    /// The network is the virtual links that it lists.
    #[default]
    Lines,
    /// The network is one Ethernet between its nodes, which are sites. It lists no links.
    Lan,
}

impl std::str::FromStr for NetworkKind {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        match &*word.to_ascii_lowercase() {
            "lan" => Ok(Self::Lan),
            "lines" => Ok(Self::Lines),
            _ => Err(format!("must be lan or lines, not {word:?}")),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NetworkSpec {
    pub name: String,
    pub kind: NetworkKind,
    /// The customer whom the network serves. This and the description have no bearing on routes.
    pub tenant: Option<String>,
    pub description: Option<String>,
    pub protection: Protection,
    /// The most that the network's failure probability may be.
    pub max_failure_probability: Option<f64>,
    /// The path constraints that all the virtual links inherit.
    pub constraints: Constraints,
    /// How long a LAN remembers an address that it no longer hears from.
    pub address_timeout: Option<Duration>,
    pub nodes: Vec<VirtualNodeSpec>,
    pub links: Vec<VirtualLinkSpec>,
}

/// A node of a virtual network.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct VirtualNodeSpec {
    pub name: String,
    /// The switch that the node is pinned to. Without one, the engine places the node.
    pub at: Option<String>,
    /// The switches that the engine may choose among. An empty list allows all.
    pub candidates: Vec<String>,
    pub cpu: u64,
    /// Every node of a LAN has this, and no other node does.
    pub site: Option<Box<SiteSpec>>,
}

/// Where a site is attached to its LAN, and what it may send.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SiteSpec {
    pub attachment: AttachmentSpec,
    pub bandwidth: Bandwidth,
    /// A leaf reaches only the sites that are not leaves.
    pub is_leaf: bool,
    pub flood_limit: Option<Bandwidth>,
    pub max_addresses: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct VirtualLinkSpec {
    /// The default name is `from-to`.
    pub name: Option<String>,
    pub from: String,
    pub to: String,
    pub bandwidth: Bandwidth,
    /// How many bytes the tenant may send ahead of its booked rate. The agents choose the default.
    pub burst: Option<u64>,
    /// The default is the network's protection level.
    pub protection: Option<Protection>,
    /// The most that the failure probability of this virtual link alone may be.
    pub max_failure_probability: Option<f64>,
    pub constraints: Constraints,
    /// The switches and links that the primary must take, in order from `from` to `to`.
    pub via: Vec<String>,
    /// The attachments at `from` and at `to`.
    pub attachments: [AttachmentSpec; 2],
}

impl NetworkSpec {
    /// Returns the path constraints of the network, and then those of each virtual link.
    pub fn all_constraints(&self) -> impl Iterator<Item = &Constraints> {
        [&self.constraints].into_iter().chain(self.links.iter().map(|link| &link.constraints))
    }

    /// Returns whether the network is no LAN, has no path constraints, burst or hitless link, and
    /// attaches only by whole ports and single VLANs. The oldest controllers and the released Rust
    /// API support only such networks.
    pub fn has_only_original_fields(&self) -> bool {
        let mut attachments = self.links.iter().flat_map(|link| &link.attachments);
        !self.has_lan_fields()
            && !self.has_constraints()
            && !self.has_burst()
            && !self.has_hitless()
            && !attachments.any(|it| it.vlans.is_tag_preserving_part())
    }

    pub fn is_lan(&self) -> bool {
        self.kind == NetworkKind::Lan
    }

    /// Returns whether the network is a LAN, or says anything that only a LAN may say.
    pub fn has_lan_fields(&self) -> bool {
        self.is_lan()
            || self.address_timeout.is_some()
            || self.nodes.iter().any(|node| node.site.is_some())
    }

    /// Returns the most virtual links that the network can have.
    pub fn most_links(&self) -> usize {
        let sites = if self.is_lan() { self.nodes.len() } else { 0 };
        self.links.len() + sites * sites.saturating_sub(1) / 2
    }

    pub fn has_burst(&self) -> bool {
        self.links.iter().any(|link| link.burst.is_some())
    }

    pub fn has_hitless(&self) -> bool {
        let mut levels = self.links.iter().filter_map(|link| link.protection);
        self.protection == Protection::Hitless || levels.any(|level| level == Protection::Hitless)
    }

    pub fn has_via(&self) -> bool {
        self.links.iter().any(|link| !link.via.is_empty())
    }

    pub fn has_constraints(&self) -> bool {
        self.has_via() || self.all_constraints().any(|constraints| !constraints.is_empty())
    }
}
