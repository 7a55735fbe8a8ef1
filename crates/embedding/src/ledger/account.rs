//! The totals that are booked on one link, and what they leave free.

use crate::model::{Backing, Bandwidth, Link};

/// Whether bandwidth is being booked or freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Book,
    Free,
}

impl Operation {
    pub(crate) fn apply(self, total: &mut Bandwidth, amount: Bandwidth) {
        match self {
            Self::Book => *total += amount,
            Self::Free => *total -= amount,
        }
    }

    pub(super) fn inverse(self) -> Self {
        if self == Self::Book { Self::Free } else { Self::Book }
    }
}

/// Traffic that is on a link although the plan no longer has it there, because make before break
/// has not yet removed an old route. New bookings leave room for it, and existing ones ignore it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TransientLoad {
    /// The traffic of old primaries.
    pub primary: Bandwidth,
    /// The traffic of old bypasses that are in use.
    pub diverted: Bandwidth,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Account {
    pub primary_pool: Bandwidth,
    pub backup_pool: Bandwidth,
    /// The bandwidth of the primaries on the link.
    pub primary: Bandwidth,
    /// The part of `primary` that wants a bypass.
    pub wants_bypass: Bandwidth,
    /// The traffic that crosses the link on bypasses, because their own links are out of service.
    pub diverted: Bandwidth,
    pub transient: TransientLoad,
    /// The bandwidth that new bookings may not have. This is `transient`, or everything if the link
    /// takes no new bookings.
    pub withheld: TransientLoad,
    /// Whether the link takes no new primaries, although bypasses may still use and borrow from it.
    pub is_closed_to_primaries: bool,
    /// The link's cost, or 0 if no link of the substrate has one.
    pub cost: u32,
}

/// What a link has left for a new primary.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PrimaryResidual {
    /// The part of the primary pool that no primary has booked.
    pub unbooked: Bandwidth,
    /// The part of `unbooked` that is not lent to bypasses which are carrying traffic.
    pub room: Bandwidth,
    /// The resource term of equation 6, `1 / FR`, plus any cost. That term is less than a cost of 1,
    /// so where links have costs it only breaks ties.
    pub resource_cost: f64,
}

impl Account {
    pub(super) fn new(link: &Link) -> Self {
        Self { primary_pool: link.primary_pool, backup_pool: link.backup_pool(), ..Self::default() }
    }

    /// Returns the free part of the primary pool, which the paper calls `FR`.
    fn idle_primary(&self) -> Bandwidth {
        self.primary_pool.less(self.primary)
    }

    /// Returns the most that bypasses with this backing may use, whether they carry traffic or not.
    pub(super) fn backup_limit(&self, backing: Backing) -> Bandwidth {
        match backing {
            Backing::Firm | Backing::Pooled => self.backup_pool,
            Backing::Borrowed => self.backup_pool + self.idle_primary(),
        }
    }

    /// Returns the part of [`Self::backup_limit`] that a new bypass may not have.
    pub(super) fn backup_withheld(&self, backing: Backing) -> Bandwidth {
        match backing {
            Backing::Firm | Backing::Pooled => self.withheld.diverted,
            Backing::Borrowed => self.withheld.diverted + self.withheld.primary,
        }
    }

    /// Returns what the bypasses of any one further failure may take of the link.
    pub(super) fn backup_capacity(&self, backing: Backing) -> Bandwidth {
        self.backup_limit(backing).less(self.diverted + self.backup_withheld(backing))
    }

    pub(super) fn primary_residual(&self) -> PrimaryResidual {
        let withheld =
            if self.is_closed_to_primaries { Bandwidth::MAX } else { self.withheld.primary };
        let unbooked = self.idle_primary().less(withheld);
        let borrowed = (self.diverted + self.transient.diverted).less(self.backup_pool);
        // A link with nothing left is never chosen, so equation 6's ε′ is not needed.
        let resource_cost = f64::from(self.cost) + 1.0 / self.idle_primary().0.max(1) as f64;
        PrimaryResidual { unbooked, room: unbooked.less(borrowed), resource_cost }
    }
}
