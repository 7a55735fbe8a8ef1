//! Re-verifies protection when links fail or return.

use std::cmp::Reverse;

use super::Engine;
use crate::ledger::Loads;
use crate::roster::Rider;
use crate::{Backing, Bypass, LinkId, LinkState, Protection};

impl Engine {
    /// Takes in new link states. Traffic on bypasses counts against the backup pools from now on,
    /// bypasses that no longer hold are dropped, and bare hops get bypasses where there is room.
    pub fn set_link_states(&mut self, states: impl IntoIterator<Item = (LinkId, LinkState)>) {
        for (link, state) in states {
            self.router.set_state(link, state);
            for rider in self.roster.riders(link).collect::<Vec<_>>() {
                self.roster.change(rider.slot);
            }
        }
        self.reverify();
    }

    pub(super) fn reverify(&mut self) {
        self.verify(true);
    }

    /// Drops the bypasses that do not hold. Bare hops get new ones on every link if `eager`, and
    /// otherwise only on the links that lost some.
    pub(super) fn verify(&mut self, eager: bool) {
        // Bypasses that carry traffic go first, as what they take changes the others' room.
        let mut links: Vec<_> = self.substrate.links().collect();
        links.sort_by_key(|&link| self.router.ledger().is_up(link));
        let mut loads = Loads::default();
        for link in links {
            let disturbed = self.evict(link, &mut loads) || eager;
            if disturbed {
                self.fill(link);
            }
            self.note_lapses(link);
            if self.router.is_elastic() {
                self.upkeep(link, disturbed, &mut loads);
            }
        }
    }

    pub(super) fn note_lapses(&mut self, link: LinkId) {
        let lapsed = |rider| {
            self.roster.demand(rider).protection == Protection::Required
                && self.roster.hop(rider).backing() != Some(Backing::Firm)
        };
        if self.roster.riders(link).any(lapsed) {
            self.lapsed.insert(link)
        } else {
            self.lapsed.remove(&link)
        };
    }

    /// Drops bypasses of `link` until the rest hold: the weakest claims first, and of those the
    /// widest, so that few go. Returns whether it dropped any.
    fn evict(&mut self, link: LinkId, loads: &mut Loads) -> bool {
        let mut dropped = false;
        while let Some(rider) = self.weakest_failing(link, loads) {
            self.replace_bypass(rider, None);
            dropped = true;
        }
        dropped
    }

    fn weakest_failing(&self, link: LinkId, loads: &mut Loads) -> Option<Rider> {
        let ledger = self.router.ledger();
        // `elastic` re-packs all but firm bypasses, and lets live traffic borrow.
        let level = match self.router.reach() {
            Some(_) if ledger.is_up(link) => Backing::Firm,
            reach => reach.unwrap_or(Backing::Pooled),
        };
        let residuals = ledger.against(link, level, loads);
        let fails = |bypass: &&Bypass| {
            if bypass.backing > level {
                !self.router.is_elastic()
            } else {
                residuals.fails(&bypass.path)
            }
        };
        let failing = self.roster.riders(link).filter_map(|rider| {
            let bypass = self.roster.hop(rider).bypass.as_ref().filter(fails)?;
            Some((bypass.backing, self.roster.demand(rider).bandwidth, Reverse(rider)))
        });
        failing.max().map(|(.., Reverse(rider))| rider)
    }

    /// Gives hops on `link` the bypasses that they lack: required ones first, then the narrowest.
    /// Under `elastic` this is for firm bypasses alone.
    pub(super) fn fill(&mut self, link: LinkId) {
        let (elastic, up) = (self.router.is_elastic(), self.router.ledger().is_up(link));
        let lacks = |&rider: &Rider| match (
            self.roster.demand(rider).backing(),
            &self.roster.hop(rider).bypass,
        ) {
            (Some(Backing::Firm), Some(bypass)) => elastic && up && bypass.backing != Backing::Firm,
            (Some(Backing::Firm), None) => !elastic || up,
            (wanted, bypass) => wanted.is_some() && bypass.is_none() && !elastic,
        };
        let mut lacking: Vec<_> = self.roster.riders(link).filter(lacks).collect();
        lacking.sort_by_key(|&rider| {
            let demand = self.roster.demand(rider);
            (demand.backing(), demand.protection as u8, demand.bandwidth, rider)
        });
        for rider in lacking {
            if let Some(bypass) = self.router.find_bypass(link, self.roster.demand(rider)) {
                self.replace_bypass(rider, Some(bypass));
            }
        }
    }

    pub(super) fn replace_bypass(&mut self, rider: Rider, bypass: Option<Bypass>) {
        let (link, bandwidth) = (self.roster.hop(rider).link, self.roster.demand(rider).bandwidth);
        if let Some(new) = &bypass {
            self.router.book_bypass(link, new, bandwidth);
        }
        if let Some(old) = self.roster.set_bypass(rider, bypass) {
            self.router.free_bypass(link, &old, bandwidth);
        }
    }
}
