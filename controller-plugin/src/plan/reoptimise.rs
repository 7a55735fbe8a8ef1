//! Re-optimisation, which looks for a better route for one virtual link at a time.
//!
//! A job runs in parts of bounded size, so that other changes get their turn in between. Settling
//! the engine (finishing its queued work) and refreshing a network's view can take time in
//! proportion to the network. A large network is therefore split into a fixed number of parts, and
//! that work is done once after each part.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use sidestep_embedding::internal::{Engine, Improvement, Request, Substrate};

/// The most virtual links of small networks in one part. A network that has more counts as large.
const MAX_STEPS: usize = 256;
const PARTS_PER_LARGE_NETWORK: usize = 32;

/// A virtual link that has been given a better route.
#[derive(Clone, Debug)]
pub(crate) struct Move {
    pub request: Arc<Request>,
    pub improvement: Improvement,
    pub substrate: Arc<Substrate>,
}

#[derive(Debug)]
pub(crate) struct ReoptimiseJob {
    /// The networks still to visit. A network that is released before its turn is skipped.
    networks: VecDeque<String>,
    /// The position of the next virtual link in the first of `networks`.
    position: usize,
    pub moves: Vec<Move>,
    /// The steps that the present part may still take.
    steps_left: usize,
    /// The engine's revision after the last step, while a part of a large network is under way.
    mid_part_revision: Option<u64>,
}

impl ReoptimiseJob {
    /// Returns a job that visits each of the named networks once.
    pub(crate) fn new(names: impl IntoIterator<Item = String>) -> Self {
        let mut seen = HashSet::new();
        let networks = names.into_iter().filter(|name| seen.insert(name.clone())).collect();
        let moves = Vec::new();
        Self { networks, position: 0, moves, steps_left: MAX_STEPS, mid_part_revision: None }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.networks.is_empty()
    }

    /// Returns the network of the next step, or `None` if the present part is over.
    pub(crate) fn next_network(&self) -> Option<&str> {
        self.networks.front().map(String::as_str).filter(|_| self.steps_left > 0)
    }

    pub(crate) fn into_next_part(self) -> Self {
        Self { steps_left: MAX_STEPS, ..self }
    }

    /// Returns whether the next step should follow without settling the engine. That is so within a
    /// part of a large network, unless something else has changed a route or a link's state.
    pub(crate) fn is_mid_part(&self, engine: &Engine) -> bool {
        self.mid_part_revision == Some(engine.revision())
    }

    /// Re-optimises the next virtual link, and returns its moves.
    pub(crate) fn step(&mut self, engine: &mut Engine) -> &[Move] {
        let (position, name) = (self.position, self.next_network());
        let request = name.and_then(|name| engine.network(name)).map(|it| it.request.clone());
        let size = request.as_ref().map_or(0, |request| request.link_count());
        let earlier = self.moves.len();
        if let Some(request) = request {
            for improvement in engine.begin_reoptimise(request.name(), position) {
                let (request, substrate) = (request.clone(), engine.substrate().clone());
                self.moves.push(Move { request, improvement, substrate });
            }
        }
        self.advance(size, engine.revision());
        &self.moves[earlier..]
    }

    /// Runs the whole job on a copy of the engine, which is settled wherever the real one would be.
    pub(crate) fn dry_run(mut self, mut engine: Engine) -> Self {
        while !self.is_done() {
            self = self.into_next_part();
            self.step(&mut engine);
            if !self.is_mid_part(&engine) {
                engine.settle();
            }
        }
        self
    }

    /// Moves past one virtual link of a network that has `size` of them.
    fn advance(&mut self, size: usize, revision: u64) {
        let next = self.position + 1;
        self.mid_part_revision = None;
        if size <= MAX_STEPS {
            self.steps_left = self.steps_left.saturating_sub(1);
        } else if next < size && !next.is_multiple_of(size.div_ceil(PARTS_PER_LARGE_NETWORK)) {
            self.mid_part_revision = Some(revision);
        } else {
            self.steps_left = 0;
        }
        if next < size {
            self.position = next;
        } else {
            self.networks.pop_front();
            self.position = 0;
        }
    }
}
