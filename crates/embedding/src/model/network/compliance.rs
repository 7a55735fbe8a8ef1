//! Checks a route against what its virtual link asked for.

use std::time::Duration;

use super::hop::Hop;
use crate::model::{Backing, Demand, Failure, LinkId, Substrate};

/// Returns, for each end of the link of the hop at `position`, the link by which the primary goes
/// on from that end. There is none where the primary ends.
pub(crate) fn next_links(
    hops: &[Hop],
    position: usize,
    substrate: &Substrate,
) -> [Option<LinkId>; 2] {
    let link_at = |at: usize| Some(hops.get(at)?.link);
    let (before, after) = (position.checked_sub(1).and_then(link_at), link_at(position + 1));
    substrate[hops[position].link].ends.map(|end| {
        let is_there = |&link: &LinkId| substrate[link].ends.contains(&end);
        before.filter(is_there).or_else(|| after.filter(is_there))
    })
}

/// The hops of one virtual link, with what is needed to judge them.
#[derive(Clone, Copy)]
pub(crate) struct RouteCheck<'a> {
    hops: &'a [Hop],
    demand: &'a Demand,
    substrate: &'a Substrate,
}

impl<'a> RouteCheck<'a> {
    pub(crate) fn new(hops: &'a [Hop], demand: &'a Demand, substrate: &'a Substrate) -> Self {
        Self { hops, demand, substrate }
    }

    /// Returns the switches and risk groups that the virtual link has asked to survive, and that
    /// the bypass at `position` does not cover. Only a firm bypass has bandwidth set aside for
    /// them.
    pub(crate) fn uncovered_at(self, position: usize) -> Vec<Failure> {
        let (hop, substrate) = (&self.hops[position], self.substrate);
        let (asked, mut uncovered) = (self.demand.survives(), Vec::new());
        if asked.switch {
            let is_firm = hop.backing() == Some(Backing::Firm);
            for (end, next) in next_links(self.hops, position, substrate).into_iter().enumerate() {
                let is_transit_switch = next.is_some();
                if is_transit_switch && !(is_firm && hop.skips_next_switch(1 - end, substrate)) {
                    uncovered.push(Failure::Switch(substrate[hop.link].ends[end]));
                }
            }
        }
        if asked.risk_group {
            for &group in substrate.risk_groups_of(hop.link) {
                let is_member = |link| substrate.risk_groups_of(link).contains(&group);
                if !hop.is_firm() || hop.bypass_links().any(is_member) {
                    uncovered.push(Failure::RiskGroup(group));
                }
            }
        }
        uncovered
    }

    /// Returns the failures that any hop leaves uncovered, sorted and each once.
    pub(crate) fn uncovered(self) -> Vec<Failure> {
        let mut all: Vec<_> = (0..self.hops.len()).flat_map(|it| self.uncovered_at(it)).collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Returns whether the hop at `position` has a firm bypass that covers all that was asked.
    pub(crate) fn is_fully_protected_at(self, position: usize) -> bool {
        self.hops[position].is_firm() && self.uncovered_at(position).is_empty()
    }

    /// Returns the positions of the hops that are not fully protected.
    pub(crate) fn underprotected_hops(self) -> impl Iterator<Item = usize> {
        (0..self.hops.len()).filter(move |&position| !self.is_fully_protected_at(position))
    }

    pub(crate) fn is_fully_protected(self) -> bool {
        self.underprotected_hops().next().is_none()
    }

    /// Describes the constraints that the primary breaks or, if it breaks none, those that the
    /// bypasses break.
    pub(crate) fn broken_constraints(self) -> Vec<String> {
        let by_primary = self.broken_by_primary();
        if !by_primary.is_empty() {
            return by_primary;
        }
        (0..self.hops.len()).flat_map(|position| self.broken_by_bypass(position)).collect()
    }

    /// Describes the constraints that the primary breaks.
    pub(crate) fn broken_by_primary(self) -> Vec<String> {
        let (links, mut broken) = (|| self.hops.iter().map(|hop| hop.link), Vec::new());
        if self.demand.restricts_bypasses() {
            broken = self.broken_by("its path", links(), self.substrate.latency(links()));
        }
        if let Some(via) = self.demand.via()
            && let Some(missed) = via.first_missed(&Vec::from_iter(links()), self.substrate)
        {
            broken.push(format!("via: its path does not take {}", missed.name(self.substrate)));
        }
        broken
    }

    /// Describes the constraints that the bypass at `position` breaks.
    pub(crate) fn broken_by_bypass(self, position: usize) -> Vec<String> {
        let hop = &self.hops[position];
        if hop.bypass.is_none() || !self.demand.restricts_bypasses() {
            return Vec::new();
        }
        let path = format!("the way by the bypass of {}", self.substrate[hop.link].name);
        self.broken_by(&path, hop.bypass_links(), self.latency_on_bypass(position))
    }

    /// Describes how a path breaks `max_latency` and `avoid`. `path` names it in the messages.
    fn broken_by(
        self,
        path: &str,
        mut links: impl Iterator<Item = LinkId>,
        latency: Option<Duration>,
    ) -> Vec<String> {
        let mut broken = Vec::new();
        match (self.demand.max_latency(), latency) {
            (Some(limit), Some(latency)) if latency > limit => broken
                .push(format!("max_latency: {path} takes {latency:?}, and the limit is {limit:?}")),
            (Some(_), None) => {
                broken.push(format!("max_latency: {path} has a link of unknown latency"));
            }
            _ => {}
        }
        if let Some(link) = links.find(|&link| self.demand.avoids(link, self.substrate)) {
            broken.push(format!("avoid: {path} crosses {}", self.substrate[link].name));
        }
        broken
    }

    /// Returns the end-to-end delay of the slower direction while the hop at `position` is on its
    /// bypass.
    fn latency_on_bypass(self, position: usize) -> Option<Duration> {
        let Self { hops, substrate, .. } = self;
        let (hop, next) = (&hops[position], next_links(hops, position, substrate));
        let from = |end: usize| {
            let skipped = next[1 - end].filter(|_| hop.skips_next_switch(end, substrate));
            let primary = hops.iter().map(|hop| hop.link);
            let rest = primary.filter(|&link| link != hop.link && Some(link) != skipped);
            substrate.latency(rest.chain(hop.links_by_direction()[end].iter().copied()))
        };
        Some(from(0)?.max(from(1)?))
    }
}
