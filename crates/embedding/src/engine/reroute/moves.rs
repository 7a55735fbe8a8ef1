//! Gives one virtual link a new path.

use std::collections::BTreeSet;

use crate::engine::diversity::{context_for_move, mark_counterparts};
use crate::engine::reprotect::Reprotection;
use crate::engine::state::State;
use crate::model::{Backing, Demand, Hop, LinkId, NodeId, RouteRef};
use crate::routing::{RiskLimits, Router, RoutingContext};

/// What a new path may give up if there is no better one, in the order in which it does so.
#[derive(Default)]
pub(super) struct Relaxations {
    /// The path may cross these lightly degraded links.
    pub degraded_links: Vec<LinkId>,
    /// A path that requires protection may take back capacity that a bypass carries traffic on.
    pub preemption: bool,
    /// The path may lack required protection, and exceed a `max_failure_probability`.
    pub protection: bool,
    /// The path may cross closed links.
    pub closed_links: bool,
    /// The path may break its path constraints.
    pub constraints: bool,
    /// The path may cross these drained or heavily degraded links.
    pub drained_links: Vec<LinkId>,
}

/// Gives `route` the best path that there is now, without regard to any other copy, or leaves it as
/// it is if there is none. Returns whether its primary has changed.
pub(super) fn move_alone(
    state: &mut State,
    reprotection: &mut Reprotection,
    route: RouteRef,
    relaxations: &Relaxations,
) -> bool {
    let mut context = context_for_move(route, &state.networks, state.substrate());
    let ((demand, old), router) = (state.networks.route(route), &mut state.router);
    router.free(&old.hops, demand);
    let mut search =
        |router: &mut Router| relaxed_route(router, demand, old.ends, &mut context, relaxations);
    let mut found = search(router);
    if found.is_none() && !relaxations.drained_links.is_empty() {
        found = router.with_drained_open(&relaxations.drained_links, search);
    }
    let Some(hops) = found else {
        router.book(&old.hops, demand);
        return false;
    };
    let has_moved = !have_same_primary(&hops, &old.hops);
    if hops != old.hops {
        replace_hops(state, reprotection, route, hops);
    }
    has_moved
}

/// Enters new hops in the table and queues the work that follows. The new hops must be booked and
/// the old ones freed. Returns the old hops.
pub(super) fn replace_hops(
    state: &mut State,
    reprotection: &mut Reprotection,
    route: RouteRef,
    hops: Vec<Hop>,
) -> Vec<Hop> {
    let old = state.networks.set_hops(route, hops);
    reprotection.route_moved(state, route, &old);
    mark_counterparts(&mut state.networks, route);
    old
}

pub(super) fn have_same_primary(one: &[Hop], other: &[Hop]) -> bool {
    one.iter().map(|hop| hop.link).eq(other.iter().map(|hop| hop.link))
}

/// Returns whether `hops`, which are booked, have left some other bypass without its room.
pub(super) fn preempts_others(
    state: &State,
    reprotection: &mut Reprotection,
    hops: &[Hop],
    demand: &Demand,
) -> bool {
    let (ledger, mut affected) = (state.ledger(), BTreeSet::new());
    for hop in hops {
        affected.extend(ledger.borrowers(hop.link));
        if demand.backing() == Some(Backing::Firm) {
            affected.insert(hop.link);
            affected.extend(ledger.preemptable_peers(hop.link));
        }
    }
    affected.into_iter().any(|link| !reprotection.bypasses_fit(state, link))
}

/// Books a route that gives up as little as it can.
fn relaxed_route(
    router: &mut Router,
    demand: &Demand,
    ends: [NodeId; 2],
    context: &mut RoutingContext,
    relaxations: &Relaxations,
) -> Option<Vec<Hop>> {
    let mut attempt = |demand: &Demand, context: &mut RoutingContext| {
        let mut search =
            |router: &mut Router| best_route(router, demand, ends, context, relaxations);
        let found = router.with_switches_open(&ends, &mut search);
        if found.is_none() && relaxations.closed_links && router.has_closed_links() {
            return router.with_all_open(search);
        }
        found
    };
    let found = attempt(demand, context);
    let is_constrained = demand.constraints.is_some() || !context.fate_sharing.is_empty();
    if found.is_none() && relaxations.constraints && is_constrained {
        return attempt(&demand.without_route_constraints(), &mut RoutingContext::default());
    }
    found
}

/// Books a route with all the protection that was asked for or, if that may be relaxed, with less.
fn best_route(
    router: &mut Router,
    demand: &Demand,
    ends: [NodeId; 2],
    context: &mut RoutingContext,
    relaxations: &Relaxations,
) -> Option<Vec<Hop>> {
    let degraded = &relaxations.degraded_links;
    let mut attempt = |demand: &Demand, context: &mut RoutingContext| {
        let mut search = |router: &mut Router| router.try_route(demand, ends, context);
        let found = search(router);
        if found.is_none() && !degraded.is_empty() {
            return router.with_degraded_open(degraded, search);
        }
        found
    };
    let is_required = demand.requires_protection();
    context.may_preempt = is_required && relaxations.preemption;
    let found = attempt(demand, context);
    if found.is_some() || !relaxations.protection || !(is_required || context.risk_limits.any()) {
        return found;
    }
    // A virtual link on a link that is out of service is over any limit on its risk already.
    let relaxed = if is_required { &demand.as_best_effort() } else { demand };
    let mut context = RoutingContext { risk_limits: RiskLimits::default(), ..context.clone() };
    attempt(relaxed, &mut context)
}
