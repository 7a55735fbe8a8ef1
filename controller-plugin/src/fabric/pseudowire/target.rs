//! The changes that a caller starts: a new route, a new wire format, or removal.

use std::sync::Arc;

use super::state::{Pseudowire, State};
use crate::fabric::framing::FormatQuery;
use crate::fabric::lsp::{Lsp, PlannedPath};
use crate::fabric::model::{Framing, Path, WireFormat};
use crate::fabric::state::FabricState;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TargetChange {
    Unchanged,
    Changed,
    /// The new target needs more labels than are free, so the old one stays.
    OutOfLabels,
}

impl Pseudowire {
    /// Chooses the target's framing again, and starts a change if it differs.
    pub(crate) fn refresh_format(&mut self, fabric: &mut FabricState) -> TargetChange {
        let Some(target) = self.state.target().cloned() else { return TargetChange::Unchanged };
        let bypasses = target.tunnels().map(|(_, tunnel)| &tunnel.path).collect();
        if self.choose_framing(&target.path, bypasses, target.copy.is_some(), fabric)
            == target.framing()
        {
            return TargetChange::Unchanged;
        }
        self.set_target(target.to_plan(), fabric)
    }

    /// Makes the active LSP's route the target again.
    pub(crate) fn cancel_change(&mut self, fabric: &mut FabricState) -> TargetChange {
        let plan = self.state.active().map(|active| active.to_plan());
        plan.map_or(TargetChange::Unchanged, |plan| self.set_target(plan, fabric))
    }

    /// Removes the ingress entries, so that no frame enters. The attachments stay claimed.
    pub(crate) fn remove_ingress(&mut self, fabric: &mut FabricState) {
        let Some(next) = self.state.target().cloned() else { return };
        self.apply(fabric, |this| {
            this.state = State::Preparing { active: None, next };
            this.retiring.clear();
            this.old_rate = None;
        });
    }

    /// Removes all the pseudowire's entries at once.
    pub(crate) fn close(mut self, fabric: &mut FabricState) {
        self.apply(fabric, |this| {
            this.state = State::Uninstalled;
            this.retiring.clear();
        });
        if !self.is_second_copy {
            fabric.service_ids.free(self.service_id);
        }
    }

    /// Starts a change to the route that the engine plans.
    pub(crate) fn set_target(
        &mut self,
        plan: PlannedPath,
        fabric: &mut FabricState,
    ) -> TargetChange {
        let framing = self.choose_framing(
            &plan.path,
            plan.bypass_paths().collect(),
            plan.copy.is_some(),
            fabric,
        );
        if self.state.target().is_some_and(|target| target.implements(&plan, framing)) {
            return TargetChange::Unchanged;
        }
        let state = match self.active_lsp() {
            Some(active) if active.implements(&plan, framing) => State::Switching { active },
            // The primary and each bypass may need a new pair of labels.
            _ if fabric.labels.available() <= plan.bypass_paths().count() => {
                return TargetChange::OutOfLabels;
            }
            active => State::Preparing { active, next: self.new_lsp(plan, framing, fabric) },
        };
        self.apply(fabric, |this| this.state = state);
        TargetChange::Changed
    }

    /// Chooses the framing for a target, and keeps the reason if its format is MPLS. A hitless line
    /// is numbered if it can be, and stays as it is while too little is known of its ends.
    fn choose_framing(
        &mut self,
        primary: &Path,
        bypasses: Vec<&Path>,
        is_hitless: bool,
        fabric: &FabricState,
    ) -> Framing {
        let current = self.state.target().map(|target| target.framing()).unwrap_or_default();
        let query = FormatQuery { fabric, endpoints: &self.endpoints, primary, bypasses };
        let choice = query.choose(current.format);
        self.mpls_reason = choice.reason;
        let is_known = primary.ends().iter().all(|&end| fabric.switches.inventory(end).is_some());
        let can_number = choice.format == WireFormat::Vxlan
            && self.unfit_end(fabric).is_none()
            && (is_known || current.is_numbered);
        Framing { format: choice.format, is_numbered: is_hitless && can_number }
    }

    /// Gives a plan its labels and tunnels. An unchanged primary keeps the labels that it has.
    fn new_lsp(&self, plan: PlannedPath, framing: Framing, fabric: &mut FabricState) -> Arc<Lsp> {
        let PlannedPath { path, bypasses, bandwidth, burst, copy, sites } = plan;
        let Framing { format, is_numbered } = framing;
        let mut existing = self.state.active().into_iter().chain(self.state.next());
        let same_primary = existing.find(|lsp| lsp.path == path && lsp.framing() == framing);
        let labels = same_primary.map_or_else(|| fabric.labels.take(), |lsp| lsp.labels);
        let mut acquire = |bypass| fabric.acquire_tunnel(&path, bypass, format, None);
        let protection = bypasses.into_iter().map(|hop| hop.map(&mut acquire)).collect();
        Arc::new(Lsp {
            service_id: self.service_id,
            labels,
            format,
            path,
            protection,
            bandwidth,
            burst,
            copy,
            is_numbered,
            sites,
        })
    }
}
