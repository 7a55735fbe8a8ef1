//! The two pseudowires of a hitless line, taken together.
//!
//! Each copy is installed, probed and repaired like any other pseudowire. The first copy's ingress
//! takes the tenant's frames in, so the second copy carries traffic only while both are numbered.

use std::sync::Arc;

use sidestep_embedding::internal::{Condition, LinkState};

use super::defects::{Assessment, CopyLoss, Defect};
use super::state::{Pseudowire, State};
use crate::fabric::model::{CopyId, Entry, SwitchKey};
use crate::fabric::state::FabricState;

/// The condition of a hitless line. The copies are numbered 0 and 1.
pub(crate) struct PairAssessment {
    /// The condition, or `None` if no hop is in use and nothing is wrong.
    pub condition: Option<Condition>,
    /// The defects, each with its copy.
    pub defects: Vec<(usize, Defect)>,
    /// The copy that is known to have failed, while the other carries the traffic.
    pub lost: Option<usize>,
}

impl PairAssessment {
    pub(crate) fn of(copies: [&Pseudowire; 2], fabric: &FabricState) -> Self {
        let [first, second] = copies;
        let assessments = copies.map(|copy| copy.assess(fabric));
        let Some(lsp) = first.active_lsp().filter(|lsp| !lsp.path.links.is_empty()) else {
            let [Assessment { condition, defects, .. }, _] = assessments;
            return Self {
                condition,
                defects: defects.into_iter().map(|it| (0, it)).collect(),
                lost: None,
            };
        };
        let failures = [0, 1].map(|copy| copies[copy].failure(&assessments[copy], fabric));
        let why_second_is_idle = first.why_not_replicating(second, fabric);
        let works = [failures[0].is_none(), failures[1].is_none() && why_second_is_idle.is_none()];

        let hops = copies.map(|copy| copy.active_hops(fabric));
        let shared = hops[0].iter().filter(|hop| hops[1].iter().any(|it| it.link == hop.link));
        let mut condition = Condition::of_copies(works, shared.count(), lsp.path.links.len());
        let mut defects = Vec::new();
        for (copy, assessment) in assessments.into_iter().enumerate() {
            let loss = match (&failures[copy], &why_second_is_idle) {
                (Some(failure), _) if works[1 - copy] => Some(failure),
                (None, Some(reason)) if copy == 1 => Some(reason),
                _ => None,
            };
            if let Some(loss) = loss {
                let id = [CopyId::First, CopyId::Second][copy];
                defects.push((copy, Defect::CopyLost(id, loss.clone())));
            } else {
                defects.extend(assessment.defects.into_iter().map(|defect| (copy, defect)));
            }
        }
        let has_heavy_loss = |(_, defect): &(usize, Defect)| match defect {
            Defect::LossyLink { degradation, .. } => degradation.is_heavy,
            _ => false,
        };
        if defects.iter().any(has_heavy_loss) {
            condition = condition.max(Condition::PartlyProtected);
        }
        let lost = (0..2).find(|&copy| failures[copy].is_some() && works[1 - copy]);
        Self { condition: Some(condition), defects, lost }
    }
}

impl Pseudowire {
    /// Returns why the pseudowire carries nothing, if that is known.
    fn failure(&self, assessment: &Assessment, fabric: &FabricState) -> Option<CopyLoss> {
        if assessment.condition != Some(Condition::Down) {
            // A switch whose agent has been replaced by an older one has lost its rules for VXLAN.
            let lsp = self.state.active().filter(|lsp| lsp.is_numbered)?;
            let &old = lsp.path.switches.iter().find(|&&it| fabric.switches.is_mpls_only(it))?;
            let reason = format!("the agent of {} does not offer VXLAN", fabric.names[old]);
            return Some(CopyLoss::InMpls(reason.into()));
        }
        let mut links = self.lsps().flat_map(|lsp| &lsp.path.links);
        let link = links.find(|&&link| fabric.link_state(link) == LinkState::Down);
        let defect = assessment.defects.iter().find(|defect| defect.stops_traffic());
        let by_defect = defect.map(|defect| CopyLoss::Defect(defect.clone().into()));
        by_defect.or(link.map(|&link| CopyLoss::LinkDown(link))).or(Some(CopyLoss::Unconfirmed))
    }

    /// Returns why the `second` copy gets none of the frames that this first copy takes in, if it
    /// gets none.
    fn why_not_replicating(&self, second: &Self, fabric: &FabricState) -> Option<CopyLoss> {
        if self.both_ends_number() && second.both_ends_number() {
            None
        } else if let Some((switch, reason)) = self.unfit_end(fabric) {
            Some(CopyLoss::UnfitEnd { switch, reason })
        } else if let Some(reason) = self.mpls_reason.as_ref().or(second.mpls_reason.as_ref()) {
            Some(CopyLoss::InMpls(reason.clone()))
        } else {
            Some(CopyLoss::Unconfirmed)
        }
    }

    /// Returns an end that cannot number frames and eliminate duplicates, with the reason.
    pub(super) fn unfit_end(&self, fabric: &FabricState) -> Option<(SwitchKey, Arc<str>)> {
        let mut ends = self.endpoints.switches.into_iter();
        ends.find_map(|end| Some((end, fabric.switches.hitless_fault(end)?.into())))
    }

    /// Returns whether both ends are known to send numbered frames into the pseudowire.
    fn both_ends_number(&self) -> bool {
        self.state.active().is_some_and(|lsp| lsp.is_numbered) && !self.is_numbering_unconfirmed
    }

    /// Notes that both ends have the ingress of the active LSP, once they have.
    pub(super) fn note_numbering(&mut self, fabric: &FabricState) {
        if !self.is_numbering_unconfirmed || self.unconfirmed_end().is_some() {
            return;
        }
        let is_refused_ingress = |(switch, entry): &(SwitchKey, Entry)| {
            matches!(entry, Entry::Ingress { .. })
                && fabric.switches.refusal(*switch, entry.id()).is_some()
        };
        self.is_numbering_unconfirmed =
            fabric.switches.any_refusals() && self.entries().iter().any(is_refused_ingress);
    }

    /// Returns whether this is a first copy whose `other` copy takes no frames.
    pub(crate) fn runs_alone(&self, other: &Self) -> bool {
        let are_both_numbered = self.both_ends_number() && other.both_ends_number();
        !self.is_second_copy && !are_both_numbered
    }

    /// Returns whether the pseudowire has an LSP in use, and nothing is known to stop its frames.
    pub(crate) fn is_flowing(&self, fabric: &FabricState) -> bool {
        self.carries_traffic() && !self.is_cut(fabric) && self.primary_fault(fabric).is_none()
    }

    /// Returns whether the active LSP has no link that is out of service or degraded.
    pub(crate) fn has_sound_links(&self, fabric: &FabricState) -> bool {
        self.state.active().is_some_and(|lsp| {
            lsp.path.links.iter().all(|&link| fabric.link_state(link) == LinkState::Up)
                && fabric.degraded_links_taken(lsp).is_empty()
        })
    }

    /// Returns whether the pseudowire is being set up or repaired, or has just changed its LSP. It
    /// may then not be relied on while its other copy moves.
    pub(crate) fn is_in_transition(&self, fabric: &FabricState) -> bool {
        match self.state {
            State::Uninstalled | State::Switching { .. } => true,
            State::Preparing { .. } => !self.is_flowing(fabric),
            State::Confirmed { .. } => false,
        }
    }
}
