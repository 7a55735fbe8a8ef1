//! Checks a southbound entry, and looks up the ports, the tunnel and the VLAN claims that it names.

use sidestep_proto::v1::{self, HitlessCopy, WireFormat, entry::Kind, next};

use crate::booking::Booking;
use crate::desired::Desired;
use crate::entry::{self, INCOMPLETE, Refusal};
use crate::lan::{self, MAX_PEERS, Site};
use crate::resolved::{Attachment, Next, NextHop, Resolved, SiteEnd, TunnelHead, TunnelHop};
use crate::selector::VlanSelector;

/// An MPLS label has 20 bits, and RFC 3032 reserves the first 16 values.
const LABELS: std::ops::Range<u32> = 16..1 << 20;

type Result<T> = std::result::Result<T, Refusal>;

#[derive(Clone, Copy, PartialEq)]
pub enum PortRole {
    Link,
    Attachment,
}

/// The ports of a switch, as the resolver needs to know them.
pub trait PortLookup {
    type Port;

    fn lookup(&self, name: &str) -> Option<Self::Port>;

    /// Returns every name and number that refers to `port`, or to a port that overlaps it.
    fn names<'a>(&'a self, port: &'a Self::Port) -> impl Iterator<Item = &'a str>;

    /// Returns whether the port called `name` is `port`, or shares a bond member with it.
    fn overlaps(&self, name: &str, port: &Self::Port) -> bool;

    /// Returns whether the agent made the port for its own use.
    fn is_reserved(&self, _port: &Self::Port) -> bool {
        false
    }

    /// Returns the words to add to the refusal for a missing port, if a setting may be the cause.
    fn missing_port_hint(&self, _name: &str, _role: PortRole) -> &str {
        ""
    }
}

pub struct Resolver<'a, L> {
    pub desired: &'a Desired,
    pub ports: &'a L,
}

impl<L: PortLookup> Resolver<'_, L> {
    /// Resolves the desired entry that has this id.
    pub fn resolve(&self, id: u64) -> Result<Resolved<L::Port>> {
        self.resolve_entry(self.desired.entries.get(&id).ok_or(INCOMPLETE)?)
    }

    pub(crate) fn resolve_entry(&self, entry: &v1::Entry) -> Result<Resolved<L::Port>> {
        let format = match WireFormat::try_from(entry.wire_format).map_err(|_| INCOMPLETE)? {
            WireFormat::Unspecified => WireFormat::Mpls,
            format => format,
        };
        if let Some(lan) = entry.lan
            && let Some(resolved) = self.lan_entry(entry, lan, format)?
        {
            return Ok(resolved);
        }
        Ok(match required(&entry.kind)? {
            Kind::Link(end) => {
                Resolved::Link { port: self.ports.lookup(&end.port), stamp: end.stamp }
            }
            Kind::TunnelHead(head) => Resolved::TunnelHead(TunnelHead {
                label: label(head.label)?,
                format,
                primary: self.link_port(&head.protects).ok(),
                bypass: self.link_port(&head.link),
                is_last: head.last,
                prefers_bypass: self.desired.prefers_bypass(head),
            }),
            Kind::TunnelHop(hop) => {
                let (label, port) = (label(hop.label)?, self.link_port(&hop.link)?);
                Resolved::TunnelHop(TunnelHop { label, format, port, is_last: hop.last })
            }
            Kind::PathHead(head) if format == WireFormat::Vxlan => Resolved::VxlanHead {
                path: path(&head.path)?,
                booking: Booking::of_head(head),
                is_hitless: head.copy() != HitlessCopy::Unspecified,
                next_hop: self.next_hop(required(&head.forward)?)?,
                site: entry.lan.map(|lan| self.site(lan.from)).transpose()?,
            },
            Kind::PathHead(_) => return Err(INCOMPLETE.to_owned()),
            Kind::PathHop(hop) => {
                let path = path(&hop.path)?;
                let next = match required(&required(&hop.next)?.kind)? {
                    next::Kind::Forward(forward) => Next::Forward(self.next_hop(forward)?),
                    next::Kind::Deliver(to) => {
                        Next::Deliver(self.attachment(to, path.owner, None)?)
                    }
                };
                Resolved::LspHop { path, format, next }
            }
            Kind::Ingress(ingress) => self.ingress(entry.id, ingress, format)?,
        })
    }

    fn ingress(
        &self,
        id: u64,
        ingress: &v1::Ingress,
        format: WireFormat,
    ) -> Result<Resolved<L::Port>> {
        let (mut path, booking) = (path(&ingress.path)?, Booking::of(ingress));
        let shaper = self.desired.shaper_ids.by_key.get(&id).copied();
        let from = self.attachment(required(&ingress.attachment)?, path.owner, None)?;
        Ok(match required(&required(&ingress.next)?.kind)? {
            next::Kind::Forward(_) if format == WireFormat::Vxlan => match ingress.copy() {
                HitlessCopy::Second => Resolved::Replica { path },
                copy => Resolved::VxlanIngress {
                    path,
                    from,
                    shaper,
                    is_hitless: copy == HitlessCopy::First,
                },
            },
            next::Kind::Forward(forward) => {
                let next_hop = self.next_hop(forward)?;
                path.tagged = false;
                Resolved::MplsIngress { path, from, booking, shaper, next_hop }
            }
            next::Kind::Deliver(to) => {
                let to = self.attachment(to, path.owner, None)?;
                path.tagged = from.selector.is_one_vlan() && to.selector.is_one_vlan();
                Resolved::CrossConnect { path, format, from, to, booking, shaper }
            }
        })
    }

    /// Resolves an entry of a LAN. Returns `None` if the entry has no attachment.
    fn lan_entry(
        &self,
        entry: &v1::Entry,
        lan: v1::LanPath,
        format: WireFormat,
    ) -> Result<Option<Resolved<L::Port>>> {
        let path = v1::Path { tagged: false, ..path(&entry::path(entry))? };
        let end = |at, site, starts_here| self.site_end(at, site, &path, starts_here);
        let to = entry::egress_attachment(entry).map(|at| end(at, lan.to, false)).transpose()?;
        let Some(Kind::Ingress(ingress)) = &entry.kind else {
            return Ok(to.map(|to| Resolved::SiteEgress { path, format, to }));
        };
        let from = end(required(&ingress.site_attachment)?, lan.from, true)?;
        let (booking, shaper) =
            (Booking::of(ingress), self.desired.shaper_ids.by_key.get(&entry.id).copied());
        Ok(Some(match (to, ingress.copy()) {
            (Some(to), _) => Resolved::SiteCrossConnect { path, format, from, to, booking, shaper },
            _ if format != WireFormat::Vxlan => return Err("a LAN needs VXLAN".to_owned()),
            (None, HitlessCopy::Second) => Resolved::Replica { path },
            (None, copy) => {
                Resolved::SiteIngress { path, from, shaper, is_hitless: copy == HitlessCopy::First }
            }
        }))
    }

    fn site_end(
        &self,
        at: &v1::Attachment,
        site: Option<v1::LanSite>,
        path: &v1::Path,
        starts_here: bool,
    ) -> Result<SiteEnd<L::Port>> {
        let site = self.site(site)?;
        let attachment = self.attachment(at, path.owner, Some(site.id))?;
        if !matches!(attachment.selector, VlanSelector::WholePort | VlanSelector::Vlan(_)) {
            return Err("a site needs a whole port or one VLAN".to_owned());
        }
        let peer = self.desired.sites.peer(site.id, lan::peer_id(path, starts_here));
        Ok(SiteEnd { attachment, site, peer: peer.ok_or(INCOMPLETE)? })
    }

    fn site(&self, site: Option<v1::LanSite>) -> Result<Site> {
        let site = self
            .desired
            .sites
            .get(required(&site)?.id)
            .ok_or("the switch has no number left for another site of a LAN")?;
        if site.peers.len() > MAX_PEERS {
            return Err(format!("a site may have at most {MAX_PEERS} pseudowires"));
        }
        Ok(site)
    }

    fn next_hop(&self, forward: &v1::Forward) -> Result<NextHop<L::Port>> {
        Ok(match forward.tunnel {
            Some(tunnel) => NextHop::Protected { tunnel: label(tunnel)? },
            None => NextHop::Unprotected(self.link_port(&forward.link)?),
        })
    }

    fn link_port(&self, link: &str) -> Result<L::Port> {
        let known = self.desired.links.get(link).ok_or_else(|| format!("it has no link {link}"))?;
        let name = &known.end.port;
        self.ports.lookup(name).ok_or_else(|| {
            let hint = self.ports.missing_port_hint(name, PortRole::Link);
            format!("it has no port {name} for the link {link}{hint}")
        })
    }

    /// Refuses an attachment that overlaps a link or an older pseudowire. The controller checks
    /// this too, but it may not know that two names refer to one port.
    fn attachment(
        &self,
        at: &v1::Attachment,
        owner: u64,
        site: Option<u64>,
    ) -> Result<Attachment<L::Port>> {
        let (name, Desired { links, claims, .. }) = (&at.port, self.desired);
        let Some(port) = self.ports.lookup(name) else {
            let hint = self.ports.missing_port_hint(name, PortRole::Attachment);
            return Err(format!("it has no port {name}{hint}"));
        };
        if self.ports.is_reserved(&port) {
            return Err(format!("port {name} is the agent's own"));
        }
        if let Some(link) = links.values().find(|it| self.ports.overlaps(&it.end.port, &port)) {
            return Err(format!("port {name} carries the link {}", link.end.link));
        }
        if let Some(other) = self.ports.names(&port).find(|it| claims.is_taken(it, at, owner, site))
        {
            return Err(format!("port {name} is in use as {other}"));
        }
        let selector = VlanSelector::of(at)?;
        let excluded = match selector {
            VlanSelector::Rest => claims.excluded_from_rest(self.ports.names(&port)),
            _ => Vec::new(),
        };
        Ok(Attachment { port, selector, excluded })
    }
}

fn required<T>(field: &Option<T>) -> Result<&T> {
    Ok(field.as_ref().ok_or(INCOMPLETE)?)
}

fn label(label: u32) -> Result<u32> {
    if LABELS.contains(&label) { Ok(label) } else { Err(format!("{label} is not a usable label")) }
}

fn path(path: &Option<v1::Path>) -> Result<v1::Path> {
    let path = *required(path)?;
    label(path.label).map(|_| path)
}
