//! Decides which pseudowire's rollout takes a step next. What a step does is in `rollout`.
//!
//! ```text
//! waiting for a switch or the store --+
//! timers -----------------------------+--> ready ---+
//! invalidated switches ---------------+             +--> one step
//! routes that the engine has changed ----> urgent --+
//! ```
//!
//! A step that is not needed does no harm, so a closed pseudowire is not removed from the queues or
//! the timers.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use super::networks::Serial;
use crate::fabric::{PseudowireId, SwitchKey};

/// The reason why the pseudowires at a switch need another step. If both apply, `Switch` is kept,
/// because it wakes every pseudowire that `Link` does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cause {
    /// A link has changed state. Confirmed pseudowires are left alone, as the engine replans them.
    Link,
    /// The switch has changed its refusals, its inventory, its observations or its health.
    Switch,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum WaitsFor {
    /// The next acknowledgement or probe result from a switch.
    Switch(SwitchKey),
    /// The end of the commit that is being written.
    Store,
    /// The end of a change to this pseudowire, which is the other copy of a hitless line.
    OtherCopy(PseudowireId),
}

/// One pseudowire's turn to take a step.
pub(crate) struct Turn {
    pub id: PseudowireId,
    /// Whether one of its switches has changed in a way that may call for another wire format.
    pub switch_changed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    Closed,
    Idle,
    Ready { switch_changed: bool },
}

#[derive(Default)]
pub(crate) struct Schedule {
    /// Each pseudowire's place in the schedule, by id.
    slots: Vec<Slot>,
    /// Pseudowires to close. They go first, as another network may be about to take their
    /// attachments.
    pub closing: Vec<PseudowireId>,
    /// Pseudowires that must reserve capacity for their traffic before the engine's next step.
    pub urgent: VecDeque<PseudowireId>,
    ready: VecDeque<PseudowireId>,
    waiting: HashMap<WaitsFor, BTreeSet<PseudowireId>>,
    timers: BTreeSet<(Duration, PseudowireId)>,
    pub invalidated: BTreeMap<SwitchKey, Cause>,
    /// Pseudowires whose installed path may differ from the plan, each with its network. They go to
    /// the front of `ready`, ahead of those that are only being set up.
    pub out_of_sync: BTreeMap<PseudowireId, Serial>,
    /// Whether anything has changed that bears on which switches count as dead.
    pub node_failure_check_due: bool,
}

impl Schedule {
    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.timers.first().map(|&(time, _)| time)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.closing.is_empty()
            && self.urgent.is_empty()
            && self.ready.is_empty()
            && self.invalidated.is_empty()
    }

    pub(crate) fn insert(&mut self, id: PseudowireId) {
        self.slots.resize(self.slots.len().max(id.index() + 1), Slot::Closed);
        self.slots[id.index()] = Slot::Idle;
    }

    pub(crate) fn remove(&mut self, id: PseudowireId) {
        self.slots[id.index()] = Slot::Closed;
        self.out_of_sync.remove(&id);
    }

    pub(crate) fn wait(&mut self, id: PseudowireId, event: WaitsFor) {
        self.waiting.entry(event).or_default().insert(id);
    }

    pub(crate) fn wait_until(&mut self, id: PseudowireId, time: Duration) {
        self.timers.insert((time, id));
    }

    /// Puts a pseudowire in the ready queue, unless it is closed or already there.
    pub(crate) fn wake(&mut self, id: PseudowireId) {
        if self.slots[id.index()] != Slot::Idle {
            return;
        }
        self.slots[id.index()] = Slot::Ready { switch_changed: false };
        if self.out_of_sync.contains_key(&id) {
            self.ready.push_front(id);
        } else {
            self.ready.push_back(id);
        }
    }

    pub(crate) fn wake_for_switch_change(&mut self, id: PseudowireId) {
        self.wake(id);
        if let Slot::Ready { switch_changed } = &mut self.slots[id.index()] {
            *switch_changed = true;
        }
    }

    /// Wakes the pseudowires that wait for `event`, and returns whether there were any.
    pub(crate) fn notify(&mut self, event: WaitsFor) -> bool {
        let Some(waiting) = self.waiting.remove(&event) else { return false };
        waiting.into_iter().for_each(|id| self.wake(id));
        true
    }

    /// Wakes one pseudowire whose timer has expired, and returns whether there was one.
    pub(crate) fn fire_timer(&mut self, now: Duration) -> bool {
        let Some(&(time, id)) = self.timers.first().filter(|(time, _)| *time <= now) else {
            return false;
        };
        self.timers.remove(&(time, id));
        self.wake(id);
        true
    }

    /// Notes that the pseudowires at `switches` need another step. They are looked up later, one
    /// switch at a time, so that this call is cheap.
    pub(crate) fn invalidate(
        &mut self,
        switches: impl IntoIterator<Item = SwitchKey>,
        cause: Cause,
    ) {
        for switch in switches {
            let known = self.invalidated.entry(switch).or_insert(cause);
            *known = cause.max(*known);
        }
    }

    /// Takes a turn from the urgent queue. The pseudowire keeps any place that it has in the ready
    /// queue.
    pub(crate) fn pop_urgent(&mut self) -> Option<Turn> {
        let id = self.urgent.pop_front()?;
        let switch_changed = match &mut self.slots[id.index()] {
            Slot::Ready { switch_changed } => std::mem::take(switch_changed),
            Slot::Closed | Slot::Idle => false,
        };
        Some(Turn { id, switch_changed })
    }

    pub(crate) fn pop_ready(&mut self) -> Option<Turn> {
        let id = self.ready.pop_front()?;
        let slot = &mut self.slots[id.index()];
        let switch_changed = *slot == Slot::Ready { switch_changed: true };
        if *slot != Slot::Closed {
            *slot = Slot::Idle;
        }
        Some(Turn { id, switch_changed })
    }
}
