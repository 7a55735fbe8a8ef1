//! What is known to be wrong with a pseudowire beyond the states of its links, and which parts of
//! it no agent is left to observe.

use std::sync::Arc;
use std::time::SystemTime;

use sidestep_embedding::internal::{Attachment, Blocked, Condition, LinkState};

use super::state::Pseudowire;
use crate::fabric::framing::{FrameSizes, MtuShortfall};
use crate::fabric::model::{CopyId, Degradation, LinkKey, SwitchKey, WireFormat};
use crate::fabric::oam::FaultLocation;
use crate::fabric::state::FabricState;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Defect {
    /// The switch at an end is dead.
    DeadSwitch(SwitchKey),
    /// An attachment's port carries nothing.
    DeadPort { switch: SwitchKey, access: Arc<Attachment>, fault: Arc<str> },
    /// A rule that Sidestep did not install matches the attachment's frames first.
    Shadowed { switch: SwitchKey, rule: Arc<str> },
    /// The switch at an end cannot encapsulate or decapsulate VXLAN.
    VtepFault { switch: SwitchKey, fault: Arc<str> },
    /// The switch keeps sending into a link that is down, as it has not had the order to avoid it.
    AvoidanceUnconfirmed { switch: SwitchKey, link: LinkKey },
    /// The primary fails its probes.
    FailingPath(Arc<FaultLocation>),
    /// Traffic crosses a link that loses too many frames.
    LossyLink { link: LinkKey, degradation: Degradation },
    /// A bypass fails its probes.
    FailingBypass { protects: LinkKey, location: Arc<FaultLocation> },
    /// The primary loses the largest frames that the attachments take in, and carries the rest.
    PathMtuTooSmall(MtuShortfall),
    /// A bypass loses frames that the primary carries.
    BypassMtuTooSmall { protects: LinkKey, shortfall: MtuShortfall },
    /// One copy of a hitless line carries nothing. Its own defects do not count against the line.
    CopyLost(CopyId, CopyLoss),
    /// A site of a LAN has frames dropped because of what its tenant does.
    Site { switch: SwitchKey, access: Arc<Attachment>, fault: SiteFault },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SiteFault {
    Loop,
    OverAddressLimit { limit: u32 },
}

/// The reason why one copy of a hitless line carries nothing.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum CopyLoss {
    LinkDown(LinkKey),
    /// The copy has a defect that stops its traffic.
    Defect(Box<Defect>),
    /// An end cannot number frames and eliminate duplicates, for this reason.
    UnfitEnd {
        switch: SwitchKey,
        reason: Arc<str>,
    },
    /// A path is in MPLS, which has no room for sequence numbers, for this reason.
    InMpls(Arc<str>),
    /// The switches have yet to confirm the copy.
    Unconfirmed,
}

impl Defect {
    pub(crate) fn stops_traffic(&self) -> bool {
        self.unprotected_link().is_none()
            && !matches!(
                self,
                Self::LossyLink { .. }
                    | Self::PathMtuTooSmall(_)
                    | Self::CopyLost(..)
                    | Self::Site { .. }
            )
    }

    /// Returns the attachment at which the defect lies, with its switch, if it lies at one.
    pub(crate) fn attachment(&self) -> Option<(SwitchKey, &Attachment)> {
        match self {
            Self::DeadPort { switch, access, .. } | Self::Site { switch, access, .. } => {
                Some((*switch, access))
            }
            _ => None,
        }
    }

    /// Returns the link that counts as unprotected because of this defect.
    pub(crate) fn unprotected_link(&self) -> Option<LinkKey> {
        match *self {
            Self::FailingBypass { protects, .. } => Some(protects),
            Self::BypassMtuTooSmall { protects, .. } => Some(protects),
            _ => None,
        }
    }
}

/// A pseudowire's condition once its defects are counted.
pub(crate) struct Assessment {
    /// The condition, or `None` if no hop is in use and nothing is wrong.
    pub condition: Option<Condition>,
    pub defects: Vec<Defect>,
    /// A switch that has yet to confirm an order to avoid a link, or to use it again.
    pub unconfirmed_switch: Option<SwitchKey>,
}

/// A part of a primary with no agent at either end, so that a failure there would not be reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct UnobservedSegment {
    /// When the later of the two agents was last heard from.
    pub since: SystemTime,
    pub switches: [SwitchKey; 2],
}

impl Pseudowire {
    /// Returns the pseudowire's defects, and its condition once they are counted.
    pub(crate) fn assess(&self, fabric: &FabricState) -> Assessment {
        let (condition, defects) = (self.condition(fabric), self.endpoint_defects(fabric));
        let mut assessment = Assessment { condition, defects, unconfirmed_switch: None };
        self.assess_orders(fabric, &mut assessment);
        let defects = &mut assessment.defects;
        defects.extend(self.primary_fault(fabric).map(Defect::FailingPath));
        if !defects.is_empty() {
            assessment.condition = Some(Condition::Down);
        }
        // The remaining defects do not take the pseudowire down, and `condition` has already
        // counted a hop with a bad bypass as unprotected.
        let Some(lsp) = self.state.active() else { return assessment };
        if assessment.condition != Some(Condition::Down) {
            let lossy = fabric.degraded_links_taken(lsp).into_iter();
            defects
                .extend(lossy.map(|(link, degradation)| Defect::LossyLink { link, degradation }));
        }
        for (hop, tunnel) in lsp.tunnels() {
            if let Some(location) = fabric.probes.fault(tunnel.labels).cloned() {
                defects.push(Defect::FailingBypass { protects: lsp.path.links[hop], location });
            }
        }
        defects.extend(self.small_bypasses(fabric));
        defects.extend([0, 1].into_iter().filter_map(|end| self.site_defect(end, fabric)));
        let sizes = FrameSizes::new(&self.endpoints, &lsp.path, lsp.format, fabric);
        defects.extend(sizes.and_then(FrameSizes::primary_shortfall).map(Defect::PathMtuTooSmall));
        assessment
    }

    fn endpoint_defects(&self, fabric: &FabricState) -> Vec<Defect> {
        let mut defects = Vec::new();
        for (end, switch) in self.endpoints.switches.into_iter().enumerate() {
            let attachment = &self.endpoints.attachments[end];
            if fabric.dead_switches.contains_key(&switch) {
                defects.push(Defect::DeadSwitch(switch));
            } else if let (Some(lsp), Some(attachment)) = (self.state.active(), attachment) {
                let observed = fabric.switches.observations(switch);
                if let Some(fault) = observed.dead_ports.get(&*attachment.port).cloned() {
                    defects.push(Defect::DeadPort { switch, access: attachment.clone(), fault });
                }
                if let Some(rule) = observed.shadowing_rules.get(&self.service_id).cloned() {
                    defects.push(Defect::Shadowed { switch, rule });
                }
                let vtep_fault =
                    fabric.switches.inventory(switch).and_then(|it| it.vtep_fault.as_deref());
                if let (WireFormat::Vxlan, Some(fault)) = (lsp.format, vtep_fault) {
                    defects.push(Defect::VtepFault { switch, fault: fault.into() });
                }
            }
        }
        defects
    }

    fn site_defect(&self, end: usize, fabric: &FabricState) -> Option<Defect> {
        let (site, switch) =
            (self.state.active()?.sites.as_ref()?[end], self.endpoints.switches[end]);
        let fault = match fabric.switches.observations(switch).site_faults.get(&site.id)? {
            observed if observed.has_loop => SiteFault::Loop,
            _ => SiteFault::OverAddressLimit { limit: site.max_addresses },
        };
        Some(Defect::Site { switch, access: self.endpoints.attachments[end].clone()?, fault })
    }

    /// Accounts for the orders to avoid a protected link, or to use it again, that a switch has not
    /// confirmed. The switch may or may not have obeyed, so the worse case is assumed.
    fn assess_orders(&self, fabric: &FabricState, assessment: &mut Assessment) {
        let Some(lsp) = self.state.active() else { return };
        for (hop, tunnel) in lsp.tunnels() {
            let ends = fabric.out_of_sync_ends(&lsp.path.links[hop..=hop]);
            for (link, end) in ends.filter(|(_, end)| !fabric.has_confirmed_order(end)) {
                let switch = end.switch;
                match fabric.link_state(link) {
                    // The switch may still be sending into the tunnel.
                    LinkState::Up if end.may_avoid => {
                        let is_down = fabric.has_link_down(tunnel) || fabric.is_broken(tunnel);
                        let diverted = if is_down { Condition::Down } else { Condition::OnBypass };
                        assessment.condition = assessment.condition.max(Some(diverted));
                    }
                    // The switch may still be sending into the link. That is a defect only if no
                    // answer is to be expected from the switch.
                    LinkState::Down if fabric.needs_order(link, switch) => {
                        if fabric.switches.fault(switch).is_some() {
                            assessment.defects.push(Defect::AvoidanceUnconfirmed { switch, link });
                        }
                    }
                    LinkState::Drained => {}
                    LinkState::Up | LinkState::Down => continue,
                }
                assessment.unconfirmed_switch = Some(switch);
            }
        }
    }

    /// Returns a defect for each bypass of the active LSP whose MTU is too small.
    pub(super) fn small_bypasses(&self, fabric: &FabricState) -> Vec<Defect> {
        let Some(lsp) = self.state.active() else { return Vec::new() };
        let sizes = FrameSizes::new(&self.endpoints, &lsp.path, lsp.format, fabric);
        let defects = lsp.tunnels().filter_map(|(hop, tunnel)| {
            let shortfall = sizes?.bypass_shortfall(&tunnel.path)?;
            Some(Defect::BypassMtuTooSmall { protects: lsp.path.links[hop], shortfall })
        });
        defects.collect()
    }

    /// Returns where the active primary loses its probes, if it fails them.
    pub(crate) fn primary_fault(&self, fabric: &FabricState) -> Option<Arc<FaultLocation>> {
        fabric.probes.fault(self.state.active()?.labels).cloned()
    }

    /// Returns the part of the route to plan again because it fails its probes.
    pub(super) fn failing_part(&self, fabric: &FabricState) -> Option<Blocked> {
        if self.primary_fault(fabric).is_some() {
            return Some(Blocked::Primary);
        }
        let tunnels = self.state.active()?.tunnels();
        let failing = tunnels.filter(|(_, tunnel)| fabric.probes.fault(tunnel.labels).is_some());
        let mut hops: Vec<_> = failing.map(|(hop, _)| hop).collect();
        hops.dedup();
        (!hops.is_empty()).then_some(Blocked::FailingBypasses(hops))
    }

    /// Returns when the agent at an end was last heard from, if one is gone. Only that agent can see
    /// whether the attachment's port works.
    pub(crate) fn end_unwatched_since(&self, fabric: &FabricState) -> Option<SystemTime> {
        self.endpoints.switches.iter().filter_map(|&end| fabric.switches.agent_lost_at(end)).min()
    }

    /// Returns the segment that has been unobserved for longest. A segment is one hop, or the whole
    /// primary, which its two ends probe.
    pub(crate) fn unobserved(&self, fabric: &FabricState) -> Option<UnobservedSegment> {
        let path = &self.state.active()?.path;
        let hops = (0..path.links.len()).map(|hop| path.hop_ends(hop));
        let segments = hops.chain([self.endpoints.switches]).filter_map(|switches| {
            let [first, second] = switches.map(|switch| fabric.switches.agent_lost_at(switch));
            Some(UnobservedSegment { since: first?.max(second?), switches })
        });
        segments.min()
    }
}
