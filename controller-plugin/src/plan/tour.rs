//! A re-optimisation, which goes through its networks one virtual link at a time.
//!
//! Settling the engine, and refreshing a network's view, can take time in proportion to the
//! network. So a large network is taken in a fixed number of batches, with that work done once
//! after each. A tour pauses after a bounded amount of work, so that other changes get their turn.

use sidestep_embedding::Engine;

use crate::intent::{Move, PendingReoptimisation};

/// A network with more virtual links is large. A tour of smaller ones pauses after as many steps.
const MAX_STEPS: usize = 256;
const BATCHES_PER_LARGE_NETWORK: usize = 32;

pub(crate) struct Tour {
    /// What is still to be done.
    pub rest: PendingReoptimisation,
    pub moves: Vec<Move>,
    steps_left: usize,
    /// In the middle of a batch: the engine's revision after the last step.
    batch_revision: Option<u64>,
}

impl Tour {
    pub(crate) fn new(rest: PendingReoptimisation) -> Self {
        Self { rest, moves: Vec::new(), steps_left: MAX_STEPS, batch_revision: None }
    }

    /// The network of the next step. `None`: the tour is over, or it is time to pause.
    pub(crate) fn next_network(&self) -> Option<&str> {
        self.rest.networks.front().map(String::as_str).filter(|_| self.steps_left > 0)
    }

    /// Whether the next step should follow at once. If not, the engine must be settled first, as it
    /// must when anything else has changed a route or a link's state.
    pub(crate) fn is_in_batch(&self, engine: &Engine) -> bool {
        self.batch_revision == Some(engine.revision())
    }

    /// Returns whether a virtual link has moved.
    pub(crate) fn step(&mut self, engine: &mut Engine) -> bool {
        let (position, name) = (self.rest.position, self.next_network());
        let request = name.and_then(|name| engine.network(name)).map(|it| it.request.clone());
        let size = request.as_ref().map_or(0, |request| request.demands().len());
        let improvement =
            request.as_ref().and_then(|request| engine.begin_reoptimise(request.name(), position));
        self.advance(size, engine.revision());
        let (Some(request), Some(improvement)) = (request, improvement) else { return false };
        let substrate = engine.substrate().clone();
        self.moves.push(Move { request, position, improvement, substrate });
        true
    }

    /// Goes past one virtual link of a network that has `size` of them.
    fn advance(&mut self, size: usize, revision: u64) {
        let next = self.rest.position + 1;
        self.batch_revision = None;
        if size <= MAX_STEPS {
            self.steps_left = self.steps_left.saturating_sub(1);
        } else if next < size && !next.is_multiple_of(size.div_ceil(BATCHES_PER_LARGE_NETWORK)) {
            self.batch_revision = Some(revision);
        } else {
            self.steps_left = 0;
        }
        if next < size {
            self.rest.position = next;
        } else {
            self.rest.networks.pop_front();
            self.rest.position = 0;
        }
    }
}
