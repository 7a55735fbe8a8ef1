//! Moves a route. If it is one copy of a hitless link, it must stay disjoint from the other.
//!
//! The copy first looks for a path beside the other copy's. If there is none, both copies get the
//! best pair that there is. If there is no pair either, the copy stays where it is, unless the other
//! copy is cut. It then moves as an ordinary virtual link would, and a later repair separates the two.

use super::moves::{Relaxations, have_same_primary, move_alone, preempts_others, replace_hops};
use crate::engine::diversity::context_for_move;
use crate::engine::reprotect::Reprotection;
use crate::engine::state::State;
use crate::model::{Condition, Hop, PathPair, RouteRef, path_cost};
use crate::routing::{Pair, PairSearch, Router};

/// Gives `route` the best path that there is now, or leaves it as it is if there is none. Returns
/// whether any primary has changed.
pub(super) fn move_route(
    state: &mut State,
    reprotection: &mut Reprotection,
    route: RouteRef,
    relaxations: &Relaxations,
) -> bool {
    let Some(other) = state.networks.other_copy(route) else {
        return move_alone(state, reprotection, route, relaxations);
    };
    let is_second = state.networks.route(route).0.is_second_copy();
    let (first, kept) = if is_second { (other, 0) } else { (route, 1) };
    let other_works = !is_cut(state, other);
    let find = |router: &mut Router, search: PairSearch, old: PathPair| {
        let beside = |router: &mut Router| search.pair_keeping(router, kept, old.paths[kept]);
        let found = if other_works { relaxed(router, relaxations, beside) } else { None };
        found.or_else(|| {
            relaxed(router, relaxations, |router| nearest_new_pair(router, search, old))
        })
    };
    if let Some(moved) = replace_pair(state, reprotection, first, Urgency::Repair, find) {
        return !moved.is_empty();
    }
    let must_be_left = |hop: &Hop| {
        !state.ledger().is_up(hop.link)
            || state.router.degradation(hop.link).is_some()
                && !relaxations.degraded_links.contains(&hop.link)
    };
    let is_last_copy_at_risk =
        !other_works && state.networks.route(route).1.hops.iter().any(must_be_left);
    (relaxations.constraints || is_last_copy_at_risk)
        && move_alone(state, reprotection, route, relaxations)
}

/// Runs `find`, and if it fails, runs it again with the links that the `relaxations` allow.
fn relaxed(
    router: &mut Router,
    relaxations: &Relaxations,
    find: impl Fn(&mut Router) -> Option<Pair>,
) -> Option<Pair> {
    let mut found = find(router);
    if found.is_none() && !relaxations.degraded_links.is_empty() {
        found = router.with_degraded_open(&relaxations.degraded_links, &find);
    }
    if found.is_none() && relaxations.closed_links && router.has_closed_links() {
        found = router.with_all_open(&find);
    }
    found
}

/// Gives a hitless link the best pair that there is, if its cost is below `limit`. Returns each copy
/// that has moved, with its old hops.
pub(super) fn move_both(
    state: &mut State,
    reprotection: &mut Reprotection,
    first: RouteRef,
    limit: u64,
) -> Vec<(RouteRef, Vec<Hop>)> {
    let find = |router: &mut Router, search: PairSearch, old: PathPair| {
        let pair = nearest_new_pair(router, search, old)?;
        (path_cost(&pair.concat(), router.substrate()) < limit).then_some(pair)
    };
    replace_pair(state, reprotection, first, Urgency::Improvement, find).unwrap_or_default()
}

/// Returns the best pair, with its paths given to the copies so that the fewest hops change.
fn nearest_new_pair(router: &mut Router, search: PairSearch, old: PathPair) -> Option<Pair> {
    let mut pair = search.find(router).ok()?;
    let kept = |new: &[Hop], old: &[Hop]| new.iter().filter(|hop| old.contains(hop)).count();
    let [straight, crossed] =
        [0, 1].map(|copy| kept(&pair[0], old.paths[copy]) + kept(&pair[1], old.paths[1 - copy]));
    if crossed > straight && old.demand.via().is_none() {
        pair.reverse();
    }
    Some(pair)
}

#[derive(Clone, Copy, PartialEq)]
enum Urgency {
    /// The new paths may take back capacity that other networks' bypasses have borrowed.
    Repair,
    Improvement,
}

/// Books the pair that `find` returns in place of the one that the hitless link has. `find` runs
/// with the old pair freed. Returns each copy that has moved with its old hops, or `None` if
/// there is no new pair.
fn replace_pair(
    state: &mut State,
    reprotection: &mut Reprotection,
    first: RouteRef,
    urgency: Urgency,
    find: impl FnOnce(&mut Router, PairSearch, PathPair) -> Option<Pair>,
) -> Option<Vec<(RouteRef, Vec<Hop>)>> {
    let copies = [first, state.networks.other_copy(first)?];
    let context = context_for_move(first, &state.networks, state.substrate());
    let old = state.networks[first.network].pair(state.networks.route(first).0)?;
    let search = PairSearch::new(old.demand, old.ends, &context);
    let pair = state.router.with_pair_freed(old, |router| {
        router.with_switches_open(&old.ends, |router| find(router, search, old))
    })?;
    let (old_hops, new_hops) = (old.paths.concat(), pair.concat());
    state.router.free(&old_hops, old.demand);
    state.router.book(&new_hops, old.demand);
    if urgency == Urgency::Improvement
        && preempts_others(state, reprotection, &new_hops, old.demand)
    {
        state.router.free(&new_hops, old.demand);
        state.router.book(&old_hops, old.demand);
        return None;
    }
    let mut moved = Vec::new();
    for (copy, hops) in copies.into_iter().zip(pair) {
        if !have_same_primary(&hops, &state.networks.route(copy).1.hops) {
            moved.push((copy, replace_hops(state, reprotection, copy, hops)));
        }
    }
    Some(moved)
}

pub(super) fn is_cut(state: &State, route: RouteRef) -> bool {
    state.active_path(&state.networks.route(route).1.hops).condition() == Condition::Down
}

/// Returns whether the virtual link of `route` carries no traffic on any of its paths.
pub(super) fn is_line_down(state: &State, route: RouteRef) -> bool {
    is_cut(state, route) && state.networks.other_copy(route).is_none_or(|it| is_cut(state, it))
}

/// Returns whether `route` is a copy of a hitless link whose two paths are not disjoint, or differ
/// too much in delay.
pub(super) fn lacks_disjoint_paths(state: &State, route: RouteRef) -> bool {
    let pair = state.networks[route.network].pair(state.networks.route(route).0);
    pair.is_some_and(|pair| pair.problem(state.substrate()).is_some())
}
