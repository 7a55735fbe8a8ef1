//! A packing under way: which path each of one link's hops has, and the moves that change it.

use std::cmp::Reverse;
use std::ops::Range;

use super::ByHop;
use super::packing::Item;
use super::usage::{PathId, Share, Usage};
use crate::ledger::Ledger;
use crate::search::Shortest;
use crate::{Backing, Bandwidth, LinkId, Substrate, Tunnel};

/// One network's items.
pub(super) struct Group {
    pub items: Range<usize>,
    pub total: Bandwidth,
}

pub(super) struct Board<'a, Limit> {
    pub substrate: &'a Substrate,
    pub ledger: &'a Ledger,
    pub link: LinkId,
    pub reach: Backing,
    pub items: &'a [Item],
    /// What the items may take of each link.
    pub limit: Limit,
    pub search: &'a mut Shortest,
    pub usage: &'a mut Usage,
    /// By item.
    pub paths: Vec<Option<PathId>>,
    /// A bandwidth for which no path is left, until something is lifted.
    pub too_wide: Option<Bandwidth>,
}

impl<Limit: Fn(LinkId) -> Bandwidth + Copy> Board<'_, Limit> {
    fn put(&mut self, item: usize, path: PathId) {
        self.usage.add(self.items[item].share(item, path));
        self.paths[item] = Some(path);
    }

    fn lift(&mut self, item: usize) {
        if let Some(path) = self.paths[item].take() {
            self.usage.remove(self.items[item].share(item, path));
            self.too_wide = None;
        }
    }

    fn clear(&mut self) {
        self.usage.clear();
        self.paths.fill(None);
        self.too_wide = None;
    }

    /// An item on the bypass that it came with.
    fn staying(&self, item: usize) -> Option<Share> {
        Some(self.items[item].share(item, self.items[item].path?))
    }

    /// Starts again, with `items` on the bypasses that they came with, as far as those still fit.
    pub(super) fn keep_only(&mut self, items: impl Iterator<Item = usize>) {
        self.clear();
        let mut shares = ByHop::new();
        items.filter_map(|item| self.staying(item)).for_each(|share| shares.push(share));
        self.usage.add_fitting(&mut shares, self.limit);
        shares.iter().for_each(|share| self.paths[share.item] = Some(share.path));
    }

    /// Gives an item that has no path the bypass that it came with, if that fits.
    fn keep(&mut self, item: usize) {
        if self.paths[item].is_none()
            && let Some(share) = self.staying(item)
            && self.usage.try_add(share, self.limit)
        {
            self.paths[item] = Some(share.path);
        }
    }

    /// Gives an item the shortest bypass that fits, if it has none.
    fn place(&mut self, item: usize) -> bool {
        let bandwidth = self.items[item].bandwidth;
        if self.paths[item].is_none() && self.too_wide.is_none_or(|too_wide| bandwidth < too_wide) {
            let open = |over, _| {
                let taken = self.usage.on(over) + self.ledger.withheld(over, self.reach);
                taken + bandwidth <= (self.limit)(over)
            };
            match self.search.find(self.substrate, self.substrate[self.link].ends, open) {
                Some(path) => {
                    let path = self.usage.id(path, || self.ledger.shared_path(self.link, path));
                    self.put(item, path);
                }
                None => self.too_wide = Some(bandwidth),
            }
        }
        self.paths[item].is_some()
    }

    /// Protects each network whole or not at all, in order. Returns how many are protected.
    pub(super) fn complete(&mut self, groups: &[Group]) -> usize {
        let whole = |group: &&Group| {
            if !self.paths[group.items.clone()].contains(&None) {
                return true;
            }
            group.items.clone().for_each(|item| self.keep(item));
            let whole = group.items.clone().all(|item| self.place(item));
            if !whole {
                group.items.clone().for_each(|item| self.lift(item));
            }
            whole
        };
        groups.iter().filter(whole).count()
    }

    /// Starts again with `begin`, and keeps the result only if it protects more networks than are.
    /// Returns how many are then.
    pub(super) fn improve(
        &mut self,
        protected: usize,
        groups: &[Group],
        begin: impl FnOnce(&mut Self),
    ) -> usize {
        let before = self.paths.clone();
        begin(self);
        let after = self.complete(groups);
        if after <= protected {
            self.clear();
            self.paths = before;
            self.usage.add_all(shares(self.items, &self.paths));
        }
        after.max(protected)
    }

    /// Starts again, with `items` dealt to `tunnels`: each to its own bypass if that is one of them,
    /// and the rest, widest first, to the tightest fit.
    pub(super) fn deal(&mut self, items: impl Iterator<Item = usize>, tunnels: Vec<Tunnel>) {
        self.clear();
        let number = |Tunnel { path, room }| (self.usage.id_of_shared(&path), room);
        let mut tunnels: Vec<_> = tunnels.into_iter().map(number).collect();
        let mut order: Vec<_> = items.collect();
        order.sort_by_key(|&item| Reverse(self.items[item].bandwidth));
        for staying in [true, false] {
            order.retain(|&item| {
                let Item { bandwidth, path: own, .. } = self.items[item];
                let suitable = (tunnels.iter_mut())
                    .filter(|(path, room)| *room >= bandwidth && (!staying || own == Some(*path)));
                if let Some((path, room)) = suitable.min_by_key(|(_, room)| *room) {
                    *room -= bandwidth;
                    self.paths[item] = Some(*path);
                }
                self.paths[item].is_none()
            });
        }
        self.usage.add_all(shares(self.items, &self.paths));
    }

    /// Gives what room is left to hops of exposed networks. Returns whether any stays bare, and
    /// adds the links in the way of the narrowest to `obstacles`.
    pub(super) fn use_leftovers(&mut self, obstacles: &mut Vec<LinkId>) -> bool {
        let mut bare: Vec<_> =
            (0..self.items.len()).filter(|&item| self.paths[item].is_none()).collect();
        bare.sort_by_key(|&item| self.items[item].bandwidth);
        bare.iter().for_each(|&item| self.keep(item));
        self.too_wide = None;
        let stuck = !bare.into_iter().all(|item| self.place(item));
        obstacles.extend(stuck.then(|| self.search.cut(self.substrate)).into_iter().flatten());
        stuck
    }
}

/// The items that have a path, on it.
pub(super) fn shares(items: &[Item], paths: &[Option<PathId>]) -> impl Iterator<Item = Share> {
    let pairs = items.iter().zip(paths).enumerate();
    pairs.filter_map(|(position, (item, &path))| Some(item.share(position, path?)))
}
