//! The released form of an embedded network, in which a bypass is a single path.

use std::fmt;
use std::sync::Arc;

use super::request::{Demand, Request};
use crate::model::{self, Backing, Condition, LinkId, LinkState, NodeId, Substrate, VlanSelector};

/// An embedded network: where its nodes are, and the route of each virtual link.
#[derive(Clone, Debug)]
pub struct Network {
    pub request: Arc<Request>,
    /// The switch of each virtual node.
    pub hosts: Vec<NodeId>,
    /// The route of each virtual link.
    pub routes: Vec<Route>,
    /// Whether `exact` proved the routes optimal at admission. Other strategies leave it `None`.
    pub optimal: Option<bool>,
}

/// The primary path of one virtual link, with its bypasses and attachments.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub ends: [NodeId; 2],
    /// The hops from the first end to the second.
    pub hops: Vec<Hop>,
    pub attachments: [Option<Attachment>; 2],
}

/// One link of a primary path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hop {
    pub link: LinkId,
    /// The hop is unprotected if this is `None`.
    pub bypass: Option<Bypass>,
}

/// The path that a hop's traffic takes while its link is out of service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bypass {
    /// The links from the protected link's first end to its second, whichever way the hop runs.
    ///
    /// If the two directions have different detours, this holds the detour from the first end, then
    /// the protected link, and then the detour from the second end. [`Hop::bypass_from`] reads both
    /// forms.
    pub path: Arc<[LinkId]>,
    pub backing: Backing,
}

/// The port and VLAN by which a virtual link's frames enter and leave a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub port: String,
    /// Without a VLAN, the attachment is the whole port.
    pub vlan: Option<u16>,
}

impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let vlans = VlanSelector::from_vlan(self.vlan.map(u32::from));
        model::Attachment { port: self.port.clone(), vlans }.fmt(f)
    }
}

impl Hop {
    pub fn backing(&self) -> Option<Backing> {
        self.bypass.as_ref().map(|bypass| bypass.backing)
    }

    /// Returns the bypass's links in the order met from `start`, which is an end of the hop's link.
    /// The list is empty if the hop is unprotected.
    pub fn bypass_from(&self, start: NodeId, substrate: &Substrate) -> Vec<LinkId> {
        self.to_internal().bypass_from(start, substrate)
    }

    fn from_internal(hop: &model::Hop) -> Self {
        let bypass = hop.bypass.as_ref().map(|bypass| {
            let path = match bypass {
                model::Bypass::Symmetric { path, .. } => path.clone(),
                model::Bypass::PerDirection { detours, .. } => detours.join(&hop.link).into(),
            };
            Bypass { path, backing: bypass.backing() }
        });
        Self { link: hop.link, bypass }
    }

    fn to_internal(&self) -> model::Hop {
        let bypass = self.bypass.clone().map(|Bypass { path, backing }| {
            let Some(middle) = path.iter().position(|&link| link == self.link) else {
                return model::Bypass::Symmetric { path, backing };
            };
            let detours = Arc::new([path[..middle].to_vec(), path[middle + 1..].to_vec()]);
            model::Bypass::PerDirection { detours, backing }
        });
        model::Hop { link: self.link, bypass }
    }
}

impl Condition {
    /// Returns the condition of `hops` taken together, with the links in the given states. Each hop
    /// is judged alone, which misses that a bypass may lead around a dead switch.
    /// [`Network::condition`] does not.
    pub fn of<'a>(hops: impl IntoIterator<Item = &'a Hop>, states: &[LinkState]) -> Self {
        hops.into_iter().map(|hop| hop.to_internal().condition_alone(states)).collect()
    }
}

impl Route {
    /// Returns each hop, with the switch that it leaves from.
    pub fn walk<'a>(&'a self, substrate: &'a Substrate) -> impl Iterator<Item = (NodeId, &'a Hop)> {
        self.hops.iter().scan(self.ends[0], |here, hop| {
            Some((std::mem::replace(here, substrate[hop.link].across(*here)), hop))
        })
    }
}

impl Network {
    pub fn name(&self) -> &str {
        self.request.name()
    }

    /// Returns each virtual link with its route.
    pub fn links(&self) -> impl Iterator<Item = (&Demand, &Route)> {
        self.request.demands().iter().zip(&self.routes)
    }

    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.routes.iter().flat_map(|route| &route.hops)
    }

    /// Returns the network's condition with the links in the given states.
    pub fn condition(&self, substrate: &Substrate, states: &[LinkState]) -> Condition {
        self.to_internal().condition(substrate, states)
    }

    /// Returns the links whose failure would break the network, sorted by id.
    pub fn unprotected_links(&self) -> Vec<LinkId> {
        self.to_internal().unprotected_links()
    }

    /// Returns the links on which some hop has a borrowed bypass, sorted by id.
    pub fn borrowed_links(&self) -> Vec<LinkId> {
        self.to_internal().borrowed_links()
    }

    /// Returns the probability that some unprotected link fails, which is one minus equation 8.
    pub fn failure_probability(&self, substrate: &Substrate) -> f64 {
        self.to_internal().failure_probability(substrate)
    }

    pub(super) fn from_internal(network: &model::Network) -> Self {
        let attachment = |it: &model::Attachment| Attachment {
            port: it.port.clone(),
            vlan: it.vlans.vlan().map(|id| id as u16),
        };
        let route = |route: &model::Route| Route {
            ends: route.ends,
            hops: route.hops.iter().map(Hop::from_internal).collect(),
            attachments: route.attachments.each_ref().map(|it| it.as_ref().map(attachment)),
        };
        Self {
            request: Arc::new(Request::from_internal(network.request.clone())),
            hosts: network.hosts.clone(),
            routes: network.routes.iter().map(route).collect(),
            optimal: network.optimal,
        }
    }

    pub(super) fn to_internal(&self) -> model::Network {
        let attachment = |it: &Attachment| model::Attachment {
            port: it.port.clone(),
            vlans: VlanSelector::from_vlan(it.vlan.map(u32::from)),
        };
        let route = |route: &Route| model::Route {
            ends: route.ends,
            hops: route.hops.iter().map(Hop::to_internal).collect(),
            attachments: route.attachments.each_ref().map(|it| it.as_ref().map(attachment)),
        };
        model::Network {
            request: self.request.internal().clone(),
            hosts: self.hosts.clone(),
            routes: self.routes.iter().map(route).collect(),
            optimal: self.optimal,
        }
    }
}
