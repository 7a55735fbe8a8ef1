//! The reported state of a link.
//!
//! A link is down while any source says so: the agent at either end, or a client of the API.
//! Repeated, duplicate and late reports of one failure therefore make one change.
//!
//! A link that works may also be degraded. That is not stored, as the agents report it again after
//! a restart.

use sidestep_embedding::internal::{LinkId, LinkState, Severity, Substrate};
use sidestep_store::{record, state};

use crate::fabric::Degradation;

/// An agent's report that one of its links went up or down.
#[derive(Clone, Debug)]
pub(crate) struct AgentReport {
    pub link: String,
    pub up: bool,
    pub cause: String,
    /// This is `None` from an older agent, and for a report that only repeats the present state.
    pub timing: Option<Timing>,
}

/// When a link changed, in microseconds of Unix time by the controller's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timing {
    /// When the link itself failed or recovered.
    pub changed_at: u64,
    /// When the agent acted on that.
    pub acted_at: u64,
}

/// The sources that report one link as down, and whether the link is drained or degraded.
#[derive(Clone, Debug, Default)]
pub(crate) struct LinkReports {
    stored: record::Link,
    pub degradation: Option<Degradation>,
}

impl LinkReports {
    pub(crate) fn restore(stored: record::Link) -> Self {
        Self { stored, degradation: None }
    }

    /// Returns the record to store, or `None` for a link that is up, which needs none.
    pub(crate) fn save(&self) -> Option<&record::Link> {
        (self.state() != LinkState::Up).then_some(&self.stored)
    }

    /// Returns the state that users see, which degradation does not change.
    pub(crate) fn state(&self) -> LinkState {
        state::link_state(&self.stored)
    }

    /// Returns the state for the engine and the switches, in which heavy loss counts as a drain.
    pub(crate) fn forwarding_state(&self) -> LinkState {
        match self.state() {
            LinkState::Up if self.has_heavy_loss() => LinkState::Drained,
            state => state,
        }
    }

    fn has_heavy_loss(&self) -> bool {
        self.degradation.is_some_and(|it| it.is_heavy)
    }

    /// Returns whether the link works, and loses too many frames.
    pub(crate) fn is_degraded(&self) -> bool {
        self.degradation.is_some() && self.state() != LinkState::Down
    }

    /// Returns the severity for the engine. It is heavy only where the loss alone takes the link
    /// out of service, because a repair may then use the link without the operator's consent.
    pub(crate) fn severity(&self) -> Option<Severity> {
        let is_heavy = self.has_heavy_loss() && self.state() == LinkState::Up;
        self.is_degraded().then_some(if is_heavy { Severity::Heavy } else { Severity::Light })
    }

    pub(crate) fn is_down_by_agent(&self, switch: &str) -> bool {
        self.stored.agents.iter().any(|other| other == switch)
    }

    pub(crate) fn is_down_by_api(&self) -> bool {
        self.stored.reported_down
    }

    pub(crate) fn is_down_by_api_only(&self) -> bool {
        self.stored.reported_down && self.stored.agents.is_empty()
    }

    /// Returns whether the agents can restore the link on their own. They can if one of them saw it
    /// fail or lose frames, and so can see it recover, and it is not drained.
    pub(crate) fn is_self_restoring(&self) -> bool {
        !self.stored.agents.is_empty() && !self.stored.drained
            || self.severity() == Some(Severity::Heavy)
    }

    /// Returns whether the link is both drained and down, as it is during the work it was drained
    /// for.
    pub(crate) fn is_under_maintenance(&self) -> bool {
        self.stored.drained && self.state() == LinkState::Down
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.stored.drained
    }

    pub(crate) fn set_drained(&mut self, drained: bool) {
        self.stored.drained = drained;
    }

    pub(crate) fn record_agent_report(&mut self, switch: &str, up: bool) {
        self.stored.agents.retain(|other| other != switch);
        if !up {
            self.stored.agents.push(switch.to_owned());
        }
    }

    /// Records a report from the API. A report that the link is up also overrides the agents that
    /// are not connected, since they cannot withdraw their own reports.
    pub(crate) fn record_api_report(&mut self, up: bool, is_connected: impl Fn(&str) -> bool) {
        self.stored.reported_down = !up;
        if up {
            self.stored.agents.retain(|switch| is_connected(switch));
        }
    }

    /// Keeps only the reports from the ends of `link` in a new substrate, under their new names.
    pub(crate) fn carry_over(&mut self, link: LinkId, substrate: &Substrate) {
        let ends = self.stored.agents.iter().filter_map(|switch| substrate.node_named(switch));
        let ends = ends.filter(|end| substrate[link].ends.contains(end));
        self.stored.agents = ends.map(|end| substrate[end].name.clone()).collect();
    }
}
