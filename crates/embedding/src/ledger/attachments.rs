//! Which network holds each port and VLAN.
//!
//! Every attachment is a range of ids on its port, as [`VlanSelector::ids`] gives them. A whole
//! port is recorded under one further id.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use rangemap::{RangeInclusiveMap, RangeInclusiveSet};

use crate::model::{
    Attachment, AttachmentSpec, Invalid, Network, NodeId, PORT_FIELDS, Rejection, Request,
    SiteSpec, Substrate, VlanSelector,
};

/// This id is not next to the others, so that the range map never joins it to them.
const WHOLE_PORT: u32 = u16::MAX as u32;

/// The ids that one attachment takes on its port.
#[derive(Clone, Copy)]
struct Claim<'a> {
    switch: NodeId,
    port: &'a str,
    first: u32,
    last: u32,
}

impl<'a> Claim<'a> {
    fn new(switch: NodeId, attachment: &'a Attachment) -> Self {
        let (first, last) = match attachment.vlans {
            VlanSelector::WholePort => (WHOLE_PORT, WHOLE_PORT),
            part => part.ids().into_inner(),
        };
        Self { switch, port: &attachment.port, first, last }
    }

    fn ids(self) -> RangeInclusive<u32> {
        self.first..=self.last
    }

    /// Moves each end of `ids` to the nearest id of this claim.
    fn clamp(self, ids: &RangeInclusive<u32>) -> RangeInclusive<u32> {
        let within = |id: u32| id.clamp(self.first, self.last);
        within(*ids.start())..=within(*ids.end())
    }

    /// Returns the attachment that has just one id of this claim, for an error message.
    fn part(self, id: u32) -> Attachment {
        let vlans = [VlanSelector::Untagged, VlanSelector::Rest]
            .into_iter()
            .find(|it| it.ids() == (id..=id));
        let vlans = vlans.unwrap_or(VlanSelector::from_vlan((id != WHOLE_PORT).then_some(id)));
        Attachment { port: self.port.to_owned(), vlans }
    }
}

/// One end of one virtual link.
struct End<'a> {
    switch: NodeId,
    /// The attachment that the request names, if any.
    requested: Option<&'a Attachment>,
    /// The attachment that the route has, if any.
    actual: Option<&'a Attachment>,
}

fn ends(network: &Network) -> impl Iterator<Item = End<'_>> {
    network.links().flat_map(|(demand, route)| {
        [0, 1].map(|end| End {
            switch: route.ends[end],
            requested: demand.attachments()[end].as_ref(),
            actual: route.attachments[end].as_ref(),
        })
    })
}

/// Returns the claims of the attachments that a network has.
fn actual_claims(network: &Network) -> impl Iterator<Item = Claim<'_>> {
    network.attachments().map(|(switch, attachment)| Claim::new(switch, attachment))
}

/// Returns the claims of the attachments that a network's request names and that the network is not
/// on, because a switch's access port has changed. Its next update will move there, so no other
/// network may have them.
fn pending_claims(network: &Network) -> impl Iterator<Item = Claim<'_>> {
    let moved = ends(network).filter(|end| end.requested != end.actual);
    moved.filter_map(|end| Some(Claim::new(end.switch, end.requested?)))
}

/// The name of the network that holds each id of a port. A range of VLANs is one entry.
type Holders = RangeInclusiveMap<u32, Arc<str>>;

/// All the names of each port of a switch, by any one of them.
type PortNames = HashMap<String, Arc<[String]>>;

/// The record of which network holds each port and VLAN. Copies of the engine share the holders of
/// each port until one of them changes that port.
#[derive(Clone, Debug, Default)]
pub(crate) struct Attachments {
    /// The holders of each port, by its switch and its canonical spelling. A port has one map,
    /// unless a restored state has networks whose claims clash. Each such claim is kept, in a
    /// further map.
    held: HashMap<(NodeId, String), Vec<Arc<Holders>>>,
    names: HashMap<NodeId, Arc<PortNames>>,
}

impl Attachments {
    /// Records which names, such as `eth1` and `3`, are the same port of a switch.
    pub(crate) fn set_names(&mut self, switch: NodeId, ports: &[Vec<String>]) {
        let names = ports.iter().flat_map(|all| {
            let shared = Arc::<[String]>::from(&all[..]);
            all.iter().map(move |name| (name.clone(), shared.clone()))
        });
        self.names.insert(switch, Arc::new(names.collect()));
    }

    /// Returns the key of a port under each of its names.
    fn keys(&self, switch: NodeId, port: &str) -> Vec<(NodeId, String)> {
        match self.names.get(&switch).and_then(|names| names.get(port)) {
            Some(names) => names.iter().map(|name| (switch, name.clone())).collect(),
            None => vec![(switch, port.to_owned())],
        }
    }

    fn maps(&self, switch: NodeId, port: &str) -> impl Iterator<Item = &Holders> + use<'_> {
        let maps = self.keys(switch, port).into_iter().filter_map(|key| self.held.get(&key));
        maps.flatten().map(|holders| &**holders)
    }

    /// Returns each network that holds a part of `wanted`, with the ids of that part. A whole port
    /// overlaps all of its parts.
    fn holders<'a>(
        &'a self,
        wanted: Claim<'a>,
    ) -> impl Iterator<Item = (RangeInclusive<u32>, &'a str)> {
        self.maps(wanted.switch, wanted.port).flat_map(move |held| {
            let ids = if wanted.first == WHOLE_PORT {
                VlanSelector::WholePort.ids()
            } else {
                wanted.ids()
            };
            let parts = held.overlapping(ids).map(move |(ids, by)| (wanted.clamp(ids), &**by));
            parts.chain(held.get(&WHOLE_PORT).map(|by| (wanted.ids(), &**by)))
        })
    }

    fn is_free(&self, wanted: Claim) -> bool {
        self.holders(wanted).next().is_none()
    }

    pub(crate) fn is_in_use(&self, switch: NodeId, port: &str) -> bool {
        self.maps(switch, port).any(|holders| !holders.is_empty())
    }

    /// Returns whether no network holds any attachment that `network` has.
    pub(crate) fn are_free(&self, network: &Network) -> bool {
        actual_claims(network).all(|claim| self.is_free(claim))
    }

    /// Checks that the attachments that `request` names are free, or held by a network of its name.
    pub(crate) fn check(&self, request: &Request, substrate: &Substrate) -> Result<(), Invalid> {
        self.check_in_batch(request, &mut Self::default(), substrate)
    }

    /// Works like [`Self::check`] for one request of a batch. `batch` has the attachments of the
    /// requests before it, and gets those of this one.
    pub(crate) fn check_in_batch(
        &self,
        request: &Request,
        batch: &mut Self,
        substrate: &Substrate,
    ) -> Result<(), Invalid> {
        let (is_lan, mut checked_sites) = (request.spec().is_lan(), HashSet::new());
        for (position, demand) in request.demands().iter().enumerate() {
            for (end, wanted) in demand.attachments().iter().enumerate() {
                let Some(wanted) = wanted else { continue };
                // All the pseudowires of a site have its attachment.
                if is_lan && !checked_sites.insert(demand.ends[end]) {
                    continue;
                }
                let Some(node) = request.locations()[demand.ends[end]].pinned() else { continue };
                let (switch, claim) = (&substrate[node].name, Claim::new(node, wanted));
                let fault = |problem| match is_lan {
                    true => Err(Invalid::new("port", problem).within("nodes", demand.ends[end])),
                    false => Err(Invalid::new(PORT_FIELDS[end], problem).within("links", position)),
                };
                if let Some(names) = self.names.get(&node) {
                    batch.names.insert(node, names.clone());
                }
                let others = self.holders(claim).filter(|&(_, holder)| holder != request.name());
                let clashes = others.chain(batch.holders(claim));
                if let Some((ids, holder)) = clashes.min_by_key(|(ids, _)| *ids.start()) {
                    let taken = claim.part(*ids.start());
                    return fault(format!("{taken} of {switch} is already taken by {holder:?}"));
                }
                batch.take(claim, request);
                let keys = self.keys(node, &wanted.port);
                let is_on_port =
                    |&link: &_| keys.iter().any(|(_, port)| port == substrate.port(link, node));
                if let Some(link) = substrate.links_at(node).find(is_on_port) {
                    let (port, link) = (&wanted.port, &substrate[link].name);
                    return fault(format!("port {port} of {switch} carries the link {link}"));
                }
            }
        }
        Ok(())
    }

    fn take(&mut self, claim: Claim, holder: &Request) {
        let maps = self.held.entry((claim.switch, claim.port.to_owned())).or_default();
        let name = holder.shared_name();
        let has_room =
            |held: &Arc<Holders>| held.overlapping(claim.ids()).all(|(_, by)| by == name);
        let position = maps.iter().position(has_room).unwrap_or(maps.len());
        maps.resize_with(maps.len().max(position + 1), Arc::default);
        Arc::make_mut(&mut maps[position]).insert(claim.ids(), name.clone());
    }

    /// Books the attachments that a network has, and the free parts of its pending ones.
    pub(crate) fn book(&mut self, network: &Network) {
        actual_claims(network).for_each(|claim| self.take(claim, &network.request));
        for claim in pending_claims(network) {
            let taken: RangeInclusiveSet<_> = self.holders(claim).map(|(ids, _)| ids).collect();
            for (first, last) in taken.gaps(&claim.ids()).map(RangeInclusive::into_inner) {
                self.take(Claim { first, last, ..claim }, &network.request);
            }
        }
    }

    pub(crate) fn free(&mut self, network: &Network) {
        self.give_up(network, actual_claims(network).chain(pending_claims(network)));
    }

    /// Frees the attachments that a network's request names, but not those that the engine chose.
    pub(crate) fn free_requested(&mut self, network: &Network) {
        let requested = ends(network).filter(|end| end.requested.is_some());
        let claims = requested.filter_map(|end| Some(Claim::new(end.switch, end.actual?)));
        self.give_up(network, claims.chain(pending_claims(network)));
    }

    fn give_up<'a>(&mut self, network: &Network, claims: impl Iterator<Item = Claim<'a>>) {
        if self.held.is_empty() {
            return;
        }
        for claim in claims {
            let key = (claim.switch, claim.port.to_owned());
            let Some(maps) = self.held.get_mut(&key) else { continue };
            for held in maps.iter_mut() {
                let own = held.overlapping(claim.ids()).filter(|(_, by)| ***by == *network.name());
                let own: Vec<_> = own.map(|(ids, _)| claim.clamp(ids)).collect();
                own.into_iter().for_each(|ids| Arc::make_mut(held).remove(ids));
            }
            maps.retain(|held| !held.is_empty());
            if maps.is_empty() {
                self.held.remove(&key);
            }
        }
    }

    /// Books for `network` the VLANs that the engine chose for its `old` version, where the virtual
    /// link or the site is still on the same switch and the VLAN is free.
    pub(crate) fn inherit(&mut self, network: &mut Network, old: &Network) {
        if network.request.spec().is_lan() && old.request.spec().is_lan() {
            return self.inherit_by_site(network, old);
        }
        let (request, before) = (network.request.clone(), old.links_by_key());
        for (demand, route) in network.links_mut() {
            let Some((old_demand, old_route)) = before.get(&demand.key()) else { continue };
            for (end, switch) in route.ends.into_iter().enumerate() {
                if demand.attachments()[end].is_none()
                    && old_demand.attachments()[end].is_none()
                    && switch == old_route.ends[end]
                    && let Some(chosen) = &old_route.attachments[end]
                    && self.is_free(Claim::new(switch, chosen))
                {
                    self.take(Claim::new(switch, chosen), &request);
                    route.attachments[end] = Some(chosen.clone());
                }
            }
        }
    }

    /// A site keeps its VLAN even if all its pseudowires are new, as when its only peer is replaced.
    fn inherit_by_site(&mut self, network: &mut Network, old: &Network) {
        let (request, old_nodes) = (network.request.clone(), &old.request.spec().nodes);
        for (site, node) in request.spec().nodes.iter().enumerate() {
            let Some(before) = old_nodes.iter().position(|it| it.name == node.name) else {
                continue;
            };
            let names_none = |it: &SiteSpec| it.attachment == AttachmentSpec::default();
            if let Some(chosen) = old.site_attachment(before)
                && [node, &old_nodes[before]]
                    .iter()
                    .all(|it| it.site.as_deref().is_some_and(names_none))
                && network.hosts[site] == old.hosts[before]
                && self.is_free(Claim::new(network.hosts[site], chosen))
            {
                self.take(Claim::new(network.hosts[site], chosen), &request);
                for (demand, route) in network.links_mut().filter(|(it, _)| !it.is_second_copy()) {
                    for end in (0..2).filter(|&end| demand.ends[end] == site) {
                        route.attachments[end] = Some(chosen.clone());
                    }
                }
            }
        }
    }

    /// Books the attachments that `network` has, and gives each other end a VLAN of its switch's
    /// access port. That is the VLAN it had in `old`, or else the highest free one, which is far
    /// from the VLANs that people choose.
    pub(crate) fn assign(
        &mut self,
        network: &mut Network,
        old: Option<&Network>,
        substrate: &Substrate,
    ) -> Result<(), Rejection> {
        self.book(network);
        if let Some(old) = old {
            self.inherit(network, old);
        }
        // All the pseudowires of a site get the attachment that the first of them has.
        let sites = 0..network.request.sites().len();
        let mut of_sites = Vec::from_iter(sites.map(|it| network.site_attachment(it).cloned()));
        let links = network.routes.iter_mut().zip(network.request.demands());
        for (route, demand) in links.filter(|(_, demand)| !demand.is_second_copy()) {
            for (end, attachment) in route.attachments.iter_mut().enumerate() {
                let (node, of_site) = (route.ends[end], of_sites.get_mut(demand.ends[end]));
                if let Some(Some(of_site)) = &of_site {
                    *attachment = Some(of_site.clone());
                }
                let (None, Some(port)) = (&attachment, &substrate[node].access_port) else {
                    continue;
                };
                let port = sidestep_port::canonical(port);
                let Some(id) = self.highest_free_vlan(node, &port) else {
                    let (link, switch) = (demand.name.clone(), substrate[node].name.clone());
                    return Err(Rejection::Attachment { link, switch, port });
                };
                let chosen = attachment.insert(Attachment { port, vlans: VlanSelector::Vlan(id) });
                self.take(Claim::new(node, chosen), &network.request);
                if let Some(of_site) = of_site {
                    *of_site = Some(chosen.clone());
                }
            }
        }
        Ok(())
    }

    fn highest_free_vlan(&self, switch: NodeId, port: &str) -> Option<u32> {
        let mut id = *VlanSelector::VLAN_IDS.end();
        while VlanSelector::VLAN_IDS.contains(&id) {
            let taken_from = self.maps(switch, port).find_map(|held| match held.get(&WHOLE_PORT) {
                Some(_) => Some(0),
                None => held.get_key_value(&id).map(|(ids, _)| *ids.start()),
            });
            let Some(first_taken) = taken_from else { return Some(id) };
            id = first_taken.saturating_sub(1);
        }
        None
    }
}
