//! What is booked on one link, and what that leaves.

use super::Held;
use crate::{Backing, Bandwidth, Link};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Account {
    pub primary_pool: Bandwidth,
    pub backup_pool: Bandwidth,
    pub primary: Bandwidth,
    /// The part of `primary` that wants a bypass.
    pub protectable: Bandwidth,
    /// What flows here now on the bypasses of links that are out of service.
    pub diverted: Bandwidth,
    pub held: Held,
    /// What new bookings may not have: `held` or, where the link takes none, everything.
    pub withheld: Held,
}

/// All that the search for a primary asks of an account, within one cache line.
#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
pub(crate) struct Offer {
    /// What a new primary could book by taking back all that is borrowed.
    pub unbooked: Bandwidth,
    /// What it may book, which leaves alone what live bypasses have borrowed.
    pub room: Bandwidth,
    /// `1 / FR`, the resource term of equation 6.
    pub scarcity: f64,
    pub protectable: Bandwidth,
}

impl Account {
    pub(super) fn new(link: &Link) -> Self {
        Self { primary_pool: link.primary_pool, backup_pool: link.backup_pool(), ..Self::default() }
    }

    /// `FR`
    fn room(&self) -> Bandwidth {
        self.primary_pool.less(self.primary)
    }

    pub(super) fn limit(&self, backing: Backing) -> Bandwidth {
        let idle = if backing == Backing::Borrowed { self.room() } else { Bandwidth::ZERO };
        self.backup_pool + idle
    }

    #[inline]
    pub(super) fn offer(&self) -> Offer {
        let unbooked = self.room().less(self.withheld.primary);
        let lent = (self.diverted + self.held.diverted).less(self.backup_pool);
        // A link with nothing left is never chosen, so equation 6's ε′ is not needed.
        let scarcity = 1.0 / self.room().0.max(1) as i64 as f64;
        Offer { unbooked, room: unbooked.less(lent), scarcity, protectable: self.protectable }
    }

    /// What the bypasses of one failure may take: of the pool, and with borrowing.
    #[inline]
    pub(super) fn ceilings(&self) -> [Bandwidth; 2] {
        let taken = self.withheld.diverted + self.diverted;
        let borrowing = self.limit(Backing::Borrowed).less(taken + self.withheld.primary);
        [self.limit(Backing::Pooled).less(taken), borrowing]
    }
}
