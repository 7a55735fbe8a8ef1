//! The embedded networks, found by name or by the links that they ride on.
//!
//! A copy shares each network, and each link's riders, until one side changes them.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;
// It has no weak references, so to find that no copy shares it takes no atomic write.
use triomphe::Arc as Shared;

use crate::tally::{Among, LinkCounts, Tally};
use crate::{Backing, Bypass, Demand, Hop, LinkId, Network};

/// A network with more virtual links keeps a [`Tally`]. A smaller one is counted when needed.
const MAX_UNTALLIED: usize = 32;

/// A network's place in the roster. It is used again after a release.
pub(crate) type Slot = u32;

/// One hop of one virtual link of one network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rider {
    pub slot: Slot,
    pub route: u16,
    pub hop: u16,
}

impl Rider {
    /// Sorts as it does, in one comparison.
    pub(crate) fn rank(self) -> u64 {
        u64::from(self.slot) << 32 | u64::from(self.route) << 16 | u64::from(self.hop)
    }

    pub(crate) fn of_rank(rank: u64) -> Self {
        Self { slot: (rank >> 32) as Slot, route: (rank >> 16) as u16, hop: rank as u16 }
    }
}

/// How far a route has changed, least first.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteChange {
    /// Every path is as it was.
    Backing,
    Bypass,
    Primary,
}

/// The place of each of a route's hops among its link's riders.
type Places = SmallVec<[u32; 12]>;

#[derive(Clone, Debug)]
struct Seat {
    network: Arc<Network>,
    /// By route.
    places: Arc<[Places]>,
    tally: Option<Arc<Tally>>,
}

impl Seat {
    /// Updates the tally for a change to one route that is about to be made.
    fn recount(&mut self, route: u16, replaced: impl FnOnce(&[Hop]) -> &[Hop], new: &[Hop]) {
        let Some(tally) = &mut self.tally else { return };
        let (network, route) = (&self.network, usize::from(route));
        let old = replaced(&network.routes[route].hops);
        Arc::make_mut(tally).replace(&network.request.demands()[route], old, new);
    }
}

/// One link's riders. A place stays theirs, so that leaving takes no search.
#[derive(Clone, Debug, Default)]
struct Riders {
    places: Vec<Place>,
    /// The place that was last vacated.
    vacant: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
enum Place {
    /// With the backing of its bypass.
    Taken(Rider, Option<Backing>),
    /// With the place that was vacated before it.
    Vacant(Option<u32>),
}

impl Riders {
    /// `make_mut`, with its usual case inlined.
    #[inline(always)]
    fn own(shared: &mut Shared<Self>) -> &mut Self {
        if !shared.is_unique() {
            return Shared::make_mut(shared);
        }
        Shared::get_mut(shared).expect("no copy shares it")
    }

    #[inline]
    fn board(&mut self, rider: Place) -> u32 {
        let Some(place) = self.vacant else {
            self.places.push(rider);
            return self.places.len() as u32 - 1;
        };
        if let Place::Vacant(next) = std::mem::replace(&mut self.places[place as usize], rider) {
            self.vacant = next;
        }
        place
    }

    #[inline]
    fn alight(&mut self, place: u32) {
        self.places[place as usize] = Place::Vacant(self.vacant.replace(place));
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Roster {
    seats: Vec<Option<Seat>>,
    vacant: Vec<Slot>,
    slots: Shared<HashMap<Arc<str>, Slot>>,
    /// By link.
    riders: Vec<Shared<Riders>>,
    /// The networks that have terms.
    steered: BTreeSet<Slot>,
    /// The same by each name in their `diverse_from`.
    diverse: BTreeSet<(String, Slot)>,
    /// The routes that have changed since their network was admitted, or they were last taken.
    changed: BTreeMap<(Slot, u16), RouteChange>,
    virtual_links: usize,
    /// Rises with every change.
    pub revision: u64,
    /// Bypasses given, moved or taken away, other than on `newcomer`'s admission.
    pub bypass_changes: u64,
    pub newcomer: Option<Slot>,
}

impl Roster {
    pub(crate) fn new(links: usize) -> Self {
        let mut roster = Self::default();
        roster.extend(links);
        roster
    }

    pub(crate) fn extend(&mut self, links: usize) {
        self.riders.resize_with(links, Shared::default);
    }

    pub(crate) fn slot(&self, name: &str) -> Option<Slot> {
        self.slots.get(name).copied()
    }

    pub(crate) fn get(&self, slot: Slot) -> Option<&Arc<Network>> {
        Some(&self.seats.get(slot as usize)?.as_ref()?.network)
    }

    pub(crate) fn networks(&self) -> impl Iterator<Item = &Network> {
        self.seats.iter().flatten().map(|seat| &*seat.network)
    }

    pub(crate) fn virtual_links(&self) -> usize {
        self.virtual_links
    }

    pub(crate) fn riders(&self, link: LinkId) -> impl Iterator<Item = Rider> {
        self.backings(link).map(|(rider, _)| rider)
    }

    /// The riders, each with the backing of its bypass.
    pub(crate) fn backings(&self, link: LinkId) -> impl Iterator<Item = (Rider, Option<Backing>)> {
        self.riders[link].places.iter().filter_map(|place| match *place {
            Place::Taken(rider, backing) => Some((rider, backing)),
            Place::Vacant(_) => None,
        })
    }

    pub(crate) fn hop(&self, rider: Rider) -> &Hop {
        &self[rider.slot].routes[usize::from(rider.route)].hops[usize::from(rider.hop)]
    }

    /// The hops of the route that `rider` is one of.
    pub(crate) fn hops(&self, rider: Rider) -> &[Hop] {
        &self[rider.slot].routes[usize::from(rider.route)].hops
    }

    /// The links that some of a network's hops are on.
    pub(crate) fn counts(&self, slot: Slot, among: Among) -> Cow<'_, LinkCounts> {
        let tally = self.seats[slot as usize].as_ref().and_then(|seat| seat.tally.as_ref());
        match tally {
            Some(tally) => tally.get(among).map(Cow::Borrowed).unwrap_or_default(),
            None => Cow::Owned(LinkCounts::of(&self[slot], among)),
        }
    }

    pub(crate) fn steered(&self) -> impl Iterator<Item = Slot> {
        self.steered.iter().copied()
    }

    /// The networks that are, in part at least, to be diverse from one of this name.
    pub(crate) fn diverse_from(&self, name: &str) -> Vec<Slot> {
        if self.diverse.is_empty() {
            return Vec::new();
        }
        let named = self.diverse.range((name.to_owned(), 0)..=(name.to_owned(), Slot::MAX));
        named.map(|&(_, slot)| slot).collect()
    }

    pub(crate) fn demand(&self, rider: Rider) -> &Demand {
        &self[rider.slot].request.demands()[usize::from(rider.route)]
    }

    #[inline]
    pub(crate) fn demand_and_hop(&self, rider: Rider) -> (&Demand, &Hop) {
        let (network, route) = (&self[rider.slot], usize::from(rider.route));
        (&network.request.demands()[route], &network.routes[route].hops[usize::from(rider.hop)])
    }

    pub(crate) fn insert(&mut self, network: Arc<Network>) -> Slot {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.seats.push(None);
            self.seats.len() as Slot - 1
        });
        Shared::make_mut(&mut self.slots).insert(network.request.shared_name().clone(), slot);
        self.virtual_links += network.routes.len();
        if network.request.order().has_terms() {
            self.steered.insert(slot);
            self.diverse.extend(others(&network).map(|other| (other, slot)));
        }
        self.revision += 1;
        let mut places: Arc<[Places]> = network.routes.iter().map(|_| Places::new()).collect();
        for ((at, route), places) in (0..).zip(&network.routes).zip(Arc::make_mut(&mut places)) {
            self.board(slot, at, &route.hops, places);
        }
        let tally = (network.routes.len() > MAX_UNTALLIED).then(|| Arc::new(Tally::of(&network)));
        self.seats[slot as usize] = Some(Seat { network, places, tally });
        slot
    }

    fn board(&mut self, slot: Slot, route: u16, hops: &[Hop], places: &mut Places) {
        places.reserve_exact(hops.len());
        for (hop, own) in (0..).zip(hops) {
            let rider = Place::Taken(Rider { slot, route, hop }, own.backing());
            places.push(Riders::own(&mut self.riders[own.link]).board(rider));
        }
    }

    fn alight(&mut self, hops: &[Hop], places: &[u32]) {
        for (hop, &place) in hops.iter().zip(places) {
            Riders::own(&mut self.riders[hop.link]).alight(place);
        }
    }

    /// Returns the hops that the route had.
    pub(crate) fn set_hops(&mut self, slot: Slot, route: u16, hops: Vec<Hop>) -> Vec<Hop> {
        let mut places = Places::new();
        self.board(slot, route, &hops, &mut places);
        self.seat(slot).recount(route, |old| old, &hops);
        let old_hops = std::mem::replace(self.change(slot, route, RouteChange::Primary), hops);
        let seat = self.seat(slot);
        let old_places = &mut Arc::make_mut(&mut seat.places)[usize::from(route)];
        let old_places = std::mem::replace(old_places, places);
        self.alight(&old_hops, &old_places);
        old_hops
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Arc<Network>> {
        let slot = Shared::make_mut(&mut self.slots).remove(name)?;
        let Seat { network, places, .. } = self.seats[slot as usize].take()?;
        prefetch(&network);
        self.vacant.push(slot);
        self.virtual_links -= network.routes.len();
        if self.steered.remove(&slot) {
            others(&network).for_each(|other| _ = self.diverse.remove(&(other, slot)));
        }
        self.revision += 1;
        self.changed.extract_if((slot, 0)..=(slot, u16::MAX), |_, _| true).for_each(drop);
        for (route, places) in network.routes.iter().zip(places.iter()) {
            self.alight(&route.hops, places);
        }
        Some(network)
    }

    /// Returns the bypass that the hop had.
    pub(crate) fn set_bypass(&mut self, rider: Rider, bypass: Option<Bypass>) -> Option<Bypass> {
        let [old, new] = [&self.hop(rider).bypass, &bypass]
            .map(|bypass| bypass.as_ref().map(|bypass| &bypass.path));
        let change = if old == new { RouteChange::Backing } else { RouteChange::Bypass };
        self.bypass_changes += u64::from(old != new && self.newcomer != Some(rider.slot));
        let (link, backing) = (self.hop(rider).link, bypass.as_ref().map(|it| it.backing));
        let place = self.seat(rider.slot).places[usize::from(rider.route)][usize::from(rider.hop)];
        Riders::own(&mut self.riders[link]).places[place as usize] = Place::Taken(rider, backing);
        let (hop, position) = (Hop { link, bypass }, usize::from(rider.hop));
        let new = std::slice::from_ref(&hop);
        self.seat(rider.slot).recount(rider.route, |old| &old[position..=position], new);
        let hops = self.change(rider.slot, rider.route, change);
        std::mem::replace(&mut hops[position], hop).bypass
    }

    fn seat(&mut self, slot: Slot) -> &mut Seat {
        self.seats[slot as usize].as_mut().expect("the slot is in use")
    }

    fn change(&mut self, slot: Slot, route: u16, change: RouteChange) -> &mut Vec<Hop> {
        self.mark_changed(slot, route, change);
        &mut Arc::make_mut(&mut self.seat(slot).network).routes[usize::from(route)].hops
    }

    pub(crate) fn mark_changed(&mut self, slot: Slot, route: u16, change: RouteChange) {
        self.revision += 1;
        let known = self.changed.entry((slot, route)).or_insert(change);
        *known = change.max(*known);
    }

    /// In order of slot.
    pub(crate) fn take_changed(&mut self) -> BTreeMap<(Slot, u16), RouteChange> {
        std::mem::take(&mut self.changed)
    }
}

impl Index<Slot> for Roster {
    type Output = Network;
    fn index(&self, slot: Slot) -> &Network {
        self.get(slot).expect("the slot is in use")
    }
}

/// A network that has long been left alone is out of the cache. One quick pass over its routes
/// waits for all of them at once, where the work on them would wait for each in turn.
fn prefetch(network: &Network) {
    for (demand, route) in network.links() {
        let ends = [route.hops.first(), route.hops.last()].map(|hop| hop.map(|hop| hop.link));
        std::hint::black_box((demand.bandwidth, ends));
    }
}

/// The names in a network's `diverse_from`.
fn others(network: &Network) -> impl Iterator<Item = String> {
    network.request.order().all_terms().filter_map(|terms| terms.diverse_from.clone())
}
