//! The two paths of a hitless link, taken together.

use std::collections::BTreeSet;

use super::condition::Condition;
use super::hop::{Hop, distinct_links};
use crate::model::{Demand, Failure, LinkId, LinkState, NodeId, Substrate, max_delay_difference};

/// Returns the failures that would cut a path between `ends`, of the kinds that `demand` is to
/// survive. The failures of the ends themselves are left out, as no path could survive those.
pub(crate) fn failures_that_cut(
    path: &[Hop],
    ends: [NodeId; 2],
    demand: &Demand,
    substrate: &Substrate,
) -> BTreeSet<Failure> {
    let (asked, of_ends) = (demand.survives(), ends.map(Failure::Switch));
    let failures = path.iter().flat_map(|hop| substrate.failures_of(hop.link));
    failures.filter(|failure| asked.includes(*failure) && !of_ends.contains(failure)).collect()
}

/// The two paths of a hitless link.
#[derive(Clone, Copy)]
pub(crate) struct PathPair<'a> {
    /// The demand of the first copy.
    pub demand: &'a Demand,
    pub ends: [NodeId; 2],
    pub paths: [&'a [Hop]; 2],
}

impl PathPair<'_> {
    pub(crate) fn shares(self, link: LinkId) -> bool {
        self.paths.iter().all(|path| path.iter().any(|hop| hop.link == link))
    }

    /// Returns the failures that the line is to survive, and that would cut both paths.
    pub(crate) fn common_failures(self, substrate: &Substrate) -> Vec<Failure> {
        let [first, second] =
            self.paths.map(|path| failures_that_cut(path, self.ends, self.demand, substrate));
        first.intersection(&second).copied().collect()
    }

    /// Describes why the two paths will not do as a pair, if they will not.
    pub(crate) fn problem(self, substrate: &Substrate) -> Option<String> {
        if let Some(failure) = self.common_failures(substrate).first() {
            return Some(format!("both paths cross {}", failure.describe(substrate)));
        }
        self.delay_problem(substrate)
    }

    /// Describes the difference between the paths' delays, if the ends' windows cannot cover it.
    pub(crate) fn delay_problem(self, substrate: &Substrate) -> Option<String> {
        let [first, second] = self.paths.map(|it| substrate.latency(it.iter().map(|hop| hop.link)));
        let (difference, rate) = (first?.abs_diff(second?), self.demand.bandwidth);
        let limit = max_delay_difference(rate)?;
        (difference > limit).then(|| {
            format!(
                "the paths differ in latency by {difference:?}, and at {rate} the ends can eliminate duplicates over only {limit:?}"
            )
        })
    }

    /// Returns whether each path has no link down.
    fn works(self, states: &[LinkState]) -> [bool; 2] {
        self.paths.map(|path| path.iter().all(|hop| states[hop.link.index()] != LinkState::Down))
    }

    /// Returns the links whose failure would stop the line, with the links in the given states.
    pub(crate) fn critical_links(self, states: &[LinkState]) -> Vec<LinkId> {
        let works = self.works(states);
        let hops = (0..2).filter(|&copy| works[copy]).flat_map(|copy| self.paths[copy]);
        distinct_links(hops.filter(|hop| works.contains(&false) || self.shares(hop.link)))
    }

    pub(crate) fn condition(self, states: &[LinkState]) -> Condition {
        let shared = self.paths[0].iter().filter(|hop| self.shares(hop.link)).count();
        Condition::of_copies(self.works(states), shared, self.paths[0].len())
    }
}

impl Condition {
    /// Returns the condition of a hitless line, from whether each copy works. Of the `hops` of the
    /// first copy's path, the second copy has `shared` too.
    #[doc(hidden)]
    pub fn of_copies(works: [bool; 2], shared: usize, hops: usize) -> Self {
        match works {
            [true, true] if shared == 0 => Self::Protected,
            [true, true] if shared < hops => Self::PartlyProtected,
            [false, false] => Self::Down,
            _ => Self::Unprotected,
        }
    }
}
