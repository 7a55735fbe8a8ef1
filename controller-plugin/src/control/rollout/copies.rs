//! Makes the two copies of a hitless line move one at a time.
//!
//! Each move is made before the old path is broken, but the new path may turn out not to work. So a
//! copy that carries traffic stays where it is until the other has finished its own change, and has
//! passed a probe. It does not wait for a change that is stalled at a faulty switch. Nor does it stay
//! on a drained or degraded link because the other copy has failed its probes.
//!
//! A copy that carries nothing never waits, so the two cannot wait for each other.

use sidestep_embedding::internal::Condition;

use super::state::Rollout;
use crate::control::context::{Context, WaitsFor};
use crate::fabric::PseudowireId;

impl Rollout {
    /// Returns the pseudowire of the other copy, if this is one of a hitless line.
    pub(super) fn other_copy(&self, cx: &Context) -> Option<PseudowireId> {
        let state = cx.networks.get(self.serial)?;
        let request = &cx.plan.engine.network(&state.name)?.request;
        Some(state.pseudowires[request.demands()[self.position?].other_copy()?])
    }

    /// Waits for the `other` copy if need be, and returns whether it does.
    pub(super) fn wait_for_turn(&self, other: &Self, cx: &mut Context) -> bool {
        let (pseudowire, fabric) = (&cx.fabric[self.id], &cx.fabric.state);
        // A copy whose links are up and not degraded does not leave the only path that is known to work.
        let has_only_working_path = cx.fabric[other.id].primary_fault(fabric).is_some()
            && pseudowire.has_sound_links(fabric);
        let waits = pseudowire.is_flowing(fabric)
            && pseudowire.will_move_traffic(fabric)
            && (other.has_turn(cx) || has_only_working_path);
        if waits {
            cx.schedule.wait(self.id, WaitsFor::OtherCopy(other.id));
        }
        waits
    }

    /// Wakes the other copy, if it waits for this one and no longer has to.
    pub(super) fn end_turn(&self, cx: &mut Context) {
        if !self.has_turn(cx) {
            cx.schedule.notify(WaitsFor::OtherCopy(self.id));
        }
    }

    /// Returns whether this copy has a change under way that is worth waiting for. A change that
    /// waits for a faulty switch is not.
    fn has_turn(&self, cx: &Context) -> bool {
        let fabric = &cx.fabric.state;
        let is_stalled = self.pending_reason.as_ref().is_some_and(|reason| {
            reason.is_refusal() || fabric.switches.fault(reason.switch).is_some()
        });
        cx.fabric[self.id].is_in_transition(fabric) && !is_stalled
    }

    /// Returns whether the tenant's traffic arrives by the other copy, whatever becomes of this one.
    pub(super) fn is_covered_by_other_copy(&self, cx: &Context) -> bool {
        self.other_copy(cx).is_some_and(|other| {
            let (own, other, fabric) = (&cx.fabric[self.id], &cx.fabric[other], &cx.fabric.state);
            !own.runs_alone(other)
                && other.is_flowing(fabric)
                && other.refusing_switches(fabric).is_empty()
        })
    }

    /// Returns whether this is a first copy whose second takes no frames, and whose planned route has a
    /// link that is down. The engine does not count that as an outage, because it takes the second
    /// copy to be working.
    pub(super) fn is_only_copy_and_cut(&self, cx: &Context) -> bool {
        let runs_alone = |other| cx.fabric[self.id].runs_alone(&cx.fabric[other]);
        if !self.other_copy(cx).is_some_and(runs_alone) {
            return false;
        }
        let engine = &cx.plan.engine;
        let planned = engine.network(&cx.networks[self.serial].name).zip(self.position);
        planned.is_some_and(|(network, position)| {
            engine.active_path(&network.routes[position].hops).condition() == Condition::Down
        })
    }
}
