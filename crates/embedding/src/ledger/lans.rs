//! The bandwidth that the pseudowires of each LAN share on each link.
//!
//! In each direction, a link must have room for the sum of what the sites behind it can send over it.
//! A site can send the sum of its pseudowires' rates, but no more than its send limit. The booking is
//! that of the busier direction. A pseudowire therefore books only what it adds to this figure, which
//! may be nothing, and frees only what its removal takes away.
//!
//! The pseudowires that have the same bypass of a link share its booking in the same way.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::account::Operation;
use crate::model::{Bandwidth, Bypass, Demand, DirectedLink, LinkId, SitePair};

/// What some pseudowires of one LAN can send over one link.
#[derive(Clone, Debug, Default)]
struct SharedLoad {
    /// The sum of the rates of each site's pseudowires, by the site's position and by whether they
    /// leave it in the link's forward direction.
    rates: BTreeMap<(usize, bool), Bandwidth>,
    /// The load of the backward direction, and that of the forward one.
    totals: [Bandwidth; 2],
}

/// One pseudowire of a LAN, on a link that its route crosses forwards or backwards.
#[derive(Clone, Copy)]
struct Crossing<'a> {
    demand: &'a Demand,
    pair: &'a SitePair,
    is_forward: bool,
}

impl Crossing<'_> {
    /// Returns the key in [`SharedLoad::rates`] of the site at one end.
    fn sender(self, end: usize) -> (usize, bool) {
        (self.demand.ends[end], self.is_forward == (end == 0))
    }
}

impl SharedLoad {
    /// Returns the totals as they would be after a pseudowire is booked or freed.
    fn totals_after(&self, operation: Operation, crossing: Crossing) -> [Bandwidth; 2] {
        let mut totals = self.totals;
        for (end, site) in crossing.pair.sites.iter().enumerate() {
            let sender @ (_, is_forward) = crossing.sender(end);
            let mut rate = self.rates.get(&sender).copied().unwrap_or_default();
            let total = &mut totals[usize::from(is_forward)];
            *total -= rate.min(site.send_limit);
            operation.apply(&mut rate, crossing.demand.bandwidth);
            *total += rate.min(site.send_limit);
        }
        totals
    }

    /// Returns by how much the booking would rise or fall.
    fn difference(&self, operation: Operation, crossing: Crossing) -> Bandwidth {
        let [before, after] = [self.totals, self.totals_after(operation, crossing)]
            .map(|[one, other]| one.max(other));
        before.max(after) - before.min(after)
    }

    /// Books or frees a pseudowire, and returns by how much the booking has risen or fallen.
    fn change(&mut self, operation: Operation, crossing: Crossing) -> Bandwidth {
        let difference = self.difference(operation, crossing);
        self.totals = self.totals_after(operation, crossing);
        for sender in [0, 1].map(|end| crossing.sender(end)) {
            operation.apply(self.rates.entry(sender).or_default(), crossing.demand.bandwidth);
        }
        difference
    }

    fn is_empty(&self) -> bool {
        self.totals == [Bandwidth::ZERO; 2]
    }
}

/// The bookings of one LAN on one link.
#[derive(Clone, Debug, Default)]
struct LanOnLink {
    /// Whether each pseudowire crosses the link forwards, by the positions of its sites.
    directions: BTreeMap<[usize; 2], bool>,
    primary: SharedLoad,
    bypasses: Vec<(Bypass, SharedLoad)>,
}

impl LanOnLink {
    fn crossing<'a>(&self, demand: &'a Demand, pair: &'a SitePair) -> Crossing<'a> {
        let is_forward = self.directions.get(&demand.ends);
        Crossing { demand, pair, is_forward: *is_forward.expect("the hop's primary is booked") }
    }
}

/// The bookings of all LANs. A demand that is not part of a LAN always counts at its full bandwidth.
/// Copies of the engine share each booking until one of them changes it.
#[derive(Clone, Debug, Default)]
pub(crate) struct LanBookings(BTreeMap<(LinkId, Arc<str>), Arc<LanOnLink>>);

impl LanBookings {
    fn get(&self, link: LinkId, pair: &SitePair) -> Option<&LanOnLink> {
        self.0.get(&(link, pair.lan.clone())).map(|booked| &**booked)
    }

    fn get_mut(&mut self, link: LinkId, pair: &SitePair) -> &mut LanOnLink {
        Arc::make_mut(self.0.entry((link, pair.lan.clone())).or_default())
    }

    /// Returns what a primary would have to book to cross a link in one direction.
    pub(crate) fn primary_needs(&self, directed: DirectedLink, demand: &Demand) -> Bandwidth {
        let shared = demand.sharing_sites().and_then(|pair| {
            let crossing = Crossing { demand, pair, is_forward: directed.is_forward() };
            Some(self.get(directed.link(), pair)?.primary.difference(Operation::Book, crossing))
        });
        shared.unwrap_or(demand.bandwidth)
    }

    /// Returns the bypasses that the LAN of a booked hop has for the hop's link, each with what the hop
    /// would have to book on it.
    pub(crate) fn bypasses_to_share(
        &self,
        link: LinkId,
        demand: &Demand,
    ) -> Vec<(Bypass, Bandwidth)> {
        let Some(pair) = demand.sharing_sites() else { return Vec::new() };
        let Some(booked) = self.get(link, pair) else { return Vec::new() };
        let crossing = booked.crossing(demand, pair);
        let bypasses = booked.bypasses.iter();
        bypasses
            .map(|(it, load)| (it.clone(), load.difference(Operation::Book, crossing)))
            .collect()
    }

    /// Books or frees one hop of a primary, and returns the bandwidth that this takes or gives back.
    /// The hop's bypass must be booked after it, and freed before it.
    pub(super) fn change_primary(
        &mut self,
        operation: Operation,
        directed: DirectedLink,
        demand: &Demand,
    ) -> Bandwidth {
        let Some(pair) = demand.sharing_sites() else { return demand.bandwidth };
        let (link, is_forward) = (directed.link(), directed.is_forward());
        let booked = self.get_mut(link, pair);
        let bandwidth = booked.primary.change(operation, Crossing { demand, pair, is_forward });
        match operation {
            Operation::Book => booked.directions.insert(demand.ends, is_forward),
            Operation::Free => booked.directions.remove(&demand.ends),
        };
        if booked.primary.is_empty() {
            self.0.remove(&(link, pair.lan.clone()));
        }
        bandwidth
    }

    /// Books or frees a hop's bypass, and returns the bandwidth that this takes or gives back.
    pub(crate) fn change_bypass(
        &mut self,
        operation: Operation,
        link: LinkId,
        bypass: &Bypass,
        demand: &Demand,
    ) -> Bandwidth {
        let Some(pair) = demand.sharing_sites() else { return demand.bandwidth };
        let booked = self.get_mut(link, pair);
        let (crossing, bypasses) = (booked.crossing(demand, pair), &mut booked.bypasses);
        let position =
            bypasses.iter().position(|(known, _)| known == bypass).unwrap_or_else(|| {
                bypasses.push((bypass.clone(), SharedLoad::default()));
                bypasses.len() - 1
            });
        let bandwidth = bypasses[position].1.change(operation, crossing);
        bypasses.retain(|(_, load)| !load.is_empty());
        bandwidth
    }
}
