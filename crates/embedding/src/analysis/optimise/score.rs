//! What makes one plan better than another.

use std::sync::Arc;

use crate::engine::Engine;
use crate::model::{Bandwidth, Condition, Network, Request};

/// The fields are in the order of their importance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Score {
    /// The number of accepted networks that require protection.
    pub required: usize,
    /// The bandwidth of the networks that are protected on every hop.
    pub protected: Bandwidth,
    pub accepted: usize,
}

pub(super) fn is_required(request: &Request) -> bool {
    request.demands().iter().any(|demand| demand.requires_protection() || demand.is_hitless())
}

pub(super) fn is_protected(network: &Network, engine: &Engine) -> bool {
    network.condition(engine.substrate(), engine.link_states()) == Condition::Protected
}

/// An engine, with the score of all its networks.
#[derive(Clone)]
pub(super) struct Plan {
    pub engine: Engine,
    pub score: Score,
}

impl Plan {
    pub(super) fn of(engine: Engine) -> Self {
        let mut score = Score::default();
        for network in engine.networks() {
            score.required += usize::from(is_required(&network.request));
            score.accepted += 1;
            if is_protected(network, &engine) {
                score.protected += network.request.bandwidth();
            }
        }
        Self { engine, score }
    }

    /// Returns the plan that the engine makes by itself, if it gets the requests in this order.
    pub(super) fn in_order<'a>(
        start: &Engine,
        requests: impl IntoIterator<Item = &'a Arc<Request>>,
    ) -> Self {
        let mut engine = start.clone();
        requests.into_iter().for_each(|request| _ = engine.embed(request));
        Self::of(engine)
    }

    pub(super) fn or_better(self, other: Self) -> Self {
        if other.score > self.score { other } else { self }
    }
}
