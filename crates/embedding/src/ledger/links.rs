//! The bandwidth that primaries and link bypasses have booked, and the state of each link.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::account::{Account, Operation, PrimaryResidual, TransientLoad};
use super::bounds::CapacityBounds;
use super::failure_loads::DetourBookings;
use super::lans::LanBookings;
use crate::model::{
    Backing, Bandwidth, Demand, DirectedLink, Hop, LinkId, LinkState, NodeId, Substrate,
};

/// The bandwidth of all the hops of one link that have the same bypass path and the same backing.
#[derive(Clone, Debug)]
pub(super) struct BackupBooking {
    pub path: Arc<[LinkId]>,
    pub backing: Backing,
    pub bandwidth: Bandwidth,
}

/// The record of the bandwidth that is booked on each link. Every vector here is indexed by link.
#[derive(Clone, Debug)]
pub(crate) struct Ledger {
    pub(super) substrate: Arc<Substrate>,
    pub(super) accounts: Vec<Account>,
    /// [`Account::primary_residual`], worked out again whenever the account changes.
    primary_residuals: Vec<PrimaryResidual>,
    /// [`Account::backup_capacity`] without and with borrowing, kept up to date in the same way.
    backup_capacities: Vec<[Bandwidth; 2]>,
    states: Vec<LinkState>,
    /// A closed link keeps its bookings, and takes no new ones.
    closed: Vec<bool>,
    /// The bypasses that protect each link.
    pub(super) backup: Vec<Vec<BackupBooking>>,
    /// For each link, the protected link of every borrowed booking that crosses it.
    borrowers: Vec<Vec<LinkId>>,
    pub(super) bounds: CapacityBounds,
    pub(crate) lans: LanBookings,
    /// This is `None` until some network asks to survive more than the failure of a link.
    pub(super) detours: Option<DetourBookings>,
    /// The drained links that new primaries may use, as they may in a search of last resort.
    open_drained: BTreeSet<LinkId>,
}

impl Ledger {
    pub(crate) fn new(substrate: Arc<Substrate>) -> Self {
        let mut ledger = Self {
            substrate: substrate.clone(),
            accounts: Vec::new(),
            primary_residuals: Vec::new(),
            backup_capacities: Vec::new(),
            states: Vec::new(),
            closed: Vec::new(),
            backup: Vec::new(),
            borrowers: Vec::new(),
            bounds: CapacityBounds::default(),
            lans: LanBookings::default(),
            detours: None,
            open_drained: BTreeSet::new(),
        };
        ledger.extend(substrate);
        ledger
    }

    /// Changes to a substrate that has the same links, and perhaps more after them.
    pub(crate) fn extend(&mut self, substrate: Arc<Substrate>) {
        let new_links = substrate.links().skip(self.accounts.len());
        self.accounts.extend(new_links.map(|link| Account::new(&substrate[link])));
        if substrate.has_costs() {
            substrate.links().for_each(|link| self.accounts[link].cost = substrate.cost(link));
        }
        self.primary_residuals = self.accounts.iter().map(Account::primary_residual).collect();
        self.backup_capacities = self.accounts.iter().map(backup_capacities).collect();
        let count = self.accounts.len();
        self.states.resize(count, LinkState::Up);
        self.closed.resize(count, false);
        self.backup.resize(count, Vec::new());
        self.borrowers.resize(count, Vec::new());
        self.bounds.set_least(|backing| {
            self.accounts.iter().map(|it| it.backup_capacity(backing)).min().unwrap_or_default()
        });
        if let Some(detours) = &mut self.detours {
            detours.extend(&substrate);
        }
        self.substrate = substrate;
    }

    pub(crate) fn substrate(&self) -> &Arc<Substrate> {
        &self.substrate
    }

    pub(super) fn change(&mut self, link: LinkId, change: impl FnOnce(&mut Account)) {
        let account = &mut self.accounts[link];
        change(account);
        self.primary_residuals[link] = account.primary_residual();
        self.backup_capacities[link] = backup_capacities(account);
    }
}

fn backup_capacities(account: &Account) -> [Bandwidth; 2] {
    [account.backup_capacity(Backing::Pooled), account.backup_capacity(Backing::Borrowed)]
}

/// Which links are in service, and which take new bookings.
impl Ledger {
    pub(crate) fn states(&self) -> &[LinkState] {
        &self.states
    }

    pub(crate) fn is_up(&self, link: LinkId) -> bool {
        self.states[link] == LinkState::Up
    }

    pub(crate) fn links_out_of_service(&self) -> impl Iterator<Item = LinkId> {
        self.substrate.links().filter(|&link| !self.is_up(link))
    }

    /// Returns whether the link takes new bookings.
    pub(crate) fn is_open(&self, link: LinkId) -> bool {
        (self.is_up(link) || self.open_drained.contains(&link)) && !self.closed[link]
    }

    /// Sets a link's state. While it is out of service, the traffic on its bypasses counts against
    /// the links that they cross. Returns `link` and those links, as their capacity has changed.
    pub(crate) fn set_state(&mut self, link: LinkId, state: LinkState) -> Vec<LinkId> {
        let was_up = self.is_up(link);
        self.states[link] = state;
        self.update_withheld(link);
        self.bounds.record_loss(Bandwidth::MAX, self.states.len());
        let mut changed = vec![link];
        if was_up != self.is_up(link) {
            let diversion = if was_up { Operation::Book } else { Operation::Free };
            for BackupBooking { path, bandwidth, .. } in self.backup[link].clone() {
                self.divert(diversion, &path, bandwidth);
                changed.extend_from_slice(&path);
            }
            changed.extend(self.divert_detours(diversion, link));
        }
        changed
    }

    pub(crate) fn set_closed(&mut self, link: LinkId, closed: bool) {
        self.closed[link] = closed;
        self.update_withheld(link);
        self.bounds.record_loss(Bandwidth::MAX, closed.into());
    }

    pub(crate) fn set_closed_to_primaries(&mut self, link: LinkId, closed: bool) {
        self.change(link, |account| account.is_closed_to_primaries = closed);
    }

    /// Opens these drained links to new primaries, and closes all other drained links.
    pub(crate) fn set_open_drained(&mut self, links: &[LinkId]) {
        let before = std::mem::replace(&mut self.open_drained, links.iter().copied().collect());
        self.bounds.set_least(|_| Bandwidth::ZERO);
        before.iter().chain(links).for_each(|&link| self.update_withheld(link));
    }

    pub(crate) fn transient_load(&self, link: LinkId) -> TransientLoad {
        self.accounts[link].transient
    }

    pub(crate) fn set_transient_load(&mut self, link: LinkId, load: TransientLoad) {
        let before = std::mem::replace(&mut self.accounts[link].transient, load);
        self.update_withheld(link);
        let added = load.primary.less(before.primary) + load.diverted.less(before.diverted);
        self.bounds.record_loss(added, 1);
    }

    fn update_withheld(&mut self, link: LinkId) {
        let TransientLoad { primary, diverted } = self.accounts[link].transient;
        let takes_bypasses = self.is_up(link) && !self.closed[link];
        let withheld = TransientLoad {
            primary: if self.is_open(link) { primary } else { Bandwidth::MAX },
            diverted: if takes_bypasses { diverted } else { Bandwidth::MAX },
        };
        self.change(link, |account| account.withheld = withheld);
    }

    /// Counts traffic as flowing on the bypass `path`, or as no longer doing so.
    fn divert(&mut self, operation: Operation, path: &[LinkId], bandwidth: Bandwidth) {
        for &over in path {
            self.change(over, |account| operation.apply(&mut account.diverted, bandwidth));
        }
    }
}

/// The primary pools.
impl Ledger {
    /// Books or frees the hops of a primary, without their bypasses.
    pub(crate) fn change_primary(&mut self, operation: Operation, hops: &[Hop], demand: &Demand) {
        let mut here = demand.sharing_sites().map(|pair| pair.start);
        for &Hop { link, .. } in hops {
            let bandwidth =
                self.lans.change_primary(operation, self.cross(link, &mut here), demand);
            self.change(link, |account| {
                operation.apply(&mut account.primary, bandwidth);
                if demand.wants_bypasses() {
                    operation.apply(&mut account.wants_bypass, bandwidth);
                }
            });
            if operation == Operation::Book {
                self.bounds
                    .record_primary(bandwidth, self.backup_capacity(link, Backing::Borrowed));
            }
        }
    }

    /// Returns whether a new primary on `hops` fits without preempting any traffic.
    pub(crate) fn has_room_for_primary(&self, hops: &[Hop], demand: &Demand) -> bool {
        let mut here = demand.sharing_sites().map(|pair| pair.start);
        hops.iter().all(|hop| self.has_room_to_cross(self.cross(hop.link, &mut here), demand))
    }

    /// Returns whether a new primary may cross a link in this direction. It may not cross one that
    /// is closed to it, even if it would book nothing there.
    pub(crate) fn has_room_to_cross(&self, directed: DirectedLink, demand: &Demand) -> bool {
        let link = directed.link();
        self.is_open(link)
            && !self.accounts[link].is_closed_to_primaries
            && self.primary_room(link) >= self.lans.primary_needs(directed, demand)
    }

    /// Moves `here` across a link, and returns the direction. Only in a LAN does the direction matter,
    /// so `here` is `None` for any other primary.
    fn cross(&self, link: LinkId, here: &mut Option<NodeId>) -> DirectedLink {
        let Some(from) = *here else { return DirectedLink::new(link, true) };
        *here = Some(self.substrate[link].across(from));
        DirectedLink::new(link, self.substrate[link].ends[0] == from)
    }

    pub(crate) fn primary_booked(&self, link: LinkId) -> Bandwidth {
        self.accounts[link].primary
    }

    /// Returns the bandwidth of the primaries on `link` that want a bypass.
    pub(crate) fn load_to_protect(&self, link: LinkId) -> Bandwidth {
        self.accounts[link].wants_bypass
    }

    pub(crate) fn primary_residual(&self, link: LinkId) -> &PrimaryResidual {
        &self.primary_residuals[link]
    }

    /// Returns what a new primary may book on `link` without preempting any traffic.
    pub(crate) fn primary_room(&self, link: LinkId) -> Bandwidth {
        self.primary_residuals[link].room
    }

    /// Returns whether the link's primaries fit their pool, and all its traffic fits the link.
    pub(crate) fn is_within_capacity(&self, link: LinkId) -> bool {
        let account @ Account { transient, .. } = &self.accounts[link];
        account.primary + transient.primary <= account.primary_pool
            && account.diverted + transient.diverted + transient.primary
                <= account.backup_limit(Backing::Borrowed)
    }
}

/// The backup pools.
impl Ledger {
    /// Books or frees `bandwidth` on a symmetric bypass, against the failure of `link` alone.
    pub(crate) fn change_backup(
        &mut self,
        operation: Operation,
        link: LinkId,
        (path, backing): (&Arc<[LinkId]>, Backing),
        bandwidth: Bandwidth,
    ) {
        let bookings = &mut self.backup[link];
        let lenders = if backing == Backing::Borrowed { &path[..] } else { &[] };
        // Hops with the same bypass nearly always share one copy of it, which is quicker to compare.
        let shared =
            bookings.iter().position(|it| Arc::ptr_eq(&it.path, path) && it.backing == backing);
        match shared
            .or_else(|| bookings.iter().position(|it| it.backing == backing && it.path == *path))
        {
            Some(position) => {
                operation.apply(&mut bookings[position].bandwidth, bandwidth);
                if bookings[position].bandwidth == Bandwidth::ZERO {
                    bookings.swap_remove(position);
                    lenders.iter().for_each(|&over| remove_one(&mut self.borrowers[over], link));
                }
            }
            None => {
                assert_eq!(operation, Operation::Book, "a bypass is booked before it is freed");
                bookings.push(BackupBooking { path: path.clone(), backing, bandwidth });
                lenders.iter().for_each(|&over| self.borrowers[over].push(link));
            }
        }
        if !self.is_up(link) {
            self.divert(operation, path, bandwidth);
            if operation == Operation::Book {
                self.bounds.record_loss(bandwidth, path.len());
            }
        } else if let Some(detours) = &mut self.detours {
            detours.count_link_bypass(operation, link, (path, backing), bandwidth, &self.substrate);
        }
    }

    /// Returns what the bypasses of any one failure may take of `link`, with this backing.
    pub(crate) fn backup_capacity(&self, link: LinkId, backing: Backing) -> Bandwidth {
        self.backup_capacities[link][usize::from(backing == Backing::Borrowed)]
    }

    /// Returns the part of a link's backup bandwidth that a new bypass may not have.
    pub(crate) fn backup_withheld(&self, link: LinkId, backing: Backing) -> Bandwidth {
        self.accounts[link].backup_withheld(backing)
    }

    /// Returns `true` if every link is known to have the backup capacity for all the load that
    /// wants protection on `link`, and for `more`.
    pub(crate) fn every_link_can_carry(
        &self,
        link: LinkId,
        more: Bandwidth,
        backing: Backing,
    ) -> bool {
        self.load_to_protect(link) + more <= self.bounds.least(backing)
    }

    pub(crate) fn bounds(&self) -> &CapacityBounds {
        &self.bounds
    }

    /// Returns the links whose bypasses borrow from `link`. A link may be listed more than once.
    pub(crate) fn borrowers(&self, link: LinkId) -> &[LinkId] {
        &self.borrowers[link]
    }

    /// Returns the links that the best-effort bypasses of `link` cross, each with a booking's bandwidth.
    pub(crate) fn weak_bypass_loads(
        &self,
        link: LinkId,
    ) -> impl Iterator<Item = (LinkId, Bandwidth)> {
        let weak = self.backup[link].iter().filter(|booking| booking.backing != Backing::Firm);
        weak.flat_map(|booking| booking.path.iter().map(|&over| (over, booking.bandwidth)))
    }

    /// Returns whether some bypass of `link` borrows.
    pub(crate) fn borrows(&self, link: LinkId) -> bool {
        self.backup[link].iter().any(|booking| booking.backing == Backing::Borrowed)
    }

    /// Returns whether some bypass is booked against the failure of `link` alone.
    pub(crate) fn has_link_bypasses(&self, link: LinkId) -> bool {
        !self.backup[link].is_empty()
    }

    /// Returns the links that have a bypass over any of `links`.
    pub(crate) fn protected_over(&self, links: &BTreeSet<LinkId>) -> Vec<LinkId> {
        let mut is_listed = vec![false; self.accounts.len()];
        links.iter().for_each(|&link| is_listed[link] = true);
        let has_bypass_there = |&link: &LinkId| {
            self.backup[link].iter().any(|it| it.path.iter().any(|&over| is_listed[over]))
                || self.detour_links(link).any(|over| is_listed[over])
        };
        self.substrate.links().filter(has_bypass_there).collect()
    }

    /// Returns `path` as a bypass of `link`. Hops with the same bypass share one copy of it.
    pub(crate) fn shared_path(&self, link: LinkId, path: &[LinkId]) -> Arc<[LinkId]> {
        let known = self.backup[link].iter().find(|booking| *booking.path == *path);
        known.map_or_else(|| path.into(), |booking| booking.path.clone())
    }
}

fn remove_one(links: &mut Vec<LinkId>, link: LinkId) {
    if let Some(position) = links.iter().position(|&other| other == link) {
        links.swap_remove(position);
    }
}
