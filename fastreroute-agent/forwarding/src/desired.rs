//! The entries that the controller wants on this switch, with indexes into them.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_proto::v1::{self, entry::Kind};

use crate::booking::{Booking, Numbers, ShaperId};
use crate::claims::Claims;
use crate::entry::{self, Origin};
use crate::lan::Sites;

#[derive(Default)]
pub struct Desired {
    pub(crate) entries: BTreeMap<u64, v1::Entry>,
    /// The links of the switch, by name.
    pub links: BTreeMap<String, DesiredLink>,
    pub claims: Claims,
    pub sites: Sites,
    /// For the label of each LSP and tunnel that starts at this switch, the id of its entry.
    origins: BTreeMap<u32, u64>,
    pub(crate) changed_origins: BTreeSet<u32>,
    /// For each tunnel head's entry, the link that it protects.
    pub(crate) tunnel_heads: BTreeMap<u64, String>,
    /// The booking of each copy of a hitless line that starts here, by its owner and its label.
    pub hitless_heads: BTreeMap<(u64, u32), Booking>,
    pub(crate) shaper_ids: Numbers,
    /// The links that carry frames, but whose traffic is better off on a bypass that works. They
    /// have heavy loss, or are about to get their queues.
    pub(crate) disfavoured: BTreeSet<String>,
    /// The labels of the tunnels that are known not to work, while any link is disfavoured.
    pub(crate) failing_tunnels: BTreeSet<u32>,
}

/// An ingress entry that has a shaper.
pub struct ShapedIngress {
    pub shaper: ShaperId,
    pub path: v1::Path,
    pub booking: Booking,
    /// Whether its frames are encapsulated in VXLAN. Otherwise they go in MPLS, or cross no link.
    pub is_vxlan: bool,
}

pub struct DesiredLink {
    pub entry: u64,
    pub end: v1::LinkEnd,
    /// Whether traffic is to prefer the link's bypasses, even while its port looks alive.
    pub(crate) is_bypassed: bool,
}

impl Desired {
    pub fn contains(&self, id: u64) -> bool {
        self.entries.contains_key(&id)
    }

    /// Returns whether there is any entry other than the links.
    pub fn serves_tenants(&self) -> bool {
        self.entries.len() > self.links.len()
    }

    /// Returns the id and the owner of each entry at which an LSP starts or ends, from `first` on.
    pub fn lsp_ends_from(&self, first: u64) -> impl Iterator<Item = (u64, u64)> {
        let ends = self.entries.range(first..).filter(|(_, entry)| {
            matches!(entry.kind, Some(Kind::PathHead(_))) || entry::attachments(entry).count() > 0
        });
        ends.filter_map(|(&id, entry)| Some((id, entry::owner(entry)?)))
    }

    pub fn origin(&self, label: u32) -> Option<Origin> {
        Origin::of(self.entries.get(self.origins.get(&label)?)?)
    }

    pub fn has_bypass(&self, link: &str) -> bool {
        self.tunnel_heads.values().any(|protected| protected == link)
    }

    /// Returns whether a tunnel is to be used even while the port of its protected link is alive.
    pub(crate) fn prefers_bypass(&self, head: &v1::TunnelHead) -> bool {
        let is_bypassed = |link| self.links.get(link).is_some_and(|it| it.is_bypassed);
        if !self.disfavoured.contains(&head.protects) {
            return is_bypassed(&head.protects);
        }
        // The link still carries frames, so it is better than a tunnel that carries none, even if
        // the controller says to avoid it.
        let starts_well = !is_bypassed(&head.link) && !self.disfavoured.contains(&head.link);
        !self.failing_tunnels.contains(&head.label) && (starts_well || is_bypassed(&head.protects))
    }

    pub fn shaped_ingresses(&self) -> impl Iterator<Item = ShapedIngress> {
        self.shaper_ids.by_key.iter().filter_map(|(id, &shaper)| {
            let entry = self.entries.get(id)?;
            let Some(Kind::Ingress(ingress)) = &entry.kind else { return None };
            let is_vxlan = entry.wire_format() == v1::WireFormat::Vxlan
                && entry::egress_attachment(entry).is_none();
            let (path, booking) = (ingress.path?, Booking::of(ingress));
            (booking.bandwidth_bps > 0).then_some(ShapedIngress { shaper, path, booking, is_vxlan })
        })
    }

    pub(crate) fn insert(&mut self, entry: v1::Entry) {
        match &entry.kind {
            Some(Kind::TunnelHead(head)) => {
                _ = self.tunnel_heads.insert(entry.id, head.protects.clone())
            }
            Some(Kind::Ingress(ingress)) if ingress.copy() != v1::HitlessCopy::Second => {
                self.shaper_ids.insert(entry.id)
            }
            _ => {}
        }
        self.hitless_heads.extend(entry::hitless_head(&entry));
        if let Some(Origin { path, .. }) = Origin::of(&entry) {
            self.origins.insert(path.label, entry.id);
            self.changed_origins.insert(path.label);
        }
        self.claims.insert(&entry);
        self.sites.insert(&entry);
        self.entries.insert(entry.id, entry);
    }

    pub(crate) fn remove(&mut self, id: u64) -> Option<v1::Entry> {
        let entry = self.entries.remove(&id)?;
        if let Some(Origin { path, .. }) = Origin::of(&entry)
            && self.origins.get(&path.label) == Some(&id)
        {
            self.origins.remove(&path.label);
            self.changed_origins.insert(path.label);
        }
        if let Some((head, _)) = entry::hitless_head(&entry) {
            self.hitless_heads.remove(&head);
        }
        self.tunnel_heads.remove(&id);
        self.claims.remove(&entry);
        self.sites.remove(&entry);
        Some(entry)
    }
}
