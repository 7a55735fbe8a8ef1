//! Admits a batch of new networks by an optimised plan.

use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::internal::{Bandwidth, EmbedError, Engine, Omission, Request, optimise};

use crate::admission::{self, Declined, Verdict};
use crate::rules::RuleBudget;

pub struct OptimisedBatch {
    /// The decision on each request.
    pub verdicts: Vec<Verdict>,
    /// No plan protects more of the new networks' bandwidth than this.
    pub bound: Option<Bandwidth>,
    /// Whether the time limit ended the search.
    pub is_cut_short: bool,
}

/// Adds the best set of `requests` that it finds to the engine. Those that the engine has already count
/// as accepted. If the plan would exceed a limit on virtual links or on rules, none of it is taken.
pub fn admit(
    engine: &mut Engine,
    rules: &mut RuleBudget,
    requests: &[Arc<Request>],
    time_limit: Duration,
    progress: &dyn Fn(Bandwidth),
) -> OptimisedBatch {
    let is_new = Vec::from_iter(requests.iter().map(|it| !admission::is_embedded(engine, it)));
    let new =
        Vec::from_iter(requests.iter().zip(&is_new).filter(|it| *it.1).map(|it| it.0.clone()));
    let plan = optimise(engine, &new, time_limit, progress);
    let chosen =
        Vec::from_iter(new.iter().filter(|it| plan.engine.network(it.name()).is_some()).cloned());
    let over_limit =
        admission::check_limit(engine, &chosen).err().map(|why| (0, why)).or_else(|| {
            let book = |engine: &mut Engine| {
                // The budget excludes each full switch and asks again, and gives up if that is no help.
                let excluded =
                    Vec::from_iter(engine.substrate().nodes().filter(|&it| engine.is_excluded(it)));
                engine.clone_from(&plan.engine);
                engine.set_excluded(&excluded, true);
                Ok(())
            };
            let mut copy = engine.clone();
            rules.admit(&mut copy, &chosen, book).map(|()| *engine = copy).err()
        });
    let culprit = over_limit.as_ref().and_then(|(position, _)| chosen.get(*position));
    let (culprit, mut why) = (culprit.map(|it| it.name()), over_limit.map(|(_, why)| why));
    let mut omissions = plan.omissions.into_iter();
    let verdict = |(request, is_new): (&Arc<Request>, bool)| {
        let Some(omission) = is_new.then(|| omissions.next()).flatten() else { return Ok(()) };
        Err(match (omission, culprit) {
            (None, None) => return Ok(()),
            (None, Some(name)) => {
                why.take_if(|_| request.name() == name).unwrap_or(Declined::Batch(name.into()))
            }
            (Some(Omission::LeftOut), _) => Declined::LeftOut,
            (Some(Omission::Refused(EmbedError::Taken(fault))), _) => Declined::Conflict(fault),
            (Some(Omission::Refused(EmbedError::Rejected(why))), _) => Declined::Rejected(why),
        })
    };
    let verdicts = requests.iter().zip(is_new).map(verdict).collect();
    OptimisedBatch { verdicts, bound: plan.bound, is_cut_short: plan.is_cut_short }
}
