//! The counts of Sidestep's frames on each link, which the programs keep for each processor.

use std::collections::BTreeSet;

use aya::maps::{MapData, PerCpuHashMap, PerCpuValues};

use super::layout::LinkCounts;
use super::maps::ONLY_IF_NEW;
use crate::dataplane::wire_format::Counts;

/// The counts by ifindex. A link with no counts is measured by its interface's counters instead.
pub(super) struct LinkCounters(pub PerCpuHashMap<MapData, u32, LinkCounts>);

impl LinkCounters {
    pub(super) fn ensure(&mut self, port: u32) {
        if self.read(port).is_none()
            && let Ok(processors) = aya::util::nr_cpus()
            && let Ok(zeroes) = PerCpuValues::try_from(vec![LinkCounts::default(); processors])
        {
            _ = self.0.insert(port, zeroes, ONLY_IF_NEW);
        }
    }

    pub(super) fn read(&self, port: u32) -> Option<Counts> {
        let each = self.0.get(&port, 0).ok()?;
        Some(each.iter().map(|&LinkCounts { sent, received }| Counts { sent, received }).sum())
    }

    pub(super) fn retain(&mut self, links: &BTreeSet<u32>) {
        let ended: Vec<_> = self.0.keys().flatten().filter(|port| !links.contains(port)).collect();
        ended.iter().for_each(|port| _ = self.0.remove(port));
    }
}
