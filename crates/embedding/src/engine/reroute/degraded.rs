//! Moves primaries and bypasses off lightly degraded links, where that costs them nothing that
//! they were promised.
//!
//! The moves are listed once for each review, and each is tried once. One that is made may free the
//! room that an earlier one lacked, so the rest are then listed again, a few times at most. Every
//! move leaves a path on fewer degraded links than before, so a later review never undoes it.

use std::collections::BTreeSet;

use super::copies::move_route;
use super::moves::Relaxations;
use crate::engine::reprotect::{LinkTask, Reprotection};
use crate::engine::state::State;
use crate::model::{Hop, HopRef, LinkId, RouteCheck, RouteRef, Severity};

const MAX_LISTINGS: u8 = 3;

#[derive(Clone, Debug, Default)]
pub(crate) struct DegradedMoves {
    /// Whether the moves are to be listed once those of the last listing have been tried.
    must_list: bool,
    /// How many times they have been listed in this review.
    listings: u8,
    may_move_primaries: bool,
    /// The virtual links whose primary or bypasses are to move, each after its protection level so
    /// that the strongest sorts first.
    routes: BTreeSet<(u8, RouteRef)>,
}

impl DegradedMoves {
    pub(crate) fn is_idle(&self) -> bool {
        !self.must_list && self.routes.is_empty()
    }

    pub(crate) fn begin(&mut self, state: &State, may_move_primaries: bool) {
        self.must_list = !degraded_links(state).is_empty();
        (self.listings, self.may_move_primaries) = (0, may_move_primaries);
    }

    /// Lists the moves, or makes those of one virtual link. Returns whether there was anything to
    /// do. A new listing waits for the end of the last one, so that frequent reviews cannot keep
    /// the later virtual links from their turn.
    pub(crate) fn step(&mut self, state: &mut State, reprotection: &mut Reprotection) -> bool {
        if let Some((_, route)) = self.routes.pop_first() {
            let revision = state.networks.revision;
            if self.may_move_primaries {
                move_primary(state, reprotection, route);
            }
            let hops = state.networks.try_route(route).map_or(0, |(_, route)| route.hops.len());
            (0..hops).for_each(|position| move_bypass(state, reprotection, route.hop(position)));
            self.must_list |= state.networks.revision != revision && self.listings < MAX_LISTINGS;
        } else if std::mem::take(&mut self.must_list) {
            self.listings += 1;
            self.list(state);
        } else {
            return false;
        }
        true
    }

    fn list(&mut self, state: &State) {
        let (networks, degraded) = (&state.networks, BTreeSet::from_iter(degraded_links(state)));
        let primaries = degraded.iter().flat_map(|&link| networks.hops_on(link));
        let protected = state.ledger().protected_over(&degraded).into_iter();
        let bypasses = protected.flat_map(|link| networks.hops_on(link));
        let bypasses = bypasses
            .filter(|&hop| networks.hop(hop).bypass_links().any(|it| degraded.contains(&it)));
        for hop in primaries.chain(bypasses) {
            self.routes.insert((networks.demand(hop).protection as u8, hop.route()));
        }
    }
}

fn degraded_links(state: &State) -> Vec<LinkId> {
    state.router.degraded_links(Severity::Light)
}

/// Returns the choices of degraded links that a path over the degraded links `crossed` may stay on,
/// the best first: none of them, or else all but one.
fn links_to_keep(crossed: &BTreeSet<LinkId>) -> Vec<Vec<LinkId>> {
    let without = |left| crossed.iter().copied().filter(|&link| link != left).collect();
    let mut choices: Vec<Vec<_>> = crossed.iter().copied().map(without).collect();
    if crossed.len() > 1 {
        choices.insert(0, Vec::new());
    }
    choices
}

fn move_primary(state: &mut State, reprotection: &mut Reprotection, at: RouteRef) {
    let Some((_, route)) = state.networks.try_route(at) else { return };
    let links = route.hops.iter().map(|hop| hop.link);
    // A primary on a link that is out of service is left to the repairs, which keep the hold time.
    if !links.clone().all(|link| state.ledger().is_up(link)) {
        return;
    }
    let crossed = links.filter(|&link| state.router.degradation(link).is_some()).collect();
    for degraded_links in links_to_keep(&crossed) {
        let relaxations = Relaxations { degraded_links, ..Relaxations::default() };
        if move_route(state, reprotection, at, &relaxations) {
            return;
        }
    }
}

fn move_bypass(state: &mut State, reprotection: &mut Reprotection, at: HopRef) {
    let degraded = degraded_links(state);
    let ((demand, route), position) = (state.networks.route(at.route()), at.position());
    let (old, router) = (&route.hops[position], &mut state.router);
    let crossed: BTreeSet<_> = old.bypass_links().filter(|it| degraded.contains(it)).collect();
    if crossed.is_empty() {
        return;
    }
    let (substrate, mut hops) = (router.substrate().clone(), route.hops.clone());
    let before = RouteCheck::new(&route.hops, demand, &substrate);
    router.free_bypass(old, demand);
    let has_found = links_to_keep(&crossed).into_iter().any(|kept| {
        let closed = Vec::from_iter(degraded.iter().copied().filter(|it| !kept.contains(it)));
        hops[position] = Hop::unprotected(old.link);
        hops[position].bypass =
            router.with_links_closed(&closed, |router| router.find_bypass(&hops, position, demand));
        let after = RouteCheck::new(&hops, demand, &substrate);
        let uncovered = before.uncovered_at(position);
        hops[position].is_protected()
            && (hops[position].is_firm() || !old.is_firm())
            && after.broken_by_bypass(position).is_empty()
            && after.uncovered_at(position).iter().all(|failure| uncovered.contains(failure))
    });
    router.book_bypass(old, demand);
    if has_found {
        let Hop { link, bypass } = hops.swap_remove(position);
        reprotection.set_bypass(state, at, bypass);
        // A firm bypass may have preempted weaker ones.
        reprotection.queue.add(link, LinkTask::Verify);
    }
}
