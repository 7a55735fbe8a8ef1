//! Plans a batch of new networks together, where the engine alone takes them in order.
//!
//! [`relaxation`] solves the problem as a linear program in which a demand may be split. That gives a
//! bound on any plan, and shows which demands are worth their capacity, and on which paths. [`search`]
//! then offers the networks to the engine in that order and on those paths, so every plan is one that
//! the engine has booked itself.

mod program;
mod relaxation;
mod score;
mod search;

use std::sync::Arc;
use std::time::Duration;

use self::relaxation::Relaxation;
use self::score::Plan;
use self::search::Search;
use crate::engine::Engine;
use crate::model::{Bandwidth, EmbedError, Request};
use crate::strategies::Deadline;

/// The parts of the time limit by which the linear program must end, and then the improvements.
const RELAXATION_SHARE: f64 = 0.4;
const IMPROVEMENT_SHARE: f64 = 0.85;

/// The reason why a network is not in an optimised plan.
#[derive(Debug)]
pub enum Omission {
    Refused(EmbedError),
    /// The network has a path, but the plan is better without it.
    LeftOut,
}

#[non_exhaustive]
pub struct Optimised {
    pub engine: Engine,
    /// For each request, the reason why it is not embedded, if it is not.
    pub omissions: Vec<Option<Omission>>,
    /// No plan protects more of the requests' bandwidth than this. It is `None` if there was no time
    /// to work it out.
    pub bound: Option<Bandwidth>,
    /// Whether the time limit ended any step. If not, the result is the same on every machine.
    pub is_cut_short: bool,
}

/// Adds the best set of `requests` that it can find to a copy of `start`. The requests must be new, and
/// must have passed [`Engine::check`]. `progress` gets the protected bandwidth of each better plan.
pub fn optimise(
    start: &Engine,
    requests: &[Arc<Request>],
    time_limit: Duration,
    progress: &dyn Fn(Bandwidth),
) -> Optimised {
    let [relaxing, improving, finishing] = [RELAXATION_SHARE, IMPROVEMENT_SHARE, 1.0]
        .map(|share| Deadline::after(time_limit.mul_f64(share)));
    let in_given_order = Plan::in_order(start, requests);
    progress(in_given_order.score.protected);

    // From here on, nothing depends on the order in which the requests were given.
    let mut by_name = requests.to_vec();
    by_name.sort_by(|a, b| a.name().cmp(b.name()));
    let relaxation = Relaxation::solve(start, &by_name, &relaxing);
    let search = Search::new(start, &by_name, &relaxation);
    let (guided, was_stopped) = search.run(&improving, &finishing, progress);
    let others = [Plan::in_order(start, search.cheapest_first()), in_given_order];
    let best = others.into_iter().fold(guided, Plan::or_better);
    Optimised {
        omissions: omissions(&best.engine, requests),
        engine: best.engine,
        bound: relaxation.bound,
        is_cut_short: was_stopped || !relaxation.is_solved,
    }
}

fn omissions(engine: &Engine, requests: &[Arc<Request>]) -> Vec<Option<Omission>> {
    let mut scratch = engine.clone();
    let why = |request: &Arc<Request>| {
        engine.network(request.name()).is_none().then(|| match scratch.begin_embed(request) {
            Ok(()) => {
                scratch.begin_release(request.name());
                Omission::LeftOut
            }
            Err(error) => Omission::Refused(error),
        })
    };
    requests.iter().map(why).collect()
}
