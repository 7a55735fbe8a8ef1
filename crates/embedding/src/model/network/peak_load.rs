//! The most traffic that a set of virtual links can put on one link, whatever their tenants send.
//!
//! The audit and what-if work it out afresh with these types. The ledger keeps running totals by
//! code of its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::Demand;

/// The traffic in one direction, in bit/s.
#[derive(Clone, Debug, Default)]
pub(crate) struct PeakLoad {
    of_lines: u128,
    /// The traffic of each site of a LAN, by the LAN's name and the site's position.
    of_sites: BTreeMap<(Arc<str>, usize), u128>,
}

impl PeakLoad {
    /// Adds the traffic that enters a virtual link at one `end`.
    pub(crate) fn add(&mut self, demand: &Demand, end: usize) {
        let rate = u128::from(demand.bandwidth.0);
        let Some(pair) = demand.sharing_sites() else { return self.of_lines += rate };
        let sent = self.of_sites.entry((pair.lan.clone(), demand.ends[end])).or_default();
        *sent = (*sent + rate).min(pair.sites[end].send_limit.0.into());
    }

    pub(crate) fn total(&self) -> u128 {
        self.of_lines + self.of_sites.values().sum::<u128>()
    }
}

/// The traffic in both directions.
#[derive(Clone, Debug, Default)]
pub(crate) struct TwoWayLoad([PeakLoad; 2]);

impl TwoWayLoad {
    /// Adds a virtual link whose route crosses the link forwards, or else backwards.
    pub(crate) fn add(&mut self, demand: &Demand, is_forward: bool) {
        self.0[usize::from(is_forward)].add(demand, 0);
        self.0[usize::from(!is_forward)].add(demand, 1);
    }

    /// Returns the load of the busier direction.
    pub(crate) fn total(&self) -> u128 {
        self.0[0].total().max(self.0[1].total())
    }
}
