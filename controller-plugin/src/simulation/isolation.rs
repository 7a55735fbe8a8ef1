//! Tenants that share trunk ports by VLAN, range, untagged frames and the rest, and the check that
//! no frame crosses between them. Unlike the simulation's other tenants, these reuse each other's
//! attachments.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use sidestep_embedding::internal::{
    AttachmentSpec, Bandwidth, Engine, NetworkSpec, Protection, VirtualLinkSpec, VlanSelector,
};

use super::plane::{Frame, UNCLAIMED_VLAN, UNTAGGED};
use super::world::World;
use crate::fixtures::pinned_node;

/// Few switches have trunks, so that tenants often meet on one.
const TRUNK_SWITCHES: [&str; 3] = ["0", "1", "2"];
const TRUNK_PORTS: [&str; 2] = ["2", "3"];
/// This is more pseudowires than the controller closes or opens in a short slice of work.
const MAX_BUNDLE: u32 = 10;
const TRUNK_VLANS: RangeInclusive<u32> = 1..=14;

/// The networks that may send and receive each kind of frame on the trunks.
#[derive(Default)]
pub(super) struct Rights {
    /// The network that has the frame in the last stored state.
    stored: BTreeMap<Frame<'static>, String>,
    /// The networks that have had a frame since its switch was last up to date, and so may still
    /// have rules for it.
    former: Vec<(Frame<'static>, String)>,
}

impl Rights {
    pub(super) fn note_stored(&mut self, engine: &Engine) {
        let mut claims = Vec::new();
        for network in engine.networks() {
            for route in &network.routes {
                for end in [0, 1] {
                    let Some(attachment) = &route.attachments[end] else { continue };
                    let place = (&*engine.substrate()[route.ends[end]].name, &*attachment.port);
                    let vlans = match attachment.vlans {
                        VlanSelector::Range(first, last) => first..=last,
                        VlanSelector::Untagged => UNTAGGED..=UNTAGGED,
                        VlanSelector::Vlan(vlan) => vlan..=vlan,
                        VlanSelector::Rest | VlanSelector::WholePort => UNTAGGED..=UNCLAIMED_VLAN,
                    };
                    claims.push((place, vlans, network.name()));
                }
            }
        }
        // The narrowest claim on a frame wins, so the `rest` selector gets only the frames that no
        // other claims.
        let owner = |frame: Frame<'static>| {
            let on_port = claims.iter().filter(|(place, ..)| *place == (frame.switch, frame.port));
            let claims = on_port.filter(|(_, vlans, _)| vlans.contains(&frame.vlan));
            let (.., network) = claims.min_by_key(|(_, vlans, _)| vlans.end() - vlans.start())?;
            Some((frame, network.to_string()))
        };
        let before =
            std::mem::replace(&mut self.stored, trunk_frames().filter_map(owner).collect());
        let is_lost =
            |(frame, network): &(Frame<'static>, String)| self.stored.get(frame) != Some(network);
        self.former.extend(before.into_iter().filter(is_lost));
    }

    fn of(&self, frame: Frame) -> BTreeSet<&String> {
        let all = self.stored.iter().chain(self.former.iter().map(|(own, name)| (own, name)));
        all.filter(|(own, _)| **own == frame).map(|(_, name)| name).collect()
    }
}

fn trunk_frames() -> impl Iterator<Item = Frame<'static>> {
    let ports =
        TRUNK_SWITCHES.into_iter().flat_map(|switch| TRUNK_PORTS.map(|port| (switch, port)));
    ports.flat_map(|(switch, port)| {
        let vlans = TRUNK_VLANS.chain([UNTAGGED, UNCLAIMED_VLAN]);
        vlans.map(move |vlan| Frame { switch, port, vlan })
    })
}

impl World {
    /// A network loses its last right to a frame once the frame's switch is up to date.
    pub(super) fn expire_rights(&mut self) {
        let mut former = std::mem::take(&mut self.rights.former);
        former.retain(|(frame, _)| !self.is_up_to_date(frame.switch));
        self.rights.former = former;
    }

    /// Sends every kind of frame into every trunk, after any change to a switch's rules.
    pub(super) fn check_isolation(&self) {
        let plane = self.plane();
        let mut open =
            BTreeSet::from_iter(plane.ingresses().map(|(switch, at)| (switch, &*at.port)));
        // An old agent refuses the `rest` selector, which the model switch does not. Only the
        // schedules with hitless links or LANs show the difference, so the others keep the full check.
        for (switch, at) in plane.ingresses().filter(|_| self.has_hitless || self.has_lans) {
            if self.switches[switch].old && at.selector == sidestep_forwarding::VlanSelector::Rest {
                open.remove(&(switch, &*at.port));
            }
        }
        for frame in trunk_frames().filter(|frame| open.contains(&(frame.switch, frame.port))) {
            let Some(journey) = plane.walk(frame) else { continue };
            let (senders, receivers) = (self.rights.of(frame), self.rights.of(journey.exit));
            assert!(
                !senders.is_disjoint(&receivers),
                "tenants mix: {frame:?} of {senders:?} comes out as {:?} of {receivers:?}",
                journey.exit
            );
        }
    }

    /// Embeds or updates one trunk tenant, or two of them all or nothing.
    pub(super) fn change_trunks(&mut self) {
        let first = self.random.usize(..3);
        let count = if self.random.u8(..4) == 0 { 2 } else { 1 };
        let mut specs =
            Vec::from_iter((first..first + count).map(|tenant| self.draw_trunk_tenant(tenant % 3)));
        if self.has_hitless && self.random.bool() {
            specs[0].protection = Protection::Hitless;
        }
        self.apply(specs, count > 1);
    }

    /// Draws a request. The first tenant has many single VLANs, the second has the rest of a port,
    /// and the third has any VLAN selector.
    fn draw_trunk_tenant(&mut self, tenant: usize) -> NetworkSpec {
        let name = format!("t{tenant}");
        let known = self.views.get(&name).map(|view| view.network.request.spec().clone());
        if let Some(mut spec) = known.filter(|_| tenant == 0 && self.random.u8(..4) > 0) {
            // Every pseudowire is replaced, and each keeps its attachment at the first end.
            let vlans = self.draw_vlans(spec.links.len() as u32);
            for (link, vlan) in spec.links.iter_mut().zip(vlans) {
                link.attachments[1].vlans = VlanSelector::Vlan(vlan);
            }
            return spec;
        }
        let ends = [self.random.usize(..4) / 3, self.random.usize(..3)].map(|n| TRUNK_SWITCHES[n]);
        let selection = match (tenant, self.random.u8(..4)) {
            (1, _) | (2, 0) => Some(VlanSelector::Rest),
            (2, 1) => Some(VlanSelector::Untagged),
            (2, 2) => {
                Some(self.draw_vlans(3)).map(|it| VlanSelector::Range(*it.start(), *it.end()))
            }
            _ => None,
        };
        if let Some(vlans) = selection {
            return trunk_tenant(name, ends, [[vlans; 2]]);
        }
        let count = if tenant == 0 { self.random.u32(1..=MAX_BUNDLE) } else { 1 };
        let vlans = self.draw_vlans(count).zip(self.draw_vlans(count));
        trunk_tenant(name, ends, vlans.map(|(near, far)| [near, far].map(VlanSelector::Vlan)))
    }

    fn draw_vlans(&mut self, count: u32) -> RangeInclusive<u32> {
        let first = self.random.u32(*TRUNK_VLANS.start()..=TRUNK_VLANS.end() + 1 - count);
        first..=first + count - 1
    }
}

/// Returns a network between the trunks of two switches, with a virtual link for each pair of
/// VLANs.
pub(super) fn trunk_tenant(
    name: String,
    switches: [&str; 2],
    vlans: impl IntoIterator<Item = [VlanSelector; 2]>,
) -> NetworkSpec {
    let node = |end: usize| pinned_node(end, switches[end]);
    let ports = [TRUNK_PORTS[0], TRUNK_PORTS[usize::from(switches[0] == switches[1])]];
    let link = |vlans: [VlanSelector; 2]| VirtualLinkSpec {
        from: "0".into(),
        to: "1".into(),
        bandwidth: Bandwidth(1),
        attachments: [0, 1]
            .map(|end| AttachmentSpec { port: Some(ports[end].into()), vlans: vlans[end] }),
        ..Default::default()
    };
    let (nodes, links) = (vec![node(0), node(1)], vlans.into_iter().map(link).collect());
    NetworkSpec { name, nodes, links, ..Default::default() }
}
