//! Finds and books the two disjoint paths of a hitless link.
//!
//! Suurballe's algorithm finds the cheapest pair that shares no link, or no switch, whenever there is
//! one. Risk groups, `max_latency` and `via` make the problem NP-hard. If the cheapest pair breaks one
//! of those, the search goes through the candidates for the first path, and looks for a second path
//! beside each. That is complete too, unless it exhausts its budget or meets paths whose delays differ
//! by too much. It then counts as cut short.

use std::collections::BTreeSet;

use super::constrained::{Candidates, SearchBudget};
use super::context::RoutingContext;
use super::router::Router;
use crate::model::{
    Demand, Failure, Hop, LinkId, NodeId, PairObstacle, PathPair, Rejection, RouteCheck, Substrate,
    failures_that_cut, path_cost,
};
use crate::search::{Bfs, ShortestPathTree, disjoint_paths};

/// The paths of the first copy and of the second.
pub(crate) type Pair = [Vec<Hop>; 2];

/// What the paths of one hitless link must satisfy.
#[derive(Clone, Copy)]
pub(crate) struct PairSearch<'a> {
    /// The demand of the first copy. The second differs only in that it has no `via`.
    demand: &'a Demand,
    ends: [NodeId; 2],
    context: &'a RoutingContext,
}

/// What a search keeps low.
#[derive(Clone, Copy)]
enum Metric {
    /// The links' costs, and among equals their load.
    Cost,
    Latency,
}

impl Router {
    /// Books the paths of a hitless link that a client has asked for. It keeps as many of the
    /// previous paths as it can, and uses closed links only if there is no pair without them.
    pub(super) fn admit_pair(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &RoutingContext,
    ) -> Result<Pair, Rejection> {
        let search = PairSearch::new(demand, ends, context);
        let pair = self.preferring_open_links(&ends, |router| {
            let found = search.reuse_previous(router).map_or_else(|| search.find(router), Ok);
            found.map_err(|budget| budget.qualify(search.rejection(router)))
        })?;
        self.book(&pair.concat(), demand);
        Ok(pair)
    }

    /// Books the best pair, if there is one.
    pub(crate) fn book_pair(&mut self, search: PairSearch) -> Option<Pair> {
        search.find(self).ok().inspect(|pair| self.book(&pair.concat(), search.demand))
    }

    /// Runs `work` as if the paths of `pair` were not booked.
    pub(crate) fn with_pair_freed<T>(
        &mut self,
        pair: PathPair,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let hops = pair.paths.concat();
        self.free(&hops, pair.demand);
        let result = work(self);
        self.book(&hops, pair.demand);
        result
    }
}

impl<'a> PairSearch<'a> {
    pub(crate) fn new(demand: &'a Demand, ends: [NodeId; 2], context: &'a RoutingContext) -> Self {
        Self { demand, ends, context }
    }

    /// Returns the best pair, and books nothing. The error tells whether the search was cut short.
    pub(crate) fn find(self, router: &mut Router) -> Result<Pair, SearchBudget> {
        let (substrate, mut budget) = (router.substrate().clone(), SearchBudget::default());
        for metric in self.metrics() {
            let weigh = |link| self.weight(router, link, metric);
            let paths = disjoint_paths(&substrate, self.ends, self.demand.survives().switch, weigh);
            let mut pair = paths.ok_or(budget)?.map(hops);
            pair.sort_by_key(|path| path_cost(path, &substrate));
            if self.is_valid(&pair, &substrate) {
                return Ok(pair);
            }
        }
        let mut candidates = Candidates::new(router, self.demand, self.ends, self.context);
        let mut unmatched: Vec<Vec<Hop>> = Vec::new();
        while let Some(first) = candidates.next(router, self.demand, &mut budget).map(hops) {
            let mut has_too_much_skew = false;
            for pair in self.second_paths(router, &first) {
                if self.is_valid(&pair, &substrate) {
                    return Ok(pair);
                }
                has_too_much_skew |= self.delays_differ_too_much(&pair, &substrate);
            }
            // The best second path may differ too much in delay, where a worse one would not. So
            // the first paths that fail in that way are also tried as pairs with each other.
            if has_too_much_skew {
                let mut pairs = unmatched.iter().map(|other| [other.clone(), first.clone()]);
                if let Some(pair) = pairs.find(|pair| self.is_valid(pair, &substrate)) {
                    return Ok(pair);
                }
                budget.spend(unmatched.len());
                budget.cut_short();
                unmatched.push(first);
            }
        }
        Err(budget)
    }

    /// Returns a pair in which one copy has the given path, and books nothing. `kept` is 0 if that is
    /// the first copy, and 1 if it is the second.
    pub(crate) fn pair_keeping(
        self,
        router: &mut Router,
        kept: usize,
        path: &[Hop],
    ) -> Option<Pair> {
        if kept == 0 {
            return self
                .second_paths(router, path)
                .find(|pair| self.is_valid(pair, router.substrate()));
        }
        let substrate = router.substrate().clone();
        let mut context = self.context.clone();
        let barred = self.links_that_fail_with(path, &substrate).into_iter();
        let barred = BTreeSet::from_iter(barred.chain(context.fate_sharing.iter().copied()));
        context.fate_sharing = barred.into_iter().collect();
        let mut candidates = Candidates::new(router, self.demand, self.ends, &context);
        let first = candidates.next(router, self.demand, &mut SearchBudget::default())?;
        Some([hops(first), path.to_vec()]).filter(|pair| self.is_valid(pair, &substrate))
    }

    /// Pairs `first` with the best path that is disjoint from it, by each metric in turn.
    fn second_paths(self, router: &Router, first: &[Hop]) -> impl Iterator<Item = Pair> {
        let substrate = router.substrate();
        let barred = self.links_that_fail_with(first, substrate);
        self.metrics().filter_map(move |metric| {
            let tree = ShortestPathTree::towards(self.ends[1], substrate, |directed| {
                self.weight(router, directed.link(), metric)
                    .filter(|_| !barred.contains(&directed.link()))
            });
            Some([first.to_vec(), hops(tree.path(self.ends[0], substrate)?)])
        })
    }

    fn delays_differ_too_much(self, [first, second]: &Pair, substrate: &Substrate) -> bool {
        let Self { demand, ends, .. } = self;
        PathPair { demand, ends, paths: [first, second] }.delay_problem(substrate).is_some()
    }

    /// Returns a pair that has both of the paths from before an update, or else one of them.
    fn reuse_previous(self, router: &mut Router) -> Option<Pair> {
        let usable = |previous: &Option<Vec<Hop>>| {
            let links = previous.as_ref()?.iter().map(|hop| hop.link);
            links.clone().all(|link| self.may_use(router, link)).then(|| hops(links))
        };
        match [&self.context.previous, &self.context.previous_second].map(usable) {
            [Some(first), Some(second)]
                if self.is_valid(&[first.clone(), second.clone()], router.substrate()) =>
            {
                Some([first, second])
            }
            paths => (0..2).find_map(|kept| self.pair_keeping(router, kept, paths[kept].as_ref()?)),
        }
    }

    fn is_valid(self, [first, second]: &Pair, substrate: &Substrate) -> bool {
        let Self { demand, ends, .. } = self;
        let latency = substrate.latency(second.iter().map(|hop| hop.link));
        RouteCheck::new(first, demand, substrate).broken_by_primary().is_empty()
            && demand.max_latency().is_none_or(|limit| latency.is_some_and(|it| it <= limit))
            && PathPair { demand, ends, paths: [first, second] }.problem(substrate).is_none()
    }

    fn links_that_fail_with(self, path: &[Hop], substrate: &Substrate) -> BTreeSet<LinkId> {
        let failures = failures_that_cut(path, self.ends, self.demand, substrate);
        failures.into_iter().flat_map(|failure| failure.links(substrate)).collect()
    }

    /// Returns the metrics to try in turn. The quickest paths may meet a `max_latency` that the
    /// cheapest do not.
    fn metrics(self) -> impl Iterator<Item = Metric> {
        [Metric::Cost].into_iter().chain(self.demand.max_latency().map(|_| Metric::Latency))
    }

    fn may_use(self, router: &Router, link: LinkId) -> bool {
        router.ledger.primary_room(link) >= self.demand.bandwidth
            && self.demand.may_cross(link, router.substrate())
            && !self.context.shares_fate(link)
    }

    /// Returns what a link counts for in a search, or `None` if the line may not use it.
    fn weight(self, router: &Router, link: LinkId, metric: Metric) -> Option<u128> {
        /// The low bits of a weight only break ties.
        const TIE_BITS: u32 = 48;
        if !self.may_use(router, link) {
            return None;
        }
        let substrate = router.substrate();
        let (cost, room) = (substrate.cost(link), router.ledger.primary_room(link));
        Some(match metric {
            Metric::Cost => {
                let share_of_room =
                    (u128::from(self.demand.bandwidth.0) << 32) / u128::from(room.0);
                (u128::from(cost) << TIE_BITS) + share_of_room
            }
            Metric::Latency => (substrate[link].latency?.as_nanos() << TIE_BITS) + u128::from(cost),
        })
    }
}

/// These methods explain a search that has failed.
impl PairSearch<'_> {
    fn rejection(self, router: &mut Router) -> Rejection {
        let link = self.demand.name.clone();
        let as_one_path = router.explain(self.demand, self.ends);
        if let Rejection::Disconnected { .. } | Rejection::Bandwidth { .. } = as_one_path {
            return as_one_path;
        }
        match router.unmet_constraint(self.demand, self.ends, self.context) {
            Some(problem) => Rejection::Limit { link, problem },
            None => Rejection::NoPair { link, obstacle: self.obstacle(router) },
        }
    }

    /// Finds the first condition that no pair meets. The conditions are the topology, bandwidth and
    /// the path constraints, in that order.
    pub(crate) fn obstacle(self, router: &Router) -> PairObstacle {
        let (substrate, ledger, bandwidth) =
            (router.substrate(), &router.ledger, self.demand.bandwidth);
        if let Some(failure) = self.failure_of_every_path(substrate, |link| ledger.is_up(link)) {
            return PairObstacle::Topology { shared: failure.describe(substrate) };
        }
        let by_switch = self.demand.survives().switch;
        let is_full = |link| ledger.primary_room(link) < bandwidth;
        // The pair with the fewest full links shows which of them stand in the way.
        let weigh = |link| ledger.is_up(link).then_some(1 + (u128::from(is_full(link)) << 32));
        let pair = disjoint_paths(substrate, self.ends, by_switch, weigh).unwrap_or_default();
        let full = pair.concat().into_iter().filter(|&link| is_full(link));
        let full = Vec::from_iter(full.map(|link| substrate[link].name.clone()));
        if !full.is_empty() {
            return PairObstacle::Bandwidth { bandwidth, full };
        }
        let names = self.demand.constraints.as_ref().map(|it| it.names()).unwrap_or_default();
        let weigh = |link| self.weight(router, link, Metric::Cost);
        let cheapest =
            disjoint_paths(substrate, self.ends, by_switch, weigh).map(|it| it.map(hops));
        let problem = cheapest.and_then(|[first, second]| {
            PathPair { demand: self.demand, ends: self.ends, paths: [&first, &second] }
                .problem(substrate)
        });
        PairObstacle::Constraints(match problem {
            Some(problem) => {
                format!("no two paths with room will do: in the cheapest pair, {problem}")
            }
            None if names.is_empty() => {
                "no two disjoint paths with room are diverse from the other networks".to_owned()
            }
            None => format!("no two disjoint paths with room meet its {}", names.join(" and ")),
        })
    }

    /// Returns a failure that the line is to survive, and that would cut every path over the links
    /// that are `usable`.
    fn failure_of_every_path(
        self,
        substrate: &Substrate,
        usable: impl Fn(LinkId) -> bool,
    ) -> Option<Failure> {
        let mut bfs = Bfs::default();
        let path = hops(bfs.find(substrate, self.ends, |link, _| usable(link))?.iter().copied());
        failures_that_cut(&path, self.ends, self.demand, substrate).into_iter().find(|&failure| {
            let survives =
                |link| usable(link) && !substrate.failures_of(link).any(|it| it == failure);
            bfs.find(substrate, self.ends, |link, _| survives(link)).is_none()
        })
    }
}

fn hops(links: impl IntoIterator<Item = LinkId>) -> Vec<Hop> {
    links.into_iter().map(Hop::unprotected).collect()
}
