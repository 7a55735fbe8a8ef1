//! Walks frames through the rules that the model switches hold.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_embedding::internal::Substrate;
use sidestep_forwarding::{Attachment, Next, NextHop, Resolved, VlanSelector};
use sidestep_proto::v1::{self, WireFormat};

use super::switch::{RuleId, Switch};
use super::world::ACCESS_PORT;

/// The VLAN id of a [`Frame`] that has no tag.
pub(super) const UNTAGGED: u32 = 0;
/// A VLAN that no tenant names, and so belongs to the rest of a port.
pub(super) const UNCLAIMED_VLAN: u32 = 4094;

/// A frame at a tenant's port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Frame<'a> {
    pub switch: &'a str,
    pub port: &'a str,
    pub vlan: u32,
}

#[derive(Clone)]
pub(super) struct Plane<'a> {
    pub cabling: &'a Substrate,
    pub switches: &'a BTreeMap<String, Switch>,
    pub cut: BTreeSet<&'a str>,
    /// The links whose traffic takes its bypass. If this is `None`, each switch goes by what the
    /// controller last told it, and uses only the links that it knows of.
    pub avoided: Option<BTreeSet<&'a str>>,
    /// Whether the switches avoid the links that they were told to.
    pub obeys_orders: bool,
}

/// The way that a delivered frame has taken.
#[derive(Debug)]
pub(super) struct Journey<'a> {
    pub exit: Frame<'a>,
    /// The rate at which the frame was policed.
    pub rate: u64,
    pub primary: Vec<&'a str>,
    pub bypass: Vec<&'a str>,
}

impl<'a> Plane<'a> {
    pub(super) fn with_cut(&self, link: &'a str) -> Self {
        let mut plane = self.clone();
        plane.cut.insert(link);
        plane
    }

    fn rules(&self, switch: &str) -> impl Iterator<Item = &'a Resolved<String>> + use<'a> {
        self.switches[switch].rules.values()
    }

    /// Returns the switch at the far end of a link, or `None` if the frame is lost on the link.
    fn cross(&self, here: &str, link: &str) -> Option<&'a str> {
        let far =
            self.cabling[self.cabling.link_named(link)?].across(self.cabling.node_named(here)?);
        let far = &self.cabling[far].name;
        if self.avoided.is_none() {
            self.link_end(here, link).and(self.link_end(far, link))?;
        }
        (!self.cut.contains(link)).then_some(far)
    }

    fn link_end(&self, switch: &str, link: &str) -> Option<&'a v1::LinkEnd> {
        self.switches[switch].desired().links.get(link).map(|link| &link.end)
    }

    /// Returns whether a switch keeps traffic off a link that works, or `None` if it has no such
    /// link.
    pub(super) fn avoids(&self, switch: &str, link: &str) -> Option<bool> {
        let end = self.link_end(switch, link)?;
        let has_lapsed = end.avoid_may_lapse && self.switches[switch].is_alone;
        Some(self.obeys_orders && end.avoid && !has_lapsed)
    }

    /// Takes a frame to the next switch of its LSP, over the link or through its bypass.
    fn forward(
        &self,
        here: &'a str,
        next_hop: &'a NextHop<String>,
        format: WireFormat,
        journey: &mut Journey<'a>,
    ) -> Option<&'a str> {
        let head = match next_hop {
            NextHop::Unprotected(link) => {
                journey.primary.push(link);
                return self.cross(here, link);
            }
            NextHop::Protected { tunnel } => {
                self.switches[here].rules.get(&RuleId::TunnelHead(*tunnel))?
            }
        };
        let Resolved::TunnelHead(head) = head else { return None };
        let link = head.primary.as_deref()?;
        let is_avoided = match &self.avoided {
            Some(avoided) => avoided.contains(link),
            None => self.avoids(here, link)?,
        };
        if !is_avoided && !self.cut.contains(link) {
            journey.primary.push(link);
            return self.cross(here, link);
        }
        let onward = head.bypass.as_ref().ok().filter(|_| head.format == format)?;
        let (mut at, mut onward, mut is_last) = (here, onward, head.is_last);
        for _ in 0..self.switches.len() {
            journey.bypass.push(onward);
            at = self.cross(at, onward)?;
            if is_last {
                return Some(at);
            }
            (onward, is_last) = self.rules(at).find_map(|rule| match rule {
                Resolved::TunnelHop(hop) if (hop.label, hop.format) == (head.label, format) => {
                    Some((&hop.port, hop.is_last))
                }
                _ => None,
            })?;
        }
        None
    }

    /// Walks a frame from the port that it enters by. Returns `None` if the frame is lost.
    pub(super) fn walk(&self, frame: Frame<'a>) -> Option<Journey<'a>> {
        let mut here = frame.switch;
        let takes_frame =
            |at: &Attachment<String>| at.port == frame.port && self.takes(here, at, frame.vlan);
        let journey = |rate| Journey { exit: frame, rate, primary: Vec::new(), bypass: Vec::new() };
        let rule = self.rules(here).find(|rule| ingress(rule).is_some_and(takes_frame))?;
        let (lsp, lsp_format, mut next_hop, mut journey) = match rule {
            Resolved::CrossConnect { to, booking, .. } => {
                return self.deliver(here, to, journey(booking.bandwidth_bps));
            }
            Resolved::MplsIngress { path, booking, next_hop, .. } => {
                (path, WireFormat::Mpls, next_hop, journey(booking.bandwidth_bps))
            }
            Resolved::VxlanIngress { path: lsp, .. } => {
                self.rules(here).find_map(|rule| match rule {
                    Resolved::VxlanHead { path, booking, next_hop } if path == lsp => {
                        Some((path, WireFormat::Vxlan, next_hop, journey(booking.bandwidth_bps)))
                    }
                    _ => None,
                })?
            }
            _ => return None,
        };
        for _ in 0..self.switches.len() {
            here = self.forward(here, next_hop, lsp_format, &mut journey)?;
            let next = self.rules(here).find_map(|rule| match rule {
                Resolved::LspHop { path, format, next } if (path, *format) == (lsp, lsp_format) => {
                    Some(next)
                }
                _ => None,
            });
            match next? {
                Next::Forward(onward) => next_hop = onward,
                Next::Deliver(to) => return self.deliver(here, to, journey),
            }
        }
        None
    }

    fn deliver(
        &self,
        switch: &'a str,
        to: &'a Attachment<String>,
        journey: Journey<'a>,
    ) -> Option<Journey<'a>> {
        let vlan = if let VlanSelector::Vlan(vlan) = to.selector {
            vlan.into()
        } else {
            journey.exit.vlan
        };
        let exit = Frame { switch, port: &to.port, vlan };
        self.takes(switch, to, vlan).then_some(Journey { exit, ..journey })
    }

    /// Returns whether the frames of a VLAN belong to an attachment. As on eBPF, a new claim
    /// narrows the rest of its port at once, even if the switch has no room for any new rule.
    fn takes(&self, switch: &str, at: &Attachment<String>, vlan: u32) -> bool {
        let matches = |selector: &VlanSelector| selector.vlans().contains(&(vlan as u16));
        if at.selector != VlanSelector::Rest {
            return matches(&at.selector);
        }
        let claims = &self.switches[switch].desired().claims;
        !claims.excluded_from_rest([&*at.port].into_iter()).iter().any(matches)
    }

    /// Returns each attachment by which frames can enter, with its switch.
    pub(super) fn ingresses(&self) -> impl Iterator<Item = (&'a str, &'a Attachment<String>)> {
        self.switches.iter().flat_map(|(name, switch)| {
            switch.rules.values().filter_map(move |rule| Some((&**name, ingress(rule)?)))
        })
    }

    /// Returns a frame for each VLAN by which one can enter an access port.
    pub(super) fn entrances(&self) -> impl Iterator<Item = Frame<'a>> {
        let access = self.ingresses().filter(|(_, at)| at.port == ACCESS_PORT);
        access.filter_map(|(switch, at)| match at.selector {
            VlanSelector::Vlan(vlan) => {
                Some(Frame { switch, port: ACCESS_PORT, vlan: vlan.into() })
            }
            _ => None,
        })
    }
}

fn ingress(rule: &Resolved<String>) -> Option<&Attachment<String>> {
    match rule {
        Resolved::MplsIngress { from, .. }
        | Resolved::VxlanIngress { from, .. }
        | Resolved::CrossConnect { from, .. } => Some(from),
        _ => None,
    }
}
