//! The controller's decisions, as plain functions of commands and time.
//!
//! ```text
//! changes, monitor --> plan --> rollout --> fabric --> updates for the switches
//!                        |         |
//!                        +---------+--> journal ----> commits for the store
//!                                  +--> publisher --> views, events and answers
//! ```
//!
//! | part | its job |
//! | --- | --- |
//! | [`changes`] | Queues clients' changes, and applies or undoes each when the store answers. |
//! | [`monitor`] | Takes what agents and operators report about links and switches. |
//! | [`rollout`] | Keeps each pseudowire following the route that the engine plans for it. |
//! | [`status`] | Derives the views that readers see. |
//! | [`commit`] | Turns a batch of the journal into records. |
//! | [`context`] | Holds what those parts share, and the work that they leave for each other. |
//!
//! [`Control`] only joins the parts. A command leaves work behind, which [`Control::work`] does in
//! steps of one link, one pseudowire or one network. No event holds up the next for long, however
//! large it is.

mod changes;
mod commit;
mod context;
mod link_status;
mod monitor;
mod overview;
mod rollout;
mod status;
mod view;

use std::time::{Duration, SystemTime};

use anyhow::{Context as _, Result};
pub(crate) use commit::Commit;
pub(crate) use context::{Action, Audit, Event, EventKind, Generations, LinkEvent, Notifications};
pub(crate) use monitor::agents::{AgentMessage, Probe};
pub(crate) use overview::Overview;
use sidestep_embedding::internal::{Engine, LinkState, Strategy};
use sidestep_northbound::Refusal;
use sidestep_store::Records;
use sidestep_store::state::State;
pub(crate) use view::View;

use self::changes::ChangeQueue;
use self::context::Context;
use self::monitor::{LinkMonitor, agents, switches};
use self::rollout::Rollouts;
use crate::fabric::{Capabilities, Fabric, FormatPolicy, Session, Update};
use crate::intent::{Answer, Change, Reply};
use crate::plan::Plan;

/// How many rollouts take a step for each step of the engine, while both have work.
const ROLLOUT_STEPS_PER_ENGINE_STEP: u32 = 8;

/// The settings that bear on the controller's decisions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub strategy: Strategy,
    /// The time that the exact solver may take for one network.
    pub time_limit: Duration,
    /// The time that traffic stays on a bypass, or `None` if a failure is never to move a primary.
    pub hold_time: Option<Duration>,
    pub uses_drained_links: bool,
    pub formats: FormatPolicy,
}

pub(crate) struct Control {
    cx: Context,
    changes: ChangeQueue,
    links: LinkMonitor,
    rollouts: Rollouts,
    /// The number of rollout steps since the engine's last step.
    rollout_steps: u32,
}

/// The start of a term, and commands from clients and agents.
impl Control {
    /// Returns a controller with the paths, labels and link states that `records` hold. The `seed`
    /// decides where new labels and service ids start.
    pub(crate) fn restore(records: &Records, policy: Policy, seed: u64) -> Result<Self> {
        let state = State::read(records)?;
        let (mut engine, networks) = state.plan(policy.strategy)?;
        engine.set_time_limit(policy.time_limit);
        engine.set_uses_drained_links(policy.uses_drained_links);
        let mut cx = Context {
            now: Duration::ZERO,
            author: None,
            plan: Plan::new(engine, policy.hold_time),
            fabric: Fabric::new(state.substrate.clone(), policy.formats),
            networks: Default::default(),
            schedule: Default::default(),
            journal: Default::default(),
            publisher: Default::default(),
        };
        cx.networks.last_serial = state.counters.last_serial;
        cx.fabric.state.resume_counters(&state.counters, seed);
        let links = LinkMonitor::restore(&mut cx, state.links);
        state.outdated_links.into_iter().for_each(|link| cx.journal.note_link(link.into()));

        let mut rollouts = Rollouts::default();
        for saved in networks {
            let (serial, name) = (saved.serial, &saved.name);
            let network = cx.plan.engine.shared_network(name).cloned();
            let network = network.with_context(|| format!("the network {name} has no routes"))?;
            cx.networks.insert(serial, name);
            cx.networks[serial].amended = saved.amended;
            rollouts.assign(&mut cx, serial, &network, None);
            let ids = &cx.networks[serial].pseudowires;
            for (position, record) in saved.wires.iter().enumerate().take(ids.len()) {
                let first = Some(network.request.link_of(position)).filter(|&it| it != position);
                let restored = cx.fabric.restore(ids[position], record, first.map(|it| ids[it]));
                restored.with_context(|| format!("in the network {name}"))?;
            }
            rollouts.start(&mut cx, serial, &[]);
            if saved.outdated {
                cx.journal.note_network(serial);
            }
        }
        rollouts.resume(&mut cx);
        Ok(Self { cx, changes: Default::default(), links, rollouts, rollout_steps: 0 })
    }

    /// Records the time at which this controller started. Until a switch's agent connects, that
    /// time stands in for when the agent was last heard from.
    pub(crate) fn note_start(&mut self, time: SystemTime) {
        for node in self.engine().substrate().nodes() {
            let switch = self.cx.fabric.names().switch(node);
            self.cx.fabric.state.switches.note_agent_lost(switch, time);
        }
    }

    pub(crate) fn submit(&mut self, change: Change) {
        self.changes.submit(&mut self.cx, change);
    }

    /// Takes a report from the API. It is acted on at once, and answered when it is stored.
    pub(crate) fn report_link(&mut self, link: &str, up: bool, reply: Reply<LinkState>) {
        self.links.take_api_report(&mut self.cx, link, up, reply);
    }

    /// Records a change that was made outside the event loop.
    pub(crate) fn note_change(&mut self, audit: Audit) {
        self.cx.publisher.outbox.events.push(Event { kind: None, audit: Some(audit) });
    }

    pub(crate) fn connect(&mut self, name: &str, agent: Capabilities) -> Result<Session, Refusal> {
        agents::connect(&mut self.cx, &mut self.links, name, agent)
    }

    /// Returns whether the session is still its switch's current one.
    pub(crate) fn is_current(&self, session: Session) -> bool {
        self.cx.fabric.state.switches.is_current(session)
    }

    pub(crate) fn receive(&mut self, session: Session, message: AgentMessage) {
        agents::receive(&mut self.cx, &mut self.links, session, message);
    }

    pub(crate) fn disconnect(&mut self, session: Session, last_heard: SystemTime) {
        agents::disconnect(&mut self.cx, session, last_heard);
    }
}

/// Time and work.
impl Control {
    /// Sets the time at which the following commands happen.
    pub(crate) fn set_time(&mut self, now: Duration) {
        self.cx.now = now;
    }

    /// Returns the time at which there will next be work, if no command comes first.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        let Context { now, plan, fabric, schedule, journal, publisher, .. } = &self.cx;
        let deadlines = [
            fabric.state.switches.health.review_at,
            plan.repairs.review_at,
            plan.suspects.deadline(),
            schedule.deadline(),
            publisher.deadline(),
            journal.deadline(*now),
            self.changes.deadline(*now),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Takes steps for as long as `go_on` allows. Returns whether there may be more to take now.
    pub(crate) fn work(&mut self, mut go_on: impl FnMut() -> bool) -> bool {
        while self.step() {
            if !go_on() {
                return true;
            }
        }
        false
    }

    /// Takes the most urgent step, and returns false if there is none. Readers and clients go ahead
    /// of a repair only once it has kept them waiting too long.
    fn step(&mut self) -> bool {
        let Self { cx, changes, links, rollouts, rollout_steps } = self;
        switches::review_health(cx)
            || switches::review_failures(cx, links)
            || cx.plan.expire_suspects(cx.now)
            || rollouts.close_next(cx)
            || rollouts.attachments.finish_handover(cx)
            || rollouts.step_urgent(cx)
            || rollouts.review_repairs(cx)
            || rollouts.wake_due(cx)
            || cx.publisher.is_overdue(cx.now) && status::refresh_view(cx, rollouts)
            || changes.may_overtake_repairs(cx) && changes.step(cx, rollouts)
            || step_rollout_or_engine(cx, rollouts, rollout_steps)
            || status::refresh_view(cx, rollouts)
            || cx.publisher.release_answers()
            || changes.step(cx, rollouts)
    }
}

/// Interleaves the rollouts with the engine, so that the first repairs need not wait for the last.
fn step_rollout_or_engine(cx: &mut Context, rollouts: &mut Rollouts, steps: &mut u32) -> bool {
    let is_rollouts_turn = *steps < ROLLOUT_STEPS_PER_ENGINE_STEP || cx.plan.engine.is_settled();
    if is_rollouts_turn && rollouts.step_ready(cx) {
        *steps = steps.saturating_add(1);
        return true;
    }
    *steps = 0;
    let stepped = cx.plan.engine.step();
    rollouts.take_replanned(cx);
    stepped
}

/// The store.
impl Control {
    /// Returns the next commit to store. There is no other until [`Self::commit_finished`] is
    /// called.
    pub(crate) fn take_commit(&mut self) -> Option<Commit> {
        self.changes.recheck_topology(&mut self.cx);
        Commit::next(&mut self.cx, &self.links)
    }

    /// Takes the outcome of the last commit. An error means that none of the commit was stored.
    pub(crate) fn commit_finished(&mut self, outcome: Result<(), String>) {
        self.changes.commit_finished(&mut self.cx, &mut self.rollouts, &mut self.links, outcome);
    }

    /// Records that the store has "gone back", which means that it has lost commits that it had
    /// confirmed, as after a restore from a backup. Every commit from now on holds the whole state,
    /// until one is stored.
    pub(crate) fn note_store_went_back(&mut self) {
        self.cx.journal.note_everything();
    }

    /// Replaces [`Self::commit_finished`] when the store refused the last commit because it had
    /// lost earlier commits. No client's change is undone, as all are stored again with the whole
    /// state.
    pub(crate) fn retry_with_whole_state(&mut self) {
        self.cx.journal.write_again();
        self.note_store_went_back();
    }

    /// Returns the whole state at the end of a term, without the changes that are not stored yet.
    pub(crate) fn into_whole_state(mut self) -> Commit {
        self.commit_finished(Err("the controller has stopped leading".to_owned()));
        Commit::whole(&self.cx, &self.links)
    }
}

/// Output for agents and readers.
impl Control {
    pub(crate) fn take_update(&mut self) -> Option<(Session, Update)> {
        self.cx.fabric.take_update(self.cx.now)
    }

    pub(crate) fn take_notifications(&mut self) -> Notifications {
        let is_caught_up = self.is_caught_up();
        self.cx.publisher.take_notifications(is_caught_up)
    }

    /// Returns the answers that are due. Deliver them only after publishing the notifications, so
    /// that a client can read what it has changed.
    pub(crate) fn take_answers(&mut self) -> Vec<Answer> {
        self.cx.publisher.take_answers()
    }

    /// Returns whether the views show every command so far, and all that follows from it by now.
    pub(crate) fn is_caught_up(&self) -> bool {
        let Context { now, plan, schedule, publisher, .. } = &self.cx;
        let is_repair_due = plan.repairs.review_at.is_some_and(|time| time <= *now);
        plan.engine.is_settled() && schedule.is_idle() && !is_repair_due && publisher.is_current()
    }

    pub(crate) fn overview(&self) -> Overview {
        Overview::new(&self.cx, &self.links)
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.cx.plan.engine
    }
}
