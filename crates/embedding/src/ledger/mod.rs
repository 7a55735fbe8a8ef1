//! The two pools of each link, and what is booked in them (section 3.2.3).
//!
//! Backup is shared between failures, so it is kept by the link that it protects, as a short list
//! of paths. [`Ledger::against`] spreads one such list over the links when a search needs it.
//! Failures of several links at once are in [`events`].

mod events;
mod shares;

use std::collections::BTreeSet;
use std::sync::Arc;

use events::Events;
pub(crate) use events::{Claim, LaneRoom};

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

#[derive(Clone, Copy, Debug, PartialEq)]
struct Account {
    primary_pool: Bandwidth,
    backup_pool: Bandwidth,
    primary: Bandwidth,
    /// The part of `primary` that wants a bypass.
    protectable: Bandwidth,
    /// What flows here now on the bypasses of links that are out of service.
    diverted: Bandwidth,
    held: Held,
    /// What new bookings may not have: `held` or, where the link takes none, everything.
    withheld: Held,
    /// `FR`
    room: Bandwidth,
}

/// All that the search for a primary asks of an account, within one cache line.
#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
pub(crate) struct Offer {
    /// What a new primary could book by taking back all that is borrowed.
    pub unbooked: Bandwidth,
    /// `FR`: what it may book, which leaves alone what live bypasses have borrowed.
    pub room: Bandwidth,
    /// `1 / FR`, the resource term of equation 6.
    pub scarcity: f64,
    protectable: Bandwidth,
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
    /// Likewise: in the pools, and with borrowing.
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

impl Account {
    fn limit(&self, backing: Backing) -> Bandwidth {
        let idle = if backing == Backing::Borrowed { self.room } else { Bandwidth::ZERO };
        self.backup_pool + idle
    }

    fn set_primary(&mut self, booked: Bandwidth) {
        self.primary = booked;
        self.room = self.primary_pool.less(booked);
    }

    #[inline]
    fn offer(&self) -> Offer {
        let unbooked = self.room.less(self.withheld.primary);
        let lent = (self.diverted + self.held.diverted).less(self.backup_pool);
        // A link with nothing left is never chosen, so equation 6's ε′ is not needed.
        let scarcity = 1.0 / self.room.0.max(1) as i64 as f64;
        Offer { unbooked, room: unbooked.less(lent), scarcity, protectable: self.protectable }
    }

    #[inline]
    fn ceilings(&self) -> [Bandwidth; 2] {
        let taken = self.withheld.diverted + self.diverted;
        let with_borrowing = self.backup_pool + self.room;
        [self.backup_pool.less(taken), with_borrowing.less(taken + self.withheld.primary)]
    }
}

impl Ledger {
    pub(crate) fn new(substrate: &Substrate) -> Self {
        let mut ledger = Self::default();
        ledger.extend(substrate);
        ledger
    }

    /// Opens an account for each link that `substrate` has after those known.
    pub(crate) fn extend(&mut self, substrate: &Substrate) {
        let open = |link: LinkId| {
            let mut account = Account {
                primary_pool: substrate[link].primary_pool,
                backup_pool: substrate[link].backup_pool(),
                primary: Bandwidth::ZERO,
                protectable: Bandwidth::ZERO,
                diverted: Bandwidth::ZERO,
                held: Held::default(),
                withheld: Held::default(),
                room: Bandwidth::ZERO,
            };
            account.set_primary(Bandwidth::ZERO);
            account
        };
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
        self.protectable(link) + bandwidth <= self.floor(backing)
    }

    /// At most the lowest [`Self::ceiling`] of any link.
    fn floor(&self, backing: Backing) -> Bandwidth {
        self.floors[usize::from(backing == Backing::Borrowed)]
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

    pub(crate) fn book_primary(&mut self, link: LinkId, demand: &Demand) {
        self.falls += u128::from(demand.bandwidth.0);
        self.change(link, |account| {
            account.set_primary(account.primary + demand.bandwidth);
            account.protectable += demand.backing().map_or(Bandwidth::ZERO, |_| demand.bandwidth);
        });
        self.floors[1] = self.floors[1].min(self.ceiling(link, Backing::Borrowed));
    }

    pub(crate) fn free_primary(&mut self, link: LinkId, demand: &Demand) {
        self.change(link, |account| {
            account.set_primary(account.primary - demand.bandwidth);
            account.protectable -= demand.backing().map_or(Bandwidth::ZERO, |_| demand.bandwidth);
        });
    }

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
        self.hints.position(
            &bypass.path,
            &self.backup[link],
            |Booking { bypass: other, .. }| {
                // Nearly always the path is the same allocation, which is far quicker to tell.
                other.backing == bypass.backing
                    && (Arc::ptr_eq(&other.path, &bypass.path)
                        || other.path.iter().eq(bypass.path.iter()))
            },
        )
    }

    /// A shared copy of `path`, if it protects `link` already.
    pub(crate) fn shared_path(&self, link: LinkId, path: &[LinkId]) -> Arc<[LinkId]> {
        let known = self.backup[link].iter().find(|booking| *booking.bypass.path == *path);
        known.map_or_else(|| path.into(), |booking| booking.bypass.path.clone())
    }

    /// Whether a bypass of `link`, with this backing or a stronger one, has lost its room.
    pub(crate) fn is_overbooked(&self, link: LinkId, level: Backing, loads: &mut Loads) -> bool {
        let residuals = self.against(link, level, loads);
        let Loads { touched, count, detoured, .. } = residuals.loads;
        residuals.fails(&touched[..*count]) || residuals.fails(detoured)
    }

    /// The residuals against the failure of `failed` for a bypass with this backing. Weaker claims
    /// do not count.
    pub(crate) fn against<'a>(
        &'a self,
        failed: LinkId,
        backing: Backing,
        loads: &'a mut Loads,
    ) -> Residuals<'a> {
        self.against_with(failed, backing, backing, loads)
    }

    /// The same, with the bypasses of the links that may fail with it counted down to `others`.
    pub(crate) fn against_with<'a>(
        &'a self,
        failed: LinkId,
        backing: Backing,
        others: Backing,
        loads: &'a mut Loads,
    ) -> Residuals<'a> {
        let own = self.backup[failed].iter().filter(|it| it.bypass.backing <= backing);
        loads.spread(self.accounts.len(), own);
        // The bookings of a link that is out of service are in `diverted` already.
        if !self.is_up(failed) {
            loads.zero();
        }
        if let Some(events) = &self.events {
            self.add_events(events, failed, [backing, others], loads);
        }
        Residuals { ledger: self, failed, backing, loads }
    }
}

fn lenders(bypass: &Bypass) -> impl Iterator<Item = LinkId> {
    bypass.path.iter().copied().filter(|_| bypass.backing == Backing::Borrowed)
}

/// Scratch space for [`Ledger::against`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Loads {
    by_link: Vec<Bandwidth>,
    /// Its first `count` are the links that the failed link's own bypasses cross.
    touched: Vec<LinkId>,
    count: usize,
    /// The links that its detours cross.
    detoured: Vec<LinkId>,
    /// Others have a load too, from the links that may fail with it.
    is_crowded: bool,
    /// By lane, from the failed link's first end: its own bypasses that are not to count.
    excused: Vec<Bandwidth>,
}

impl Loads {
    fn zero(&mut self) {
        let by_link = &mut self.by_link[..];
        self.touched[..self.count].iter().for_each(|link| by_link[link.index()] = Bandwidth::ZERO);
        if std::mem::take(&mut self.is_crowded) {
            by_link.fill(Bandwidth::ZERO);
        }
    }

    /// Starts again, with the loads of `bookings`.
    #[inline]
    fn spread<'a>(&mut self, links: usize, bookings: impl Iterator<Item = &'a Booking>) {
        self.zero();
        self.detoured.clear();
        self.by_link.resize(links, Bandwidth::ZERO);
        self.touched.resize(links + 1, LinkId(0));
        let (by_link, touched, mut count) = (&mut self.by_link[..], &mut self.touched[..], 0);
        for Booking { bypass, bandwidth } in bookings {
            for &over in bypass.path.iter() {
                let load = &mut by_link[over.index()];
                touched[count] = over;
                count += usize::from(*load == Bandwidth::ZERO);
                *load += *bandwidth;
            }
        }
        self.count = count;
    }
}

/// `BR(l)`, for one failure `l`.
pub(crate) struct Residuals<'a> {
    ledger: &'a Ledger,
    failed: LinkId,
    backing: Backing,
    loads: &'a Loads,
}

impl Residuals<'_> {
    /// The same loads, under another backing's limits.
    pub(crate) fn within(&self, backing: Backing) -> Self {
        Self { backing, ..*self }
    }

    /// What a new bypass may book on `link`.
    pub(crate) fn room(&self, link: LinkId) -> Bandwidth {
        if link == self.failed {
            return Bandwidth::ZERO;
        }
        self.ledger.ceiling(link, self.backing).less(self.loads.by_link[link])
    }

    /// What bypasses may keep on `link` under a backing's limit, as if `freed` were freed.
    pub(crate) fn room_within(
        &self,
        link: LinkId,
        backing: Backing,
        freed: Bandwidth,
    ) -> Bandwidth {
        if link == self.failed || !self.ledger.is_up(link) {
            return Bandwidth::ZERO;
        }
        (self.ledger.accounts[link].limit(backing) + freed).less(self.load(link))
    }

    fn load(&self, link: LinkId) -> Bandwidth {
        self.ledger.accounts[link].diverted + self.loads.by_link[link]
    }

    /// Whether a booked path crosses a link that is out of service or overbooked.
    pub(crate) fn fails(&self, path: &[LinkId]) -> bool {
        path.iter().any(|&link| {
            !self.ledger.is_up(link)
                || self.load(link) > self.ledger.accounts[link].limit(self.backing)
        })
    }
}
