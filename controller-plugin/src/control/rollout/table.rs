//! All the rollouts: opens and closes pseudowires as networks change, and runs their steps.

use std::collections::{BTreeMap, HashMap};

use sidestep_embedding::internal::{Blocked, Network, RouteChange};

use super::attachments::Attachments;
use super::reroutes::Attempts;
use super::state::{Rollout, RolloutStage};
use crate::control::context::{Cause, Context, NetworkVersion, Serial, Turn, WaitsFor};
use crate::fabric::{Endpoints, PendingReason, PseudowireId, TargetChange};
use crate::plan::Reservation;

#[derive(Default)]
pub(crate) struct Rollouts {
    /// The rollout of each open pseudowire, by id.
    rollouts: Vec<Option<Rollout>>,
    pub attachments: Attachments,
    /// The pseudowires that have needed another route since the last review.
    reroutes: BTreeMap<PseudowireId, Attempts>,
}

/// These methods keep the rollouts in line with the networks and the plan.
impl Rollouts {
    fn get(&self, id: PseudowireId) -> &Rollout {
        self.rollouts[id.index()].as_ref().expect("the pseudowire is open")
    }

    fn get_mut(&mut self, id: PseudowireId) -> &mut Rollout {
        self.rollouts[id.index()].as_mut().expect("the pseudowire is open")
    }

    pub(crate) fn pending_reason(&self, id: PseudowireId) -> Option<&PendingReason> {
        self.get(id).pending_reason.as_ref()
    }

    /// Gives each route of `network` a pseudowire. It keeps the one that it had in the `old`
    /// version if its name and endpoints are the same. No switch is told until [`Self::start`].
    pub(crate) fn assign(
        &mut self,
        cx: &mut Context,
        serial: Serial,
        network: &Network,
        old: Option<&NetworkVersion>,
    ) {
        let mut by_name = HashMap::new();
        if let Some(old) = old {
            self.unassign(&old.pseudowires);
            for (demand, &id) in old.network.request.demands().iter().zip(&old.pseudowires) {
                by_name.insert(demand.key(), id);
                self.get_mut(id).note_replanned();
                if cx.fabric[id].carries_traffic() {
                    cx.schedule.urgent.push_back(id);
                }
            }
        }
        let mut ids = Vec::with_capacity(network.routes.len());
        for (position, demand) in network.request.demands().iter().enumerate() {
            let endpoints = Endpoints::new(network, position, cx.fabric.names());
            let first = ids.get(network.request.link_of(position)).copied();
            let id = match by_name.get(&demand.key()) {
                Some(&id) if cx.fabric[id].endpoints == endpoints => id,
                _ => self.open(cx, serial, endpoints, first),
            };
            self.get_mut(id).position = Some(position);
            ids.push(id);
        }
        cx.networks[serial].pseudowires = ids;
    }

    /// Detaches pseudowires from their virtual links in the engine's version of their network.
    pub(crate) fn unassign(&mut self, ids: &[PseudowireId]) {
        ids.iter().for_each(|&id| self.get_mut(id).position = None);
    }

    fn open(
        &mut self,
        cx: &mut Context,
        serial: Serial,
        endpoints: Endpoints,
        first: Option<PseudowireId>,
    ) -> PseudowireId {
        let id = cx.fabric.open(endpoints, first);
        self.rollouts.resize_with(self.rollouts.len().max(id.index() + 1), || None);
        self.rollouts[id.index()] = Some(Rollout::new(id, serial));
        cx.schedule.insert(id);
        id
    }

    /// Starts to install a network's pseudowires, and closes those of its `previous` ones that it
    /// dropped.
    pub(crate) fn start(&mut self, cx: &mut Context, serial: Serial, previous: &[PseudowireId]) {
        cx.schedule.closing.extend(previous.iter().filter(|&&id| self.get(id).position.is_none()));
        for &id in &cx.networks[serial].pseudowires {
            let (rollout, pseudowire) = (self.get_mut(id), &cx.fabric[id]);
            rollout.stage = RolloutStage::Requested;
            rollout.pending_reason =
                Some(PendingReason::unconfirmed(pseudowire.endpoints.switches[0]));
            if pseudowire.is_uninstalled() {
                self.attachments.opening.insert(id);
            }
            cx.schedule.wake(id);
        }
        cx.publisher.mark_stale(serial, cx.now);
    }

    /// Gives every restored pseudowire its first step, so that its reservation precedes any repair.
    pub(crate) fn resume(&mut self, cx: &mut Context) {
        self.attachments.block_clashes(cx);
        self.take_replanned(cx);
        while self.step_ready(cx) {}
    }

    /// Collects the routes that the engine has changed on its own, and schedules their rollouts.
    pub(crate) fn take_replanned(&mut self, cx: &mut Context) {
        let substrate = cx.plan.engine.substrate().clone();
        for (network, position, change) in cx.plan.engine.take_changed_routes() {
            let Some(serial) = cx.networks.serial(network.name()) else { continue };
            if change == RouteChange::Primary {
                cx.journal.note_urgent_route(serial, position);
            } else {
                cx.journal.note_route(serial, position);
            }
            if change == RouteChange::Backing {
                cx.publisher.mark_stale(serial, cx.now);
            } else {
                cx.plan.rules.note_route(network, position, &substrate);
                let id = cx.networks[serial].pseudowires[position];
                self.get_mut(id).note_replanned();
                cx.schedule.urgent.push_back(id);
            }
        }
    }

    /// Frees a pseudowire's reservation until its next step.
    pub(crate) fn suspend_reservation(&mut self, cx: &mut Context, id: PseudowireId) {
        cx.plan.suspend(&mut self.get_mut(id).reservation, cx.now);
    }

    /// Schedules every reservation to be made again, in an engine that has been rebuilt without
    /// them.
    pub(crate) fn renew_reservations(&mut self, cx: &mut Context) {
        for &id in cx.schedule.out_of_sync.keys() {
            self.get_mut(id).reservation = Reservation::default();
            cx.schedule.urgent.push_back(id);
        }
    }
}

/// Each of these methods takes one step, and returns whether it had anything to do.
impl Rollouts {
    pub(crate) fn close_next(&mut self, cx: &mut Context) -> bool {
        let Some(id) = cx.schedule.closing.pop() else { return false };
        cx.plan.reserve(&mut self.get_mut(id).reservation, Reservation::default(), cx.now);
        self.rollouts[id.index()] = None;
        self.reroutes.entry(id).and_modify(|attempts| *attempts = Default::default());
        cx.schedule.remove(id);
        cx.schedule.notify(WaitsFor::OtherCopy(id));
        self.attachments.close(cx, id);
        true
    }

    /// Starts the repairs that are due, and lets the pseudowires that found no other route try
    /// again.
    pub(crate) fn review_repairs(&mut self, cx: &mut Context) -> bool {
        let is_due = cx.plan.repairs.review(&mut cx.plan.engine, cx.now);
        if is_due {
            std::mem::take(&mut self.reroutes).into_keys().for_each(|id| cx.schedule.wake(id));
        }
        is_due
    }

    /// Wakes the pseudowires that wait for a late store, or one whose timer has expired, or those
    /// at one invalidated switch.
    pub(crate) fn wake_due(&self, cx: &mut Context) -> bool {
        let (schedule, is_late) = (&mut cx.schedule, cx.journal.is_late(cx.now));
        if is_late && schedule.notify(WaitsFor::Store) || schedule.fire_timer(cx.now) {
            return true;
        }
        let Some((switch, cause)) = schedule.invalidated.pop_first() else { return false };
        for &id in &cx.fabric.state.switches[switch].pseudowires {
            let is_confirmed = self.get(id).is_following() && self.pending_reason(id).is_none();
            if cause == Cause::Switch {
                schedule.wake_for_switch_change(id);
            } else if schedule.out_of_sync.contains_key(&id) {
                schedule.urgent.push_back(id);
            } else if !is_confirmed && cx.fabric[id].is_active() {
                schedule.wake(id);
            }
        }
        true
    }

    pub(crate) fn step_urgent(&mut self, cx: &mut Context) -> bool {
        cx.schedule.pop_urgent().map(|turn| self.step(cx, turn)).is_some()
    }

    pub(crate) fn step_ready(&mut self, cx: &mut Context) -> bool {
        cx.schedule.pop_ready().map(|turn| self.step(cx, turn)).is_some()
    }

    /// Takes one pseudowire as far as it can go now.
    fn step(&mut self, cx: &mut Context, Turn { id, switch_changed }: Turn) {
        let Some(rollout) = &mut self.rollouts[id.index()] else { return };
        self.attachments.opening.remove(&id);
        let change = rollout.retarget(cx, switch_changed);
        if change == TargetChange::Changed {
            self.reroutes.entry(id).and_modify(|attempts| attempts.note_new_target());
        }
        let other = rollout.other_copy(cx);
        let is_held = other.is_some_and(|other| self.get(id).wait_for_turn(self.get(other), cx));
        let Some(rollout) = &mut self.rollouts[id.index()] else { return };
        let lone_first_copy =
            |cx: &Context| other.filter(|&it| cx.fabric[it].runs_alone(&cx.fabric[id]));
        let was_replicating = lone_first_copy(cx).is_none();
        let mut blocked = rollout.advance(cx, change, self.attachments.clash(id), is_held);
        if let Some(first) = lone_first_copy(cx).filter(|_| was_replicating) {
            // The first copy may have been refused a new route only because this one covered for it.
            self.reroutes.remove(&first);
            cx.schedule.wake(first);
        }
        let mut may_replan = rollout.is_following();
        if other.is_some_and(|other| cx.fabric[id].runs_alone(&cx.fabric[other])) {
            // Each review of the repairs wakes the pseudowires that are in `reroutes`. This copy can
            // then ask for any path, if it has been left with none.
            self.reroutes.entry(id).or_default();
            if rollout.is_only_copy_and_cut(cx) {
                (blocked, may_replan) = (Some(Blocked::Primary), true);
            }
        }
        if let Some(part) = blocked {
            let attempts = self.reroutes.entry(id).or_default();
            let may_move = part != Blocked::Primary || cx.plan.repairs.may_move_primaries();
            if let Some(position) = rollout.position.filter(|_| may_move && may_replan)
                && attempts.try_begin()
            {
                rollout.reroute(cx, position, part);
                self.take_replanned(cx);
            }
        }
        self.get_mut(id).reserve(cx);
        if other.is_some() {
            self.get(id).end_turn(cx);
        }
    }
}
