//! The LANs that clients ask for, and the checks that are particular to them.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_embedding::internal::{
    Bandwidth, Condition, NetworkKind, NetworkSpec, NodeId, SiteSpec, VirtualNodeSpec,
};

use super::checks::both_ways;
use super::plane::{Frame, Journey, Plane};
use super::world::{SWITCHES, World};
use crate::control::View;
use crate::fixtures::pinned_node;

const MOST_SITES: usize = 4;

impl World {
    /// Makes a network into a LAN of three sites, of which the last may be a leaf.
    pub(super) fn draw_lan(&mut self, spec: NetworkSpec) -> NetworkSpec {
        let nodes = [false, false, self.random.bool()].map(|is_leaf| self.draw_site(is_leaf));
        NetworkSpec { kind: NetworkKind::Lan, nodes: nodes.into(), links: Vec::new(), ..spec }
    }

    fn draw_site(&mut self, is_leaf: bool) -> VirtualNodeSpec {
        let [attachment, _] = self.draw_attachments();
        let name = attachment.vlans.to_string();
        let site = SiteSpec { attachment, is_leaf, ..Default::default() };
        VirtualNodeSpec {
            site: Some(site.into()),
            ..pinned_node(name, self.random.usize(..SWITCHES))
        }
    }

    /// Adds, removes or reorders some of a LAN's sites, and resizes some.
    pub(super) fn change_sites(&mut self, lan: &mut NetworkSpec) {
        let (count, is_leaf) = (lan.nodes.len(), self.random.bool());
        match self.random.u8(..6) {
            0 | 1 if count < MOST_SITES => lan.nodes.push(self.draw_site(is_leaf)),
            // The first site is never a leaf, and stays, so that the LAN remains valid.
            2 if count > 2 => _ = lan.nodes.remove(self.random.usize(1..count)),
            3 => lan.nodes[1..].reverse(),
            _ => {}
        }
        for site in lan.nodes.iter_mut().flat_map(|node| &mut node.site) {
            if site.bandwidth == Bandwidth::ZERO || self.random.bool() {
                site.bandwidth = Bandwidth(self.random.u64(1..9));
            }
        }
    }

    /// Returns whether this is a LAN that is routed through an agent with no VXLAN, or that has a site
    /// where the VXLAN edge is broken. A line would use MPLS there, but a LAN has to wait.
    pub(super) fn lan_lacks_vxlan(&self, view: &View) -> bool {
        let switch = |node: NodeId| &self.switches[&view.substrate[node].name];
        let links = view.network.hops().flat_map(|hop| hop.bypass_links().chain([hop.link]));
        let mut crossed = links.flat_map(|link| view.substrate[link].ends).map(switch);
        let mut sites = view.network.hosts.iter().map(|&node| switch(node));
        view.network.request.spec().is_lan()
            && (crossed.any(|it| it.old) || sites.any(|it| it.old || it.edge_broken))
    }

    /// Checks that a broadcast reaches only other sites of its own LAN, and none of them twice.
    pub(super) fn check_flood(&self, frame: Frame, copies: &[Journey]) {
        let exits = BTreeSet::from_iter(copies.iter().map(|copy| copy.exit.vlan));
        assert_eq!(exits.len(), copies.len(), "a broadcast arrives twice");
        let lan_of = |vlan| &self.clients.networks[&vlan];
        for exit in exits {
            assert!(exit != frame.vlan, "a broadcast comes back");
            assert_eq!(lan_of(exit), lan_of(frame.vlan), "tenants mix");
        }
    }
}

/// Checks that no two sites both claim to be up while frames between them are lost. Returns whether
/// every site is up and loses nothing, so that the checks of any other network apply.
pub(super) fn check_sites(view: &View, plane: &Plane) -> bool {
    let (name, is_confirmed) = (view.network.name(), view.pending_reason.is_none());
    let mut is_whole = view.sites.iter().all(|site| site.status != Some(Condition::Down));
    for (position, (demand, _)) in view.network.virtual_links().enumerate() {
        if both_ways(view, position, plane).is_some() {
            continue;
        }
        let best = if is_confirmed { Condition::Down } else { Condition::OnBypass };
        let statuses = demand.ends.map(|site| view.sites[site].status);
        let is_admitted =
            statuses.iter().any(|it| it.map_or(!is_confirmed, |status| status >= best));
        assert!(
            is_admitted,
            "{} of {name} loses frames, and its sites are {statuses:?}",
            demand.name
        );
        assert_ne!(view.status, Some(Condition::Protected), "{name} loses frames");
        is_whole = false;
    }
    is_whole
}

/// The most that the sites of LANs can send over each link, going by the switches' own policers.
#[derive(Default)]
pub(super) struct LanLoads<'a>(BTreeMap<(&'a str, &'a str), BTreeMap<&'a str, u64>>);

impl<'a> LanLoads<'a> {
    pub(super) fn add_site(&mut self, lan: &'a str, send_limit: u64, copies: &[Journey<'a>]) {
        let mut rates = BTreeMap::<_, u64>::new();
        for Journey { primary, senders, rate, .. } in copies {
            for (&link, &sender) in primary.iter().zip(senders) {
                *rates.entry((link, sender)).or_default() += rate;
            }
        }
        for ((link, sender), rate) in rates {
            *self.0.entry((link, lan)).or_default().entry(sender).or_default() +=
                rate.min(send_limit);
        }
    }

    /// Returns each link with each LAN on it, and that LAN's load in the busier direction.
    pub(super) fn busiest(self) -> impl Iterator<Item = (&'a str, &'a str, u64)> {
        self.0
            .into_iter()
            .map(|((link, lan), loads)| (link, lan, loads.into_values().max().unwrap_or(0)))
    }
}
