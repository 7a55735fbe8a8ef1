//! Moves a working virtual link to a better route, for example after a failed link has returned.

use super::copies::move_both;
use super::moves::{have_same_primary, preempts_others, replace_hops};
use crate::engine::diversity::context_for_move;
use crate::engine::reprotect::{LinkTask, Reprotection};
use crate::engine::state::State;
use crate::engine::table::HopFilter;
use crate::model::{Backing, Hop, RouteCheck, RouteRef, distinct_links, path_cost};

/// The hops of one route before and after its move.
#[derive(Clone, Debug)]
pub struct Improvement {
    /// The route's position in its network.
    pub position: usize,
    pub old: Vec<Hop>,
    pub new: Vec<Hop>,
}

/// Does the work of [`Engine::begin_reoptimise`](crate::engine::Engine::begin_reoptimise).
pub(crate) fn reoptimise(
    state: &mut State,
    reprotection: &mut Reprotection,
    at: RouteRef,
) -> Vec<Improvement> {
    let Some((demand, _)) = state.networks.try_route(at) else { return Vec::new() };
    let copies = [at].into_iter().chain(state.networks.other_copy(at));
    let paths = copies.map(|it| &state.networks.route(it).1.hops);
    if demand.is_second_copy() || !paths.clone().flatten().all(|hop| state.ledger().is_up(hop.link))
    {
        return Vec::new();
    }
    if !demand.is_hitless() {
        return Vec::from_iter(improve_route(state, reprotection, at));
    }
    let present_cost = paths.map(|hops| path_cost(hops, state.substrate())).sum();
    let moved = move_both(state, reprotection, at, present_cost);
    let improvement = |(route, old): (RouteRef, _)| {
        let new = state.networks.route(route).1.hops.clone();
        Improvement { position: route.position(), old, new }
    };
    moved.into_iter().map(improvement).collect()
}

fn improve_route(
    state: &mut State,
    reprotection: &mut Reprotection,
    at: RouteRef,
) -> Option<Improvement> {
    let (demand, route) = state.networks.route(at);
    state.router.free(&route.hops, demand);
    let mut context = context_for_move(at, &state.networks, state.substrate());
    let Some(new) = state.router.try_route(demand, route.ends, &mut context) else {
        state.router.book(&route.hops, demand);
        return None;
    };
    let [before, after] = [&route.hops, &new].map(|hops| weaknesses(state, at, hops));
    let is_no_worse = after.iter().zip(&before).all(|(after, before)| after <= before);
    let is_cheaper = path_cost(&new, state.substrate()) < path_cost(&route.hops, state.substrate());
    let is_better = if demand.goes_by_cost(state.substrate()) {
        is_cheaper
    } else {
        is_no_worse && (after != before || is_cheaper)
    };
    if is_better
        && !have_same_primary(&new, &route.hops)
        && !preempts_others(state, reprotection, &new, demand)
    {
        let old = replace_hops(state, reprotection, at, new.clone());
        return Some(Improvement { position: at.position(), old, new });
    }
    state.router.free(&new, demand);
    state.router.book(&route.hops, demand);
    for hop in &route.hops {
        if reprotection.has_underprotected_hops(hop.link) {
            reprotection.queue.add(hop.link, LinkTask::Reprotect);
        }
    }
    None
}

/// Returns six measures of `hops` as the route at `at`, in each of which lower is better. They are
/// the risk of its unprotected hops, what those add to the network's risk, the same two for hops
/// with no firm bypass, the risk of hops that are unprotected or borrow, and the number of
/// uncovered failures.
fn weaknesses(state: &State, at: RouteRef, hops: &[Hop]) -> [u128; 6] {
    let ((demand, present), substrate) = (state.networks.route(at), state.substrate());
    let risk_of = |is_weak: &dyn Fn(&Hop) -> bool| {
        let links = distinct_links(hops.iter().filter(|hop| is_weak(hop)));
        links.into_iter().map(|link| u128::from(substrate.risk_units(link)) + 1).sum()
    };
    // A weak hop adds to the network's risk only if no other virtual link is weak on the same link.
    let added_to_network = |filter: HopFilter| {
        let counts = state.networks.counts(at.network, filter);
        let own = |link| {
            present.hops.iter().filter(|it| it.link == link && filter.includes(demand, it)).count()
        };
        risk_of(&|hop| filter.includes(demand, hop) && counts.count(hop.link) == own(hop.link))
    };
    [
        risk_of(&|hop| !hop.is_protected()),
        added_to_network(HopFilter::Unprotected),
        risk_of(&|hop| demand.has_guarantees() && !hop.is_firm()),
        if demand.has_guarantees() { added_to_network(HopFilter::NotFirm) } else { 0 },
        // A borrowed bypass is better than none, but it may be taken back.
        risk_of(&|hop| hop.backing().is_none_or(|it| it == Backing::Borrowed)),
        RouteCheck::new(hops, demand, substrate).uncovered().len() as u128,
    ]
}
