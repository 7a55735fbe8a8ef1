//! What one link's bypasses take of the links under them, while they are being packed.
//!
//! A link has many hops and few distinct bypasses. So paths get numbers, and bandwidth is added up
//! by path before it is spread over links.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::ByHop;
use crate::hints::Hints;
use crate::{Bandwidth, LinkId};

type Path = Arc<[LinkId]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PathId(u32);

/// One item's bandwidth on one path.
#[derive(Clone, Copy, Debug)]
pub(super) struct Share {
    pub item: usize,
    pub path: PathId,
    pub bandwidth: Bandwidth,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Usage {
    paths: Vec<Path>,
    hints: Hints,
    by_link: Vec<Bandwidth>,
    /// Zero, but within [`Self::add_all`].
    by_path: Vec<Bandwidth>,
}

impl Usage {
    pub(super) fn cover(&mut self, links: usize) {
        self.by_link.resize(links, Bandwidth::ZERO);
    }

    /// Clears it, and forgets the paths too.
    pub(super) fn forget(&mut self) {
        self.clear();
        self.paths.clear();
    }

    pub(super) fn clear(&mut self) {
        for path in &self.paths {
            path.iter().for_each(|&over| self.by_link[over] = Bandwidth::ZERO);
        }
    }

    /// The number of `path`. `keep` gives a copy of one that is new.
    pub(super) fn id(&mut self, path: &[LinkId], keep: impl FnOnce() -> Path) -> PathId {
        let known = self.paths.iter().position(|other| other.iter().eq(path));
        let position = known.unwrap_or_else(|| {
            self.paths.push(keep());
            self.paths.len() - 1
        });
        PathId(position as u32)
    }

    /// The same, and far quicker where it is the same allocation as before, as it nearly always is.
    #[inline]
    pub(super) fn id_of_shared(&mut self, path: &Path) -> PathId {
        match self.hints.position(path, &self.paths, |other| Arc::ptr_eq(other, path)) {
            Some(position) => PathId(position as u32),
            None => self.id(path, || path.clone()),
        }
    }

    pub(super) fn path(&self, id: PathId) -> &Path {
        &self.paths[id.0 as usize]
    }

    pub(super) fn on(&self, link: LinkId) -> Bandwidth {
        self.by_link[link]
    }

    pub(super) fn add(&mut self, Share { path, bandwidth, .. }: Share) {
        self.paths[path.0 as usize].iter().for_each(|&over| self.by_link[over] += bandwidth);
    }

    pub(super) fn remove(&mut self, Share { path, bandwidth, .. }: Share) {
        self.paths[path.0 as usize].iter().for_each(|&over| self.by_link[over] -= bandwidth);
    }

    fn room(&self, path: PathId, limit: impl Fn(LinkId) -> Bandwidth) -> Bandwidth {
        let rooms = self.path(path).iter().map(|&over| limit(over).less(self.on(over)));
        rooms.fold(Bandwidth::MAX, Bandwidth::min)
    }

    /// Returns whether it fitted.
    pub(super) fn try_add(&mut self, share: Share, limit: impl Fn(LinkId) -> Bandwidth) -> bool {
        let fits = share.bandwidth <= self.room(share.path, limit);
        if fits {
            self.add(share);
        }
        fits
    }

    pub(super) fn add_all(&mut self, shares: impl IntoIterator<Item = Share>) {
        self.by_path.resize(self.paths.len(), Bandwidth::ZERO);
        for Share { path, bandwidth, .. } in shares {
            self.by_path[path.0 as usize] += bandwidth;
        }
        for (path, total) in self.paths.iter().zip(&mut self.by_path) {
            let total = std::mem::take(total);
            path.iter().for_each(|&over| self.by_link[over] += total);
        }
    }

    /// Has the effect of [`Self::try_add`] on each in turn, and leaves in `shares` those that fitted.
    /// Most do, so it adds all, and takes back from the end until the rest fit.
    pub(super) fn add_fitting(
        &mut self,
        shares: &mut ByHop<Share>,
        limit: impl Fn(LinkId) -> Bandwidth + Copy,
    ) {
        self.add_all(shares.iter().copied());
        let mut doubtful = ByHop::new();
        for path in 0..self.paths.len() {
            for position in 0..self.paths[path].len() {
                let link = self.paths[path][position];
                let limit = limit(link);
                while self.on(link) > limit
                    && let Some(share) = shares.pop()
                {
                    self.remove(share);
                    doubtful.push(share);
                }
            }
        }
        self.add_each(doubtful.iter().rev().copied(), limit, |share| shares.push(share));
    }

    /// Adds in turn those that fit, and hands them to `fitted`.
    pub(super) fn add_each(
        &mut self,
        shares: impl Iterator<Item = Share>,
        limit: impl Fn(LinkId) -> Bandwidth + Copy,
        mut fitted: impl FnMut(Share),
    ) {
        // By path: at least its room, which only falls.
        let mut rooms: SmallVec<[_; 32]> = smallvec![Bandwidth::MAX; self.paths.len()];
        for share in shares {
            let room = &mut rooms[share.path.0 as usize];
            if share.bandwidth <= *room {
                *room = self.room(share.path, limit);
                if share.bandwidth <= *room {
                    self.add(share);
                    fitted(share);
                }
            }
        }
    }
}
