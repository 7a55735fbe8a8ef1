//! Link states. A link is down while any witness says so, so that repeated, doubled and late
//! reports of one failure make one change.

use sidestep_embedding::{LinkId, LinkState, Substrate};
use sidestep_store::{record, state};

/// What an agent saw.
#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub link: String,
    pub up: bool,
    pub cause: String,
}

/// Who says that a link is down, and whether it is drained.
#[derive(Clone, Debug, Default)]
pub(crate) struct Witnesses(record::Link);

impl Witnesses {
    pub(crate) fn restore(saved: record::Link) -> Self {
        Self(saved)
    }

    /// `None`: there is nothing to store.
    pub(crate) fn save(&self) -> Option<&record::Link> {
        (self.state() != LinkState::Up).then_some(&self.0)
    }

    pub(crate) fn state(&self) -> LinkState {
        state::link_state(&self.0)
    }

    pub(crate) fn hear_agent(&mut self, switch: &str, up: bool) {
        self.retain_agents(|other| other != switch);
        self.0.agents.extend((!up).then(|| switch.to_owned()));
    }

    /// Whether the agent of this switch says that it is down.
    pub(crate) fn includes(&self, switch: &str) -> bool {
        self.0.agents.iter().any(|other| other == switch)
    }

    /// Whether it is down on the word of the API alone.
    pub(crate) fn is_hearsay(&self) -> bool {
        self.0.reported_down && self.0.agents.is_empty()
    }

    /// Whether the link is out of use for a failure that an agent has seen. The agents can then see it heal.
    pub(crate) fn is_self_restoring(&self) -> bool {
        !self.0.agents.is_empty() && !self.0.drained
    }

    /// Whether it is down while it is drained, as it is during the work that it was drained for.
    pub(crate) fn is_under_maintenance(&self) -> bool {
        self.0.drained && self.state() == LinkState::Down
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.0.drained
    }

    pub(crate) fn is_reported_down(&self) -> bool {
        self.0.reported_down
    }

    pub(crate) fn hear_operator(&mut self, up: bool) {
        self.0.reported_down = !up;
    }

    /// `keep` is given the name of each agent's switch.
    pub(crate) fn retain_agents(&mut self, keep: impl Fn(&str) -> bool) {
        self.0.agents.retain(|switch| keep(switch));
    }

    /// Keeps the agents at the ends of `link`, by the names that their switches have now.
    pub(crate) fn carry_over(&mut self, link: LinkId, substrate: &Substrate) {
        let ends = self.0.agents.iter().filter_map(|switch| substrate.node_named(switch));
        let ends = ends.filter(|end| substrate[link].ends.contains(end));
        self.0.agents = ends.map(|end| substrate[end].name.clone()).collect();
    }

    pub(crate) fn set_drained(&mut self, drained: bool) {
        self.0.drained = drained;
    }
}
