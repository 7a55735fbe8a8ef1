//! The rollout of one pseudowire.
//!
//! ```text
//!  a client's change            the pseudowire takes          the engine changes
//!  is stored or undone          the route as its target       the route
//! --------------------> Requested ----------------> Following ----------------> Replanned
//!   (from any stage)                                    ^                           |
//!                                                       +---------------------------+
//!                                                 the pseudowire takes the route as its target
//! ```
//!
//! A route that cannot be taken yet, because it is down or no labels are left, also leads to
//! `Replanned`.

use std::time::Duration;

use sidestep_embedding::internal::{Blocked, Condition};

use crate::control::context::{Context, Serial, WaitsFor};
use crate::fabric::{
    PendingKind, PendingReason, PlannedPath, Progress, PseudowireId, TargetChange,
    fall_in_send_limit, site_ends,
};
use crate::plan::{Reservation, Traffic};

/// How soon to try again when labels have run out.
const LABEL_RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RolloutStage {
    /// The pseudowire has not looked at its route since a client changed the network. It counts as
    /// unconfirmed, whatever the switches hold.
    Requested,
    /// The pseudowire's target is the route that the engine currently plans.
    Following,
    /// The engine plans another route than the pseudowire's target.
    Replanned,
}

pub(super) struct Rollout {
    pub id: PseudowireId,
    pub serial: Serial,
    /// The position of the route in the engine's version of the network, or `None` if an
    /// update that is not stored yet drops it.
    pub position: Option<usize>,
    pub stage: RolloutStage,
    /// The reason why the pseudowire is not confirmed, as of its last step.
    pub pending_reason: Option<PendingReason>,
    pub reservation: Reservation,
}

impl Rollout {
    pub(super) fn new(id: PseudowireId, serial: Serial) -> Self {
        let (stage, reservation) = (RolloutStage::Requested, Reservation::default());
        Self { id, serial, position: None, stage, pending_reason: None, reservation }
    }

    pub(super) fn is_following(&self) -> bool {
        self.stage == RolloutStage::Following
    }

    pub(super) fn note_replanned(&mut self) {
        if self.is_following() {
            self.stage = RolloutStage::Replanned;
        }
    }

    /// Makes the planned route the pseudowire's target, if that is due and allowed.
    pub(super) fn retarget(&mut self, cx: &mut Context, switch_changed: bool) -> TargetChange {
        let (state, engine) = (&cx.networks[self.serial], &cx.plan.engine);
        let (pseudowire, fabric) = cx.fabric.pseudowire_mut(self.id);
        // A failure does not wait for the store, even if its repair is part of a client's change.
        let may_follow =
            state.is_stored() || pseudowire.condition(fabric) >= Some(Condition::OnBypass);
        let position = self.position.filter(|_| may_follow && !self.is_following());
        let (Some(position), Some(network)) = (position, engine.network(&state.name)) else {
            return if switch_changed {
                pseudowire.refresh_format(fabric)
            } else {
                TargetChange::Unchanged
            };
        };
        self.stage = RolloutStage::Replanned;
        let route = &network.routes[position];
        // A failed LSP is kept until there is a working route, because the LSP still carries
        // traffic if the failure report was false.
        if pseudowire.is_cut(fabric)
            && engine.active_path(&route.hops).condition() == Condition::Down
        {
            return pseudowire.cancel_change(fabric);
        }
        let path = PlannedPath::new(network, self.serial, position, &fabric.names);
        let change = pseudowire.set_target(path, fabric);
        if change != TargetChange::OutOfLabels {
            self.stage = RolloutStage::Following;
        }
        change
    }

    /// Moves the pseudowire as far towards its target as the switches and the store allow, and
    /// schedules its next step. Returns the part of the route that needs replacing, if one cannot
    /// be installed. If it `is_held` for the sake of its other copy, its traffic stays where it is.
    pub(super) fn advance(
        &mut self,
        cx: &mut Context,
        change: TargetChange,
        clash: Option<&PendingReason>,
        is_held: bool,
    ) -> Option<Blocked> {
        // Labels are not worth storing if no switch can have been told of them.
        if change == TargetChange::Changed && cx.fabric.state.switches.has_had_agent() {
            self.note_in_journal(cx);
        }
        // An update that is not stored yet may have given away the capacity of the previous target.
        let is_booked = self.is_following() || cx.networks[self.serial].is_stored();
        let may_switch = clash.is_none() && !is_held && is_booked && !self.wait_for_store(cx);
        let (pseudowire, fabric) = cx.fabric.pseudowire_mut(self.id);
        let Progress { moved, mut pending_reason, replan, waits_for, mut wake_at } =
            pseudowire.advance(fabric, cx.now, may_switch);

        let switch = pseudowire.endpoints.switches[0];
        if change == TargetChange::OutOfLabels {
            let kind = PendingKind::Refused("no labels are left".into());
            pending_reason = Some(PendingReason { switch, kind });
            wake_at = Some(cx.now + LABEL_RETRY);
        } else if self.stage == RolloutStage::Requested {
            pending_reason.get_or_insert(PendingReason::unconfirmed(switch));
        }
        self.pending_reason = clash.cloned().or(pending_reason);
        for switch in waits_for {
            cx.schedule.wait(self.id, WaitsFor::Switch(switch));
        }
        if let Some(time) = wake_at {
            cx.schedule.wait_until(self.id, time);
        }
        if moved {
            self.note_in_journal(cx);
        }
        cx.publisher.mark_stale(self.serial, cx.now);
        replan
    }

    fn note_in_journal(&self, cx: &mut Context) {
        if let Some(position) = self.position {
            cx.journal.note_route(self.serial, position);
        }
    }

    /// Waits for the store if need be, and returns whether it does. Flowing traffic moves only to
    /// an LSP that is stored, so that a restart cannot remove the LSP from under it.
    fn wait_for_store(&self, cx: &mut Context) -> bool {
        let (pseudowire, fabric) = (&cx.fabric[self.id], &cx.fabric.state);
        let is_flowing = pseudowire.carries_traffic() && !pseudowire.is_cut(fabric);
        let waits = is_flowing
            && pseudowire.will_move_traffic(fabric)
            && self.position.is_some_and(|at| cx.journal.prioritise(self.serial, at, cx.now));
        if waits {
            cx.schedule.wait(self.id, WaitsFor::Store);
        }
        waits
    }

    /// Asks the engine for a route that avoids the `part` that cannot be installed.
    pub(super) fn reroute(&mut self, cx: &mut Context, position: usize, part: Blocked) {
        let is_covered = self.is_covered_by_other_copy(cx);
        let is_only_copy_and_cut = self.is_only_copy_and_cut(cx);
        let (pseudowire, fabric, plan) = (&cx.fabric[self.id], &cx.fabric.state, &mut cx.plan);
        let is_failing = pseudowire.condition(fabric) >= Some(Condition::OnBypass)
            || !pseudowire.refusing_switches(fabric).is_empty()
            || pseudowire.primary_fault(fabric).is_some();
        let is_urgent = is_failing && !is_covered || is_only_copy_and_cut;
        let (name, may_move_primary) =
            (&cx.networks[self.serial].name, plan.repairs.may_move_primaries());
        plan.suspend(&mut self.reservation, cx.now);
        if plan.engine.reroute_around(name, position, part, is_urgent, may_move_primary) {
            plan.repairs.note_freed(cx.now);
        }
    }

    /// Reserves capacity for the pseudowire's traffic wherever the plan has booked none for it.
    pub(super) fn reserve(&mut self, cx: &mut Context) {
        let (pseudowire, fabric) = (&cx.fabric[self.id], &cx.fabric.state);
        if !pseudowire.carries_traffic() || self.is_following() && pseudowire.matches_target(fabric)
        {
            cx.schedule.out_of_sync.remove(&self.id);
            return cx.plan.reserve(&mut self.reservation, Reservation::default(), cx.now);
        }
        let network = cx.plan.engine.network(&cx.networks[self.serial].name);
        let planned = network.zip(self.position).map(|(network, position)| Traffic {
            hops: &network.routes[position].hops,
            rate: network.request.demands()[position].bandwidth,
        });
        let planned_sites =
            network.zip(self.position).and_then(|(it, at)| site_ends(it, self.serial, at));
        let active_sites = pseudowire.active_lsp().and_then(|lsp| lsp.sites.clone());
        let unbooked = fall_in_send_limit(active_sites.as_ref(), planned_sites.as_ref());
        let rate = pseudowire.bandwidth() + unbooked.min(pseudowire.bandwidth());
        let actual = Traffic { hops: &pseudowire.active_hops(fabric), rate };
        let excess = Reservation::excess(actual, planned.unwrap_or_default(), &cx.plan.engine);
        cx.schedule.out_of_sync.insert(self.id, self.serial);
        cx.plan.reserve(&mut self.reservation, excess, cx.now);
    }
}
