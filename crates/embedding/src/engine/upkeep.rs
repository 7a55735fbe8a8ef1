//! Under `elastic`: re-packs the links that a booking or a release reaches.

use std::collections::BTreeSet;

use super::Engine;
use crate::elastic::Item;
use crate::ledger::Loads;
use crate::roster::Slot;
use crate::{Backing, Hop, LinkId, Network, Protection};

impl Engine {
    /// A new primary takes back what others borrowed, and a bare hop may be worth more than theirs.
    pub(super) fn after_booking(&mut self, slot: Slot) {
        if !self.router.is_elastic() {
            return;
        }
        let (ledger, mut loads) = (self.router.ledger(), Loads::default());
        let hops = || self.roster[slot].hops();
        let borrowers: BTreeSet<_> =
            hops().flat_map(|hop| ledger.borrowers(hop.link)).copied().collect();
        let overdrawn = borrowers
            .into_iter()
            .filter(|&link| ledger.against(link, Backing::Borrowed, &mut loads).is_overbooked());
        let contends = |hop: &&Hop| {
            self.starved.contains_key(&hop.link)
                || hop.bypass.as_ref().is_none_or(|bypass| bypass.backing == Backing::Firm)
        };
        let links = overdrawn.chain(hops().filter(contends).map(|hop| hop.link)).collect();
        self.roster.newcomer = Some(slot);
        self.repack_all(links);
        self.roster.newcomer = None;
    }

    /// What `network` freed may go to bare hops, and lets borrowed bypasses into the pools.
    pub(super) fn after_release(&mut self, network: &Network) {
        if !self.router.is_elastic() {
            return;
        }
        let ledger = self.router.ledger();
        let own: BTreeSet<_> = network.hops().map(|hop| hop.link).collect();
        let live = network.hops().filter(|hop| !ledger.is_up(hop.link)).flat_map(|hop| &hop.bypass);
        let freed: BTreeSet<_> = live.flat_map(|bypass| bypass.path.iter()).chain(&own).collect();
        let relieved = self.starved.iter().filter(|(link, obstacles)| {
            own.contains(link)
                || obstacles.is_empty()
                || obstacles.iter().any(|o| freed.contains(o))
        });
        let borrowing =
            own.iter().filter(|&&link| ledger.borrows(link) || self.lapsed.contains(&link));
        self.repack_all(relieved.map(|(link, _)| link).chain(borrowing).copied().collect());
    }

    fn repack_all(&mut self, links: BTreeSet<LinkId>) {
        // Moving a bypass that carries traffic changes the room for every other.
        if links.iter().any(|&link| !self.router.ledger().is_up(link)) {
            return self.reverify();
        }
        for link in links {
            if self.lapsed.contains(&link) {
                self.fill(link);
                self.note_lapses(link);
            }
            self.repack(link);
        }
    }

    /// Re-packs `link` if it is `disturbed` or overbooked, and otherwise only notes its bare hops.
    pub(super) fn upkeep(&mut self, link: LinkId, disturbed: bool, loads: &mut Loads) {
        let ledger = self.router.ledger();
        let overbooked =
            |backing| ledger.is_up(link) && ledger.against(link, backing, loads).is_overbooked();
        let overdrawn = ledger.borrows(link) && self.router.reach() != Some(Backing::Borrowed);
        if disturbed
            || overdrawn
            || [Backing::Pooled, Backing::Borrowed].into_iter().any(overbooked)
        {
            self.repack(link);
        } else if self.roster.riders(link).any(|rider| self.roster.hop(rider).bypass.is_none()) {
            self.starved.entry(link).or_default();
        }
    }

    fn repack(&mut self, link: LinkId) {
        let mut riders: Vec<_> = self.roster.riders(link).collect();
        riders.sort_unstable();
        let mut items = Vec::with_capacity(riders.len());
        for of_network in riders.chunk_by(|a, b| a.slot == b.slot) {
            let doomed = of_network
                .iter()
                .any(|&rider| self.roster.demand(rider).protection == Protection::None);
            for &rider in of_network {
                let (demand, bypass) = (self.roster.demand(rider), &self.roster.hop(rider).bypass);
                if demand.protection != Protection::None
                    && bypass.as_ref().is_none_or(|b| b.backing != Backing::Firm)
                {
                    items.push(Item {
                        rider,
                        bandwidth: demand.bandwidth,
                        bypass: bypass.clone(),
                        doomed,
                    });
                }
            }
        }
        let Some(packing) = self.router.pack(link, &items) else { return };
        match packing.obstacles {
            Some(obstacles) => self.starved.insert(link, obstacles),
            None => self.starved.remove(&link),
        };
        for (item, bypass) in
            items.into_iter().zip(packing.bypasses).filter(|(item, bypass)| item.bypass != *bypass)
        {
            self.replace_bypass(item.rider, bypass);
        }
    }
}
