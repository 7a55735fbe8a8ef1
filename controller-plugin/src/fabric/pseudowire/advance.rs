//! The steps of make before break: switch traffic over, confirm the new LSP, and retire the old.

use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::internal::Blocked;

use super::confirmation::{Progress, Scope};
use super::state::{Pseudowire, RetiringLsp, State};
use crate::fabric::lsp::Lsp;
use crate::fabric::model::{PendingReason, SwitchKey, fall_in_send_limit};
use crate::fabric::state::FabricState;

/// How long a retiring LSP stays once no switch sends into it. Open vSwitch confirms a rule before
/// its datapath cache follows, which takes up to half a second.
const RETIRE_DELAY: Duration = Duration::from_secs(1);
/// A change of bypasses waits while this many retiring LSPs may still carry traffic. A change of
/// primary has twice the limit, because all those LSPs become idle once both ends have confirmed
/// the new primary.
const MAX_RETIRING: usize = 4;

impl Pseudowire {
    /// Takes each step that the switches' confirmations and the time allow. Traffic goes over to
    /// the next LSP only if `may_switch` is set.
    pub(crate) fn advance(
        &mut self,
        fabric: &mut FabricState,
        now: Duration,
        may_switch: bool,
    ) -> Progress {
        self.unconfirmed.retain(|&(at, version)| !fabric.switches.has_confirmed(at, version));
        if self.unconfirmed.is_empty() {
            self.unconfirmed.shrink_to_fit();
        }
        self.note_upstream_confirmations(fabric);
        self.note_numbering(fabric);
        self.needs_verification |= self.primary_fault(fabric).is_some();

        let mut progress = Progress::default();
        if let Some(next) = self.state.next().cloned() {
            self.check_prepared(&next, fabric, &mut progress);
            if progress.pending_reason.is_none() && may_switch {
                self.switch_over(next, fabric);
                progress.moved = true;
            } else {
                let ingress = self.endpoints.switches[0];
                progress.pending_reason.get_or_insert(PendingReason::unconfirmed(ingress));
            }
        }
        if let State::Switching { active } | State::Confirmed { active } = &self.state {
            self.confirm(active.clone(), fabric, &mut progress);
        }
        self.retire(fabric, now, &mut progress);
        progress.waits_for.extend(progress.pending_reason.as_ref().map(|reason| reason.switch));
        progress
    }

    /// Notes in `progress` what must still happen before traffic can go over to `next`.
    fn check_prepared(&self, next: &Lsp, fabric: &mut FabricState, progress: &mut Progress) {
        let (scope, limit) = match self.state.active() {
            Some(active) if active.labels == next.labels => (Scope::NewTunnels, MAX_RETIRING),
            _ => (Scope::Downstream, 2 * MAX_RETIRING),
        };
        self.check_installed(next, scope, fabric, progress);
        let mut upstream = self.retiring.iter().filter_map(|old| old.upstream_pending.first());
        if progress.pending_reason.is_none()
            && upstream.clone().count() >= limit
            && let Some(&switch) = upstream.next()
        {
            progress.pending_reason = Some(PendingReason::unconfirmed(switch));
            let is_transit = !self.endpoints.switches.contains(&switch);
            if is_transit && fabric.switches.health.has_timed_out(switch) {
                progress.replan = Some(Blocked::Primary);
            }
        }
    }

    /// Takes the step from `Preparing` to `Switching`.
    fn switch_over(&mut self, next: Arc<Lsp>, fabric: &mut FabricState) {
        self.apply(fabric, |this| {
            let replaced = this.active_lsp();
            this.state = State::Switching { active: next.clone() };
            this.is_numbering_unconfirmed |= !replaced.as_ref().is_some_and(|old| old.is_numbered);
            let Some(lsp) = replaced else { return };
            let unbooked = fall_in_send_limit(lsp.sites.as_ref(), next.sites.as_ref());
            let rate = lsp.bandwidth.max(next.bandwidth + unbooked.min(lsp.bandwidth));
            this.old_rate = this.old_rate.max(Some(rate)).filter(|&it| it > next.bandwidth);
            let primary_replaced = lsp.labels != next.labels;
            let old = RetiringLsp::new(lsp, primary_replaced, &next);
            // A change of rate alone leaves nothing to retire.
            if old.may_carry_traffic() {
                this.retiring.push(old);
            }
            // The oldest LSP that carries no traffic is removed early, so that rapid changes do not
            // accumulate retiring LSPs.
            if this.retiring.len() > MAX_RETIRING
                && let Some(oldest) = this.retiring.iter().position(|old| !old.may_carry_traffic())
            {
                this.retiring.remove(oldest);
            }
        });
    }

    /// Takes the step from `Switching` to `Confirmed`, or back.
    fn confirm(&mut self, active: Arc<Lsp>, fabric: &mut FabricState, progress: &mut Progress) {
        self.check_installed(&active, Scope::Whole, fabric, progress);
        if progress.pending_reason.is_none() {
            progress.pending_reason = self.awaited_probe(&active, fabric);
        }
        if progress.replan.is_none() {
            progress.replan = self.failing_part(fabric);
        }
        if self.primary_fault(fabric).is_none() && fabric.probes.is_verified(active.labels) {
            self.needs_verification = false;
        }
        self.state = match progress.pending_reason {
            Some(_) => State::Switching { active },
            None => State::Confirmed { active },
        };
    }

    /// Notes which switches have stopped sending into retiring LSPs, and allowing the old rate.
    fn note_upstream_confirmations(&mut self, fabric: &FabricState) {
        if self.retiring.is_empty() && self.old_rate.is_none() {
            return;
        }
        // A switch that refuses an entry keeps the rules that the entry was to replace.
        let refusing = self.refusing_switches(fabric);
        for RetiringLsp { upstream_pending, replaced_at, .. } in &mut self.retiring {
            let has_confirmed =
                |at| replaced_at.is_some_and(|it| fabric.switches.has_confirmed(at, it));
            upstream_pending.retain(|&at| refusing.contains(&at) || !has_confirmed(at));
        }
        // Once no frame enters a primary, it does not matter which of its bypasses a switch holds.
        let is_idle = |old: &&RetiringLsp| old.primary_replaced && !old.may_carry_traffic();
        let idle: Vec<_> = self.retiring.iter().filter(is_idle).map(|old| old.lsp.labels).collect();
        for old in self.retiring.iter_mut().filter(|old| idle.contains(&old.lsp.labels)) {
            old.upstream_pending.clear();
        }
        let is_end = |switch| self.endpoints.switches.contains(switch);
        if self.unconfirmed_end().is_none() && !refusing.iter().any(is_end) {
            self.old_rate = None;
        }
    }

    pub(super) fn unconfirmed_end(&self) -> Option<SwitchKey> {
        self.unconfirmed.iter().map(|&(at, _)| at).find(|at| self.endpoints.switches.contains(at))
    }

    /// Removes the retiring LSPs whose [`RETIRE_DELAY`] has passed, and notes what the others wait
    /// for.
    fn retire(&mut self, fabric: &mut FabricState, now: Duration, progress: &mut Progress) {
        for old in self.retiring.iter_mut().filter(|old| !old.may_carry_traffic()) {
            old.remove_at.get_or_insert(now + RETIRE_DELAY);
        }
        let is_due = |old: &RetiringLsp| old.remove_at.is_some_and(|time| time <= now);
        if self.retiring.iter().any(is_due) {
            self.apply(fabric, |this| this.retiring.retain(|old| !is_due(old)));
            self.retiring.shrink_to_fit();
            progress.moved = true;
        }
        progress.wake_at = self.retiring.iter().filter_map(|old| old.remove_at).min();
        progress.waits_for.extend(self.retiring.iter().flat_map(|old| &old.upstream_pending));
        progress.waits_for.extend(self.old_rate.and_then(|_| self.unconfirmed_end()));
    }
}
