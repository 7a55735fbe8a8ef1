//! A virtual link's path and bypasses, as planned and then with labels.

use std::sync::Arc;

use sidestep_embedding::{Bandwidth, Hop, LinkId, NodeId, Route};

use super::Shared;
use super::entry::{Access, Entry, Forward, Next, Path};
use super::labels::LabelPair;
use super::names::{Names, SwitchKey};
use super::survey::WireFormat;
use super::tunnels::{Trail, Tunnel};
use super::ways::Ways;

/// What the engine wants for one virtual link.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub(super) trail: Trail,
    /// By hop.
    pub(super) detours: Vec<Ways<Trail>>,
    pub(super) bandwidth: Bandwidth,
}

impl Layout {
    pub(crate) fn of(route: &Route, bandwidth: Bandwidth, names: &Names) -> Self {
        let detours = route.walk(names.substrate()).map(|(from, hop)| ways(from, hop, names));
        let path = trail(route.ends[0], route.hops.iter().map(|hop| hop.link), names);
        Self { trail: path, detours: detours.collect(), bandwidth }
    }

    /// The path, and then its bypasses.
    pub(super) fn trails(&self) -> impl Iterator<Item = &Trail> {
        [&self.trail].into_iter().chain(self.detours.iter().flat_map(Ways::iter))
    }
}

/// For a hop that the path enters at `from`.
fn ways(from: NodeId, hop: &Hop, names: &Names) -> Ways<Trail> {
    let substrate = names.substrate();
    // Start from the lesser name: listing a link the other way round changes no tunnel.
    let in_order = |mut trail: Trail| {
        if names[trail.end(1)] < names[trail.end(0)] {
            trail.switches.reverse();
            trail.links.reverse();
        }
        trail
    };
    match &hop.bypass {
        None => Ways::Bare,
        Some(_) if hop.is_split() => {
            let detour = |start| {
                let links = hop.bypass_from(start, substrate);
                (!links.is_empty()).then(|| in_order(trail(start, links.into_iter(), names)))
            };
            Ways::Split(Box::new([from, substrate[hop.link].across(from)].map(detour)))
        }
        Some(bypass) => {
            let start = substrate[hop.link].ends[0];
            Ways::Shared(in_order(trail(start, bypass.path.iter().copied(), names)))
        }
    }
}

fn trail(mut here: NodeId, links: impl ExactSizeIterator<Item = LinkId>, names: &Names) -> Trail {
    let mut switches = Vec::with_capacity(links.len() + 1);
    switches.push(names.switch(here));
    let cross = |link: LinkId| {
        here = names.substrate()[link].across(here);
        switches.push(names.switch(here));
        names.link(link)
    };
    let links = links.map(cross).collect();
    Trail { switches: switches.into(), links }
}

/// A [`Layout`] with labels. Its tunnels stay on the switches until it is closed.
#[derive(Clone, Debug)]
pub(super) struct Circuit {
    pub labels: LabelPair,
    pub format: WireFormat,
    pub trail: Trail,
    /// By hop.
    pub tunnels: Box<[Ways<Arc<Tunnel>>]>,
    pub bandwidth: Bandwidth,
}

/// Whose a circuit is, and where its frames enter and leave.
pub(super) struct Tenant<'a> {
    pub owner: u64,
    pub attachments: &'a [Option<Arc<Access>>; 2],
}

impl Circuit {
    /// Each hop's, with the hop's position. One that goes round a switch may serve two hops.
    pub(super) fn each_tunnel(&self) -> impl Iterator<Item = (usize, &Arc<Tunnel>)> + Clone {
        let hops = self.tunnels.iter().enumerate();
        hops.flat_map(|(hop, ways)| ways.iter().map(move |tunnel| (hop, tunnel)))
    }

    /// The path, and then its bypasses.
    pub(super) fn trails(&self) -> impl Iterator<Item = &Trail> {
        [&self.trail].into_iter().chain(self.each_tunnel().map(|(_, tunnel)| &tunnel.trail))
    }

    pub(super) fn layout(&self) -> Layout {
        let detours =
            self.tunnels.iter().map(|ways| ways.clone().map(|tunnel| tunnel.trail.clone()));
        Layout { trail: self.trail.clone(), detours: detours.collect(), bandwidth: self.bandwidth }
    }

    pub(super) fn realises(&self, layout: &Layout, format: WireFormat) -> bool {
        let is_same = |(own, planned): (&Ways<Arc<Tunnel>>, &Ways<Trail>)| {
            (0..2).all(|end| own.from(end).map(|tunnel| &tunnel.trail) == planned.from(end))
        };
        (self.format, self.bandwidth, &self.trail) == (format, layout.bandwidth, &layout.trail)
            && self.tunnels.iter().zip(&layout.detours).all(is_same)
    }

    /// For two circuits on one path.
    pub(super) fn has_same_hop(&self, other: &Self, position: usize) -> bool {
        let labels = |circuit: &Self, end| circuit.tunnels[position].from(end).map(|it| it.labels);
        (0..2).all(|end| labels(self, end) == labels(other, end))
    }

    /// Its entries apart from the tunnels'. Unless it is `fed`, no frame enters it.
    pub(super) fn add_entries(
        &self,
        tenant: &Tenant,
        fed: bool,
        entries: &mut Vec<(SwitchKey, Entry)>,
    ) {
        let Self { trail, format, bandwidth, .. } = self;
        let Tenant { owner, attachments } = *tenant;
        let is_vxlan = *format == WireFormat::Vxlan;
        let tagged = is_vxlan
            && attachments.iter().flatten().flat_map(|end| end.attachment.vlan).count() == 2;
        for end in [0, 1] {
            let path = Path { label: self.labels.starting_at(end), owner, format: *format, tagged };
            let forwards = trail.steps(end).map(|(switch, hop)| {
                let tunnel = self.tunnels[hop].from(end).map(|tunnel| tunnel.label_from(switch));
                (switch, Next::Forward(Forward { link: trail.links[hop], tunnel }))
            });
            let delivery =
                attachments[1 - end].clone().map(|to| (trail.end(1 - end), Next::Deliver(to)));
            let mut steps = forwards.chain(delivery);
            // A path within one switch has only its delivery, which claims the attachment until an
            // ingress takes its place.
            let keeps_delivery = trail.links.is_empty() && !(fed && attachments[end].is_some());
            let first = if keeps_delivery { None } else { steps.next() };
            if let (Some((first, next)), Some(attachment)) = (first, &attachments[end]) {
                if is_vxlan && let Next::Forward(forward) = next.clone() {
                    entries.push((first, Entry::PathHead { path, bandwidth: *bandwidth, forward }));
                }
                if fed {
                    let (attachment, bandwidth) = (attachment.clone(), *bandwidth);
                    entries.push((first, Entry::Ingress { path, attachment, bandwidth, next }));
                }
            }
            entries.extend(steps.map(|(switch, next)| (switch, Entry::PathHop { path, next })));
        }
    }
}

impl Shared {
    /// Labels a layout, with `labels` if its path has some already. `None`: labels have run out.
    pub(super) fn open_circuit(
        &mut self,
        layout: Layout,
        format: WireFormat,
        labels: Option<LabelPair>,
    ) -> Option<Arc<Circuit>> {
        if self.labels.available() < layout.trails().count() {
            return None;
        }
        let labels = labels.unwrap_or_else(|| self.labels.take());
        let mut enter = |detour| self.enter(&layout.trail, detour, format, None);
        let tunnels = layout.detours.into_iter().map(|ways| ways.map(&mut enter)).collect();
        Some(Arc::new(Circuit {
            labels,
            format,
            trail: layout.trail,
            tunnels,
            bandwidth: layout.bandwidth,
        }))
    }
}
