//! Which network holds each port and VLAN.

use std::collections::HashMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use rangemap::{RangeInclusiveMap, RangeInclusiveSet};

use crate::error::Invalid;
use crate::request::Site;
use crate::selection::{REST, UNTAGGED};
use crate::substrate::PORT_FIELDS;
use crate::{Network, NodeId, Rejection, Request, Selection, Substrate};

/// Where a virtual link's frames enter and leave a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub port: String,
    /// `None`: the whole port.
    pub vlan: Option<u16>,
}

impl Attachment {
    pub(crate) const VLANS: RangeInclusive<u16> = 1..=4094;

    pub(crate) fn claim(&self, node: NodeId, selection: Option<Selection>) -> Claim<'_> {
        let id = self.vlan.unwrap_or(WHOLE_PORT);
        let (first, last) = selection.map_or(id..=id, Selection::ids).into_inner();
        Claim { node, port: &self.port, first, last }
    }
}

/// The id that stands for a whole port. It is above those of all the parts of a port.
const WHOLE_PORT: u16 = u16::MAX - 1;

/// The consecutive ids that one attachment takes on its port.
#[derive(Clone, Copy)]
pub(crate) struct Claim<'a> {
    pub node: NodeId,
    port: &'a str,
    first: u16,
    last: u16,
}

impl<'a> Claim<'a> {
    fn ids(self) -> RangeInclusive<u16> {
        self.first..=self.last
    }

    /// Moves each end of `ids` into this claim.
    fn clamp(self, ids: &RangeInclusive<u16>) -> RangeInclusive<u16> {
        let within = |id: u16| id.clamp(self.first, self.last);
        within(*ids.start())..=within(*ids.end())
    }

    fn attachment(self, id: u16) -> Attachment {
        Attachment { port: self.port.to_owned(), vlan: Some(id).filter(|&id| id != WHOLE_PORT) }
    }

    /// An attachment for each id.
    pub(crate) fn each(self) -> impl Iterator<Item = Attachment> + use<'a> {
        self.ids().map(move |id| self.attachment(id))
    }
}

impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.vlan {
            None => write!(f, "port {}", self.port),
            Some(UNTAGGED) => write!(f, "the untagged part of port {}", self.port),
            Some(REST) => write!(f, "the rest of port {}", self.port),
            Some(vlan) => write!(f, "port {} VLAN {vlan}", self.port),
        }
    }
}

/// The holders' names, by id. A range of VLANs is one entry, however wide it is.
type Port = RangeInclusiveMap<u16, Arc<str>>;

/// By each name of a switch's ports: all the names of that port.
type PortNames = HashMap<String, Arc<[String]>>;

/// Copies share each port until it changes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Attachments {
    /// By switch, and by the canonical spelling of the port. A port has one map, unless a restored
    /// state has networks whose claims clash. Each such claim is kept, in a further map.
    held: HashMap<(NodeId, String), Vec<Arc<Port>>>,
    names: HashMap<NodeId, Arc<PortNames>>,
}

impl Attachments {
    pub(crate) fn set_names(&mut self, node: NodeId, ports: &[Vec<String>]) {
        let names = ports.iter().flat_map(|all| {
            let shared = Arc::<[String]>::from(&all[..]);
            all.iter().map(move |name| (name.clone(), shared.clone()))
        });
        self.names.insert(node, Arc::new(names.collect()));
    }

    /// The keys of a port, by each of its names.
    fn keys(&self, node: NodeId, port: &str) -> Vec<(NodeId, String)> {
        let own = (node, port.to_owned());
        match self.names.get(&node).and_then(|names| names.get(&own.1)) {
            Some(names) => names.iter().map(|name| (node, name.clone())).collect(),
            None => vec![own],
        }
    }

    fn ports(&self, node: NodeId, port: &str) -> impl Iterator<Item = &Port> + use<'_> {
        let maps = self.keys(node, port).into_iter().filter_map(|key| self.held.get(&key));
        maps.flatten().map(|held| &**held)
    }

    /// Who holds any part of `wanted`, each with the ids of `wanted` that they keep from it. A whole
    /// port overlaps each of its VLANs.
    fn holders<'a>(
        &'a self,
        wanted: Claim<'a>,
    ) -> impl Iterator<Item = (RangeInclusive<u16>, &'a str)> {
        self.ports(wanted.node, wanted.port).flat_map(move |held| {
            let ids = if wanted.first == WHOLE_PORT { 0..=REST } else { wanted.ids() };
            let parts = held.overlapping(ids).map(move |(ids, by)| (wanted.clamp(ids), &**by));
            parts.chain(held.get(&WHOLE_PORT).map(|by| (wanted.ids(), &**by)))
        })
    }

    fn is_free(&self, wanted: Claim) -> bool {
        self.holders(wanted).next().is_none()
    }

    fn take(&mut self, claim: Claim, holder: &Request) {
        let maps = self.held.entry((claim.node, claim.port.to_owned())).or_default();
        let name = holder.shared_name();
        let has_room = |held: &Arc<Port>| held.overlapping(claim.ids()).all(|(_, by)| by == name);
        let position = maps.iter().position(has_room).unwrap_or(maps.len());
        maps.resize_with(maps.len().max(position + 1), Arc::default);
        Arc::make_mut(&mut maps[position]).insert(claim.ids(), name.clone());
    }

    pub(crate) fn is_in_use(&self, node: NodeId, port: &str) -> bool {
        self.ports(node, port).any(|held| !held.is_empty())
    }

    /// Checks the attachments that `request` names against those held and those `asked` for so
    /// far, to which it adds them.
    pub(crate) fn check(
        &self,
        request: &Request,
        asked: &mut Self,
        substrate: &Substrate,
    ) -> Result<(), Invalid> {
        for (position, demand) in request.demands().iter().enumerate() {
            for (side, wanted) in demand.attachments().iter().enumerate() {
                let (Some(wanted), &Site::At(node)) = (wanted, &request.sites()[demand.ends[side]])
                else {
                    continue;
                };
                let (switch, keys) = (&substrate[node].name, self.keys(node, &wanted.port));
                let fault = |problem| {
                    Err(Invalid::new(PORT_FIELDS[side], problem).within("links", position))
                };
                asked.names.extend(self.names.get(&node).map(|names| (node, names.clone())));
                let claim = wanted.claim(node, demand.selections[side]);
                let others = self.holders(claim).filter(|&(_, holder)| holder != request.name());
                let clashes = others.chain(asked.holders(claim));
                if let Some((ids, holder)) = clashes.min_by_key(|(ids, _)| *ids.start()) {
                    let taken = claim.attachment(*ids.start());
                    return fault(format!("{taken} of {switch} is already taken by {holder:?}"));
                }
                asked.take(claim, request);
                let is_on_port =
                    |&link: &_| keys.iter().any(|key| key.1 == substrate.port(link, node));
                if let Some(link) = substrate.links_at(node).find(is_on_port) {
                    let (port, link) = (&wanted.port, &substrate[link].name);
                    return fault(format!("port {port} of {switch} carries the link {link}"));
                }
            }
        }
        Ok(())
    }

    pub(crate) fn are_free(&self, network: &Network) -> bool {
        network.claims().all(|claim| self.is_free(claim))
    }

    pub(crate) fn hold(&mut self, network: &Network) {
        network.claims().for_each(|claim| self.take(claim, &network.request));
        for claim in claims(network) {
            let taken: RangeInclusiveSet<_> = self.holders(claim).map(|(ids, _)| ids).collect();
            for (first, last) in taken.gaps(&claim.ids()).map(RangeInclusive::into_inner) {
                self.take(Claim { first, last, ..claim }, &network.request);
            }
        }
    }

    pub(crate) fn inherit(&mut self, network: &mut Network, old: &Network) {
        let before: HashMap<_, _> = old.links().map(|link| (&link.0.name, link)).collect();
        for (demand, route) in network.request.demands().iter().zip(&mut network.routes) {
            let Some((was, old_route)) = before.get(&demand.name) else { continue };
            for (side, node) in route.ends.into_iter().enumerate() {
                if let (None, None, Some(given)) = (
                    &demand.attachments()[side],
                    &was.attachments()[side],
                    &old_route.attachments[side],
                ) && node == old_route.ends[side]
                    && self.is_free(given.claim(node, None))
                {
                    self.take(given.claim(node, None), &network.request);
                    route.attachments[side] = Some(given.clone());
                }
            }
        }
    }

    pub(crate) fn free(&mut self, network: &Network) {
        self.give_up(network, network.claims().chain(claims(network)));
    }

    /// The same for those that its request names, and not those that it was given.
    pub(crate) fn free_named(&mut self, network: &Network) {
        let named = network.claims_by(|demand, route, end| {
            demand.attachments()[end].as_ref().and(route.attachments[end].as_ref())
        });
        self.give_up(network, named.chain(claims(network)));
    }

    fn give_up<'a>(&mut self, network: &Network, claims: impl Iterator<Item = Claim<'a>>) {
        if self.held.is_empty() {
            return;
        }
        for claim in claims {
            let key = (claim.node, claim.port.to_owned());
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

    /// Holds the attachments that `network` has, and gives each other end a VLAN of its switch's
    /// access port: the one that it had in `old`, or else one counting down from 4094, away from
    /// the VLANs that people pick.
    pub(crate) fn assign(
        &mut self,
        network: &mut Network,
        old: Option<&Network>,
        substrate: &Substrate,
    ) -> Result<(), Rejection> {
        self.hold(network);
        if let Some(old) = old {
            self.inherit(network, old);
        }
        for (route, demand) in network.routes.iter_mut().zip(network.request.demands()) {
            for (slot, node) in route.attachments.iter_mut().zip(route.ends) {
                let (None, Some(port)) = (&slot, &substrate[node].access_port) else { continue };
                let port = sidestep_port::canonical(port);
                let vlan = self.free_vlan(node, &port);
                if vlan.is_none() {
                    let (link, switch) = (demand.name.clone(), substrate[node].name.clone());
                    return Err(Rejection::Attachment { link, switch, port });
                }
                let given = slot.insert(Attachment { port, vlan });
                self.take(given.claim(node, None), &network.request);
            }
        }
        Ok(())
    }

    /// The highest.
    fn free_vlan(&self, node: NodeId, port: &str) -> Option<u16> {
        let mut vlan = *Attachment::VLANS.end();
        while Attachment::VLANS.contains(&vlan) {
            let taken = self.ports(node, port).find_map(|held| match held.get(&WHOLE_PORT) {
                Some(_) => Some(0),
                None => held.get_key_value(&vlan).map(|(ids, _)| *ids.start()),
            });
            let Some(first_taken) = taken else { return Some(vlan) };
            vlan = first_taken.saturating_sub(1);
        }
        None
    }
}

/// What a network's request asks for now and the network is not on, as its switch's access port
/// has changed. Its next update will move there, so no other network may.
fn claims(network: &Network) -> impl Iterator<Item = Claim<'_>> {
    network.claims_by(|demand, route, end| {
        demand.attachments()[end].as_ref().filter(|&it| Some(it) != route.attachments[end].as_ref())
    })
}
