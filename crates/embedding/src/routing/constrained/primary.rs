//! Chooses the primary path of a virtual link that has constraints.
//!
//! The least loaded path usually meets them. The next try avoids the links on which the first path
//! was not fully protected. Only if neither will do does the search go through all the
//! [`Candidates`].

use super::budget::SearchBudget;
use super::candidates::Candidates;
use crate::model::{
    Demand, Hop, LinkId, NodeId, Protection, RouteCheck, Substrate, distinct_links,
    failure_probability, is_within,
};
use crate::routing::{PREEMPTS_TRAFFIC, Router, RoutingContext};
use crate::search::Cost;

/// The number of paths to try before the complete search.
const QUICK_TRIES: usize = 2;

impl Router {
    /// Books a route within the constraints. The error tells whether the search was cut short.
    pub(in crate::routing) fn route_constrained(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &mut RoutingContext,
    ) -> Result<Vec<Hop>, SearchBudget> {
        let (substrate, mut budget) = (self.substrate().clone(), SearchBudget::default());
        let (mut best, mut penalised, mut tried) = (None, Vec::new(), Vec::new());
        // The least loaded path knows nothing of waypoints.
        let quick_tries = if demand.via().is_some() { 0 } else { QUICK_TRIES };
        for _ in 0..quick_tries {
            let path = self.least_loaded_path(demand, ends, context, &penalised).ok_or(budget)?;
            if tried.contains(&path) {
                break;
            }
            tried.push(path.clone());
            let hops = self.book_and_protect(path, demand);
            let check = RouteCheck::new(&hops, demand, &substrate);
            let is_acceptable = is_acceptable(&hops, demand, context, &substrate);
            let may_improve = || {
                demand.constraints.is_some()
                    && demand.wants_bypasses()
                    && !check.is_fully_protected()
            };
            if is_acceptable && !may_improve() {
                return Ok(hops);
            }
            self.free(&hops, demand);
            penalised.extend(check.underprotected_hops().map(|position| hops[position].link));
            let shortfall = (unprotected_risk(&hops, &substrate), check.uncovered().len());
            if is_acceptable && best.as_ref().is_none_or(|(least, _)| shortfall < *least) {
                best = Some((shortfall, hops));
            }
        }
        // Another primary may leave its bypasses more latency, or keep them clear of what is
        // avoided. So look for one that can be fully protected, before settling for less.
        let may_gain = demand.restricts_bypasses() || demand.via().is_some();
        if may_gain && demand.protection == Protection::BestEffort {
            let mut required = demand.clone();
            required.protection = Protection::Required;
            let mut routes = CandidateRoutes::new(self, &required, ends, context.clone());
            if let Some(hops) = routes.book_next(self, &required, &mut SearchBudget::default()) {
                return Ok(hops);
            }
        }
        if let Some((_, hops)) = best {
            self.book(&hops, demand);
            return Ok(hops);
        }
        let mut routes = CandidateRoutes::new(self, demand, ends, context.clone());
        routes.book_next(self, demand, &mut budget).ok_or(budget)
    }

    /// Returns the least loaded path that keeps off the `penalised` links as far as it can. A link
    /// counts once for each time that it is listed.
    fn least_loaded_path(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &mut RoutingContext,
        penalised: &[LinkId],
    ) -> Option<Vec<Hop>> {
        if demand.constraints.is_none() && context.fate_sharing.is_empty() {
            return self.cheapest_primary(demand, ends, context);
        }
        let substrate = self.ledger.substrate();
        let cost = |link: LinkId| {
            let residual = self.ledger.primary_residual(link);
            let is_allowed = !context.shares_fate(link) && demand.may_cross(link, substrate);
            let risk = if residual.unbooked < demand.bandwidth || !is_allowed {
                return None;
            } else if residual.room < demand.bandwidth {
                context.may_preempt.then_some(PREEMPTS_TRAFFIC)?
            } else if demand.wants_bypasses() {
                penalised.iter().filter(|&&other| other == link).count() as u64
            } else {
                demand.risk_without_bypass(link, substrate)
            };
            Some(Cost::new(risk, residual.resource_cost))
        };
        let path = self.dijkstra.find(substrate, ends, cost)?;
        Some(path.iter().copied().map(Hop::unprotected).collect())
    }

    fn book_and_protect(&mut self, mut hops: Vec<Hop>, demand: &Demand) -> Vec<Hop> {
        self.book(&hops, demand);
        self.protect(&mut hops, demand);
        hops
    }
}

/// The routes that meet a virtual link's constraints, one after another.
pub(crate) struct CandidateRoutes {
    paths: Candidates,
    context: RoutingContext,
}

impl CandidateRoutes {
    pub(crate) fn new(
        router: &mut Router,
        demand: &Demand,
        ends: [NodeId; 2],
        context: RoutingContext,
    ) -> Self {
        Self { paths: Candidates::new(router, demand, ends, &context), context }
    }

    /// Books the next route, if there is one. The router's bookings must be as they were when this
    /// value was created.
    pub(crate) fn book_next(
        &mut self,
        router: &mut Router,
        demand: &Demand,
        budget: &mut SearchBudget,
    ) -> Option<Vec<Hop>> {
        while let Some(path) = self.paths.next(router, demand, budget) {
            let hops = path.into_iter().map(Hop::unprotected).collect();
            let hops = router.book_and_protect(hops, demand);
            if is_acceptable(&hops, demand, &self.context, router.substrate()) {
                return Some(hops);
            }
            router.free(&hops, demand);
        }
        None
    }
}

/// Returns whether a route has any protection that is required, and meets its path constraints and
/// risk limits.
fn is_acceptable(
    hops: &[Hop],
    demand: &Demand,
    context: &RoutingContext,
    substrate: &Substrate,
) -> bool {
    let (check, limits) = (RouteCheck::new(hops, demand, substrate), &context.risk_limits);
    let own = distinct_links(hops.iter().filter(|hop| !hop.is_firm()));
    let mut all = [&own[..], &limits.not_firm].concat();
    all.sort_unstable();
    all.dedup();
    // A network that is over its limit already may still move, if the move adds no risk.
    let network_limit = limits.of_network.filter(|_| all.len() > limits.not_firm.len());
    let is_met = |limit: Option<f64>, links: &[LinkId]| {
        limit.is_none_or(|limit| is_within(failure_probability(links, substrate), limit))
    };
    (!demand.requires_protection() || check.is_fully_protected())
        && check.broken_by_primary().is_empty()
        && is_met(limits.of_link, &own)
        && is_met(network_limit, &all)
}

/// Returns the risk of the unprotected hops. Each counts for at least one, even on a link that
/// never fails.
fn unprotected_risk(hops: &[Hop], substrate: &Substrate) -> u64 {
    let unprotected = hops.iter().filter(|hop| !hop.is_protected());
    unprotected.map(|hop| substrate.risk_units(hop.link) + 1).sum()
}
