//! The two pools of each link, and what is booked in them (section 3.2.3).
//!
//! Backup is shared between failures, so it is kept by the link that it protects, as a short list
//! of paths. [`Ledger::against`] spreads one such list over the links when a search needs it.
//! Failures of several links at once are in [`events`].

mod account;
mod events;
mod residuals;
mod shares;

use std::collections::BTreeSet;
use std::sync::Arc;

use account::Account;
pub(crate) use account::Offer;
use events::Events;
pub(crate) use events::{Claim, LaneRoom};
pub(crate) use residuals::Loads;

use crate::hints::Hints;
use crate::{Backing, Bandwidth, Bypass, Demand, LinkId, Substrate};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Up,
    /// It works, and is being emptied: hops that have a bypass use it.
    Drained,
    Down,
}

/// Traffic on a link beyond what is planned there, from routes that are not yet gone. New bookings
/// leave room for it, and those that there are take no notice.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Held {
    pub primary: Bandwidth,
    /// What comes by a bypass.
    pub diverted: Bandwidth,
}

#[derive(Clone, Debug, PartialEq)]
struct Booking {
    bypass: Bypass,
    bandwidth: Bandwidth,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    accounts: Vec<Account>,
    /// By link, worked out whenever its account changes.
    offers: Vec<Offer>,
    /// Likewise.
    ceilings: Vec<[Bandwidth; 2]>,
    states: Vec<LinkState>,
    /// By link: it keeps its bookings, and takes no new ones.
    closed: Vec<bool>,
    /// By protected link.
    backup: Vec<Vec<Booking>>,
    hints: Hints,
    /// By link: the protected link of each borrowed booking that crosses it.
    borrowers: Vec<Vec<LinkId>>,
    /// At least the sum of every fall in every link's ceiling, ever.
    falls: u128,
    /// No link's ceiling is below these: for the pools, and with borrowing. 0 once anything but a
    /// primary has lowered one.
    floors: [Bandwidth; 2],
    /// `None` until some network asks to survive more than a link.
    events: Option<Events>,
    /// For the search of a last resort.
    drained_are_open: bool,
}

impl Ledger {
    pub(crate) fn new(substrate: &Substrate) -> Self {
        let mut ledger = Self::default();
        ledger.extend(substrate);
        ledger
    }

    /// Opens an account for each link that `substrate` has after those known.
    pub(crate) fn extend(&mut self, substrate: &Substrate) {
        let open = |link: LinkId| Account::new(&substrate[link]);
        let count = substrate.links().len();
        self.accounts.extend(substrate.links().skip(self.accounts.len()).map(open));
        self.offers = self.accounts.iter().map(Account::offer).collect();
        self.ceilings = self.accounts.iter().map(Account::ceilings).collect();
        self.states.resize(count, LinkState::Up);
        self.closed.resize(count, false);
        self.backup.resize(count, Vec::new());
        self.borrowers.resize(count, Vec::new());
        let lowest = |backing| substrate.links().map(|link| self.ceiling(link, backing)).min();
        self.floors = [Backing::Pooled, Backing::Borrowed].map(|it| lowest(it).unwrap_or_default());
    }

    pub(crate) fn states(&self) -> &[LinkState] {
        &self.states
    }

    pub(crate) fn is_up(&self, link: LinkId) -> bool {
        self.states[link] == LinkState::Up
    }

    /// Whether it may be given something new.
    pub(crate) fn is_open(&self, link: LinkId) -> bool {
        let is_last_resort = self.drained_are_open & (self.states[link] == LinkState::Drained);
        (self.is_up(link) | is_last_resort) & !self.closed[link]
    }

    pub(crate) fn open_drained(&mut self, open: bool) {
        self.drained_are_open = open;
        self.floors = [Bandwidth::ZERO; 2];
        (0..).map(LinkId).take(self.accounts.len()).for_each(|link| self.review_withheld(link));
    }

    fn review_withheld(&mut self, link: LinkId) {
        let Held { primary, diverted } = self.accounts[link].held;
        let takes_bypasses = self.is_up(link) && !self.closed[link];
        let withheld = Held {
            primary: if self.is_open(link) { primary } else { Bandwidth::MAX },
            diverted: if takes_bypasses { diverted } else { Bandwidth::MAX },
        };
        self.change(link, |account| account.withheld = withheld);
    }

    #[inline]
    fn change(&mut self, link: LinkId, change: impl FnOnce(&mut Account)) {
        let account = &mut self.accounts[link];
        change(account);
        (self.offers[link], self.ceilings[link]) = (account.offer(), account.ceilings());
    }

    /// Counts traffic as flowing over `path`, or as no longer doing so.
    fn divert(&mut self, path: &[LinkId], bandwidth: Bandwidth, flows: bool) {
        for &over in path {
            self.change(over, |account| match flows {
                true => account.diverted += bandwidth,
                false => account.diverted -= bandwidth,
            });
        }
    }

    pub(crate) fn set_closed(&mut self, link: LinkId, closed: bool) {
        self.closed[link] = closed;
        self.review_withheld(link);
        self.note_fall(Bandwidth::MAX, closed.into());
    }

    pub(crate) fn held(&self, link: LinkId) -> Held {
        self.accounts[link].held
    }

    pub(crate) fn set_held(&mut self, link: LinkId, held: Held) {
        let before = std::mem::replace(&mut self.accounts[link].held, held);
        self.review_withheld(link);
        self.note_fall(held.primary.less(before.primary) + held.diverted.less(before.diverted), 1);
    }

    fn note_fall(&mut self, bandwidth: Bandwidth, links: usize) {
        self.falls += u128::from(bandwidth.0) * links as u128;
        self.floors = [Bandwidth::ZERO; 2];
    }

    /// Whether every link would take all of `link`'s bypasses, and `bandwidth` more.
    #[inline]
    pub(crate) fn is_light(&self, link: LinkId, bandwidth: Bandwidth, backing: Backing) -> bool {
        self.protectable(link) + bandwidth <= self.floors[usize::from(backing == Backing::Borrowed)]
    }

    /// Between two readings, the ceilings of all links together fall by no more than the difference.
    pub(crate) fn falls(&self) -> u128 {
        self.falls
    }

    /// How much of a link's room for bypasses with this backing a new one may not have.
    pub(crate) fn withheld(&self, link: LinkId, backing: Backing) -> Bandwidth {
        let Held { primary, diverted } = self.accounts[link].withheld;
        match backing {
            Backing::Borrowed => diverted + primary,
            Backing::Firm | Backing::Pooled => diverted,
        }
    }

    /// Returns the links whose room this changed: `link`, and those under its bypasses.
    pub(crate) fn set_state(&mut self, link: LinkId, state: LinkState) -> Vec<LinkId> {
        let was_up = self.is_up(link);
        self.states[link] = state;
        self.review_withheld(link);
        self.note_fall(Bandwidth::MAX, self.states.len());
        let mut changed = vec![link];
        if was_up != self.is_up(link) {
            for Booking { bypass, bandwidth } in self.backup[link].clone() {
                self.divert(&bypass.path, bandwidth, was_up);
                changed.extend_from_slice(&bypass.path);
            }
            changed.extend(self.divert_detours(link));
        }
        changed
    }

    pub(crate) fn primary(&self, link: LinkId) -> Bandwidth {
        self.accounts[link].primary
    }

    pub(crate) fn primary_room(&self, link: LinkId) -> Bandwidth {
        self.offers[link].room
    }

    /// Whether its primaries fit their pool, and all its traffic the link.
    pub(crate) fn is_sound(&self, link: LinkId) -> bool {
        let account = &self.accounts[link];
        account.primary + account.held.primary <= account.primary_pool
            && account.diverted + account.held.diverted + account.held.primary
                <= account.limit(Backing::Borrowed)
    }

    /// By link.
    pub(crate) fn offers(&self) -> &[Offer] {
        &self.offers
    }

    pub(crate) fn scarcity(&self, link: LinkId) -> f64 {
        self.offers[link].scarcity
    }

    pub(crate) fn protectable(&self, link: LinkId) -> Bandwidth {
        self.offers[link].protectable
    }

    /// All that the bypasses of any one failure may take of `link`, with the backing given.
    pub(crate) fn ceiling(&self, link: LinkId, backing: Backing) -> Bandwidth {
        self.ceilings[link][usize::from(backing == Backing::Borrowed)]
    }

    /// The links whose bypasses borrow from `link`. One may be named more than once.
    pub(crate) fn borrowers(&self, link: LinkId) -> &[LinkId] {
        &self.borrowers[link]
    }

    /// The links with a bypass over any of `links`.
    pub(crate) fn protected_over(&self, links: &BTreeSet<LinkId>) -> Vec<LinkId> {
        let mut named = vec![false; self.accounts.len()];
        links.iter().for_each(|&link| named[link] = true);
        let crosses = |booking: &Booking| booking.bypass.path.iter().any(|&over| named[over]);
        let protected = (0..).map(LinkId).zip(&self.backup);
        protected
            .filter(|(link, bookings)| {
                bookings.iter().any(crosses) || self.detour_links(*link).any(|over| named[over])
            })
            .map(|(link, _)| link)
            .collect()
    }

    /// Whether any bypass of `link` is booked against that link alone.
    pub(crate) fn has_plain_bypasses(&self, link: LinkId) -> bool {
        !self.backup[link].is_empty()
    }

    pub(crate) fn borrows(&self, link: LinkId) -> bool {
        self.backup[link].iter().any(|booking| booking.bypass.backing == Backing::Borrowed)
    }

    #[inline]
    pub(crate) fn book_primary(&mut self, link: LinkId, demand: &Demand) {
        self.falls += u128::from(demand.bandwidth.0);
        self.change(link, |account| {
            account.primary += demand.bandwidth;
            account.protectable += demand.backing().map_or(Bandwidth::ZERO, |_| demand.bandwidth);
        });
        self.floors[1] = self.floors[1].min(self.ceiling(link, Backing::Borrowed));
    }

    pub(crate) fn free_primary(&mut self, link: LinkId, demand: &Demand) {
        self.change(link, |account| {
            account.primary -= demand.bandwidth;
            account.protectable -= demand.backing().map_or(Bandwidth::ZERO, |_| demand.bandwidth);
        });
    }

    #[inline]
    pub(crate) fn book_backup(&mut self, link: LinkId, bypass: &Bypass, bandwidth: Bandwidth) {
        match self.booking(link, bypass) {
            Some(position) => self.backup[link][position].bandwidth += bandwidth,
            None => {
                self.backup[link].push(Booking { bypass: bypass.clone(), bandwidth });
                lenders(bypass).for_each(|over| self.borrowers[over].push(link));
            }
        }
        if !self.is_up(link) {
            self.divert(&bypass.path, bandwidth, true);
            self.note_fall(bandwidth, bypass.path.len());
        } else if let Some(events) = &mut self.events {
            events.count_plain(link, bypass, bandwidth, true);
        }
    }

    #[inline]
    pub(crate) fn free_backup(&mut self, link: LinkId, bypass: &Bypass, bandwidth: Bandwidth) {
        let position = self.booking(link, bypass).expect("a bypass is booked before it is freed");
        self.backup[link][position].bandwidth -= bandwidth;
        if self.backup[link][position].bandwidth == Bandwidth::ZERO {
            self.backup[link].swap_remove(position);
            for over in lenders(bypass) {
                let borrowers = &mut self.borrowers[over];
                if let Some(position) = borrowers.iter().position(|&other| other == link) {
                    borrowers.swap_remove(position);
                }
            }
        }
        if !self.is_up(link) {
            self.divert(&bypass.path, bandwidth, false);
        } else if let Some(events) = &mut self.events {
            events.count_plain(link, bypass, bandwidth, false);
        }
    }

    #[inline]
    fn booking(&mut self, link: LinkId, bypass: &Bypass) -> Option<usize> {
        // Nearly always the path is the same allocation, which is far quicker to tell.
        let is_it = |Booking { bypass: other, .. }: &Booking| {
            other.backing == bypass.backing
                && (Arc::ptr_eq(&other.path, &bypass.path) || other.path.iter().eq(&*bypass.path))
        };
        self.hints.position(&bypass.path, &self.backup[link], is_it)
    }

    /// A shared copy of `path`, if it protects `link` already.
    pub(crate) fn shared_path(&self, link: LinkId, path: &[LinkId]) -> Arc<[LinkId]> {
        let known = self.backup[link].iter().find(|booking| *booking.bypass.path == *path);
        known.map_or_else(|| path.into(), |booking| booking.bypass.path.clone())
    }
}

fn lenders(bypass: &Bypass) -> impl Iterator<Item = LinkId> {
    bypass.path.iter().copied().filter(|_| bypass.backing == Backing::Borrowed)
}
