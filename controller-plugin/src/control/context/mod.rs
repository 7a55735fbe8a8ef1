//! The state that the parts of the controller share.
//!
//! Besides the plan, the fabric and the networks, there are three work queues. A part leaves work
//! in the [`Schedule`] for the rollouts, in the [`Journal`] for the store, and in the [`Publisher`]
//! for readers.

mod event;
mod journal;
mod networks;
mod publisher;
mod schedule;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use event::{Action, Audit, Event, EventKind, LinkEvent};
pub(super) use journal::{Batch, Journal, OnCommit};
pub(super) use networks::{NetworkTable, NetworkVersion, Serial, Uncommitted};
pub(crate) use publisher::{Generations, Notifications};
pub(super) use publisher::{Publisher, Refresh};
pub(super) use schedule::{Cause, Schedule, Turn, WaitsFor};
use sidestep_embedding::internal::LinkId;
use sidestep_northbound::Refusal;

use crate::fabric::{Fabric, SwitchKey};
use crate::intent::Author;
use crate::plan::Plan;

pub(super) struct Context {
    pub now: Duration,
    /// The author of the change that is taking a step, if it has one.
    pub author: Option<Arc<Author>>,
    pub plan: Plan,
    pub fabric: Fabric,
    pub networks: NetworkTable,
    pub schedule: Schedule,
    pub journal: Journal,
    pub publisher: Publisher,
}

impl Context {
    pub(super) fn link_named(&self, name: &str) -> Result<LinkId, Refusal> {
        let unknown = || Refusal::NotFound { kind: "link", name: name.to_owned() };
        self.plan.engine.substrate().link_named(name).ok_or_else(unknown)
    }

    /// Schedules a step for every pseudowire that has a primary or a bypass through `switch`.
    pub(super) fn invalidate_around(&mut self, switch: SwitchKey, cause: Cause) {
        // Every pseudowire with a primary or a bypass through `switch` has its primary through
        // `switch`, or through the head of a tunnel that crosses it.
        let heads = self.fabric.state.switches.tunnel_heads(switch);
        self.schedule.invalidate(heads.chain([switch]), cause);
    }

    /// Marks as stale the view of every network whose traffic may cross `link`.
    pub(super) fn mark_views_stale(&mut self, link: LinkId) {
        let planned = self.plan.engine.virtual_links_on(link);
        let planned = planned.filter_map(|(network, _)| self.networks.serial(network.name()));
        for serial in planned.chain(self.schedule.out_of_sync.values().copied()) {
            self.publisher.mark_stale(serial, self.now);
        }
    }
}
