//! The chores that a booking or a release leaves, and the re-packing that `elastic` does for them.

use super::Engine;
use super::agenda::{Chore, Chores};
use crate::elastic::{ByHop, Packer, Packing};
use crate::roster::{Rider, Roster, Slot};
use crate::{Backing, Hop, LinkId, Network, Protection};

impl Engine {
    /// The paper's strategies protect on arrival, and leave no chores.
    pub(super) fn after_admission(&mut self, slot: Slot) {
        self.note_wanting_of(slot);
        if self.router.is_elastic() {
            let mut chores = std::mem::take(&mut self.agenda.chores);
            self.after_booking(self.roster[slot].hops(), &mut chores);
            self.agenda.chores = chores;
            self.roster.newcomer = Some(slot).filter(|_| !self.agenda.is_empty());
        } else {
            let wanting =
                self.roster[slot].links().filter(|(demand, _)| demand.backing().is_some());
            for hop in wanting.flat_map(|(_, route)| &route.hops).filter(|hop| hop.bypass.is_none())
            {
                self.exposed.entry(hop.link).or_default();
            }
        }
    }

    pub(super) fn after_release(&mut self, network: &Network) {
        if self.router.is_elastic() {
            let mut chores = std::mem::take(&mut self.agenda.chores);
            self.after_freeing(network.hops(), &mut chores);
            self.agenda.chores = chores;
        }
    }

    /// A new primary takes back what others borrowed, and a bare hop may be worth more than theirs.
    pub(super) fn after_booking<'a>(
        &self,
        hops: impl Iterator<Item = &'a Hop>,
        chores: &mut Chores,
    ) {
        let ledger = self.router.ledger();
        for hop in hops {
            let may_displace =
                |backing| backing == Backing::Firm && ledger.has_plain_bypasses(hop.link);
            let is_contested = hop.backing().is_none_or(may_displace);
            if is_contested || self.exposed.contains_key(&hop.link) {
                chores.add(hop.link, Chore::Repack);
            }
            ledger.borrowers(hop.link).iter().for_each(|&other| chores.add(other, Chore::Check));
            if ledger.has_events() && hop.backing() == Some(Backing::Firm) {
                chores.crowding.insert(hop.link);
            }
            if !ledger.is_up(hop.link) {
                chores.narrowed.extend(hop.bypass.iter().flat_map(|bypass| bypass.path.iter()));
            }
        }
    }

    /// What was freed may go to bare hops, and lets borrowed bypasses into the pools.
    pub(super) fn after_freeing<'a>(
        &self,
        hops: impl Iterator<Item = &'a Hop>,
        chores: &mut Chores,
    ) {
        let ledger = self.router.ledger();
        for Hop { link, bypass } in hops {
            chores.widened.push(*link);
            if bypass.as_ref().is_some_and(|it| it.backing == Backing::Firm)
                && self.wanting.contains_key(link)
            {
                chores.turns.insert(*link);
            }
            if !ledger.is_up(*link) {
                chores.repaid.extend(bypass.iter().flat_map(|bypass| bypass.path.iter()));
            }
            let lacks = self.exposed.contains_key(link) || self.lacking_firm.contains(link);
            if lacks || ledger.borrows(*link) {
                chores.add(*link, Chore::Repack);
            }
        }
    }

    pub(super) fn repack(&mut self, link: LinkId) {
        let fixed = if self.holds_for_all(link) { Backing::Pooled } else { Backing::Firm };
        let (roster, is_up) = (&self.roster, self.router.ledger().is_up(link));
        let packing =
            self.router.pack(link, fixed, |packer| add_hops(packer, roster, link, fixed, is_up));
        let Some(Packing { changes, obstacles }) = packing else { return };
        match obstacles {
            Some(obstacles) => self.exposed.insert(link, obstacles),
            None => self.exposed.remove(&link),
        };
        for (rider, bypass) in changes {
            self.replace_bypass(rider, bypass);
        }
    }

    /// Whether each hop on `link` that wants a bypass has one that holds. Then all that re-packing can
    /// do is to let borrowed ones into the pools.
    fn holds_for_all(&mut self, link: LinkId) -> bool {
        let ledger = self.router.ledger();
        let is_bare = |(rider, backing): (Rider, Option<Backing>)| {
            backing.is_none() && self.roster.demand(rider).protection != Protection::None
        };
        ledger.is_up(link)
            && !ledger.has_events()
            && !self.roster.backings(link).any(is_bare)
            && !self.fails(link)
    }
}

/// Gives `packer` the hops on `link` that want a bypass, and have none as strong as `fixed`.
fn add_hops(packer: &mut Packer, roster: &Roster, link: LinkId, fixed: Backing, is_up: bool) {
    let loose = roster.backings(link).filter(|(_, backing)| backing.is_none_or(|it| it > fixed));
    let mut ranks = ByHop::new();
    loose.for_each(|(rider, _)| ranks.push(rider.rank()));
    ranks.sort_unstable();
    for rider in ranks.iter().copied().map(Rider::of_rank) {
        let (demand, Hop { bypass, .. }) = roster.demand_and_hop(rider);
        // The packer knows no limits, which only traffic that has lost its link may break.
        let is_bound = bypass.is_none() && is_up && demand.binds_bypasses();
        if demand.protection == Protection::None {
            packer.give_up(rider.slot);
        } else if !is_bound {
            packer.add(rider, demand.bandwidth, bypass.as_ref());
        }
    }
}
