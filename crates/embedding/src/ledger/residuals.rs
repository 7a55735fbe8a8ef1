//! The backup bandwidth that is left against one link's failure.

use super::{Booking, Ledger};
use crate::{Backing, Bandwidth, LinkId};

impl Ledger {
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

/// Scratch space for [`Ledger::against`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Loads {
    pub(super) by_link: Vec<Bandwidth>,
    /// Its first `count` are the links that the failed link's own bypasses cross.
    touched: Vec<LinkId>,
    count: usize,
    /// The links that its detours cross.
    pub(super) detoured: Vec<LinkId>,
    /// Others have a load too, from the links that may fail with it.
    pub(super) is_crowded: bool,
    /// By lane, from the failed link's first end: its own bypasses that are not to count.
    pub(super) excused: Vec<Bandwidth>,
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
