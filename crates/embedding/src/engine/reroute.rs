//! Moves primaries off links that are out of service, and routes round switches that are shunned.

use super::Engine;
use super::agenda::Chore;
use super::limits::BarredLinks;
use crate::promise::is_sure;
use crate::roster::{Rider, Slot};
use crate::routing::{Displace, Outlook, Router};
use crate::{Backing, Carriage, Condition, Demand, Hop, LinkId, LinkState, NodeId, Protection};

/// A virtual link that is to move. The strongest claims sort first, and then those that are down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Move {
    protection: u8,
    carries_traffic: bool,
    slot: Slot,
    route: u16,
}

/// What a new path may fall short in, if there is no better one.
#[derive(Clone, Copy)]
pub(super) struct Concessions {
    /// It may lack required protection.
    pub bare_hops: bool,
    /// It may cross shunned switches and suspect links.
    pub closed_links: bool,
    /// Its traffic is down, so it may break its limits and, if that is allowed, take drained links.
    pub last_resorts: bool,
}

impl Engine {
    /// Gives a new path, where there is room for one, to each virtual link that is down, that
    /// crosses an out-of-service link which it is time to `vacate`, or whose required protection
    /// cannot be had where it is, or whose path breaks a limit. The rest stay.
    pub fn reroute(&mut self, vacate: impl Fn(LinkId) -> bool) {
        self.begin_reroute(vacate);
        self.settle();
    }

    pub(super) fn list_moves(&mut self) {
        let out = self.substrate.links().filter(|&link| !self.router.ledger().is_up(link));
        for link in out.chain(self.lacking_firm.iter().copied()) {
            for rider in self.roster.riders(link) {
                let (demand, hops) = (self.roster.demand(rider), self.roster.hops(rider));
                if self.must_leave(hops, rider.hop.into(), demand) {
                    let condition = self.carriage(hops).condition_of(self.roster.hop(rider));
                    self.agenda.moves.insert(Move {
                        protection: demand.protection as u8,
                        carries_traffic: condition != Condition::Down,
                        slot: rider.slot,
                        route: rider.route,
                    });
                }
            }
        }
        for slot in self.roster.steered() {
            let network = &self.roster[slot];
            let mut barred = BarredLinks::new(network.name());
            for (route, (demand, old)) in (0..).zip(network.links()) {
                if self.is_primary_in_breach(&mut barred, demand, old) {
                    let protection = demand.protection as u8;
                    self.agenda.moves.insert(Move {
                        protection,
                        carries_traffic: true,
                        slot,
                        route,
                    });
                }
            }
        }
    }

    /// For one virtual link's hops.
    #[doc(hidden)]
    pub fn carriage<'a>(&'a self, hops: &'a [Hop]) -> Carriage<'a> {
        Carriage { hops, substrate: &self.substrate, states: self.link_states() }
    }

    fn must_leave(&self, hops: &[Hop], position: usize, demand: &Demand) -> bool {
        let hop = &hops[position];
        if self.link_states()[hop.link.index()] == LinkState::Up {
            return demand.protection == Protection::Required
                && !is_sure(hops, position, demand, &self.substrate);
        }
        self.agenda.vacating.contains(&hop.link)
            || self.carriage(hops).condition_of(hop) == Condition::Down
    }

    /// Links and networks may have changed since the move was listed.
    pub(super) fn make_move(&mut self, Move { slot, route, .. }: Move) {
        let Some(network) = self.roster.get(slot) else { return };
        let Some((demand, old)) = network.links().nth(route.into()) else { return };
        if (0..old.hops.len()).any(|hop| self.must_leave(&old.hops, hop, demand))
            || self.is_primary_in_breach(&mut BarredLinks::new(network.name()), demand, old)
        {
            // Any path is better than one over a dead link.
            let stranded = old.hops.iter().any(|hop| !self.router.ledger().is_up(hop.link));
            let last_resorts = self.carriage(&old.hops).condition() == Condition::Down;
            self.move_route(
                slot,
                route,
                Concessions { bare_hops: stranded, closed_links: stranded, last_resorts },
            );
        }
    }

    pub(super) fn after_move(&mut self, slot: Slot, route: u16, old: &[Hop]) {
        let mut chores = std::mem::take(&mut self.agenda.chores);
        let new = &self.roster[slot].routes[usize::from(route)].hops;
        self.after_freeing(old.iter(), &mut chores);
        self.after_booking(new.iter(), &mut chores);
        let demand = &self.roster[slot].request.demands()[usize::from(route)];
        if demand.backing() == Some(Backing::Firm) {
            let lacking = (0..new.len()).filter(|&hop| !is_sure(new, hop, demand, &self.substrate));
            lacking.for_each(|hop| chores.add(new[hop].link, Chore::Improve));
        }
        self.agenda.chores = chores;
        self.mark_counterparts(slot, route);
    }

    /// Returns whether its primary has left a link.
    pub(super) fn move_route(&mut self, slot: Slot, route: u16, concessions: Concessions) -> bool {
        let network = &self.roster[slot];
        let (demand, old) =
            (&network.request.demands()[usize::from(route)], &network.routes[usize::from(route)]);
        let mut outlook = self.outlook(slot, route.into());
        self.router.free(&old.hops, demand);
        let mut search =
            |router: &mut Router| conceding(router, demand, old.ends, &mut outlook, concessions);
        let mut found = search(&mut self.router);
        if found.is_none() && concessions.last_resorts && self.policy.uses_drained_links {
            found = self.router.allowing_drained(search);
        }
        let Some(hops) = found else {
            self.router.book(&old.hops, demand);
            return false;
        };
        let has_left = hops.iter().map(|hop| hop.link).ne(old.hops.iter().map(|hop| hop.link));
        if hops != old.hops {
            let old = self.roster.set_hops(slot, route, hops);
            self.after_move(slot, route, &old);
        }
        has_left
    }

    /// Gives one hop a bypass that crosses no closed link or, if it `may_be_bare`, none.
    /// Returns whether it has one of those now.
    pub(super) fn move_bypass(&mut self, rider: Rider, may_be_bare: bool) -> bool {
        let Hop { link, bypass: old } = self.roster.hop(rider).clone();
        self.replace_bypass(rider, None);
        let new = self.router.find_bypass(
            self.roster.hops(rider),
            rider.hop.into(),
            self.roster.demand(rider),
        );
        let moved = new.is_some() || may_be_bare;
        self.replace_bypass(rider, if moved { new } else { old });
        self.agenda.chores.add(link, Chore::Improve);
        moved
    }
}

/// Concedes as little as it can: bare hops first, then closed links, and then its limits.
fn conceding(
    router: &mut Router,
    demand: &Demand,
    ends: [NodeId; 2],
    outlook: &mut Outlook,
    concessions: Concessions,
) -> Option<Vec<Hop>> {
    let mut attempt = |demand: &Demand, outlook: &mut Outlook| {
        let mut search =
            |router: &mut Router| best_route(router, demand, ends, outlook, concessions.bare_hops);
        let found = router.allowing(&ends, &mut search);
        if found.is_none() && concessions.closed_links && router.has_closed_links() {
            return router.allowing_all(search);
        }
        found
    };
    let found = attempt(demand, outlook);
    if found.is_some()
        || !concessions.last_resorts
        || demand.limits.is_none() && outlook.barred.is_empty()
    {
        return found;
    }
    attempt(&demand.unlimited(), &mut Outlook::default())
}

fn best_route(
    router: &mut Router,
    demand: &Demand,
    ends: [NodeId; 2],
    outlook: &mut Outlook,
    may_be_bare: bool,
) -> Option<Vec<Hop>> {
    let is_required = demand.protection == Protection::Required;
    let displace = if is_required { Displace::AsLastResort } else { Displace::Never };
    let promised = router.try_route(demand, ends, outlook, displace);
    if promised.is_some() || !may_be_bare || !is_required && outlook.risk_limits == [None; 2] {
        return promised;
    }
    // On a link that is out of service it is over any limit on its failure probability already.
    let relaxed = if is_required { &demand.relaxed() } else { demand };
    router.try_route(
        relaxed,
        ends,
        &mut Outlook { risk_limits: [None; 2], ..outlook.clone() },
        displace,
    )
}
