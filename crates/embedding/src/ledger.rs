//! The two pools of each link, and what is booked in them (section 3.2.3).
//!
//! Backup is shared between failures, so it is kept by the link that it protects, as a short list
//! of paths. [`Ledger::against`] spreads one such list over the links when a search needs it.

use std::sync::Arc;

use crate::{Bandwidth, Bypass, LinkId, Substrate};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Up,
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Account {
    primary_pool: Bandwidth,
    backup_pool: Bandwidth,
    primary: Bandwidth,
    /// What flows here now on the bypasses of links that are out of service.
    diverted: Bandwidth,
    /// `1 / FR`, the resource term of equation 6.
    scarcity: f64,
}

#[derive(Clone, Debug, PartialEq)]
struct Booking {
    path: Arc<[LinkId]>,
    bandwidth: Bandwidth,
}

#[derive(Clone, Debug)]
pub(crate) struct Ledger {
    accounts: Vec<Account>,
    states: Vec<LinkState>,
    /// By protected link.
    backup: Vec<Vec<Booking>>,
}

impl Account {
    fn set_primary(&mut self, booked: Bandwidth) {
        self.primary = booked;
        // A link with nothing left is never chosen, so equation 6's ε′ is not needed.
        self.scarcity = 1.0 / self.primary_pool.less(booked).0.max(1) as f64;
    }
}

impl Ledger {
    pub(crate) fn new(substrate: &Substrate) -> Self {
        let open = |link: LinkId| {
            let mut account = Account {
                primary_pool: substrate[link].primary_pool,
                backup_pool: substrate[link].backup_pool(),
                primary: Bandwidth::ZERO,
                diverted: Bandwidth::ZERO,
                scarcity: 0.0,
            };
            account.set_primary(Bandwidth::ZERO);
            account
        };
        let count = substrate.links().len();
        Self {
            accounts: substrate.links().map(open).collect(),
            states: vec![LinkState::Up; count],
            backup: vec![Vec::new(); count],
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
                for &over in booking.path.iter() {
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
        let account = &self.accounts[link];
        if self.is_up(link) { account.primary_pool.less(account.primary) } else { Bandwidth::ZERO }
    }

    pub(crate) fn scarcity(&self, link: LinkId) -> f64 {
        self.accounts[link].scarcity
    }

    pub(crate) fn book_primary(&mut self, link: LinkId, bandwidth: Bandwidth) {
        let account = &mut self.accounts[link];
        account.set_primary(account.primary + bandwidth);
    }

    pub(crate) fn free_primary(&mut self, link: LinkId, bandwidth: Bandwidth) {
        let account = &mut self.accounts[link];
        account.set_primary(account.primary - bandwidth);
    }

    pub(crate) fn book_backup(&mut self, link: LinkId, bypass: &Bypass, bandwidth: Bandwidth) {
        let bookings = &mut self.backup[link];
        match bookings.iter_mut().find(|booking| booking.path == bypass.path) {
            Some(booking) => booking.bandwidth += bandwidth,
            None => bookings.push(Booking { path: bypass.path.clone(), bandwidth }),
        }
        if !self.is_up(link) {
            bypass.path.iter().for_each(|&over| self.accounts[over].diverted += bandwidth);
        }
    }

    pub(crate) fn free_backup(&mut self, link: LinkId, bypass: &Bypass, bandwidth: Bandwidth) {
        let bookings = &mut self.backup[link];
        let position = bookings.iter().position(|booking| booking.path == bypass.path);
        let position = position.expect("a bypass is booked before it is freed");
        bookings[position].bandwidth -= bandwidth;
        if bookings[position].bandwidth == Bandwidth::ZERO {
            bookings.swap_remove(position);
        }
        if !self.is_up(link) {
            bypass.path.iter().for_each(|&over| self.accounts[over].diverted -= bandwidth);
        }
    }

    /// A shared copy of `path`, if it protects `link` already.
    pub(crate) fn shared_path(&self, link: LinkId, path: &[LinkId]) -> Arc<[LinkId]> {
        let known = self.backup[link].iter().find(|booking| *booking.path == *path);
        known.map_or_else(|| path.into(), |booking| booking.path.clone())
    }

    /// The backup residuals against the failure of `failed`.
    pub(crate) fn against<'a>(&'a self, failed: LinkId, loads: &'a mut Loads) -> Residuals<'a> {
        loads.by_link.resize(self.accounts.len(), Bandwidth::ZERO);
        for link in loads.touched.drain(..) {
            loads.by_link[link] = Bandwidth::ZERO;
        }
        // The bookings of a link that is out of service are in `diverted` already.
        for booking in self.backup[failed].iter().filter(|_| self.is_up(failed)) {
            loads.touched.extend_from_slice(&booking.path);
            booking.path.iter().for_each(|&over| loads.by_link[over] += booking.bandwidth);
        }
        Residuals { ledger: self, failed, loads }
    }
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
    loads: &'a Loads,
}

impl Residuals<'_> {
    /// What a new bypass may book on `link`.
    pub(crate) fn room(&self, link: LinkId) -> Bandwidth {
        if link == self.failed || !self.ledger.is_up(link) {
            return Bandwidth::ZERO;
        }
        let account = &self.ledger.accounts[link];
        account.backup_pool.less(account.diverted + self.loads.by_link[link])
    }

    /// Whether a booked bypass crosses a link that is out of service or overbooked.
    pub(crate) fn fails(&self, bypass: &Bypass) -> bool {
        bypass.path.iter().any(|&link| {
            let account = &self.ledger.accounts[link];
            !self.ledger.is_up(link)
                || account.diverted + self.loads.by_link[link] > account.backup_pool
        })
    }
}
