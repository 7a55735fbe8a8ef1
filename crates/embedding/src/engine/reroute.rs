//! Moves primaries off links that are out of service.

use std::collections::BTreeSet;

use super::Engine;
use crate::roster::Slot;
use crate::{Backing, Condition, LinkId, LinkState, Protection};

impl Engine {
    /// Gives a new path, where there is room for one, to each virtual link that is down, that
    /// crosses an out-of-service link which it is time to `vacate`, or whose required protection
    /// cannot be had where it is. The rest stay.
    pub fn reroute(&mut self, vacate: impl Fn(LinkId) -> bool) {
        let mut moving = BTreeSet::new();
        for link in self.substrate.links() {
            let up = self.link_states()[link.index()] == LinkState::Up;
            for rider in self.roster.riders(link).filter(|_| !up || self.lapsed.contains(&link)) {
                let (demand, hop) = (self.roster.demand(rider), self.roster.hop(rider));
                let must_move = match up {
                    true => {
                        demand.protection == Protection::Required
                            && hop.backing() != Some(Backing::Firm)
                    }
                    false => {
                        vacate(link) || Condition::of([hop], self.link_states()) == Condition::Down
                    }
                };
                if must_move {
                    // The strongest claims choose first.
                    moving.insert((demand.protection as u8, rider.slot, rider.route));
                }
            }
        }
        let mut moved = false;
        for (_, slot, route) in moving {
            moved |= self.move_route(slot, route.into());
        }
        if moved {
            self.reverify();
        }
    }

    fn move_route(&mut self, slot: Slot, route: usize) -> bool {
        let network = &self.roster[slot];
        let (demand, old) = (&network.request.demands()[route], &network.routes[route]);
        let is_stranded = old.hops.iter().any(|hop| !self.router.ledger().is_up(hop.link));
        self.router.free(&old.hops, demand);
        let mut risked = network.unprotected_links();
        let mut found = self.router.route(demand, old.ends, &mut risked);
        if found.is_err() && is_stranded && demand.protection == Protection::Required {
            // A path with a bare hop is better than one over a dead link.
            found = self.router.route(&demand.relaxed(), old.ends, &mut risked);
        }
        let Ok(hops) = found else {
            self.router.book(&old.hops, demand);
            return false;
        };
        self.roster.set_hops(slot, route, hops);
        true
    }
}
