//! Which network holds each port and VLAN.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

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

    /// Itself or, with a selection, one for each id that this claims.
    pub(crate) fn claims(
        &self,
        selection: Option<Selection>,
    ) -> impl Iterator<Item = Cow<'_, Self>> {
        let ids = selection.into_iter().flat_map(Selection::ids);
        let selected = ids.map(|id| Cow::Owned(Self { port: self.port.clone(), vlan: Some(id) }));
        selected.chain(selection.is_none().then_some(Cow::Borrowed(self)))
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

/// The holders' names, by VLAN.
type Port = BTreeMap<Option<u16>, Arc<str>>;

/// Copies share each port until it changes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Attachments {
    /// By switch, and by the canonical spelling of the port. A port has one map, unless a restored
    /// state has networks whose claims clash. Each such claim is kept, in a further map.
    held: HashMap<(NodeId, String), Vec<Arc<Port>>>,
    /// By switch, and by each name of a port: all its names.
    names: HashMap<NodeId, Arc<HashMap<String, Vec<String>>>>,
}

impl Attachments {
    pub(crate) fn set_names(&mut self, node: NodeId, ports: &[Vec<String>]) {
        let names = ports.iter().flat_map(|all| all.iter().map(|name| (name.clone(), all.clone())));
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

    /// Who holds any part of `wanted`. A whole port overlaps each of its VLANs.
    fn holders(&self, node: NodeId, wanted: &Attachment) -> impl Iterator<Item = &str> + use<'_> {
        let vlan = wanted.vlan;
        let port = self.ports(node, &wanted.port);
        let holders = port.flat_map(move |held| {
            let vlans = vlan.unwrap_or(0)..=vlan.unwrap_or(u16::MAX);
            let overlapping = held.range(Some(*vlans.start())..=Some(*vlans.end()));
            overlapping.map(|(_, holder)| holder).chain(held.get(&None))
        });
        holders.map(|holder| &**holder)
    }

    fn holder(&self, node: NodeId, wanted: &Attachment) -> Option<&str> {
        self.holders(node, wanted).next()
    }

    fn take(&mut self, node: NodeId, attachment: &Attachment, holder: &Request) {
        let maps = self.held.entry((node, attachment.port.clone())).or_default();
        let name = holder.shared_name();
        let has_room = |held: &Arc<Port>| held.get(&attachment.vlan).is_none_or(|by| by == name);
        let position = maps.iter().position(has_room).unwrap_or(maps.len());
        maps.resize_with(maps.len().max(position + 1), Arc::default);
        Arc::make_mut(&mut maps[position]).insert(attachment.vlan, name.clone());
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
                for claim in wanted.claims(demand.selections[side]) {
                    let other = self.holders(node, &claim).find(|&holder| holder != request.name());
                    if let Some(holder) = other.or(asked.holder(node, &claim)) {
                        return fault(format!(
                            "{claim} of {switch} is already taken by {holder:?}"
                        ));
                    }
                    asked.take(node, &claim, request);
                }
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
        network.attachments().all(|(node, attachment)| self.holder(node, &attachment).is_none())
    }

    pub(crate) fn hold(&mut self, network: &Network) {
        network.attachments().for_each(|(node, it)| self.take(node, &it, &network.request));
        claims(network).for_each(|(node, claimed)| {
            if self.holder(node, &claimed).is_none() {
                self.take(node, &claimed, &network.request);
            }
        });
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
                    && self.holder(node, given).is_none()
                {
                    self.take(node, given, &network.request);
                    route.attachments[side] = Some(given.clone());
                }
            }
        }
    }

    pub(crate) fn free(&mut self, network: &Network) {
        self.give_up(network, network.attachments().chain(claims(network)));
    }

    /// The same for those that its request names, and not those that it was given.
    pub(crate) fn free_named(&mut self, network: &Network) {
        let named = network.claims_by(|demand, route, end| {
            demand.attachments()[end].as_ref().and(route.attachments[end].as_ref())
        });
        self.give_up(network, named.chain(claims(network)));
    }

    fn give_up<'a>(
        &mut self,
        network: &Network,
        attachments: impl Iterator<Item = (NodeId, Cow<'a, Attachment>)>,
    ) {
        if self.held.is_empty() {
            return;
        }
        for (node, attachment) in attachments {
            let key = (node, attachment.port.clone());
            let Some(maps) = self.held.get_mut(&key) else { continue };
            for held in maps.iter_mut() {
                if held.get(&attachment.vlan).is_some_and(|holder| **holder == *network.name()) {
                    Arc::make_mut(held).remove(&attachment.vlan);
                }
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
                self.take(node, slot.insert(Attachment { port, vlan }), &network.request);
            }
        }
        Ok(())
    }

    /// The highest.
    fn free_vlan(&self, node: NodeId, port: &str) -> Option<u16> {
        if self.ports(node, port).any(|held| held.contains_key(&None)) {
            return None;
        }
        let mut taken: Vec<_> =
            self.ports(node, port).map(|held| held.keys().rev().peekable()).collect();
        Attachment::VLANS.rev().find(|&vlan| {
            taken.iter_mut().filter_map(|vlans| vlans.next_if_eq(&&Some(vlan))).count() == 0
        })
    }
}

/// What a network's request asks for now and the network is not on, as its switch's access port
/// has changed. Its next update will move there, so no other network may.
fn claims(network: &Network) -> impl Iterator<Item = (NodeId, Cow<'_, Attachment>)> {
    network.claims_by(|demand, route, end| {
        demand.attachments()[end].as_ref().filter(|&it| Some(it) != route.attachments[end].as_ref())
    })
}
