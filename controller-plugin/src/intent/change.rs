//! The changes that a client can ask for, and their answers.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use sidestep_embedding::{Engine, Improvement, LinkState, Network, Request, Substrate};
use sidestep_northbound::admission::{Declined, is_embedded};

/// Matches an answer to its change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket(pub u64);

pub(crate) enum Change {
    Embed(Embedding),
    Install(Proposal),
    Release(String),
    /// The caller has checked that it does no harm.
    Drain {
        links: Vec<String>,
        drained: bool,
    },
    /// One part of the re-optimisation is done, and the answer has what is left.
    Reoptimise(PendingReoptimisation),
    SetTopology(TopologyChange),
}

/// Requests that are quick to route, each taken whole or not at all.
pub(crate) struct Embedding {
    pub requests: Vec<Arc<Request>>,
    /// What they were checked against.
    pub substrate: Arc<Substrate>,
    pub update: bool,
    /// They are known to ask for no name or attachment that is taken.
    pub checked: bool,
}

/// Networks that were routed on a copy of the engine, and are taken all or none.
pub(crate) struct Proposal {
    pub networks: Vec<Arc<Network>>,
    pub substrate: Arc<Substrate>,
    /// What the copy had under each name.
    pub replaces: Vec<Option<Arc<Request>>>,
}

impl Proposal {
    /// The networks of `requests` that differ between two engines.
    pub(crate) fn between(before: &Engine, after: &Engine, requests: &[Arc<Request>]) -> Self {
        let changed = requests.iter().filter(|request| !is_embedded(before, request));
        let networks: Vec<_> =
            changed.filter_map(|it| after.shared_network(it.name())).cloned().collect();
        let replaced = |new: &Arc<Network>| Some(before.network(new.name())?.request.clone());
        Self {
            replaces: networks.iter().map(replaced).collect(),
            networks,
            substrate: after.substrate().clone(),
        }
    }
}

pub(crate) struct TopologyChange {
    pub substrate: Arc<Substrate>,
    /// The topology that it was made from, if no other may be overwritten.
    pub expected: Option<Arc<Substrate>>,
    pub rebuilt: Option<Box<Rebuilt>>,
    /// With no `rebuilt` that still holds, build one at once rather than answer `Outdated`.
    pub last_try: bool,
}

/// A copy of the engine that has gone over to a new substrate.
pub(crate) struct Rebuilt {
    pub engine: Engine,
    /// The substrate and revision that it was copied at.
    pub from: (Arc<Substrate>, u64),
}

/// The virtual links that a re-optimisation has yet to look at.
#[derive(Debug)]
pub(crate) struct PendingReoptimisation {
    /// A network that is gone by its turn is skipped.
    pub networks: VecDeque<String>,
    /// The next virtual link of the first network.
    pub position: usize,
}

/// A network that is named more than once is taken once.
impl FromIterator<String> for PendingReoptimisation {
    fn from_iter<I: IntoIterator<Item = String>>(names: I) -> Self {
        let mut seen = HashSet::new();
        let networks = names.into_iter().filter(|name| seen.insert(name.clone())).collect();
        Self { networks, position: 0 }
    }
}

/// A virtual link that has been given a better route.
#[derive(Debug)]
pub(crate) struct Move {
    pub request: Arc<Request>,
    pub position: usize,
    pub improvement: Improvement,
    pub substrate: Arc<Substrate>,
}

#[derive(Debug)]
pub(crate) enum Answer {
    /// By request.
    Embedded(Vec<Result<(), Declined>>),
    /// Whether there was such a network.
    Released(bool),
    Link(LinkState),
    /// In the order of the drain's links.
    Links(Vec<LinkState>),
    /// With what is left of the re-optimisation.
    Moves(Vec<Move>, PendingReoptimisation),
    Done,
    /// What was worked out on a copy no longer holds, and nothing changed.
    Outdated,
}
