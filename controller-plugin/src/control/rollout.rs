//! Takes each virtual link from the engine's plan to its wire, and what the wire meets back to the plan.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::{Index, IndexMut};
use std::time::Duration;

use sidestep_embedding::{Bandwidth, Condition, Network, RouteChange, Stuck};

use super::Control;
use super::tenants::{Edition, Serial};
use crate::fabric::{Aim, Blocker, Layout, Progress, Snag, SwitchKey, Terminals, WireId};
use crate::plan::Load;

/// How soon to try again when labels have run out.
const RETRY: Duration = Duration::from_secs(1);
/// How many ways round to try for one wire between two reviews of the repairs.
const MAX_ROUNDS: u8 = 4;

/// How one wire stands with the plan.
pub(super) struct Rollout {
    pub serial: Serial,
    /// Its virtual link in the engine's network. `None`: an update that is not stored yet drops it.
    pub position: Option<usize>,
    pub blocker: Option<Blocker>,
    /// The wire is aimed at the engine's route.
    aimed: bool,
    /// It has not been aimed since its network was last stored.
    fresh: bool,
    /// A switch has news that bears on its wire format.
    resurveyed: bool,
    /// The engine has been asked to go round its blocker, and nothing has changed since.
    asked_round: bool,
    /// How often it has been asked since the last review. Each way round may meet another switch.
    rounds: u8,
    queued: bool,
    load: Load,
}

/// Why the wires at a switch must be looked at.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause {
    /// A link has changed. Wires that are settled hear of it from the engine.
    Link,
    /// A switch has changed its refusals, its survey or what it observes.
    Switch,
}

#[derive(Default)]
pub(super) struct Rollouts {
    /// By wire.
    rollouts: Vec<Option<Rollout>>,
    /// These go first: another tenant may be about to take their attachments.
    closing: Vec<WireId>,
    /// The wires whose network is stored, and which have yet to take their first step.
    unopened: BTreeSet<WireId>,
    /// These go before the engine's next step, which must find what they hold.
    replanned: VecDeque<WireId>,
    due: VecDeque<WireId>,
    waiting: HashMap<SwitchKey, BTreeSet<WireId>>,
    timers: BTreeSet<(Duration, WireId)>,
    disturbed: BTreeMap<SwitchKey, Cause>,
    stuck: BTreeSet<WireId>,
    /// Those that wait for the store.
    unstored: BTreeSet<WireId>,
    /// Those whose traffic may be elsewhere than planned.
    pub astray: BTreeSet<WireId>,
}

impl Rollouts {
    pub(super) fn deadline(&self) -> Option<Duration> {
        self.timers.first().map(|&(time, _)| time)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.closing.is_empty()
            && self.replanned.is_empty()
            && self.due.is_empty()
            && self.disturbed.is_empty()
    }

    pub(super) fn has_wires_to_open_or_close(&self) -> bool {
        !self.unopened.is_empty() || !self.closing.is_empty()
    }

    fn get_mut(&mut self, wire: WireId) -> Option<&mut Rollout> {
        self.rollouts.get_mut(wire.index())?.as_mut()
    }

    /// A wire with traffic in the wrong place goes ahead of those that are only being set up.
    pub(super) fn wake(&mut self, wire: WireId) {
        let Some(rollout) = self.get_mut(wire).filter(|rollout| !rollout.queued) else { return };
        rollout.queued = true;
        if self.astray.contains(&wire) {
            self.due.push_front(wire)
        } else {
            self.due.push_back(wire)
        }
    }

    pub(super) fn wake_waiting(&mut self, switch: SwitchKey) {
        self.waiting.remove(&switch).into_iter().flatten().for_each(|wire| self.wake(wire));
    }

    pub(super) fn disturb(&mut self, switches: impl IntoIterator<Item = SwitchKey>, cause: Cause) {
        for switch in switches {
            let known = self.disturbed.entry(switch).or_insert(cause);
            *known = cause.max(*known);
        }
    }

    /// The store has answered, or is late.
    pub(super) fn wake_unstored(&mut self) {
        std::mem::take(&mut self.unstored).into_iter().for_each(|wire| self.wake(wire));
    }

    /// There may be a way round now.
    pub(super) fn retry_stuck(&mut self) {
        for wire in std::mem::take(&mut self.stuck) {
            if let Some(rollout) = self.get_mut(wire) {
                rollout.asked_round = false;
                rollout.rounds = 0;
            }
            self.wake(wire);
        }
    }

    pub(super) fn close(&mut self, wires: impl IntoIterator<Item = WireId>) {
        self.closing.extend(wires);
    }

    /// After the engine was replaced by one that holds nothing.
    pub(super) fn hold_again(&mut self) {
        for wire in self.astray.clone() {
            self[wire].load = Load::default();
            self.replanned.push_back(wire);
        }
    }
}

impl Index<WireId> for Rollouts {
    type Output = Rollout;
    fn index(&self, wire: WireId) -> &Rollout {
        self.rollouts[wire.index()].as_ref().expect("the wire is open")
    }
}

impl IndexMut<WireId> for Rollouts {
    fn index_mut(&mut self, wire: WireId) -> &mut Rollout {
        self.get_mut(wire).expect("the wire is open")
    }
}

impl Control {
    /// Gives each virtual link of `network` a wire: the one that it had in `old`, if its name and
    /// attachments are the same. No switch hears of it until [`Self::roll_out`].
    pub(super) fn assign_wires(
        &mut self,
        serial: Serial,
        network: &Network,
        old: Option<&Edition>,
    ) {
        let mut known = HashMap::new();
        for Edition { network, wires } in old.into_iter() {
            for (demand, &wire) in network.request.demands().iter().zip(wires) {
                known.insert(&demand.name, wire);
                self.rollouts[wire].position = None;
                self.rollouts[wire].aimed = false;
                self.rollouts.replanned.extend(self.fabric[wire].carries_traffic().then_some(wire));
            }
        }
        let mut wires = Vec::with_capacity(network.routes.len());
        for (position, (demand, route)) in network.links().enumerate() {
            let terminals = Terminals::of(demand, route, self.fabric.names());
            let kept = known
                .get(&demand.name)
                .copied()
                .filter(|&wire| self.fabric[wire].terminals == terminals);
            let wire = kept.unwrap_or_else(|| self.open_wire(serial, terminals));
            self.rollouts[wire].position = Some(position);
            wires.push(wire);
        }
        self.tenants[serial].wires = wires;
    }

    fn open_wire(&mut self, serial: Serial, terminals: Terminals) -> WireId {
        let wire = self.fabric.open(terminals);
        let rollouts = &mut self.rollouts.rollouts;
        rollouts.resize_with(rollouts.len().max(wire.index() + 1), || None);
        rollouts[wire.index()] = Some(Rollout {
            serial,
            position: None,
            blocker: None,
            aimed: false,
            fresh: true,
            resurveyed: false,
            asked_round: false,
            rounds: 0,
            queued: false,
            load: Load::default(),
        });
        wire
    }

    /// Lets the switches hear of a network's wires, and closes those of `others` that it dropped.
    pub(super) fn roll_out(&mut self, serial: Serial, others: &[WireId]) {
        let dropped = others.iter().filter(|&&wire| self.rollouts[wire].position.is_none());
        self.rollouts.close(dropped.copied().collect::<Vec<_>>());
        for &wire in &self.tenants[serial].wires {
            let switch = self.fabric[wire].terminals.switches[0];
            self.rollouts[wire].blocker = Some(Blocker::unconfirmed(switch));
            if self.fabric[wire].is_dark() {
                self.rollouts.unopened.insert(wire);
            }
            self.rollouts[wire].fresh = true;
            self.rollouts[wire].aimed = false;
            self.rollouts.wake(wire);
        }
        self.desk.note_stale(serial, self.now);
    }

    /// Takes note of the routes that the engine has changed of its own accord.
    pub(super) fn note_replanned(&mut self) {
        let substrate = self.engine.substrate().clone();
        for (network, position, change) in self.engine.take_changed_routes() {
            let Some(serial) = self.tenants.serial(network.name()) else { continue };
            match change {
                RouteChange::Primary => self.journal.note_move(serial, position),
                RouteChange::Bypass | RouteChange::Backing => {
                    self.journal.note_route(serial, position)
                }
            }
            if change == RouteChange::Backing {
                self.desk.note_stale(serial, self.now);
            } else {
                self.rules.note_route(network, position, &substrate);
                let wire = self.tenants[serial].wires[position];
                self.rollouts[wire].aimed = false;
                self.rollouts.replanned.push_back(wire);
            }
        }
    }

    pub(super) fn close_wire(&mut self) -> bool {
        let Some(wire) = self.rollouts.closing.pop() else { return false };
        self.set_load(wire, Load::default());
        self.rollouts.rollouts[wire.index()] = None;
        self.rollouts.astray.remove(&wire);
        self.rollouts.unopened.remove(&wire);
        self.begin_handover(wire);
        self.fabric.close(wire);
        self.review_clashes(wire);
        true
    }

    pub(super) fn follow_replanned(&mut self) -> bool {
        self.rollouts.replanned.pop_front().map(|wire| self.follow(wire)).is_some()
    }

    pub(super) fn advance_wire(&mut self) -> bool {
        let Some(wire) = self.rollouts.due.pop_front() else { return false };
        self.rollouts.get_mut(wire).into_iter().for_each(|rollout| rollout.queued = false);
        self.follow(wire);
        true
    }

    /// Queues the wire whose timer is due, or those at one switch that is disturbed.
    pub(super) fn wake_wires(&mut self) -> bool {
        let rollouts = &mut self.rollouts;
        if !rollouts.unstored.is_empty() && self.journal.is_late(self.now) {
            rollouts.wake_unstored();
            return true;
        }
        if let Some(&(time, wire)) = rollouts.timers.first().filter(|(time, _)| *time <= self.now) {
            rollouts.timers.remove(&(time, wire));
            rollouts.wake(wire);
            return true;
        }
        let Some((switch, cause)) = rollouts.disturbed.pop_first() else { return false };
        for wire in self.fabric.shared.switches.wires(switch) {
            let rollout = &mut rollouts[wire];
            rollout.resurveyed |= cause == Cause::Switch;
            let is_settled = rollout.aimed && rollout.blocker.is_none();
            if cause == Cause::Link && rollouts.astray.contains(&wire) {
                rollouts.replanned.push_back(wire);
            } else if cause == Cause::Switch || !is_settled && self.fabric[wire].is_lit() {
                rollouts.wake(wire);
            }
        }
        true
    }

    /// Takes every step that a wire can take now.
    fn follow(&mut self, id: WireId) {
        if self.rollouts.get_mut(id).is_none() {
            return;
        }
        let aim = self.aim(id);
        self.rollouts.unopened.remove(&id);
        // Labels that no switch can have heard of are not worth storing.
        if aim == Aim::Changed && self.fabric.shared.switches.have_agents() {
            self.note_wire(id);
        }
        // An update that is not stored yet may have given away the capacity of the route before it.
        let Rollout { serial, aimed, .. } = self.rollouts[id];
        let clash = self.clashes.get(&id).cloned();
        let may_switch = clash.is_none()
            && (aimed || self.tenants[serial].is_stored())
            && !self.awaits_store(id);
        let (wire, shared) = self.fabric.wire_mut(id);
        let mut progress = wire.advance(shared, self.now, may_switch);
        if self.rollouts[id].fresh {
            progress.blocker.get_or_insert(Blocker::unconfirmed(wire.terminals.switches[0]));
        }
        if aim == Aim::OutOfLabels {
            let snag = Snag::Refused("no labels are left".into());
            progress.blocker = Some(Blocker { switch: wire.terminals.switches[0], snag });
            progress.wake_at = Some(self.now + RETRY);
        }
        let Progress { moved, blocker, stuck, waits_for, wake_at } = progress;
        for switch in waits_for {
            self.rollouts.waiting.entry(switch).or_default().insert(id);
        }
        self.rollouts.timers.extend(wake_at.map(|time| (time, id)));

        let rollout = &mut self.rollouts[id];
        rollout.blocker = clash.or(blocker);
        rollout.asked_round &= aim != Aim::Changed;
        self.desk.note_stale(rollout.serial, self.now);
        if moved {
            self.note_wire(id);
        }
        if let Some(stuck) = stuck {
            self.go_round(id, stuck);
        }
        self.hold(id);
    }

    fn note_wire(&mut self, id: WireId) {
        let Rollout { serial, position, .. } = self.rollouts[id];
        position.into_iter().for_each(|position| self.journal.note_route(serial, position));
    }

    /// Traffic that is flowing moves only to a circuit that is stored, so that a restart cannot take
    /// the circuit from under it. A store that is late is not waited for.
    fn awaits_store(&mut self, id: WireId) -> bool {
        let (Rollout { serial, position, .. }, wire) = (&self.rollouts[id], &self.fabric[id]);
        let is_flowing = wire.carries_traffic() && !wire.is_cut(&self.fabric.shared);
        let waits = is_flowing
            && wire.will_divert(&self.fabric.shared)
            && position.is_some_and(|position| self.journal.hasten(*serial, position, self.now));
        self.rollouts.unstored.extend(waits.then_some(id));
        waits
    }

    /// Points a wire at its route, if it may follow the plan.
    fn aim(&mut self, id: WireId) -> Aim {
        let rollout = &mut self.rollouts[id];
        let tenant = &self.tenants[rollout.serial];
        let (wire, shared) = self.fabric.wire_mut(id);
        let resurveyed = std::mem::take(&mut rollout.resurveyed);
        // A failure does not wait for the store, even if its repair is part of a client's change.
        let may_follow = tenant.is_stored() || wire.condition(shared) >= Some(Condition::OnBypass);
        let position = rollout.position.filter(|_| !rollout.aimed && may_follow);
        let (Some(position), Some(network)) = (position, self.engine.network(&tenant.name)) else {
            return if resurveyed { wire.stay(shared) } else { Aim::Unchanged };
        };
        rollout.fresh = false;
        let route = &network.routes[position];
        // A dead circuit stays until there is a live one: after a false alarm it still works.
        if wire.is_cut(shared) && self.engine.carriage(&route.hops).condition() == Condition::Down {
            return wire.fall_back(shared);
        }
        let layout =
            Layout::of(route, network.request.demands()[position].bandwidth, &shared.names);
        let aim = wire.aim(layout, shared);
        rollout.aimed = aim != Aim::OutOfLabels;
        aim
    }

    fn go_round(&mut self, id: WireId, stuck: Stuck) {
        self.rollouts.stuck.insert(id);
        let rollout = &mut self.rollouts[id];
        let may_move_path = self.repairs.may_move_primaries();
        let may_move = may_move_path || stuck != Stuck::Path;
        let Some(position) = rollout.position.filter(|_| rollout.aimed && may_move) else { return };
        if std::mem::replace(&mut rollout.asked_round, true) || rollout.rounds == MAX_ROUNDS {
            return;
        }
        rollout.rounds += 1;
        let name = self.tenants[rollout.serial].name.clone();
        let (wire, shared) = (&self.fabric[id], &self.fabric.shared);
        let urgent = wire.condition(shared) >= Some(Condition::OnBypass)
            || wire.is_refused(shared)
            || wire.failure(shared).is_some();
        self.lift_hold(id);
        if self.engine.go_round(&name, position, stuck, urgent, may_move_path) {
            self.repairs.note_freed(self.now);
        }
        self.note_replanned();
    }

    /// Keeps capacity for the wire's traffic wherever the plan has none for it.
    fn hold(&mut self, id: WireId) {
        let (rollout, wire) = (&self.rollouts[id], &self.fabric[id]);
        if !wire.carries_traffic() || rollout.aimed && wire.is_on_target(&self.fabric.shared) {
            self.rollouts.astray.remove(&id);
            return self.set_load(id, Load::default());
        }
        let network = self.engine.network(&self.tenants[rollout.serial].name);
        let planned = network.zip(rollout.position).map(|(network, position)| {
            (&network.routes[position].hops[..], network.request.demands()[position].bandwidth)
        });
        let actual = (&wire.hops(&self.fabric.shared)[..], wire.bandwidth());
        let load = Load::beyond(actual, planned.unwrap_or((&[], Bandwidth::ZERO)), &self.engine);
        self.rollouts.astray.insert(id);
        self.set_load(id, load);
    }

    /// Frees what a wire holds, for a search on its own behalf. Its next step holds it again.
    pub(super) fn lift_hold(&mut self, id: WireId) {
        self.holds.replace(
            &mut self.rollouts[id].load,
            Load::default(),
            &mut self.engine,
            self.now,
        );
    }

    fn set_load(&mut self, id: WireId, load: Load) {
        if self.holds.replace(&mut self.rollouts[id].load, load, &mut self.engine, self.now) {
            self.repairs.note_freed(self.now);
        }
    }
}
