//! Turns entries into rules, and says which part of each port is whose. It does no I/O.
//!
//! A tenant's frame finds its gate by its part, and the gate names the head of a path. So one write
//! to a gate moves a whole virtual link, however many VLANs it has.

use std::collections::BTreeMap;

use sidestep_proto::v1::entry::Kind;
use sidestep_proto::v1::{self, WireFormat};

use super::interfaces::{Interface, Ports};
use super::rule::{Next, Rule, Step, part_word};
use crate::desired::Desired;
use crate::entry::{self, INCOMPLETE, Result, label, next, path};
use crate::parts::{self, Part};

const VLANS: usize = 4096;

/// The port's ifindex, and then the part that each VLAN is in. Untagged frames count as VLAN 0.
pub(super) type Trunk = [u32; 1 + VLANS];

#[derive(Default)]
pub(super) struct Compiled {
    /// Each comes after those that it refers to.
    pub rules: Vec<Rule>,
    /// Why the rules fall short of the entry.
    pub refusal: Option<String>,
    /// The ports whose frames it needs, by ifindex.
    pub ports: Vec<u32>,
}

pub(super) struct Pipeline<'a> {
    pub ports: &'a Ports,
    pub desired: &'a Desired,
}

impl Pipeline<'_> {
    pub(super) fn compile(&self, id: u64) -> Compiled {
        let mut compiled = Compiled::default();
        match self.entry(id, &mut compiled) {
            Ok(rules) => Compiled { rules, ..compiled },
            Err(refusal) => Compiled { refusal: Some(refusal), ..Compiled::default() },
        }
    }

    fn entry(&self, id: u64, compiled: &mut Compiled) -> Result<Vec<Rule>> {
        let entry = self.desired.entry(id).ok_or(INCOMPLETE)?;
        let format = WireFormat::try_from(entry.wire_format).map_err(|_| INCOMPLETE)?;
        let attached = entry::attachments(&entry.kind).1.into_iter().flatten();
        compiled.ports.extend(attached.filter_map(|it| self.index(&it.port)));
        Ok(match entry.kind.as_ref().ok_or(INCOMPLETE)? {
            // A missing port needs no refusal here: its link is reported down.
            Kind::Link(end) => {
                let port = self.index(&end.port);
                compiled.ports.extend(port);
                Vec::from_iter(port.map(|port| Rule::Link { port, stamp: end.stamp }))
            }
            Kind::TunnelHead(head) => {
                let bypass = self.link_port(&head.link);
                compiled.refusal = bypass.clone().err();
                let link = self.desired.links.get(&head.protects);
                vec![Rule::Tunnel {
                    label: label(head.label)?,
                    primary: self.link_port(&head.protects).ok(),
                    bypass: bypass.ok(),
                    last: head.last,
                    held: link.is_some_and(|link| link.end.avoid || !link.watch.is_up()),
                }]
            }
            Kind::TunnelHop(hop) => {
                let (label, port) = (label(hop.label)?, self.link_port(&hop.link)?);
                vec![Rule::Relay { label, format, port, last: hop.last }]
            }
            Kind::PathHead(head) if format == WireFormat::Vxlan => {
                let next = self.forward(head.forward.as_ref().ok_or(INCOMPLETE)?)?;
                vec![policed(Step { path: *path(&head.path)?, format, next }, head.bandwidth_bps)]
            }
            Kind::PathHead(_) => return Err(INCOMPLETE.to_owned()),
            Kind::PathHop(hop) => {
                let path = *path(&hop.path)?;
                vec![Rule::Hop(Step { path, format, next: self.next(next(&hop.next)?, &path)? })]
            }
            Kind::Ingress(ingress) => self.ingress(ingress, format)?,
        })
    }

    fn ingress(&self, ingress: &v1::Ingress, format: WireFormat) -> Result<Vec<Rule>> {
        let mut path = *path(&ingress.path)?;
        let (from, part) =
            self.attachment(ingress.attachment.as_ref().ok_or(INCOMPLETE)?, &path)?;
        let gate = |path| Rule::Gate { port: from.index, part, path };
        let next = match next(&ingress.next)? {
            // Its head is an entry of its own.
            v1::next::Kind::Forward(_) if format == WireFormat::Vxlan => {
                return Ok(vec![gate(path)]);
            }
            next => self.next(next, &path)?,
        };
        path.tagged =
            matches!((part, next), (Part::Vlan(_), Next::Tenant { part: Part::Vlan(_), .. }));
        Ok(vec![policed(Step { path, format, next }, ingress.bandwidth_bps), gate(path)])
    }

    fn next(&self, next: &v1::next::Kind, path: &v1::Path) -> Result<Next> {
        match next {
            v1::next::Kind::Forward(forward) => self.forward(forward),
            v1::next::Kind::Deliver(to) => {
                let (interface, part) = self.attachment(to, path)?;
                Ok(Next::Tenant { port: interface.index, part, is_veth: interface.is_veth })
            }
        }
    }

    /// A protected hop's port is the tunnel's to know, and may be missing.
    fn forward(&self, forward: &v1::Forward) -> Result<Next> {
        Ok(match forward.tunnel {
            Some(tunnel) => Next::Link { port: 0, tunnel: Some(label(tunnel)?) },
            None => Next::Link { port: self.link_port(&forward.link)?, tunnel: None },
        })
    }

    fn index(&self, spelling: &str) -> Option<u32> {
        self.ports.find(spelling).map(|interface| interface.index)
    }

    fn link_port(&self, link: &str) -> Result<u32> {
        let known = self.desired.links.get(link).ok_or_else(|| format!("it has no link {link}"))?;
        let port = &known.end.port;
        self.index(port).ok_or_else(|| self.missing(port, &format!(" for the link {link}")))
    }

    fn missing(&self, port: &str, purpose: &str) -> String {
        let cause =
            if self.ports.is_unlisted(port) { ", as it is not in the agent's --ports" } else { "" };
        format!("it has no port {port}{purpose}{cause}")
    }

    fn attachment(&self, at: &v1::Attachment, path: &v1::Path) -> Result<(&Interface, Part)> {
        let interface = self.ports.find(&at.port).ok_or_else(|| self.missing(&at.port, ""))?;
        let is_it = |name: &str| self.index(name) == Some(interface.index);
        self.desired.check_claim(at, path.owner, self.ports.spellings(interface.index), is_it)?;
        Ok((interface, Part::of(at)?))
    }

    /// By ifindex. A refused attachment keeps its part, lest its frames go to the rest of the port.
    pub(super) fn trunks(&self) -> BTreeMap<u32, Box<Trunk>> {
        let links = self.desired.links.values();
        let links: Vec<_> = links.filter_map(|link| self.index(&link.end.port)).collect();
        let attached = self.desired.attached_ports().filter_map(|port| self.index(port));
        attached.filter(|port| !links.contains(port)).map(|port| (port, self.trunk(port))).collect()
    }

    fn trunk(&self, port: u32) -> Box<Trunk> {
        let mut trunk = Box::new([0; 1 + VLANS]);
        trunk[0] = port;
        // Where claims overlap, the rest comes last. Then the first owner wins, and then a way in.
        let mut ranks = vec![(true, u64::MAX, true); VLANS];
        for spelling in self.ports.spellings(port) {
            for (claimed, owner, entry) in self.desired.claimants(spelling) {
                let is_it =
                    |at: &&v1::Attachment| at.port == spelling && parts::of(at).contains(&claimed);
                let [from, to] = entry::attachments(&entry.kind).1.map(|at| at.filter(is_it));
                let Some(Ok(part)) = from.or(to).map(Part::of) else { continue };
                let rank = (part == Part::Rest, owner, from.is_none());
                let vlans = match part {
                    Part::Whole | Part::Rest => 0..VLANS,
                    Part::Untagged => 0..1,
                    Part::Vlan(_) | Part::Range(..) => claimed as usize..claimed as usize + 1,
                };
                for vlan in vlans {
                    if rank < ranks[vlan] {
                        ranks[vlan] = rank;
                        trunk[1 + vlan] = part_word(part);
                    }
                }
            }
        }
        trunk
    }
}

fn policed(step: Step, bandwidth_bps: u64) -> Rule {
    Rule::Head { step, rate_kbps: u32::try_from(bandwidth_bps.div_ceil(1000)).unwrap_or(u32::MAX) }
}
