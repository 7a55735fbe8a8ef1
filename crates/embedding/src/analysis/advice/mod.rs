//! Finds the least capacity to add so that every hop that can have a bypass gets one. Changes of
//! `tau` count as free. [`admission`] answers the smaller question of what would admit one network.
//!
//! Any upgrade may move some primaries, so each set of upgrades is judged by planning all the
//! requests again, which [`goal`] does. [`spare`] works out the capacity that the bypasses of given
//! primaries need. [`search`] adds that until nothing is lacking, and then trims the result.

mod admission;
mod goal;
mod search;
mod spare;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use self::admission::capacity_to_admit;
pub use self::goal::Aim;
use self::goal::{Change, Goal, as_best_effort};
use crate::engine::Engine;
use crate::model::{Bandwidth, Invalid, LinkId, Network, Request};

/// A change to one link.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Upgrade {
    pub link: LinkId,
    pub added: Bandwidth,
    /// The link's new tau, if that is to change.
    pub tau: Option<f64>,
    /// How much the networks' failure probabilities, added up, would rise without this change
    /// alone.
    pub risk_removed: f64,
    /// How many more hops would be unprotected without it.
    pub hops_protected: usize,
    /// How many networks that are rejected today would stay so without it.
    pub networks_admitted: usize,
    /// How many networks that are accepted today would lose their room without it, as the other changes
    /// move some primaries.
    pub networks_kept: usize,
}

/// A link with no path around it, which only a new link can protect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Bridge {
    pub link: LinkId,
    /// The bandwidth on the link that wants a bypass.
    pub bandwidth: Bandwidth,
    /// The number of networks that cross the link, or would if they did not require protection.
    pub networks: usize,
}

#[non_exhaustive]
pub struct Advice {
    /// The changes to make, the most useful first.
    pub upgrades: Vec<Upgrade>,
    /// The bridges that networks cross, the busiest first.
    pub bridges: Vec<Bridge>,
    /// The plan without the upgrades.
    pub before: Engine,
    /// The plan with the upgrades, of the networks that the advice is for or else of all the requests.
    pub after: Engine,
    /// Whether `after` has all the protection that more capacity could give.
    pub is_complete: bool,
    /// Whether the networks of `after` keep their protection if the other requests are tried again too.
    /// Some of those might then fit, and take the capacity.
    pub holds_for_whole_file: bool,
}

/// Returns the upgrades that meet `aim` for `requests`. `idle` is an engine with no networks, which
/// gives the topology and the strategy. Capacity is added in multiples of `step`, and `progress` is
/// called for each plan that is tried.
pub fn advise(
    idle: &Engine,
    requests: &[Arc<Request>],
    aim: Aim,
    step: Option<Bandwidth>,
    progress: &dyn Fn(),
) -> Result<Advice, Invalid> {
    let mut before = idle.clone();
    requests.iter().for_each(|request| _ = before.embed(request));
    let mut goal = Goal::new(idle, requests, (aim, &before), step, progress)?;
    let mut chosen = search::cheapest(&goal)?;
    // Advice is easier to use if the request file can be planned again as it is.
    if !goal.holds_for_whole_file(&chosen)? {
        let stricter = goal.for_whole_file()?;
        if let Some(other) = search::near(&stricter, &chosen)?
            && goal.works(&other)?
        {
            (goal, chosen) = (stricter, other);
        }
    }
    let after = goal.plan(&chosen)?;
    let mut upgrades = Vec::new();
    for link in idle.substrate().links().filter(|&link| chosen.changes(link)) {
        let without = goal.plan(&chosen.without(link))?;
        let rise = |network: &Network| {
            let with = after.network(network.name())?.failure_probability(after.substrate());
            Some(network.failure_probability(without.substrate()) - with)
        };
        let Change { added, tau } = chosen[link];
        let rises = without.networks().filter_map(rise);
        let risk_removed = rises.fold(0.0, |sum, rise| sum + rise).max(0.0);
        let more_unprotected = |network: &Network| {
            let with = goal.unprotected_hops(after.network(network.name())?);
            Some(goal.unprotected_hops(network).saturating_sub(with))
        };
        let hops_protected = without.networks().filter_map(more_unprotected).sum();
        let lost =
            Vec::from_iter(after.networks().filter(|it| without.network(it.name()).is_none()));
        let networks_kept = lost.iter().filter(|it| before.network(it.name()).is_some()).count();
        let networks_admitted = lost.len() - networks_kept;
        upgrades.push(Upgrade {
            link,
            added,
            tau,
            risk_removed,
            hops_protected,
            networks_admitted,
            networks_kept,
        });
    }
    upgrades.sort_by(|a, b| {
        let by_networks = b.networks_admitted.cmp(&a.networks_admitted);
        by_networks
            .then(b.risk_removed.total_cmp(&a.risk_removed))
            .then(b.hops_protected.cmp(&a.hops_protected))
    });
    let (bridges, is_complete) = (bridges(&after, requests)?, goal.is_met_by(&after));
    let holds_for_whole_file = goal.holds_for_whole_file(&chosen)?;
    Ok(Advice { upgrades, bridges, is_complete, holds_for_whole_file, before, after })
}

/// Lists the bridges that the networks of `after` cross, and those that the other requests would.
fn bridges(after: &Engine, requests: &[Arc<Request>]) -> Result<Vec<Bridge>, Invalid> {
    let mut plan = after.clone();
    for request in requests.iter().filter(|it| after.network(it.name()).is_none()) {
        _ = plan.embed(&as_best_effort(request, after)?);
    }
    let substrate = plan.substrate();
    let unused = |link| Bridge { link, bandwidth: Bandwidth::ZERO, networks: 0 };
    let mut bridges: Vec<_> = substrate.links().map(unused).collect();
    for network in plan.networks() {
        let mut crossed = BTreeSet::new();
        for (demand, route) in network.links().filter(|(demand, _)| demand.wants_bypasses()) {
            for hop in &route.hops {
                bridges[hop.link].bandwidth += demand.bandwidth;
                bridges[hop.link].networks += usize::from(crossed.insert(hop.link));
            }
        }
    }
    bridges.retain(|bridge| bridge.networks > 0 && substrate.is_bridge(bridge.link));
    bridges.sort_by_key(|bridge| std::cmp::Reverse(bridge.bandwidth));
    Ok(bridges)
}
