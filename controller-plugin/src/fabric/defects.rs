//! What has been seen to be wrong with a wire, beyond the states of its links.

use std::sync::Arc;

use sidestep_embedding::{Condition, Stuck};

use super::Shared;
use super::entry::Access;
use super::mtu::Shortfall;
use super::names::{LinkKey, SwitchKey};
use super::survey::WireFormat;
use super::tunnels::Stop;
use super::wire::Wire;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Defect {
    DeadSwitch(SwitchKey),
    DeadPort {
        switch: SwitchKey,
        access: Arc<Access>,
        fault: Arc<str>,
    },
    Obstructed {
        switch: SwitchKey,
        rule: Arc<str>,
    },
    BrokenEdge {
        switch: SwitchKey,
        fault: Arc<str>,
    },
    /// The switch goes on sending into a link that is down.
    Unheard {
        switch: SwitchKey,
        link: LinkKey,
    },
    FailingPath(Arc<Stop>),
    FailingBypass {
        protects: LinkKey,
        stop: Arc<Stop>,
    },
    /// The path loses the largest frames that the attachments take in, and carries the rest.
    SmallPath(Shortfall),
    /// The bypass loses frames that the path carries.
    SmallBypass {
        protects: LinkKey,
        shortfall: Shortfall,
    },
}

impl Defect {
    /// The link whose hop counts as unprotected because of this defect.
    pub(crate) fn unprotected_link(&self) -> Option<LinkKey> {
        match *self {
            Self::FailingBypass { protects, .. } | Self::SmallBypass { protects, .. } => {
                Some(protects)
            }
            _ => None,
        }
    }
}

/// How a wire fares, with all that is known taken in.
pub(crate) struct Assessment {
    /// `None`: it has no hop in use.
    pub condition: Option<Condition>,
    pub defects: Vec<Defect>,
    /// A switch that has yet to hear whether to avoid a link.
    pub behind: Option<SwitchKey>,
}

impl Wire {
    pub(crate) fn assess(&self, shared: &Shared) -> Assessment {
        let condition = self.condition(shared);
        let mut assessment =
            Assessment { condition, defects: self.at_the_ends(shared), behind: None };
        self.assess_orders(shared, &mut assessment);
        assessment.defects.extend(self.failure(shared).cloned().map(Defect::FailingPath));
        if !assessment.defects.is_empty() {
            assessment.condition = Some(Condition::Down);
        }
        // `condition` has counted these hops as bare.
        let failing = self.failing_bypasses(shared);
        assessment.defects.extend(
            failing
                .map(|(_, protects, stop)| Defect::FailingBypass { protects, stop: stop.clone() }),
        );
        let small = self.small_bypasses(shared).into_iter();
        let small = small.map(|(protects, shortfall)| Defect::SmallBypass { protects, shortfall });
        assessment.defects.extend(small.chain(self.small_path(shared).map(Defect::SmallPath)));
        assessment
    }

    fn at_the_ends(&self, shared: &Shared) -> Vec<Defect> {
        let mut defects = Vec::new();
        for (switch, access) in self.terminals.switches.into_iter().zip(&self.terminals.attachments)
        {
            if shared.dead.contains_key(&switch) {
                defects.push(Defect::DeadSwitch(switch));
                continue;
            }
            let (Some(circuit), Some(access)) = (self.stage.current(), access) else {
                continue;
            };
            let seen = shared.switches.observations(switch);
            defects.extend(seen.dead_ports.get(&access.attachment.port).map(|fault| {
                Defect::DeadPort { switch, access: access.clone(), fault: fault.clone() }
            }));
            let rule = seen.obstructions.get(&self.owner).cloned();
            defects.extend(rule.map(|rule| Defect::Obstructed { switch, rule }));
            let survey = shared.survey(switch).filter(|_| circuit.format == WireFormat::Vxlan);
            let fault = survey.and_then(|survey| survey.edge_fault.as_deref());
            defects.extend(fault.map(|fault| Defect::BrokenEdge { switch, fault: fault.into() }));
        }
        defects
    }

    /// Where the probes of its path stop, if it fails them.
    pub(crate) fn failure<'a>(&self, shared: &'a Shared) -> Option<&'a Arc<Stop>> {
        shared.proofs.failure(self.stage.current()?.labels)
    }

    /// Each with its hop's position and link.
    pub(super) fn failing_bypasses<'a>(
        &'a self,
        shared: &'a Shared,
    ) -> impl Iterator<Item = (usize, LinkKey, &'a Arc<Stop>)> {
        self.stage.current().into_iter().flat_map(move |circuit| {
            circuit.each_tunnel().filter_map(move |(hop, tunnel)| {
                Some((hop, circuit.trail.links[hop], shared.proofs.failure(tunnel.labels)?))
            })
        })
    }

    /// The part that is to be planned again for failing its probes.
    pub(super) fn failing_part(&self, shared: &Shared) -> Option<Stuck> {
        if self.failure(shared).is_some() {
            return Some(Stuck::Path);
        }
        let mut hops: Vec<_> = self.failing_bypasses(shared).map(|(hop, ..)| hop).collect();
        hops.dedup();
        (!hops.is_empty()).then_some(Stuck::FailingBypasses(hops))
    }
}
