//! What a tenant may send, and the shaper that holds each ingress to that.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_proto::v1;

/// The default burst is a tenth of a second of traffic, and at least this many bytes. That is two
/// offloaded packets of 64 KB, as a policer passes or drops each of those whole.
const LEAST_DEFAULT_BURST: u64 = 137_500;

/// The number of shapers on one switch. Open vSwitch has queue ids for a few more. The number is
/// odd for the sake of `from_shaper` in bpf/endpoint.h.
pub const SHAPERS: u16 = 57_343;

/// The rate and the burst of one direction of a pseudowire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Booking {
    pub bandwidth_bps: u64,
    /// The burst in bytes that the tenant asked for, or 0 for the default.
    pub requested_burst: u64,
}

impl Booking {
    pub(crate) fn of(ingress: &v1::Ingress) -> Self {
        Self { bandwidth_bps: ingress.bandwidth_bps, requested_burst: ingress.burst_bytes }
    }

    pub(crate) fn of_head(head: &v1::PathHead) -> Self {
        Self { bandwidth_bps: head.bandwidth_bps, requested_burst: head.burst_bytes }
    }

    /// Returns the rate in the unit that policers are set in, rounded up.
    pub fn kbps(self) -> u32 {
        u32::try_from(self.bandwidth_bps.div_ceil(1000)).unwrap_or(u32::MAX)
    }

    /// Returns the bytes that the booked rate carries in a number of milliseconds.
    pub fn bytes_in(self, milliseconds: u64) -> u64 {
        u64::from(self.kbps()) * milliseconds / 8
    }

    pub fn default_burst(self) -> u64 {
        self.bytes_in(100).max(LEAST_DEFAULT_BURST)
    }

    /// Returns how many bytes the tenant may send ahead of its rate. Timers are not exact, so no
    /// burst is less than 10 ms of traffic.
    pub fn burst(self) -> u64 {
        match self.requested_burst {
            0 => self.default_burst(),
            requested => requested.max(self.bytes_in(10)),
        }
    }
}

/// The number of a shaper, from 1 to [`SHAPERS`].
pub type ShaperId = u16;

/// Gives each key a number from 1 to [`SHAPERS`]: a shaper to each ingress entry, and a set of meters
/// to each site. The number follows from the key. So a restarted agent finds the same shapers, with
/// their queued frames, unless two keys with the same hash come in another order.
#[derive(Default)]
pub(crate) struct Numbers {
    pub by_key: BTreeMap<u64, u16>,
    taken: BTreeSet<u16>,
    /// Whether a key has come, changed or gone since the flag was last taken.
    pub has_changed: bool,
}

impl Numbers {
    /// Gives a new key the first free number from its hash on, or none if all are taken.
    pub(crate) fn insert(&mut self, key: u64) {
        self.has_changed = true;
        if !self.by_key.contains_key(&key) && self.taken.len() < SHAPERS.into() {
            let first = 1 + (key % u64::from(SHAPERS)) as u16;
            let free = (first..=SHAPERS).chain(1..first).find(|&id| self.taken.insert(id));
            self.by_key.extend(free.map(|id| (key, id)));
        }
    }

    pub(crate) fn remove(&mut self, key: u64) {
        if let Some(id) = self.by_key.remove(&key) {
            self.taken.remove(&id);
            self.has_changed = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_with_the_same_hash_get_different_shapers_and_keep_them() {
        let (mut ids, period) = (Numbers::default(), u64::from(SHAPERS));
        let entries = [period - 1, 2 * period - 1, 3 * period - 1];
        entries.into_iter().for_each(|entry| ids.insert(entry));
        assert_eq!(entries.map(|entry| ids.by_key[&entry]), [SHAPERS, 1, 2]);
        ids.remove(entries[1]);
        ids.insert(entries[2]);
        assert_eq!(ids.by_key[&entries[2]], 2);
    }
}
