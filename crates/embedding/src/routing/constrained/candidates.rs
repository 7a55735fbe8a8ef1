//! Lists every path that may meet a virtual link's path constraints and risk limits, the most
//! promising first.
//!
//! This is an A* search over loop-free paths. A path is dropped as soon as the least latency or
//! risk that lies ahead of it would take it over a limit, so under a single limit the first path is
//! the answer. Under several limits the problem is NP-hard, and the search may exhaust its budget.
//! So it may with a `via`, as the shortest ways to and from a waypoint can overlap.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use super::budget::SearchBudget;
use super::detour_search::{DetourGoal, DirectedHop, Metric};
use super::legs::paths_by_legs;
use crate::model::{Demand, LinkId, NodeId, Substrate, Survives, Via, Waypoint};
use crate::routing::{Router, RoutingContext};
use crate::search::ShortestPathTree;

/// The number of steps that the budget is charged for the trial booking of a whole path.
const STEPS_PER_TRIAL: usize = 20;
/// This factor turns a risk into an integer.
const RISK_SCALE: f64 = (1u128 << 80) as f64;
/// The low bits of a path's rank add up its links' costs, which breaks ties in favour of cheap paths.
const COST_BITS: u32 = 20;

/// A quantity that adds up along a path, and has a limit.
struct Measure {
    /// What each link adds, or `None` for a link that the path may not cross.
    weights: Vec<Option<u128>>,
    /// The least that the rest of a path adds from each switch, by the number of waypoints passed.
    ahead: Vec<ShortestPathTree>,
    limit: u128,
}

impl Measure {
    fn new(
        weights: Vec<Option<u128>>,
        limit: u128,
        (via, target): (&Via, NodeId),
        substrate: &Substrate,
    ) -> Self {
        let towards = |roots: Vec<(NodeId, Option<u128>)>| {
            let roots = roots.into_iter().filter_map(|(root, cost)| Some((root, cost?)));
            ShortestPathTree::towards_any(roots, substrate, |it| weights[it.link()])
        };
        let mut ahead = vec![towards(vec![(target, Some(0))])];
        for &waypoint in via.waypoints().iter().rev() {
            let beyond = &ahead[0];
            let roots = match waypoint {
                Waypoint::Switch(switch) => vec![(switch, beyond.cost(switch))],
                Waypoint::Link(link) => {
                    let over =
                        |end| Some(weights[link]? + beyond.cost(substrate[link].across(end))?);
                    substrate[link].ends.map(|end| (end, over(end))).into()
                }
            };
            ahead.insert(0, towards(roots));
        }
        Self { weights, ahead, limit }
    }
}

/// The measures are the rank that orders the search, the latency, the virtual link's risk and the
/// network's risk, in that order.
const MEASURES: usize = 4;
const RANK: usize = 0;
const LATENCY: usize = 1;

/// A path from the first end to some switch.
#[derive(Clone, Copy)]
struct PartialPath {
    at: NodeId,
    /// The path's last link, and the position in [`Candidates::paths`] of the path before that
    /// link.
    last: Option<(LinkId, usize)>,
    /// The number of waypoints that the path has passed.
    passed: usize,
    totals: [u128; MEASURES],
    /// The most that any one of the path's bypasses must add to the latency.
    bypass_delay: u128,
}

pub(in crate::routing) struct Candidates {
    start: NodeId,
    target: NodeId,
    via: Via,
    /// The paths through the waypoints that are left to try, once the budget has been spent.
    last_resorts: Option<Vec<Vec<LinkId>>>,
    measures: [Option<Measure>; MEASURES],
    paths: Vec<PartialPath>,
    /// The rank and position of each path that is yet to be extended. Among equals the newest goes
    /// first, as it is the nearest to the target.
    frontier: BinaryHeap<(Reverse<u128>, usize)>,
    /// The latency that the quickest detour of a directed hop adds, or `None` if it has no detour.
    detour_delays: HashMap<DirectedHop, Option<u128>>,
}

impl Candidates {
    pub(in crate::routing) fn new(
        router: &mut Router,
        demand: &Demand,
        [start, target]: [NodeId; 2],
        context: &RoutingContext,
    ) -> Self {
        let substrate = router.substrate().clone();
        let risks: Vec<_> =
            substrate.links().map(|link| least_risk(router, link, demand, context)).collect();
        let via = demand.via().cloned().unwrap_or_default();
        let measure = |limit: u128, weigh: &dyn Fn(LinkId, u128) -> u128| {
            let weights: Vec<_> =
                substrate.links().map(|link| Some(weigh(link, risks[link]?))).collect();
            Measure::new(weights, limit, (&via, target), &substrate)
        };
        let nanos = |link: LinkId| substrate[link].latency.unwrap_or_default().as_nanos();
        let (max_latency, limits) = (demand.max_latency(), &context.risk_limits);
        let rank = |link, risk| {
            let risk = if demand.goes_by_cost(&substrate) { 0 } else { risk };
            (max_latency.map_or(risk, |_| nanos(link)) << COST_BITS)
                + u128::from(substrate.cost(link))
        };
        // The margin keeps rounding from ruling out a path that the final check would pass.
        let as_risk = |probability: f64| scaled(-libm::log1p(-probability) * (1.0 + 1e-9));
        let taken: u128 = limits.not_firm.iter().map(|&link| scaled(substrate[link].risk())).sum();
        let added =
            |link, risk| if limits.not_firm.binary_search(&link).is_ok() { 0 } else { risk };
        let measures = [
            Some(measure(u128::MAX, &rank)),
            max_latency.map(|limit| measure(limit.as_nanos(), &|link, _| nanos(link))),
            limits.of_link.map(|limit| measure(as_risk(limit), &|_, risk| risk)),
            limits.of_network.map(|limit| measure(as_risk(limit).saturating_sub(taken), &added)),
        ];
        let empty_path = |passed| PartialPath {
            at: start,
            last: None,
            passed,
            totals: [0; MEASURES],
            bypass_delay: 0,
        };
        let paths = Vec::from_iter(via.advance(0, Waypoint::Switch(start)).map(empty_path));
        Self {
            start,
            target,
            via,
            last_resorts: None,
            measures,
            frontier: paths.iter().map(|_| (Reverse(0), 0)).collect(),
            paths,
            detour_delays: HashMap::new(),
        }
    }

    /// Returns the next whole path, or `None` if there are no more or the budget is spent. The last few
    /// may break a limit.
    pub(in crate::routing) fn next(
        &mut self,
        router: &mut Router,
        demand: &Demand,
        budget: &mut SearchBudget,
    ) -> Option<Vec<LinkId>> {
        if self.last_resorts.is_none() {
            let path = self.search(router, demand, budget);
            if path.is_some() || self.via.is_empty() || !budget.is_cut_short() {
                return path;
            }
            let (ends, ranks) = ([self.start, self.target], &self.measures[0].as_ref()?.weights);
            self.last_resorts = Some(paths_by_legs(&self.via, ends, ranks, router.substrate()));
        }
        self.last_resorts.as_mut()?.pop()
    }

    fn search(
        &mut self,
        router: &mut Router,
        demand: &Demand,
        budget: &mut SearchBudget,
    ) -> Option<Vec<LinkId>> {
        let substrate = router.substrate().clone();
        while let Some((_, position)) = self.frontier.pop() {
            let PartialPath { at: here, passed, .. } = self.paths[position];
            if here == self.target {
                if passed < self.via.waypoints().len() {
                    continue;
                }
                budget.spend(STEPS_PER_TRIAL)?;
                let mut links: Vec<_> =
                    self.prefixes(position).filter_map(|it| Some(it.last?.0)).collect();
                links.reverse();
                return Some(links);
            }
            for link in substrate.links_at(here) {
                budget.spend(1)?;
                if let Some((rank, path)) = self.extend(position, link, router, demand, &substrate)
                {
                    self.frontier.push((Reverse(rank), self.paths.len()));
                    self.paths.push(path);
                }
            }
        }
        None
    }

    /// Returns the path at `position`, and then each shorter path that it starts with.
    fn prefixes(&self, position: usize) -> impl Iterator<Item = &PartialPath> {
        std::iter::successors(Some(&self.paths[position]), |path| Some(&self.paths[path.last?.1]))
    }

    /// Returns the path at `position` with one more link, and its rank. Returns `None` if that path
    /// can lead to no route that meets the path constraints and the risk limits.
    fn extend(
        &mut self,
        position: usize,
        link: LinkId,
        router: &mut Router,
        demand: &Demand,
        substrate: &Substrate,
    ) -> Option<(u128, PartialPath)> {
        let before = self.paths[position];
        let at = substrate[link].across(before.at);
        if self.prefixes(position).any(|prefix| prefix.at == at) {
            return None;
        }
        let passed = self.via.advance(before.passed, Waypoint::Link(link))?;
        let passed = self.via.advance(passed, Waypoint::Switch(at))?;
        let mut path = PartialPath { at, last: Some((link, position)), passed, ..before };
        let mut least_totals = [0; MEASURES];
        for (index, measure) in self.measures.iter().enumerate() {
            let Some(measure) = measure else { continue };
            path.totals[index] += measure.weights[link]?;
            least_totals[index] = path.totals[index] + measure.ahead[passed].cost(at)?;
            if least_totals[index] > measure.limit {
                return None;
            }
        }
        if demand.requires_protection() && demand.constraints.is_some() {
            // A detour depends on the link after its hop. So the new link decides the forward
            // detour of the hop before it and its own backward one, and also its forward one if it
            // is last.
            let leaving = |switch, link: LinkId, next| DirectedHop {
                link,
                end: substrate[link].end_of(switch),
                next,
            };
            let previous = before.last.map(|(previous, _)| previous);
            let decided = [
                previous.map(|it| leaving(substrate[it].across(before.at), it, Some(link))),
                Some(leaving(at, link, previous)),
                (at == self.target).then(|| leaving(before.at, link, None)),
            ];
            for hop in decided.into_iter().flatten() {
                let full_protection = &hop.protection_levels(demand.survives(), substrate)[..1];
                let known = self.detour_delays.entry(hop);
                let delay =
                    known.or_insert_with(|| least_delay(router, hop, full_protection, demand));
                path.bypass_delay = path.bypass_delay.max((*delay)?);
            }
        }
        let latency_on_bypass = least_totals[LATENCY] + path.bypass_delay;
        let is_in_time = self.measures[LATENCY].iter().all(|it| latency_on_bypass <= it.limit);
        is_in_time.then_some((least_totals[RANK], path))
    }
}

fn scaled(risk: f64) -> u128 {
    (risk * RISK_SCALE) as u128
}

/// Returns the least risk that a hop on `link` adds, or `None` if the path may not cross the link.
fn least_risk(
    router: &mut Router,
    link: LinkId,
    demand: &Demand,
    context: &RoutingContext,
) -> Option<u128> {
    let is_allowed = demand.may_cross(link, router.substrate()) && !context.shares_fate(link);
    if !is_allowed || router.ledger.primary_room(link) < demand.bandwidth {
        return None;
    }
    let is_protectable = if demand.is_hitless() {
        true
    } else if demand.constraints.is_none() || !demand.wants_bypasses() {
        router.is_protectable(link, demand)
    } else if demand.survives().switch {
        // A detour around the next switch may have room even where a detour to that switch has
        // none.
        !router.substrate().is_bridge(link)
    } else {
        let hop = DirectedHop { link, end: 0, next: None };
        least_delay(router, hop, &[Survives::default()], demand).is_some()
    };
    if is_protectable {
        Some(0)
    } else if demand.requires_protection() {
        None
    } else {
        Some(scaled(router.substrate()[link].risk()))
    }
}

/// Returns the nanoseconds that the quickest detour with one of these protection `levels` adds to
/// the latency, or `None` if there is no such detour. Without a latency limit, any detour counts as
/// zero.
fn least_delay(
    router: &mut Router,
    hop: DirectedHop,
    levels: &[Survives],
    demand: &Demand,
) -> Option<u128> {
    let slack = demand.max_latency();
    let metric = if slack.is_some() { Metric::Latency } else { Metric::Hops };
    let both_ways = !demand.survives().switch;
    let goal = DetourGoal { levels, slack, both_ways, opposite: &[], metric };
    let detour = router.find_detour(hop, goal, demand)?;
    let delay = slack.and_then(|_| hop.added_delay(&detour, router.substrate()));
    Some(delay.unwrap_or_default().as_nanos())
}
