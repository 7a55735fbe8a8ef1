//! Whether a route does what its terms ask: the failures that it is exposed to, and the limits that
//! it breaks.

use std::time::Duration;

use smallvec::SmallVec;

use crate::{Backing, Demand, Failure, Hop, LinkId, Network, Substrate};

/// By end of a hop's link: the link by which the path goes on from there.
pub(crate) fn neighbours(
    hops: &[Hop],
    position: usize,
    substrate: &Substrate,
) -> [Option<LinkId>; 2] {
    let link_at = |at: usize| Some(hops.get(at)?.link);
    let (before, after) = (position.checked_sub(1).and_then(link_at), link_at(position + 1));
    let [first, second] = substrate[hops[position].link].ends;
    let at = |end| {
        let is_there = |&link: &LinkId| substrate[link].ends.contains(&end);
        before.filter(is_there).or_else(|| after.filter(is_there))
    };
    [at(first), at(second)]
}

/// Of the failures that a virtual link has asked to survive, those that it may not at one hop. Only
/// a firm bypass has bandwidth set aside against them.
pub(crate) fn exposures(
    hops: &[Hop],
    position: usize,
    demand: &Demand,
    substrate: &Substrate,
) -> SmallVec<[Failure; 2]> {
    let (hop, asked, mut exposures) = (&hops[position], demand.survives(), SmallVec::new());
    if asked.switch {
        let is_firm = hop.backing() == Some(Backing::Firm);
        for (end, beyond) in neighbours(hops, position, substrate).into_iter().enumerate() {
            if beyond.is_some() && !(is_firm && hop.skips_from(1 - end, substrate)) {
                exposures.push(Failure::Switch(substrate[hop.link].ends[end]));
            }
        }
    }
    for &group in substrate.risk_groups_of(hop.link).iter().filter(|_| asked.risk_group) {
        let is_member = |link| substrate.risk_groups_of(link).contains(&group);
        if !hop.is_firm() || hop.bypass_links().any(is_member) {
            exposures.push(Failure::RiskGroup(group));
        }
    }
    exposures
}

/// Whether a hop has a firm bypass that covers all that was asked.
pub(crate) fn is_sure(
    hops: &[Hop],
    position: usize,
    demand: &Demand,
    substrate: &Substrate,
) -> bool {
    hops[position].is_firm() && exposures(hops, position, demand, substrate).is_empty()
}

/// How long traffic takes while one hop's link is out, in the slower direction.
fn latency_on_bypass(hops: &[Hop], position: usize, substrate: &Substrate) -> Option<Duration> {
    let (hop, beyond) = (&hops[position], neighbours(hops, position, substrate));
    let from = |end: usize| {
        let skipped = beyond[1 - end].filter(|_| hop.skips_from(end, substrate));
        let rest =
            hops.iter().map(|hop| hop.link).filter(|&it| it != hop.link && Some(it) != skipped);
        substrate.latency(rest.chain(hop.ways()[end].iter().copied()))
    };
    Some(from(0)?.max(from(1)?))
}

/// The limits that the primary breaks, in words.
pub(crate) fn primary_breaches(
    hops: &[Hop],
    demand: &Demand,
    substrate: &Substrate,
) -> Vec<String> {
    let links = || hops.iter().map(|hop| hop.link);
    crossing_breaches("its path", links(), substrate.latency(links()), demand, substrate)
}

/// The same for one hop's bypass.
pub(crate) fn bypass_breaches(
    hops: &[Hop],
    position: usize,
    demand: &Demand,
    substrate: &Substrate,
) -> Vec<String> {
    let hop = &hops[position];
    if hop.bypass.is_none() || !demand.binds_bypasses() {
        return Vec::new();
    }
    let way = format!("the way by the bypass of {}", substrate[hop.link].name);
    let latency = latency_on_bypass(hops, position, substrate);
    crossing_breaches(&way, hop.bypass_links(), latency, demand, substrate)
}

/// Those of the primary or, if it has none, of its bypasses.
pub(crate) fn breaches(hops: &[Hop], demand: &Demand, substrate: &Substrate) -> Vec<String> {
    if !demand.binds_bypasses() {
        return Vec::new();
    }
    let primary = primary_breaches(hops, demand, substrate);
    let bypasses = (0..hops.len()).flat_map(|hop| bypass_breaches(hops, hop, demand, substrate));
    if primary.is_empty() { bypasses.collect() } else { primary }
}

fn crossing_breaches(
    way: &str,
    mut links: impl Iterator<Item = LinkId>,
    latency: Option<Duration>,
    demand: &Demand,
    substrate: &Substrate,
) -> Vec<String> {
    let Some(limits) = &demand.limits else { return Vec::new() };
    let slow = limits.max_latency.and_then(|limit| match latency {
        Some(latency) if latency <= limit => None,
        Some(latency) => {
            Some(format!("max_latency: {way} takes {latency:?}, and the limit is {limit:?}"))
        }
        None => Some(format!("max_latency: {way} has a link of unknown latency")),
    });
    let avoided = links.find(|&link| limits.avoids(link, substrate));
    let avoided = avoided.map(|link| format!("avoid: {way} crosses {}", substrate[link].name));
    slow.into_iter().chain(avoided).collect()
}

/// In order, each once.
pub(crate) fn all_exposures(hops: &[Hop], demand: &Demand, substrate: &Substrate) -> Vec<Failure> {
    let mut all: Vec<_> =
        (0..hops.len()).flat_map(|hop| exposures(hops, hop, demand, substrate)).collect();
    all.sort_unstable();
    all.dedup();
    all
}

#[doc(hidden)]
impl Network {
    /// The switches and risk groups that it has asked to survive, and may not. In order, each once.
    pub fn exposures(&self, substrate: &Substrate) -> Vec<Failure> {
        let asking = self.links().filter(|(demand, _)| demand.survives().any());
        let mut all: Vec<_> = asking
            .flat_map(|(demand, route)| all_exposures(&route.hops, demand, substrate))
            .collect();
        all.sort_unstable();
        all.dedup();
        all
    }
}
