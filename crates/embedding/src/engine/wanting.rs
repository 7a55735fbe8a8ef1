//! Best-effort hops whose bypass covers less than their terms ask.
//!
//! Under load most links have some, and looking at them all after each release would cost more than
//! the embedding. So they take turns, and a link's turn ends once [`MISSES`] are left wanting. A change
//! in the links' states, and a re-optimisation, look at all of them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::Engine;
use super::agenda::Chore;
use crate::promise::is_sure;
use crate::roster::{Rider, Slot};
use crate::{Demand, LinkId, Protection};

const MISSES: usize = 2;

/// By link. A rider may have gone, or been covered, since it was entered.
pub(super) type Wanting = BTreeMap<LinkId, VecDeque<Rider>>;

/// Whether its hops wait here, rather than with those that lack what they require.
pub(super) fn takes_turns(demand: &Demand) -> bool {
    demand.limits.is_some() && demand.protection == Protection::BestEffort
}

impl Engine {
    pub(super) fn note_wanting_of(&mut self, slot: Slot) {
        // By link: the riders of this slot that are in the queue from an earlier network.
        let mut queued = BTreeMap::<LinkId, BTreeSet<Rider>>::new();
        for (route, (demand, own)) in
            (0..).zip(self.roster[slot].links()).filter(|(_, it)| takes_turns(it.0))
        {
            for hop in
                (0..own.hops.len()).filter(|&hop| !is_sure(&own.hops, hop, demand, &self.substrate))
            {
                let rider = Rider { slot, route, hop: hop as u16 };
                let queue = self.wanting.entry(own.hops[hop].link).or_default();
                let earlier = || queue.iter().copied().filter(|it| it.slot == slot).collect();
                if !queued.entry(own.hops[hop].link).or_insert_with(earlier).contains(&rider) {
                    queue.push_back(rider);
                }
            }
        }
    }

    pub(super) fn note_wanting_on(&mut self, link: LinkId) {
        let riders: VecDeque<_> =
            self.roster.riders(link).filter(|&it| self.is_wanting(it, link)).collect();
        _ = if riders.is_empty() {
            self.wanting.remove(&link)
        } else {
            self.wanting.insert(link, riders)
        };
    }

    fn is_wanting(&self, rider: Rider, link: LinkId) -> bool {
        let route =
            self.roster.get(rider.slot).and_then(|it| it.routes.get(usize::from(rider.route)));
        let hop = route.and_then(|route| route.hops.get(usize::from(rider.hop)));
        hop.is_some_and(|hop| hop.link == link)
            && takes_turns(self.roster.demand(rider))
            && self.lacks_firm(rider)
    }

    /// After a firm bypass of `link` was freed, or its weaker ones have lost or gained room.
    pub(super) fn give_turns(&mut self, link: LinkId) {
        let Some(mut queue) = self.wanting.remove(&link) else { return };
        let mut missed = Vec::new();
        while missed.len() < MISSES
            && let Some(rider) = queue.pop_front_if(|_| self.router.ledger().is_up(link))
        {
            if !self.is_wanting(rider, link) {
                continue;
            }
            let revision = self.roster.revision;
            self.improve_cover(rider);
            if self.roster.revision != revision {
                // It may have taken the room of weaker bypasses.
                self.agenda.chores.add(link, Chore::Check);
            }
            if self.lacks_firm(rider) {
                missed.push(rider);
            }
        }
        queue.extend(missed);
        self.wanting.extend((!queue.is_empty()).then_some((link, queue)));
    }

    pub(super) fn improve_cover(&mut self, rider: Rider) {
        let (hops, demand) = (self.roster.hops(rider), self.roster.demand(rider));
        let bypass = self.router.better_cover(hops, rider.hop.into(), demand);
        self.replace_bypass(rider, bypass);
    }
}
