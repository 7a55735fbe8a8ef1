//! The changes that a client can ask for, and the replies that carry their results.
//!
//! The result of a change is known well before the client may have it, because the change must
//! first be stored and published. A [`Reply`] therefore turns the result into an [`Answer`], which
//! can wait in the same queues as the answers to other kinds of change.

use std::sync::Arc;

use sidestep_embedding::internal::{LinkState, Request, Substrate};
use sidestep_northbound::Refusal;
use sidestep_northbound::admission::Verdict;

use crate::plan::topology::Rebuilt;
use crate::plan::{Proposal, ReoptimiseJob};

pub(crate) enum Change {
    /// Routes and admits networks. The answer has a verdict for each request.
    Embed(EmbedBatch, Reply<Vec<Verdict>>),
    /// Admits networks that were routed on a copy of the engine.
    Install(Proposal, Reply<ChangeOutcome>),
    /// Releases the network of this name. The answer says whether there was one.
    Release(String, Reply<bool>),
    /// Drains links, or returns them to service. The answer has the new state of each.
    Drain(Drain, Reply<Vec<LinkState>>),
    /// Runs one part of a job. The answer returns the job, which the client submits until it is
    /// done.
    Reoptimise(ReoptimiseJob, Reply<ReoptimiseJob>),
    SetTopology(TopologyChange, Reply<ChangeOutcome>),
}

impl Change {
    pub(crate) fn author(&self) -> Option<&Arc<Author>> {
        match self {
            Self::Embed(_, reply) => reply.author.as_ref(),
            Self::Install(_, reply) | Self::SetTopology(_, reply) => reply.author.as_ref(),
            Self::Release(_, reply) => reply.author.as_ref(),
            Self::Drain(_, reply) => reply.author.as_ref(),
            Self::Reoptimise(_, reply) => reply.author.as_ref(),
        }
    }

    pub(crate) fn refuse(self, refusal: Refusal) -> Answer {
        match self {
            Self::Embed(_, reply) => reply.answer(Err(refusal)),
            Self::Install(_, reply) | Self::SetTopology(_, reply) => reply.answer(Err(refusal)),
            Self::Release(_, reply) => reply.answer(Err(refusal)),
            Self::Drain(_, reply) => reply.answer(Err(refusal)),
            Self::Reoptimise(_, reply) => reply.answer(Err(refusal)),
        }
    }
}

/// Who asks for a change, and why.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Author {
    pub name: String,
    pub note: String,
}

/// The answer to a change that was prepared on a copy of the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChangeOutcome {
    Applied,
    /// The engine has changed since it was copied. Nothing was applied, and the client may try
    /// again.
    Outdated,
}

/// Requests that are quick to route. Each is admitted or declined on its own, in order.
pub(crate) struct EmbedBatch {
    pub requests: Vec<Arc<Request>>,
    /// The substrate that the requests' ids refer to.
    pub substrate: Arc<Substrate>,
    /// Whether a request may replace the network of the same name.
    pub update: bool,
    /// Whether the requests are already known to ask for no name or attachment that is taken.
    pub checked: bool,
    /// The verdicts on the requests that have been handled so far.
    pub verdicts: Vec<Verdict>,
}

impl EmbedBatch {
    pub(crate) fn new(
        requests: Vec<Arc<Request>>,
        substrate: Arc<Substrate>,
        update: bool,
    ) -> Self {
        Self { requests, substrate, update, checked: false, verdicts: Vec::new() }
    }
}

/// A drain or its undoing. The client has already checked that it does no harm, or has forced it.
pub(crate) struct Drain {
    pub links: Vec<String>,
    pub drained: bool,
}

/// A request to replace the topology with `substrate`.
pub(crate) struct TopologyChange {
    pub substrate: Arc<Substrate>,
    /// For a compare-and-set, the only substrate that may be replaced.
    pub expected: Option<Arc<Substrate>>,
    /// A copy of the engine on the new substrate, which is needed unless the change only adds links
    /// or switches.
    pub rebuilt: Option<Box<Rebuilt>>,
    /// Whether to rebuild the engine in place when `rebuilt` is missing or outdated, rather than
    /// answer [`ChangeOutcome::Outdated`].
    pub last_try: bool,
}

impl TopologyChange {
    /// Returns a change that replaces any substrate, and is never answered as outdated.
    pub(crate) fn unconditional(substrate: Arc<Substrate>) -> Self {
        Self { substrate, expected: None, rebuilt: None, last_try: true }
    }
}

/// The callback that receives the result of one change. It is dropped uncalled if this controller
/// stops leading first.
pub(crate) struct Reply<T> {
    /// Who asked for the change. A change with no author leaves no audit record.
    pub author: Option<Arc<Author>>,
    receive: Box<dyn FnOnce(Result<T, Refusal>) + Send>,
}

/// A result and its [`Reply`], held back until the client may have it.
pub(crate) struct Answer(Box<dyn FnOnce(Option<Refusal>) + Send>);

impl<T: Send + 'static> Reply<T> {
    pub(crate) fn new(receive: impl FnOnce(Result<T, Refusal>) + Send + 'static) -> Self {
        Self { author: None, receive: Box::new(receive) }
    }

    pub(crate) fn answer(self, result: Result<T, Refusal>) -> Answer {
        Answer(Box::new(move |overruled_by| (self.receive)(overruled_by.map_or(result, Err))))
    }
}

impl Answer {
    /// Replaces the result with a refusal, for a change that could not be stored after all.
    pub(crate) fn overrule(self, refusal: Refusal) -> Self {
        Self(Box::new(move |_| self.0(Some(refusal))))
    }

    pub(crate) fn deliver(self) {
        self.0(None);
    }
}
