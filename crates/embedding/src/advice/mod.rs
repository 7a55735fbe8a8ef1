//! The least capacity to add, with changes of `tau` that cost nothing, for every hop that can have a
//! bypass to get one.
//!
//! Every upgrade moves some primaries, so each idea is judged by planning again. [`spare`] works out what
//! the present primaries lack, [`search`] goes round until nothing is lacking and then trims, and
//! [`trial`] does the planning.

mod search;
mod spare;
mod trial;

use std::sync::Arc;

use self::trial::{Brief, Design};
use crate::{Bandwidth, Engine, Invalid, LinkId, Request};

/// A change to one link.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Upgrade {
    pub link: LinkId,
    pub added: Bandwidth,
    /// `None`: it keeps its own.
    pub tau: Option<f64>,
    /// How much the networks' failure probabilities, added up, would rise without this change alone.
    pub risk_removed: f64,
    /// How many networks would be rejected without it.
    pub networks_admitted: usize,
}

/// A link with no way round it, which only a new link can protect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Bridge {
    pub link: LinkId,
    /// What wants a bypass on it.
    pub bandwidth: Bandwidth,
    /// Those that cross it, or would if they did not require protection.
    pub networks: usize,
}

#[non_exhaustive]
pub struct Advice {
    /// The most useful first.
    pub upgrades: Vec<Upgrade>,
    /// The busiest first.
    pub bridges: Vec<Bridge>,
    /// The requests as they are planned today, and with the upgrades.
    pub before: Engine,
    pub after: Engine,
    /// Whether `after` has all that more capacity could give.
    pub is_complete: bool,
}

/// `idle` gives the topology and the strategy. Capacity is added in multiples of `step`, and
/// `progress` is called for each plan that is tried.
pub fn advise(
    idle: &Engine,
    requests: &[Arc<Request>],
    step: Option<Bandwidth>,
    progress: &dyn Fn(),
) -> Result<Advice, Invalid> {
    let brief = Brief::new(idle, requests, step, progress)?;
    let design = search::cheapest(&brief)?;
    let (before, after) = (brief.plan(&brief.as_built())?, brief.plan(&design)?);
    let mut upgrades = Vec::new();
    for link in idle.substrate().links().filter(|&link| design.changes(link)) {
        let without = brief.plan(&design.without(link))?;
        let rise = |network: &crate::Network| {
            let with = after.network(network.name())?.failure_probability(after.substrate());
            Some(network.failure_probability(without.substrate()) - with)
        };
        upgrades.push(Upgrade {
            link,
            added: design[link].added,
            tau: design[link].tau,
            risk_removed: without
                .networks()
                .filter_map(rise)
                .fold(0.0, |sum, rise| sum + rise)
                .max(0.0),
            networks_admitted: after
                .networks()
                .filter(|it| without.network(it.name()).is_none())
                .count(),
        });
    }
    upgrades.sort_by(|a, b| {
        b.networks_admitted
            .cmp(&a.networks_admitted)
            .then(b.risk_removed.total_cmp(&a.risk_removed))
    });
    Ok(Advice {
        upgrades,
        bridges: bridges(&brief, &design)?,
        is_complete: brief.is_met_by(&after),
        before,
        after,
    })
}

fn bridges(brief: &Brief, design: &Design) -> Result<Vec<Bridge>, Invalid> {
    let plan = brief.plan_leniently(design)?;
    let substrate = plan.substrate();
    let mut bridges: Vec<_> = substrate
        .links()
        .map(|link| Bridge { link, bandwidth: Bandwidth::ZERO, networks: 0 })
        .collect();
    for network in plan.networks() {
        let wanting = network.links().filter(|(demand, _)| demand.backing().is_some());
        let mut crossed = Vec::new();
        for (demand, hop) in
            wanting.flat_map(|(demand, route)| route.hops.iter().map(move |hop| (demand, hop)))
        {
            bridges[hop.link].bandwidth += demand.bandwidth;
            bridges[hop.link].networks += usize::from(!crossed.contains(&hop.link));
            crossed.push(hop.link);
        }
    }
    bridges.retain(|bridge| bridge.networks > 0 && substrate.is_bridge(bridge.link));
    bridges.sort_by_key(|bridge| std::cmp::Reverse(bridge.bandwidth));
    Ok(bridges)
}
