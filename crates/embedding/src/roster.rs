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
    changed: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Roster {
    seats: Vec<Option<Seat>>,
    vacant: Vec<Slot>,
    slots: HashMap<String, Slot>,
    /// By link.
    riders: Vec<Vec<Rider>>,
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
            riders: vec![Vec::new(); links],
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

    pub(crate) fn riders(&self, link: LinkId) -> &[Rider] {
        &self.riders[link]
    }

    pub(crate) fn hop(&self, rider: Rider) -> &Hop {
        &self[rider.slot].routes[usize::from(rider.route)].hops[usize::from(rider.hop)]
    }

    pub(crate) fn demand(&self, rider: Rider) -> &Demand {
        &self[rider.slot].request.demands()[usize::from(rider.route)]
    }

    pub(crate) fn insert(&mut self, network: Network) -> Slot {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.seats.push(None);
            self.seats.len() as Slot - 1
        });
        self.slots.insert(network.name().to_owned(), slot);
        self.virtual_links += network.routes.len();
        for (route, of_network) in (0..).zip(&network.routes) {
            board(&mut self.riders, slot, route, &of_network.hops);
        }
        self.seats[slot as usize] = Some(Seat { network, changed: false });
        slot
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Network> {
        let slot = self.slots.remove(name)?;
        let Seat { network, changed } = self.seats[slot as usize].take()?;
        self.vacant.push(slot);
        self.virtual_links -= network.routes.len();
        if changed {
            self.changed.retain(|&other| other != slot);
        }
        for (route, of_network) in (0..).zip(&network.routes) {
            alight(&mut self.riders, slot, route, &of_network.hops);
        }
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
            self.seats[slot as usize].iter_mut().for_each(|seat| seat.changed = false);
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

fn board(riders: &mut [Vec<Rider>], slot: Slot, route: u16, hops: &[Hop]) {
    for (hop, Hop { link, .. }) in (0..).zip(hops) {
        riders[link.index()].push(Rider { slot, route, hop });
    }
}

fn alight(riders: &mut [Vec<Rider>], slot: Slot, route: u16, hops: &[Hop]) {
    for (hop, Hop { link, .. }) in (0..).zip(hops) {
        let riders = &mut riders[link.index()];
        if let Some(position) = riders.iter().position(|&rider| rider == Rider { slot, route, hop })
        {
            riders.swap_remove(position);
        }
    }
}
