//! Decides which virtual links must move, and moves them one at a time.

use std::collections::BTreeSet;

use super::copies::{is_cut, is_line_down, lacks_disjoint_paths, move_route};
use super::moves::Relaxations;
use crate::engine::diversity::Diversity;
use crate::engine::reprotect::{LinkTask, Reprotection};
use crate::engine::state::State;
use crate::model::{Condition, HopRef, LinkId, LinkState, RouteRef, Severity};

/// The part of a route that waits for an excluded switch, or that fails its probes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Blocked {
    Primary,
    /// The bypasses of the hops at these positions cannot be installed.
    Bypasses(Vec<usize>),
    /// The bypasses of the hops at these positions are installed, but fail their probes. If there
    /// is no other they stay, so that the probes can show when they work again.
    FailingBypasses(Vec<usize>),
}

/// A virtual link that is to move. Those with the strongest protection level sort first, and among
/// them those that are down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Move {
    protection: u8,
    carries_traffic: bool,
    route: RouteRef,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Rerouting {
    /// Whether a virtual link that is down, and has no other path, may use drained links.
    pub uses_drained_links: bool,
    /// The links that primaries are to leave even if a bypass carries their traffic.
    vacating: BTreeSet<LinkId>,
    /// Whether the virtual links that must move have yet to be listed.
    must_list: bool,
    moves: BTreeSet<Move>,
    /// Whether to list them again after the queued work on bypasses, which can drop a bypass or
    /// make room.
    needs_another_round: bool,
}

impl Rerouting {
    pub(crate) fn is_idle(&self) -> bool {
        !self.must_list && self.moves.is_empty() && !self.needs_another_round
    }

    /// Starts a round of moves. `vacate` says which of the links out of service are to be emptied.
    pub(crate) fn begin(&mut self, state: &State, vacate: impl Fn(LinkId) -> bool) {
        // A link that is being vacated stays so until its moves have been made.
        let is_due =
            |link: &LinkId| vacate(*link) || !self.is_idle() && self.vacating.contains(link);
        self.vacating = state.ledger().links_out_of_service().filter(is_due).collect();
        self.must_list = true;
    }

    /// Lists the moves, or makes one. Returns whether there was anything to do.
    pub(crate) fn step(&mut self, state: &mut State, reprotection: &mut Reprotection) -> bool {
        if std::mem::take(&mut self.must_list) {
            self.list_moves(state, reprotection);
        } else if let Some(next) = self.moves.pop_first() {
            self.make_move(state, reprotection, next.route);
        } else {
            return false;
        }
        self.needs_another_round |= !reprotection.queue.is_empty();
        true
    }

    /// Returns whether another round was needed.
    pub(crate) fn start_another_round(&mut self, reprotection: &mut Reprotection) -> bool {
        self.must_list = std::mem::take(&mut self.needs_another_round);
        if self.must_list {
            reprotection.end_round();
        }
        self.must_list
    }

    fn list_moves(&mut self, state: &State, reprotection: &Reprotection) {
        let networks = &state.networks;
        let to_move = |route: RouteRef, carries_traffic| Move {
            protection: networks.route(route).0.protection as u8,
            carries_traffic,
            route,
        };
        for link in state.ledger().links_out_of_service().chain(reprotection.links_lacking_firm()) {
            for hop in networks.hops_on(link) {
                if self.must_leave(state, hop) {
                    self.moves.insert(to_move(hop.route(), !is_down(state, hop)));
                }
            }
        }
        for id in networks.constrained() {
            let mut diversity = Diversity::new(networks[id].name(), networks, state.substrate());
            for (position, (demand, route)) in networks[id].links().enumerate() {
                if diversity.is_broken_by_primary(demand, &route.hops)
                    || lacks_disjoint_paths(state, id.route(position))
                {
                    self.moves.insert(to_move(id.route(position), true));
                }
            }
        }
    }

    fn must_leave(&self, state: &State, hop: HopRef) -> bool {
        let link = state.networks.hop(hop).link;
        if state.ledger().is_up(link) {
            state.networks.demand(hop).requires_protection()
                && !state.check(hop.route()).is_fully_protected_at(hop.position())
        } else {
            self.vacating.contains(&link) || is_down(state, hop)
        }
    }

    /// Moves a virtual link if it still must, as links and networks may have changed since the
    /// listing.
    fn make_move(&self, state: &mut State, reprotection: &mut Reprotection, at: RouteRef) {
        let Some((demand, route)) = state.networks.try_route(at) else { return };
        let diversity = || {
            Diversity::new(state.networks[at.network].name(), &state.networks, state.substrate())
        };
        if (0..route.hops.len()).any(|position| self.must_leave(state, at.hop(position)))
            || diversity().is_broken_by_primary(demand, &route.hops)
            || lacks_disjoint_paths(state, at)
        {
            // Any path is better than one over a link that is out of service.
            let has_lost_link = route.hops.iter().any(|hop| !state.ledger().is_up(hop.link));
            let is_down = is_line_down(state, at);
            let relaxations = Relaxations {
                degraded_links: state.router.degraded_links(Severity::Light),
                preemption: true,
                protection: has_lost_link,
                closed_links: has_lost_link,
                constraints: is_down,
                drained_links: if is_down { self.last_resorts(state) } else { Vec::new() },
            };
            move_route(state, reprotection, at, &relaxations);
        }
    }

    /// Returns the links out of service that a virtual link may use if it would else be down.
    fn last_resorts(&self, state: &State) -> Vec<LinkId> {
        let may_be_used = |&link: &LinkId| {
            let is_degraded = state.router.degradation(link) == Some(Severity::Heavy);
            state.ledger().states()[link.index()] == LinkState::Drained
                && (is_degraded || self.uses_drained_links)
        };
        state.ledger().links_out_of_service().filter(may_be_used).collect()
    }

    /// Does the work of [`Engine::reroute_around`](crate::engine::Engine::reroute_around).
    pub(crate) fn reroute_around(
        &self,
        state: &mut State,
        reprotection: &mut Reprotection,
        route: RouteRef,
        blocked: Blocked,
        is_urgent: bool,
        may_move_primary: bool,
    ) -> bool {
        let is_required = state.networks.route(route).0.requires_protection();
        let is_down = is_urgent && blocked == Blocked::Primary;
        // A cut copy of a hitless link is urgent only if the other copy carries nothing. It then needs
        // any path that there is, as an ordinary virtual link that is down would.
        let is_cut_copy = state.networks.other_copy(route).is_some() && is_cut(state, route);
        let mut move_all = |hops: Vec<usize>, may_drop| {
            let stuck = hops
                .into_iter()
                .filter(|&it| !move_bypass(state, reprotection, route.hop(it), may_drop));
            stuck.count() == 0
        };
        let is_solved = match blocked {
            Blocked::Primary => false,
            Blocked::Bypasses(hops) => move_all(hops, is_urgent || !is_required),
            Blocked::FailingBypasses(hops) => move_all(hops, false) || !(is_urgent || is_required),
        };
        let relaxations = Relaxations {
            degraded_links: state.router.degraded_links(Severity::Light),
            preemption: true,
            protection: is_urgent,
            closed_links: is_down && is_cut_copy,
            constraints: is_down,
            drained_links: if is_down { self.last_resorts(state) } else { Vec::new() },
        };
        !is_solved && may_move_primary && move_route(state, reprotection, route, &relaxations)
    }
}

fn is_down(state: &State, hop: HopRef) -> bool {
    let hops = &state.networks.route(hop.route()).1.hops;
    state.active_path(hops).condition_of(&hops[hop.position()]) == Condition::Down
}

/// Gives one hop a bypass that crosses no closed link. If there is none, the hop loses its bypass
/// if `may_drop` is set, and otherwise keeps it. Returns whether the hop is off its old bypass.
fn move_bypass(
    state: &mut State,
    reprotection: &mut Reprotection,
    at: HopRef,
    may_drop: bool,
) -> bool {
    let old = state.networks.hop(at).clone();
    reprotection.set_bypass(state, at, None);
    let (demand, route) = state.networks.route(at.route());
    let new = state.router.find_bypass(&route.hops, at.position(), demand);
    let has_moved = new.is_some() || may_drop;
    reprotection.set_bypass(state, at, if has_moved { new } else { old.bypass });
    reprotection.queue.add(old.link, LinkTask::Reprotect);
    has_moved
}
