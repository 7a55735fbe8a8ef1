//! Re-verifies protection when links fail or return.

use std::cmp::Reverse;

use super::Engine;
use crate::ledger::Loads;
use crate::roster::Rider;
use crate::{LinkId, LinkState};

impl Engine {
    /// Takes in new link states. Traffic on bypasses counts against the backup pools from now on,
    /// bypasses that no longer hold are dropped, and bare hops get bypasses where there is room.
    pub fn set_link_states(&mut self, states: impl IntoIterator<Item = (LinkId, LinkState)>) {
        for (link, state) in states {
            self.router.set_state(link, state);
            for position in 0..self.roster.riders(link).len() {
                self.roster.change(self.roster.riders(link)[position].slot);
            }
        }
        let mut loads = Loads::default();
        for link in self.out_of_service_first() {
            self.evict(link, &mut loads);
            self.fill(link);
        }
    }

    /// Bypasses that carry traffic have first claim, and what they take changes the others' room.
    pub(super) fn out_of_service_first(&self) -> Vec<LinkId> {
        let mut links: Vec<_> = self.substrate.links().collect();
        links.sort_by_key(|&link| self.router.ledger().is_up(link));
        links
    }

    /// Drops bypasses of `link` until the rest hold: the weakest claims first, and of those the
    /// widest, so that few go. Returns whether it dropped any.
    pub(super) fn evict(&mut self, link: LinkId, loads: &mut Loads) -> bool {
        let mut dropped = false;
        while let Some(rider) = self.weakest_failing(link, loads) {
            if let Some(bypass) = self.roster.set_bypass(rider, None) {
                self.router.free_bypass(link, &bypass, self.roster.demand(rider).bandwidth);
            }
            dropped = true;
        }
        dropped
    }

    fn weakest_failing(&self, link: LinkId, loads: &mut Loads) -> Option<Rider> {
        let residuals = self.router.ledger().against(link, loads);
        let failing = self.roster.riders(link).iter().filter_map(|&rider| {
            let bypass = self.roster.hop(rider).bypass.as_ref().filter(|b| residuals.fails(b))?;
            Some((bypass.backing, self.roster.demand(rider).bandwidth, Reverse(rider)))
        });
        failing.max().map(|(.., Reverse(rider))| rider)
    }

    /// Gives bypasses to the bare hops on `link`: required ones first, then the narrowest.
    pub(super) fn fill(&mut self, link: LinkId) {
        let riders = self.roster.riders(link).iter().copied();
        let mut bare: Vec<_> =
            riders.filter(|&rider| self.roster.hop(rider).bypass.is_none()).collect();
        bare.sort_by_key(|&rider| {
            let demand = self.roster.demand(rider);
            (demand.protection as u8, demand.bandwidth, rider)
        });
        for rider in bare {
            if let Some(bypass) = self.router.protect(link, self.roster.demand(rider)) {
                self.roster.set_bypass(rider, Some(bypass));
            }
        }
    }
}
