//! Which network holds each port and VLAN.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::RangeInclusive;

use crate::error::Invalid;
use crate::request::Site;
use crate::substrate::PORT_FIELDS;
use crate::{Network, NodeId, Rejection, Request, Substrate};

/// Where a virtual link's frames enter and leave a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub port: String,
    /// `None`: the whole port.
    pub vlan: Option<u16>,
}

impl Attachment {
    pub(crate) const VLANS: RangeInclusive<u16> = 1..=4094;
}

impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "port {}", self.port)?;
        self.vlan.map_or(Ok(()), |vlan| write!(f, " VLAN {vlan}"))
    }
}

/// The holders' names, by switch and port, then by VLAN.
#[derive(Clone, Debug, Default)]
pub(crate) struct Attachments(HashMap<(NodeId, String), BTreeMap<Option<u16>, String>>);

impl Attachments {
    /// Who holds any part of `wanted`. A whole port overlaps each of its VLANs.
    fn holder(&self, node: NodeId, wanted: &Attachment) -> Option<&str> {
        let held = self.0.get(&(node, wanted.port.clone()))?;
        let holder = match wanted.vlan {
            Some(_) => held.get(&wanted.vlan).or(held.get(&None)),
            None => held.values().next(),
        };
        holder.map(String::as_str)
    }

    fn take(&mut self, node: NodeId, attachment: &Attachment, network: &str) {
        let held = self.0.entry((node, attachment.port.clone())).or_default();
        held.insert(attachment.vlan, network.to_owned());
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
            for (side, wanted) in demand.attachments.iter().enumerate() {
                let (Some(wanted), &Site::At(node)) = (wanted, &request.sites()[demand.ends[side]])
                else {
                    continue;
                };
                let other = self.holder(node, wanted).filter(|&holder| holder != request.name());
                if let Some(holder) = other.or(asked.holder(node, wanted)) {
                    let switch = &substrate[node].name;
                    let problem = format!("{wanted} of {switch} is already taken by {holder:?}");
                    return Err(Invalid::new(PORT_FIELDS[side], problem).within("links", position));
                }
                asked.take(node, wanted, request.name());
            }
        }
        Ok(())
    }

    pub(crate) fn are_free(&self, network: &Network) -> bool {
        network.attachments().all(|(node, attachment)| self.holder(node, attachment).is_none())
    }

    pub(crate) fn hold(&mut self, network: &Network) {
        for (node, attachment) in network.attachments() {
            self.take(node, attachment, network.name());
        }
    }

    fn inherit(&mut self, network: &mut Network, old: &Network) {
        let before: HashMap<_, _> = old.links().map(|link| (&link.0.name, link)).collect();
        for (demand, route) in network.request.demands().iter().zip(&mut network.routes) {
            let Some((was, old_route)) = before.get(&demand.name) else { continue };
            for (side, node) in route.ends.into_iter().enumerate() {
                if let (None, None, Some(given)) = (
                    &demand.attachments[side],
                    &was.attachments[side],
                    &old_route.attachments[side],
                ) && node == old_route.ends[side]
                    && self.holder(node, given).is_none()
                {
                    self.take(node, given, network.request.name());
                    route.attachments[side] = Some(given.clone());
                }
            }
        }
    }

    pub(crate) fn free(&mut self, network: &Network) {
        for (node, attachment) in network.attachments() {
            let key = (node, attachment.port.clone());
            if let Some(held) = self.0.get_mut(&key) {
                held.remove(&attachment.vlan);
                if held.is_empty() {
                    self.0.remove(&key);
                }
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
                let held = self.0.entry((node, port.clone())).or_default();
                let vlan = (Attachment::VLANS.rev().find(|&vlan| !held.contains_key(&Some(vlan))))
                    .filter(|_| !held.contains_key(&None));
                if vlan.is_none() {
                    let (link, switch) = (demand.name.clone(), substrate[node].name.clone());
                    return Err(Rejection::Attachment { link, switch, port: port.clone() });
                }
                held.insert(vlan, network.request.name().to_owned());
                *slot = Some(Attachment { port: port.clone(), vlan });
            }
        }
        Ok(())
    }
}
