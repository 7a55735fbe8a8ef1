//! Moves a virtual link that works to a better route, as after the link that it left has returned.

use std::collections::BTreeSet;

use super::Engine;
use super::agenda::Chore;
use crate::network::links_of;
use crate::promise::all_exposures;
use crate::roster::{Roster, Slot};
use crate::routing::Displace;
use crate::tally::Among;
use crate::{Backing, Demand, Hop, LinkId, Substrate};

/// One virtual link's move.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Improvement {
    pub old: Vec<Hop>,
    pub new: Vec<Hop>,
}

/// The ways in which a route can be worse than another, other than by its length.
#[derive(PartialEq)]
struct Flaws([u128; 6]);

impl Flaws {
    /// Those of `hops`, in place of the route at `position`. The second and the fourth are the
    /// risks that it adds to those of the network's other routes.
    fn of(
        hops: &[Hop],
        roster: &Roster,
        slot: Slot,
        position: usize,
        substrate: &Substrate,
    ) -> Self {
        let network = &roster[slot];
        let demand = &network.request.demands()[position];
        let is_promised = demand.has_promise();
        let risk = |is_exposed: &dyn Fn(&Hop) -> bool| {
            let links = links_of(hops.iter().filter(|hop| is_exposed(hop)));
            links.into_iter().map(|link| u128::from(substrate.risk_units(link)) + 1).sum()
        };
        let added_risk = |among: Among| {
            let (counts, present) = (roster.counts(slot, among), &network.routes[position].hops);
            let own = |link| {
                present.iter().filter(|hop| hop.link == link && among.includes(demand, hop)).count()
            };
            risk(&|hop| among.includes(demand, hop) && counts.count(hop.link) == own(hop.link))
        };
        Self([
            risk(&|hop| !hop.is_protected()),
            added_risk(Among::Unprotected),
            risk(&|hop| is_promised && !hop.is_firm()),
            if is_promised { added_risk(Among::NotFirm) } else { 0 },
            // A borrowed bypass may be lost, and is still better than none.
            risk(&|hop| hop.backing().is_none_or(|it| it == Backing::Borrowed)),
            all_exposures(hops, demand, substrate).len() as u128,
        ])
    }

    fn are_within(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).all(|(&own, other)| own <= other)
    }
}

#[doc(hidden)]
impl Engine {
    /// Gives a virtual link the path that the strategy would choose now, if that is safer, or as safe
    /// and shorter, and costs no other its bypass. One that is on a link out of service is left to repair.
    pub fn begin_reoptimise(&mut self, network: &str, position: usize) -> Option<Improvement> {
        let slot = self.roster.slot(network)?;
        let network = self.roster.get(slot)?.clone();
        let (demand, route) = network.links().nth(position)?;
        if !route.hops.iter().all(|hop| self.router.ledger().is_up(hop.link)) {
            return None;
        }
        self.router.free(&route.hops, demand);
        let mut outlook = self.outlook(slot, position);
        let found = self.router.try_route(demand, route.ends, &mut outlook, Displace::Never);
        let Some(new) = found else {
            self.router.book(&route.hops, demand);
            return None;
        };
        let [before, after] = [&route.hops, &new]
            .map(|hops| Flaws::of(hops, &self.roster, slot, position, &self.substrate));
        let is_better =
            after.are_within(&before) && (after != before || new.len() < route.hops.len());
        if !is_better || links(&new).eq(links(&route.hops)) || self.takes_from_others(&new, demand)
        {
            self.router.free(&new, demand);
            self.router.book(&route.hops, demand);
            let wanting = links(&route.hops).filter(|link| self.wanting.contains_key(link));
            wanting.for_each(|link| self.agenda.chores.add(link, Chore::Improve));
            return None;
        }
        drop(network);
        let old = self.roster.set_hops(slot, position as u16, new.clone());
        self.after_move(slot, position as u16, &old);
        Some(Improvement { old, new })
    }

    /// Whether `hops`, which are booked, have left some bypass without its room.
    fn takes_from_others(&mut self, hops: &[Hop], demand: &Demand) -> bool {
        let ledger = self.router.ledger();
        let mut affected: BTreeSet<_> =
            links(hops).flat_map(|link| ledger.borrowers(link)).copied().collect();
        // A firm bypass may overbook the weaker ones of its own link.
        let firm = links(hops).filter(|_| demand.backing() == Some(Backing::Firm));
        affected.extend(firm.flat_map(|link| ledger.companions(link).into_iter().chain([link])));
        affected.into_iter().any(|link| self.fails(link))
    }
}

fn links(hops: &[Hop]) -> impl Iterator<Item = LinkId> {
    hops.iter().map(|hop| hop.link)
}
