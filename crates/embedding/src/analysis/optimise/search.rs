//! Builds a plan from the linear program's guidance, and then improves it piece by piece.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::relaxation::{Guidance, Relaxation, switches_of};
use super::score::{Plan, is_protected, is_required};
use crate::engine::Engine;
use crate::model::{Bandwidth, LinkId, Network, Request};
use crate::strategies::Deadline;

/// How many of the program's paths are tried for each virtual link.
const PATHS_TRIED: usize = 3;
/// One improvement releases this many networks of one link, and offers the room to this many.
const RELEASED: usize = 4;
const OFFERED: usize = 16;
/// The improvements end after this many embeddings, or this many rounds with no gain. These are counts
/// and not times, so that the same input gives the same plan.
const MAX_TRIALS: usize = 150_000;
const MAX_IDLE_ROUNDS: usize = 600;

/// One request, with what the program says of it.
struct Candidate<'a> {
    request: &'a Arc<Request>,
    /// Sets of primaries to try, each with a path for every virtual link. There are none if the request
    /// is of a kind that only the engine can route.
    routings: Vec<Vec<Vec<LinkId>>>,
    /// The least share that the program sends of any of its virtual links.
    share: f64,
    /// The price of its paths for each bit/s, and their mean number of hops.
    price: f64,
    hops: f64,
}

impl<'a> Candidate<'a> {
    fn new(request: &'a Arc<Request>, relaxation: &Relaxation) -> Self {
        let mut candidate =
            Self { request, routings: Vec::new(), share: 1.0, price: 0.0, hops: 0.0 };
        let total: Bandwidth = request.demands().iter().map(|it| it.bandwidth).sum();
        let mut choices = Vec::new();
        for demand in request.demands() {
            let Some([from, to]) = switches_of(demand, request) else { continue };
            let Some(Guidance { share, price, paths }) =
                relaxation.guidance.get(&[from.min(to), from.max(to)])
            else {
                continue;
            };
            let weight = demand.bandwidth.0 as f64 / total.0 as f64;
            candidate.share = candidate.share.min(*share);
            candidate.price += weight * price;
            candidate.hops += weight * paths.first().map_or(0, |(path, _)| path.len()) as f64;
            let mut paths =
                Vec::from_iter(paths.iter().take(PATHS_TRIED).map(|(path, _)| path.clone()));
            paths.iter_mut().filter(|_| from > to).for_each(|path| path.reverse());
            choices.extend((!paths.is_empty()).then_some(paths));
        }
        let spec = request.spec();
        let is_plain = !spec.is_lan() && !spec.has_hitless() && !spec.has_constraints();
        if is_plain && choices.len() == request.demands().len() {
            let routing =
                |rank: usize| choices.iter().map(|it| it[rank.min(it.len() - 1)].clone()).collect();
            candidate.routings =
                (0..choices.iter().map(Vec::len).max().unwrap_or(0)).map(routing).collect();
        }
        candidate
    }

    fn could_use(&self, links: &BTreeSet<LinkId>) -> bool {
        self.routings.is_empty()
            || self.routings.iter().flatten().flatten().any(|it| links.contains(it))
    }
}

/// The ways in which a network may be added to a plan.
#[derive(Clone, Copy, PartialEq)]
enum Acceptance {
    ProtectedOnTheProgramsPaths,
    Protected,
    /// The network may be unprotected, as long as the others stay as well protected as they are.
    Harmless,
}

pub(super) struct Search<'a> {
    start: &'a Engine,
    /// The requests, the most promising first.
    candidates: Vec<Candidate<'a>>,
    trials: Cell<usize>,
}

impl<'a> Search<'a> {
    pub(super) fn new(
        start: &'a Engine,
        requests: &'a [Arc<Request>],
        relaxation: &Relaxation,
    ) -> Self {
        let mut candidates =
            Vec::from_iter(requests.iter().map(|it| Candidate::new(it, relaxation)));
        // Figures that differ only by the solver's rounding count as equal.
        let percent = |figure: f64| (figure * 100.0).round() as u64;
        candidates.sort_by_key(|Candidate { request, share, price, hops, .. }| {
            let by_program = (Reverse(percent(*share)), percent(*price), percent(*hops));
            (!is_required(request), by_program, Reverse(request.bandwidth()))
        });
        Self { start, candidates, trials: Cell::new(0) }
    }

    /// Returns the required networks and then the others, each by the capacity that they take.
    pub(super) fn cheapest_first(&self) -> impl Iterator<Item = &'a Arc<Request>> {
        self.by_footprint().into_iter().map(|candidate| candidate.request)
    }

    fn by_footprint(&self) -> Vec<&Candidate<'a>> {
        let mut all = Vec::from_iter(&self.candidates);
        all.sort_by_key(|it| {
            (!is_required(it.request), (it.hops * it.request.bandwidth().0 as f64) as u64)
        });
        all
    }

    /// Returns the best plan that it finds, and whether a deadline stopped it.
    pub(super) fn run(
        &self,
        improving: &Deadline,
        finishing: &Deadline,
        progress: &dyn Fn(Bandwidth),
    ) -> (Plan, bool) {
        let mut plan = Plan::of(self.start.clone());
        // It is the number of required networks that counts, so the smallest of them go first.
        let required = self.by_footprint().into_iter().filter(|it| is_required(it.request));
        self.offer(&mut plan, required, Acceptance::Protected, finishing);
        for acceptance in [Acceptance::ProtectedOnTheProgramsPaths, Acceptance::Protected] {
            self.offer(&mut plan, &self.candidates, acceptance, finishing);
        }
        progress(plan.score.protected);
        let was_stopped = self.improve(&mut plan, improving, progress);
        self.offer(&mut plan, self.by_footprint(), Acceptance::Harmless, finishing);
        (plan, was_stopped || finishing.has_passed())
    }

    /// Adds each of `candidates` that the plan lacks, if `acceptance` allows it.
    fn offer<'c>(
        &self,
        plan: &mut Plan,
        candidates: impl IntoIterator<Item = &'c Candidate<'c>>,
        acceptance: Acceptance,
        deadline: &Deadline,
    ) {
        for candidate in candidates.into_iter().take_while(|_| !deadline.has_passed()) {
            if plan.engine.network(candidate.request.name()).is_none() {
                let fits = |routing: &&Vec<Vec<LinkId>>| {
                    has_room(&plan.engine, candidate.request, routing)
                };
                let guided = candidate.routings.iter().filter(fits).map(|it| Some(&it[..]));
                let may_be_free = acceptance != Acceptance::ProtectedOnTheProgramsPaths
                    || candidate.routings.is_empty();
                let mut routings = guided.chain(may_be_free.then_some(None));
                if let Some(better) =
                    routings.find_map(|it| self.with(plan, candidate.request, it, acceptance))
                {
                    *plan = better;
                }
            }
        }
    }

    /// Returns the plan with one more network, on the given primaries or else on the engine's own.
    fn with(
        &self,
        plan: &Plan,
        request: &Arc<Request>,
        routing: Option<&[Vec<LinkId>]>,
        acceptance: Acceptance,
    ) -> Option<Plan> {
        self.trials.update(|trials| trials + 1);
        let mut engine = plan.engine.clone();
        match routing {
            Some(primaries) => engine.embed_along(request, primaries).ok()?,
            None => engine.embed(request).ok()?,
        };
        let gain = match is_protected(engine.network(request.name())?, &engine) {
            true => request.bandwidth(),
            false if acceptance == Acceptance::Harmless || is_required(request) => Bandwidth::ZERO,
            false => return None,
        };
        let with = Plan::of(engine);
        (is_required(request) || with.score.protected >= plan.score.protected + gain)
            .then_some(with)
    }

    /// Repeatedly releases a few networks and fills their room again in another order, and keeps each
    /// result that protects no less. Returns whether the deadline stopped it.
    fn improve(&self, best: &mut Plan, deadline: &Deadline, progress: &dyn Fn(Bandwidth)) -> bool {
        let (mut random, mut idle_rounds) = (fastrand::Rng::with_seed(0), 0);
        let last_trial = self.trials.get() + MAX_TRIALS;
        while self.trials.get() < last_trial && idle_rounds < MAX_IDLE_ROUNDS {
            if deadline.has_passed() {
                return true;
            }
            let Some(plan) = self.rearranged(best, &mut random, deadline) else { break };
            let [new, old] = [&plan, &*best].map(|it| (it.score.required, it.score.protected));
            idle_rounds = if new > old { 0 } else { idle_rounds + 1 };
            if new >= old {
                *best = plan;
                progress(best.score.protected);
            }
        }
        false
    }

    /// Makes room for a network that the plan lacks, by releasing some that share a link with it. Returns
    /// `None` if the plan lacks none.
    fn rearranged(
        &self,
        plan: &Plan,
        random: &mut fastrand::Rng,
        deadline: &Deadline,
    ) -> Option<Plan> {
        let network = |candidate: &Candidate| plan.engine.network(candidate.request.name());
        let (mut held, mut lacking): (Vec<_>, Vec<_>) =
            self.candidates.iter().partition(|it| network(it).is_some());
        // The earlier of two draws favours the promising networks.
        let last = lacking.len().checked_sub(1)?;
        let wanted = lacking.remove(random.usize(..=last).min(random.usize(..=last)));
        let in_the_way = BTreeSet::from_iter(wanted.routings.iter().flatten().flatten().copied());
        let links_of =
            |it: &Candidate| network(it).into_iter().flat_map(Network::hops).map(|hop| hop.link);
        held.retain(|it| {
            in_the_way.is_empty() || links_of(it).any(|link| in_the_way.contains(&link))
        });
        random.shuffle(&mut held);
        held.truncate(random.usize(1..=RELEASED));

        let mut engine = plan.engine.clone();
        held.iter().for_each(|it| _ = engine.begin_release(it.request.name()));
        engine.settle();
        let freed = BTreeSet::from_iter(held.iter().flat_map(|it| links_of(it)));
        lacking.retain(|it| it.could_use(&freed) && random.bool());
        lacking.truncate(OFFERED);
        let mut plan = Plan::of(engine);
        self.offer(&mut plan, [wanted].into_iter().chain(held), Acceptance::Protected, deadline);
        self.offer(&mut plan, lacking, Acceptance::ProtectedOnTheProgramsPaths, deadline);
        Some(plan)
    }
}

/// Returns whether each primary by itself fits the pools, which spares a trial that must fail.
fn has_room(engine: &Engine, request: &Request, primaries: &[Vec<LinkId>]) -> bool {
    request.demands().iter().zip(primaries).all(|(demand, path)| {
        let pool = |link: LinkId| engine.substrate()[link].primary_pool;
        path.iter().all(|&link| engine.primary_booked(link) + demand.bandwidth <= pool(link))
    })
}
