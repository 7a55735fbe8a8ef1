//! An LSP, and the entries that install it.

use std::sync::Arc;

use sidestep_embedding::internal::{Bandwidth, LinkState};

use super::planned::PlannedPath;
use super::tunnel::Tunnel;
use crate::fabric::model::{
    CopyId, Encapsulation, Endpoints, Entry, Forward, Framing, HopProtection, LabelPair,
    LabelledPath, LinkKey, Next, Path, ServiceId, SiteEnds, SwitchKey, WireFormat,
};

/// One labelled primary of a pseudowire, with the tunnels that protect its hops.
///
/// An LSP never changes, so readers and the store's thread share it without a copy. New bypasses, a
/// new rate, burst or limit of a site make a new LSP with the same labels.
#[derive(Debug)]
pub(crate) struct Lsp {
    pub service_id: ServiceId,
    pub labels: LabelPair,
    pub format: WireFormat,
    pub path: Path,
    /// The tunnels of each hop.
    pub protection: Box<[HopProtection<Arc<Tunnel>>]>,
    pub bandwidth: Bandwidth,
    /// The burst in bytes, or 0 for the default.
    pub burst: u64,
    /// The copy of a hitless line that the LSP is for, if any.
    pub copy: Option<CopyId>,
    /// Whether that copy's frames are numbered. If they cannot be, the first copy runs as a plain
    /// virtual link, and the second takes no frames.
    pub is_numbered: bool,
    /// The limits of the sites at its ends, if it is a LAN's.
    pub sites: Option<SiteEnds>,
}

impl Lsp {
    /// Returns each hop's tunnels, with the hop. A tunnel around a switch may serve two hops.
    pub(crate) fn tunnels(&self) -> impl Iterator<Item = (usize, &Arc<Tunnel>)> + Clone {
        let hops = self.protection.iter().enumerate();
        hops.flat_map(|(hop, tunnels)| tunnels.iter().map(move |(_, tunnel)| (hop, tunnel)))
    }

    pub(crate) fn framing(&self) -> Framing {
        Framing { format: self.format, is_numbered: self.is_numbered }
    }

    /// Returns whether this is a second copy that takes no frames.
    pub(crate) fn is_idle(&self) -> bool {
        self.copy == Some(CopyId::Second) && !self.is_numbered
    }

    pub(crate) fn primary(&self) -> LabelledPath<'_> {
        LabelledPath { labels: self.labels, path: &self.path }
    }

    /// Returns each bypass with the link that it protects, and the PLR at which traffic enters it.
    pub(crate) fn bypasses_with_plr(
        &self,
    ) -> impl Iterator<Item = (LinkKey, SwitchKey, LabelledPath<'_>)> {
        self.protection.iter().enumerate().flat_map(move |(hop, tunnels)| {
            tunnels.iter().map(move |(end, tunnel)| {
                let bypass = LabelledPath { labels: tunnel.labels, path: &tunnel.path };
                (self.path.links[hop], self.path.hop_ends(hop)[end], bypass)
            })
        })
    }

    /// Returns each bypass with the link that it protects. A link may have one for each direction.
    pub(crate) fn bypasses(&self) -> impl Iterator<Item = (LinkKey, LabelledPath<'_>)> {
        self.bypasses_with_plr().map(|(link, _, bypass)| (link, bypass))
    }

    /// Returns the primary, and then the bypasses.
    pub(crate) fn labelled_paths(&self) -> impl Iterator<Item = LabelledPath<'_>> {
        [self.primary()].into_iter().chain(self.bypasses().map(|(_, bypass)| bypass))
    }

    /// Returns the links that traffic from the given end takes, each after the switch that sends
    /// over it. A hop whose link is out of service is replaced by its bypass, if it has one.
    pub(crate) fn links_taken(
        &self,
        end: usize,
        state: impl Fn(LinkKey) -> LinkState,
    ) -> Vec<(SwitchKey, LinkKey)> {
        let (mut here, mut taken) = (self.path.end(end), Vec::new());
        for (switch, hop) in self.path.steps(end) {
            // A node-protecting tunnel has taken the traffic around this switch.
            if switch != here {
                continue;
            }
            let link = self.path.links[hop];
            if let Some(tunnel) = self.protection[hop].bypass(end)
                && state(link) != LinkState::Up
            {
                let (path, start) = (&tunnel.path, usize::from(tunnel.path.end(0) != switch));
                taken.extend(path.steps(start).map(|(switch, hop)| (switch, path.links[hop])));
                here = path.end(1 - start);
            } else {
                taken.push((switch, link));
                here = self.path.hop_ends(hop)[1 - end];
            }
        }
        taken
    }

    pub(crate) fn to_plan(&self) -> PlannedPath {
        let bypasses = self.protection.iter().map(|hop| hop.clone().map(|it| it.path.clone()));
        let bypasses = bypasses.collect();
        PlannedPath {
            path: self.path.clone(),
            bypasses,
            bandwidth: self.bandwidth,
            burst: self.burst,
            copy: self.copy,
            sites: self.sites.clone(),
        }
    }

    /// Returns whether this LSP has the paths, rate and burst of `plan`, with the given framing.
    pub(crate) fn implements(&self, plan: &PlannedPath, framing: Framing) -> bool {
        (self.framing(), self.bandwidth, &self.path) == (framing, plan.bandwidth, &plan.path)
            && (self.burst, self.copy, &self.sites) == (plan.burst, plan.copy, &plan.sites)
            && self.protection.iter().zip(&plan.bypasses).all(|(own, planned)| {
                (0..2).all(|end| own.bypass(end).map(|it| &it.path) == planned.bypass(end))
            })
    }

    /// Whether a hop has the same tunnels in `other`, which has the same primary.
    pub(crate) fn has_same_tunnels(&self, other: &Self, hop: usize) -> bool {
        let labels = |lsp: &Self, end| lsp.protection[hop].bypass(end).map(|tunnel| tunnel.labels);
        (0..2).all(|end| labels(self, end) == labels(other, end))
    }

    /// Adds the primary's entries for both directions. The ingress entries, which let a tenant's
    /// frames into the primary, are added only if `with_ingress` is set.
    pub(crate) fn add_entries(
        &self,
        endpoints: &Endpoints,
        with_ingress: bool,
        entries: &mut Vec<(SwitchKey, Entry)>,
    ) {
        let Self { service_id, format, bandwidth, burst, .. } = *self;
        let (copy, with_ingress) =
            (self.copy.filter(|_| self.is_numbered), with_ingress && !self.is_idle());
        let tagged = endpoints.is_tagged(format);
        entries.reserve(2 * self.path.switches.len() + 2);
        for end in [0, 1] {
            let label = self.labels.starting_at(end);
            let path = Encapsulation { label, service_id, format, tagged };
            let [source, sink] = [end, 1 - end].map(|end| &endpoints.attachments[end]);
            let forwards = self.path.steps(end).map(|(switch, hop)| {
                let tunnel = self.protection[hop].bypass(end).map(|it| it.label_from(switch));
                (switch, Next::Forward(Forward { link: self.path.links[hop], tunnel }))
            });
            let delivery = sink.clone().map(|to| (self.path.end(1 - end), Next::Deliver(to)));
            let mut steps = forwards.chain(delivery);
            // The ingress entry normally performs the first step. A primary within one switch has
            // only one step, the delivery. Until there is an ingress entry, that step is installed
            // as a `PathHop`, so that the attachment stays claimed.
            let keeps_delivery = self.path.links.is_empty() && !(with_ingress && source.is_some());
            let first = if keeps_delivery { None } else { steps.next() };
            if let (Some((switch, next)), Some(attachment)) = (first, source) {
                if let (WireFormat::Vxlan, Next::Forward(forward)) = (format, next.clone()) {
                    let sites = self.sites.clone();
                    entries.push((
                        switch,
                        Entry::PathHead { path, bandwidth, burst, forward, copy, sites },
                    ));
                }
                if with_ingress {
                    let (attachment, sites) = (attachment.clone(), self.sites.clone());
                    entries.push((
                        switch,
                        Entry::Ingress { path, attachment, bandwidth, burst, next, copy, sites },
                    ));
                }
            }
            entries.extend(steps.map(|(switch, next)| {
                let sites =
                    self.sites.as_ref().filter(|_| matches!(next, Next::Deliver(_))).cloned();
                (switch, Entry::PathHop { path, next, sites })
            }));
        }
    }
}
