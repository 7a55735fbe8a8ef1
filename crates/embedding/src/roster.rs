//! The embedded networks, found by name or by the links that they ride on.

use std::collections::HashMap;
use std::ops::Index;

use crate::{Bypass, Demand, Hop, LinkId, Network};

/// A network's place in the roster. It is used again after a release.
pub(crate) type Slot = u32;

/// One hop of one virtual link of one network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rider {
    pub slot: Slot,
    pub route: u16,
    pub hop: u16,
}

#[derive(Clone, Debug)]
struct Seat {
    network: Network,
    /// Each hop's place among its link's riders.
    places: Vec<u32>,
    changed: bool,
}

/// One link's riders. A place stays theirs, so that leaving takes no search.
#[derive(Clone, Debug, Default)]
struct Riders {
    places: Vec<Option<Rider>>,
    vacant: Vec<u32>,
}

#[derive(Clone, Debug)]
pub(crate) struct Roster {
    seats: Vec<Option<Seat>>,
    vacant: Vec<Slot>,
    slots: HashMap<String, Slot>,
    /// By link.
    riders: Vec<Riders>,
    changed: Vec<Slot>,
    virtual_links: usize,
    /// Bypasses given, moved or taken away, other than on `newcomer`'s admission.
    pub bypass_changes: u64,
    pub newcomer: Option<Slot>,
}

impl Roster {
    pub(crate) fn new(links: usize) -> Self {
        let (seats, vacant, slots, changed) = Default::default();
        Self {
            seats,
            vacant,
            slots,
            riders: vec![Riders::default(); links],
            changed,
            virtual_links: 0,
            bypass_changes: 0,
            newcomer: None,
        }
    }

    pub(crate) fn slot(&self, name: &str) -> Option<Slot> {
        self.slots.get(name).copied()
    }

    pub(crate) fn networks(&self) -> impl Iterator<Item = &Network> {
        self.seats.iter().flatten().map(|seat| &seat.network)
    }

    pub(crate) fn virtual_links(&self) -> usize {
        self.virtual_links
    }

    pub(crate) fn riders(&self, link: LinkId) -> impl Iterator<Item = Rider> {
        self.riders[link].places.iter().flatten().copied()
    }

    pub(crate) fn hop(&self, rider: Rider) -> &Hop {
        &self[rider.slot].routes[usize::from(rider.route)].hops[usize::from(rider.hop)]
    }

    pub(crate) fn demand(&self, rider: Rider) -> &Demand {
        &self[rider.slot].request.demands()[usize::from(rider.route)]
    }

    pub(crate) fn insert(&mut self, network: Network) -> Slot {
        let slot = claim(&mut self.seats, &mut self.vacant);
        self.slots.insert(network.name().to_owned(), slot);
        self.virtual_links += network.routes.len();
        let places = self.board(slot, &network);
        self.seats[slot as usize] = Some(Seat { network, places, changed: false });
        slot
    }

    fn board(&mut self, slot: Slot, network: &Network) -> Vec<u32> {
        let mut places =
            Vec::with_capacity(network.routes.iter().map(|route| route.hops.len()).sum());
        for (route, of_network) in (0..).zip(&network.routes) {
            for (hop, Hop { link, .. }) in (0..).zip(&of_network.hops) {
                let riders = &mut self.riders[*link];
                let place = claim(&mut riders.places, &mut riders.vacant);
                riders.places[place as usize] = Some(Rider { slot, route, hop });
                places.push(place);
            }
        }
        places
    }

    fn alight(&mut self, network: &Network, places: Vec<u32>) {
        for (hop, place) in network.hops().zip(places) {
            let riders = &mut self.riders[hop.link];
            riders.places[place as usize] = None;
            riders.vacant.push(place);
        }
    }

    pub(crate) fn set_hops(&mut self, slot: Slot, route: usize, hops: Vec<Hop>) {
        self.change(slot);
        let Seat { mut network, places, changed } =
            self.seats[slot as usize].take().expect("the slot is in use");
        self.alight(&network, places);
        network.routes[route].hops = hops;
        let places = self.board(slot, &network);
        self.seats[slot as usize] = Some(Seat { network, places, changed });
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Network> {
        let slot = self.slots.remove(name)?;
        let Seat { network, places, changed } = self.seats[slot as usize].take()?;
        self.vacant.push(slot);
        self.virtual_links -= network.routes.len();
        if changed {
            self.changed.retain(|&other| other != slot);
        }
        self.alight(&network, places);
        Some(network)
    }

    /// Returns the bypass that the hop had.
    pub(crate) fn set_bypass(&mut self, rider: Rider, bypass: Option<Bypass>) -> Option<Bypass> {
        let [old, new] = [&self.hop(rider).bypass, &bypass]
            .map(|bypass| bypass.as_ref().map(|bypass| &bypass.path));
        self.bypass_changes += u64::from(old != new && self.newcomer != Some(rider.slot));
        let route = &mut self.change(rider.slot).routes[usize::from(rider.route)];
        std::mem::replace(&mut route.hops[usize::from(rider.hop)].bypass, bypass)
    }

    /// Marks a network as changed, for [`Self::take_changed`].
    pub(crate) fn change(&mut self, slot: Slot) -> &mut Network {
        let seat = self.seats[slot as usize].as_mut().expect("the slot is in use");
        if !std::mem::replace(&mut seat.changed, true) {
            self.changed.push(slot);
        }
        &mut seat.network
    }

    pub(crate) fn take_changed(&mut self) -> Vec<Slot> {
        for &slot in &self.changed {
            if let Some(seat) = &mut self.seats[slot as usize] {
                seat.changed = false;
            }
        }
        std::mem::take(&mut self.changed)
    }
}

impl Index<Slot> for Roster {
    type Output = Network;
    fn index(&self, slot: Slot) -> &Network {
        &self.seats[slot as usize].as_ref().expect("the slot is in use").network
    }
}

/// An empty place in `list`: one that was vacated, or else a new one.
fn claim<T>(list: &mut Vec<Option<T>>, vacant: &mut Vec<u32>) -> u32 {
    vacant.pop().unwrap_or_else(|| {
        list.push(None);
        list.len() as u32 - 1
    })
}
