//! The two pools of each link, and what is booked in them (section 3.2.3).
//!
//! Backup is shared between failures, so it is kept by the link that it protects, as a short list
//! of paths. [`Ledger::against`] spreads one such list over the links when a search needs it.

use std::sync::Arc;

use crate::{Backing, Bandwidth, Bypass, Demand, LinkId, Substrate};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Up,
    /// It works, and is being emptied: hops that have a bypass use it.
    Drained,
    Down,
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
    /// `1 / FR`, the resource term of equation 6.
    scarcity: f64,
    /// `FR`
    room: Bandwidth,
}

#[derive(Clone, Debug, PartialEq)]
struct Booking {
    bypass: Bypass,
    bandwidth: Bandwidth,
}

#[derive(Clone, Debug)]
pub(crate) struct Ledger {
    accounts: Vec<Account>,
    states: Vec<LinkState>,
    /// By protected link.
    backup: Vec<Vec<Booking>>,
    /// By link: the protected link of each borrowed booking that crosses it.
    borrowers: Vec<Vec<LinkId>>,
}

impl Account {
    fn limit(&self, backing: Backing) -> Bandwidth {
        let idle = if backing == Backing::Borrowed { self.room } else { Bandwidth::ZERO };
        self.backup_pool + idle
    }

    fn set_primary(&mut self, booked: Bandwidth) {
        (self.primary, self.room) = (booked, self.primary_pool.less(booked));
        // A link with nothing left is never chosen, so equation 6's ε′ is not needed.
        self.scarcity = 1.0 / self.room.0.max(1) as i64 as f64;
    }
}

impl Ledger {
    pub(crate) fn new(substrate: &Substrate) -> Self {
        let open = |link: LinkId| {
            let mut account = Account {
                primary_pool: substrate[link].primary_pool,
                backup_pool: substrate[link].backup_pool(),
                primary: Bandwidth::ZERO,
                protectable: Bandwidth::ZERO,
                diverted: Bandwidth::ZERO,
                scarcity: 0.0,
                room: Bandwidth::ZERO,
            };
            account.set_primary(Bandwidth::ZERO);
            account
        };
        let count = substrate.links().len();
        Self {
            accounts: substrate.links().map(open).collect(),
            states: vec![LinkState::Up; count],
            backup: vec![Vec::new(); count],
            borrowers: vec![Vec::new(); count],
        }
    }

    pub(crate) fn states(&self) -> &[LinkState] {
        &self.states
    }

    pub(crate) fn is_up(&self, link: LinkId) -> bool {
        self.states[link] == LinkState::Up
    }

    /// Returns the links whose room this changed: `link`, and those under its bypasses.
    pub(crate) fn set_state(&mut self, link: LinkId, state: LinkState) -> Vec<LinkId> {
        let was_up = self.is_up(link);
        self.states[link] = state;
        let mut changed = vec![link];
        if was_up != self.is_up(link) {
            for booking in &self.backup[link] {
                for &over in booking.bypass.path.iter() {
                    let diverted = &mut self.accounts[over].diverted;
                    *diverted = if was_up {
                        *diverted + booking.bandwidth
                    } else {
                        *diverted - booking.bandwidth
                    };
                    changed.push(over);
                }
            }
        }
        changed
    }

    pub(crate) fn primary(&self, link: LinkId) -> Bandwidth {
        self.accounts[link].primary
    }

    /// `FR`: what a new primary may book.
    pub(crate) fn primary_room(&self, link: LinkId) -> Bandwidth {
        if self.is_up(link) { self.accounts[link].room } else { Bandwidth::ZERO }
    }

    pub(crate) fn scarcity(&self, link: LinkId) -> f64 {
        self.accounts[link].scarcity
    }

    pub(crate) fn protectable(&self, link: LinkId) -> Bandwidth {
        self.accounts[link].protectable
    }

    /// All that the bypasses of any one failure may take of `link`, with the backing given.
    pub(crate) fn ceiling(&self, link: LinkId, backing: Backing) -> Bandwidth {
        if self.is_up(link) {
            self.accounts[link].limit(backing).less(self.accounts[link].diverted)
        } else {
            Bandwidth::ZERO
        }
    }

    /// The links whose bypasses borrow from `link`. One may be named more than once.
    pub(crate) fn borrowers(&self, link: LinkId) -> &[LinkId] {
        &self.borrowers[link]
    }

    pub(crate) fn borrows(&self, link: LinkId) -> bool {
        self.backup[link].iter().any(|booking| booking.bypass.backing == Backing::Borrowed)
    }

    pub(crate) fn book_primary(&mut self, link: LinkId, demand: &Demand) {
        let account = &mut self.accounts[link];
        account.set_primary(account.primary + demand.bandwidth);
        account.protectable += demand.backing().map_or(Bandwidth::ZERO, |_| demand.bandwidth);
    }

    pub(crate) fn free_primary(&mut self, link: LinkId, demand: &Demand) {
        let account = &mut self.accounts[link];
        account.set_primary(account.primary - demand.bandwidth);
        account.protectable -= demand.backing().map_or(Bandwidth::ZERO, |_| demand.bandwidth);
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
            bypass.path.iter().for_each(|&over| self.accounts[over].diverted += bandwidth);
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
            bypass.path.iter().for_each(|&over| self.accounts[over].diverted -= bandwidth);
        }
    }

    fn booking(&self, link: LinkId, bypass: &Bypass) -> Option<usize> {
        // Nearly always the path is the same allocation, which is far quicker to tell.
        let bookings = || self.backup[link].iter().map(|booking| &booking.bypass);
        (bookings().position(|other| {
            Arc::ptr_eq(&other.path, &bypass.path) && other.backing == bypass.backing
        }))
        .or_else(|| bookings().position(|other| other == bypass))
    }

    /// A shared copy of `path`, if it protects `link` already.
    pub(crate) fn shared_path(&self, link: LinkId, path: &[LinkId]) -> Arc<[LinkId]> {
        let known = self.backup[link].iter().find(|booking| *booking.bypass.path == *path);
        known.map_or_else(|| path.into(), |booking| booking.bypass.path.clone())
    }

    /// The residuals against the failure of `failed` for a bypass with this backing. Weaker claims
    /// do not count.
    pub(crate) fn against<'a>(
        &'a self,
        failed: LinkId,
        backing: Backing,
        loads: &'a mut Loads,
    ) -> Residuals<'a> {
        loads.by_link.resize(self.accounts.len(), Bandwidth::ZERO);
        for link in loads.touched.drain(..) {
            loads.by_link[link] = Bandwidth::ZERO;
        }
        for Booking { bypass, bandwidth } in
            self.backup[failed].iter().filter(|b| b.bypass.backing <= backing)
        {
            loads.touched.extend_from_slice(&bypass.path);
            // The bookings of a link that is out of service are in `diverted` already.
            if self.is_up(failed) {
                bypass.path.iter().for_each(|&over| loads.by_link[over] += *bandwidth);
            }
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
    touched: Vec<LinkId>,
}

/// `BR(l)`, for one failure `l`.
pub(crate) struct Residuals<'a> {
    ledger: &'a Ledger,
    failed: LinkId,
    backing: Backing,
    loads: &'a Loads,
}

impl Residuals<'_> {
    /// What a new bypass may book on `link`.
    pub(crate) fn room(&self, link: LinkId) -> Bandwidth {
        self.room_within(link, self.backing, Bandwidth::ZERO)
    }

    /// The same under another backing's limit, and as if `freed` were freed.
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

    pub(crate) fn is_overbooked(&self) -> bool {
        self.fails(&self.loads.touched)
    }
}
