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
    /// The links of the primary, or those of each copy of a hitless line that has arrived.
    pub primary: Vec<&'a str>,
    /// The switch that has sent the frame over each link of `primary`.
    pub senders: Vec<&'a str>,
    pub bypass: Vec<&'a str>,
    /// How many copies of the frame reached the far end, which delivers only one.
    pub copies: usize,
}

impl<'a> Journey<'a> {
    fn new(entrance: Frame<'a>, rate: u64) -> Self {
        Self {
            exit: entrance,
            rate,
            primary: Vec::new(),
            senders: Vec::new(),
            bypass: Vec::new(),
            copies: 1,
        }
    }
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
                journey.senders.push(here);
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
            journey.senders.push(here);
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
        let here = frame.switch;
        let takes_frame =
            |at: &Attachment<String>| at.port == frame.port && self.takes(here, at, frame.vlan);
        match self.rules(here).find(|rule| ingress(rule).is_some_and(takes_frame))? {
            Resolved::CrossConnect { to, booking, .. } => {
                self.deliver(here, to, Journey::new(frame, booking.bandwidth_bps))
            }
            Resolved::MplsIngress { path, booking, next_hop, .. } => self.follow(
                path,
                WireFormat::Mpls,
                next_hop,
                Journey::new(frame, booking.bandwidth_bps),
            ),
            Resolved::VxlanIngress { path, is_hitless: false, .. } => {
                let (rate, next_hop) = self.vxlan_head(here, path)?;
                self.follow(path, WireFormat::Vxlan, next_hop, Journey::new(frame, rate))
            }
            Resolved::VxlanIngress { path, is_hitless: true, .. } => self.replicate(frame, path),
            _ => None,
        }
    }

    /// Walks a broadcast from a site, and returns the site's send limit and each copy that arrives.
    /// Returns `None` if the frame enters at no site.
    pub(super) fn flood(&self, frame: Frame<'a>) -> Option<(u64, Vec<Journey<'a>>)> {
        let (here, mut send_limit, mut copies) = (frame.switch, None, Vec::new());
        for rule in self.rules(here) {
            let (Resolved::SiteIngress { from, .. } | Resolved::SiteCrossConnect { from, .. }) =
                rule
            else {
                continue;
            };
            if from.attachment.port != frame.port || !self.takes(here, &from.attachment, frame.vlan)
            {
                continue;
            }
            assert!(from.site.peers.contains(&from.peer.id), "a pseudowire would get no floods");
            send_limit = send_limit.max(Some(from.site.send_limit.bandwidth_bps));
            copies.extend(self.walk_from_site(frame, rule));
        }
        Some((send_limit?, copies))
    }

    fn walk_from_site(&self, frame: Frame<'a>, rule: &'a Resolved<String>) -> Option<Journey<'a>> {
        match rule {
            Resolved::SiteCrossConnect { to, booking, .. } => self.deliver(
                frame.switch,
                &to.attachment,
                Journey::new(frame, booking.bandwidth_bps),
            ),
            Resolved::SiteIngress { path, .. } => {
                let (rate, next_hop) = self.vxlan_head(frame.switch, path)?;
                self.follow(path, WireFormat::Vxlan, next_hop, Journey::new(frame, rate))
            }
            _ => None,
        }
    }

    /// Returns the rate and the first hop of an LSP in VXLAN.
    fn vxlan_head(&self, switch: &str, lsp: &v1::Path) -> Option<(u64, &'a NextHop<String>)> {
        self.rules(switch).find_map(|rule| match rule {
            Resolved::VxlanHead { path, booking, next_hop, .. } if path == lsp => {
                Some((booking.bandwidth_bps, next_hop))
            }
            _ => None,
        })
    }

    /// Walks a numbered frame along both paths of a hitless line. As on eBPF, the line is policed at
    /// the lower of its heads' rates, and a switch drops the numbered frames of a line that it lacks.
    fn replicate(&self, frame: Frame<'a>, first: &'a v1::Path) -> Option<Journey<'a>> {
        let has_line = |switch: &str| {
            let mut heads = self.switches[switch].desired().hitless_heads.keys();
            heads.any(|&(owner, _)| owner == first.owner)
        };
        let second = self.rules(frame.switch).find_map(|rule| match rule {
            Resolved::Replica { path } if path.owner == first.owner => Some(path),
            _ => None,
        });
        let with_head = |lsp| Some((lsp, self.vxlan_head(frame.switch, lsp)?));
        let heads = Vec::from_iter([first].into_iter().chain(second).filter_map(with_head));
        let rate = heads.iter().map(|&(_, (rate, _))| rate).min()?;
        let copies = heads.into_iter().filter_map(|(lsp, (_, next_hop))| {
            self.follow(lsp, WireFormat::Vxlan, next_hop, Journey::new(frame, rate))
        });
        copies.filter(|copy| has_line(frame.switch) && has_line(copy.exit.switch)).reduce(
            |mut first, second| {
                assert_eq!(first.exit, second.exit, "the copies of a frame part ways");
                first.primary.extend(second.primary);
                first.bypass.extend(second.bypass);
                Journey { copies: 2, ..first }
            },
        )
    }

    /// Takes a frame that has just entered along its LSP.
    fn follow(
        &self,
        lsp: &v1::Path,
        lsp_format: WireFormat,
        mut next_hop: &'a NextHop<String>,
        mut journey: Journey<'a>,
    ) -> Option<Journey<'a>> {
        let mut here = journey.exit.switch;
        for _ in 0..self.switches.len() {
            here = self.forward(here, next_hop, lsp_format, &mut journey)?;
            let hop = self.rules(here).find(|rule| {
                matches!(rule, Resolved::LspHop { path, format, .. } | Resolved::SiteEgress { path, format, .. }
                    if (path, *format) == (lsp, lsp_format))
            });
            match hop? {
                Resolved::LspHop { next: Next::Forward(onward), .. } => next_hop = onward,
                Resolved::LspHop { next: Next::Deliver(to), .. } => {
                    return self.deliver(here, to, journey);
                }
                Resolved::SiteEgress { to, .. } => {
                    return self.deliver(here, &to.attachment, journey);
                }
                _ => return None,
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
        let frames = access.filter_map(|(switch, at)| match at.selector {
            VlanSelector::Vlan(vlan) => {
                Some(Frame { switch, port: ACCESS_PORT, vlan: vlan.into() })
            }
            _ => None,
        });
        BTreeSet::from_iter(frames).into_iter()
    }
}

fn ingress(rule: &Resolved<String>) -> Option<&Attachment<String>> {
    match rule {
        Resolved::MplsIngress { from, .. }
        | Resolved::VxlanIngress { from, .. }
        | Resolved::CrossConnect { from, .. } => Some(from),
        Resolved::SiteIngress { from, .. } | Resolved::SiteCrossConnect { from, .. } => {
            Some(&from.attachment)
        }
        _ => None,
    }
}
