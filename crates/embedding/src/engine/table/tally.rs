//! Counts a network's hops by link, so that planning one virtual link need not read all the others.

use std::collections::BTreeMap;

use crate::model::{Demand, Hop, LinkId, Network};

/// A way to select some of a network's hops.
#[derive(Clone, Copy)]
pub(crate) enum HopFilter<'a> {
    All,
    Unprotected,
    /// The hops that have no firm bypass.
    NotFirm,
    /// The hops of the virtual links that must be diverse from the network of this name.
    DiverseFrom(&'a str),
}

impl HopFilter<'_> {
    pub(crate) fn includes(self, demand: &Demand, hop: &Hop) -> bool {
        match self {
            Self::All => true,
            Self::Unprotected | Self::NotFirm if demand.is_hitless() => false,
            Self::Unprotected => !hop.is_protected(),
            Self::NotFirm => !hop.is_firm(),
            Self::DiverseFrom(name) => demand.diverse_from() == Some(name),
        }
    }
}

/// A multiset of links.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct LinkCounts {
    /// The links, sorted by id.
    links: Vec<LinkId>,
    counts: Vec<u32>,
}

impl LinkCounts {
    pub(crate) fn of(network: &Network, filter: HopFilter) -> Self {
        #[cfg(test)]
        crate::scaling_tests::count_routes(network.routes.len());
        let mut counts = Self::default();
        for (demand, route) in network.links() {
            let hops = route.hops.iter().filter(|hop| filter.includes(demand, hop));
            hops.for_each(|hop| counts.add(hop.link));
        }
        counts
    }

    /// Returns each link once, sorted by id.
    pub(crate) fn links(&self) -> &[LinkId] {
        &self.links
    }

    pub(crate) fn count(&self, link: LinkId) -> usize {
        self.links.binary_search(&link).map_or(0, |at| self.counts[at] as usize)
    }

    pub(crate) fn add(&mut self, link: LinkId) {
        match self.links.binary_search(&link) {
            Ok(at) => self.counts[at] += 1,
            Err(at) => {
                self.links.insert(at, link);
                self.counts.insert(at, 1);
            }
        }
    }

    pub(crate) fn remove(&mut self, link: LinkId) {
        let Ok(at) = self.links.binary_search(&link) else { return };
        self.counts[at] -= 1;
        if self.counts[at] == 0 {
            self.links.remove(at);
            self.counts.remove(at);
        }
    }
}

/// The counts of one network's hops, under every filter.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    all: LinkCounts,
    unprotected: LinkCounts,
    not_firm: LinkCounts,
    diverse: BTreeMap<String, LinkCounts>,
}

impl Tally {
    pub(crate) fn of(network: &Network) -> Self {
        let mut tally = Self::default();
        network.links().for_each(|(demand, route)| tally.replace(demand, &[], &route.hops));
        tally
    }

    pub(crate) fn get(&self, filter: HopFilter) -> Option<&LinkCounts> {
        match filter {
            HopFilter::All => Some(&self.all),
            HopFilter::Unprotected => Some(&self.unprotected),
            HopFilter::NotFirm => Some(&self.not_firm),
            HopFilter::DiverseFrom(name) => self.diverse.get(name),
        }
    }

    /// Counts the `new` hops of a virtual link in place of the `old` ones.
    pub(crate) fn replace(&mut self, demand: &Demand, old: &[Hop], new: &[Hop]) {
        let update = |counts: &mut LinkCounts, filter: HopFilter| {
            let is_counted = |hop: &&Hop| filter.includes(demand, hop);
            new.iter().filter(is_counted).for_each(|hop| counts.add(hop.link));
            old.iter().filter(is_counted).for_each(|hop| counts.remove(hop.link));
        };
        update(&mut self.all, HopFilter::All);
        update(&mut self.unprotected, HopFilter::Unprotected);
        update(&mut self.not_firm, HopFilter::NotFirm);
        if let Some(name) = demand.diverse_from() {
            update(self.diverse.entry(name.to_owned()).or_default(), HopFilter::All);
        }
    }
}
