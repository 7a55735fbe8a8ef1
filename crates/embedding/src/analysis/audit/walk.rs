//! Follows the frames of each virtual link, in each direction, through the failure of every link,
//! switch and risk group. Checks that they arrive where that was guaranteed, and that no link is
//! overloaded.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{
    Backing, Demand, Failure, LinkId, LinkState, Network, NodeId, PeakLoad, Route, Substrate,
    Violation, require,
};

/// The traffic that bypasses put on one direction of a link.
#[derive(Default)]
struct Load {
    /// The traffic of links that are out of service already.
    active: PeakLoad,
    /// The traffic that the failure adds.
    added: PeakLoad,
    /// The part of `added` that is not borrowed.
    pooled: PeakLoad,
    /// Whether some of the traffic is guaranteed to survive the failure.
    is_guaranteed: bool,
}

struct Walk<'a> {
    substrate: &'a Substrate,
    states: &'a [LinkState],
    failure: Failure,
    failed: BTreeSet<LinkId>,
    /// The load on each link, by the switch that the traffic leaves from.
    loads: BTreeMap<(LinkId, NodeId), Load>,
}

/// Checks delivery and load under every failure. `primary` is the load of the primaries on each
/// link.
pub(super) fn check(
    substrate: &Substrate,
    states: &[LinkState],
    networks: &[&Network],
    primary: &[u128],
) -> Result<(), Violation> {
    let uncovered: Vec<_> =
        networks.iter().map(|network| network.uncovered_failures(substrate)).collect();
    for failure in substrate.failures() {
        let failed = failure.links(substrate).collect();
        let mut walk = Walk { substrate, states, failure, failed, loads: BTreeMap::new() };
        for (network, uncovered) in networks.iter().zip(&uncovered) {
            for (demand, route) in network.links() {
                let arrives = [0, 1].map(|end| walk.send(demand, route, end));
                require!(
                    arrives == [true; 2]
                        || !walk.is_guaranteed(demand, route)
                        || uncovered.contains(&failure),
                    "{}: {} would not survive {}",
                    network.name(),
                    demand.name,
                    failure.describe(substrate)
                );
            }
        }
        walk.check_loads(primary)?;
    }
    Ok(())
}

impl Walk<'_> {
    fn is_dead(&self, link: LinkId) -> bool {
        self.failed.contains(&link) || self.states[link.index()] == LinkState::Down
    }

    fn was_asked(&self, demand: &Demand) -> bool {
        match self.failure {
            Failure::Link(_) => true,
            Failure::Switch(_) => demand.survives().switch,
            Failure::RiskGroup(_) => demand.survives().risk_group,
        }
    }

    /// Returns whether the virtual link is guaranteed to survive the failure. Nothing is guaranteed
    /// to traffic that is on a bypass already, or whose end switch fails, or to one copy of a
    /// hitless link.
    fn is_guaranteed(&self, demand: &Demand, route: &Route) -> bool {
        let is_whole = route.hops.iter().all(|hop| self.states[hop.link.index()] == LinkState::Up);
        let is_covered = match self.failure {
            Failure::Link(link) => {
                route.hops.iter().all(|hop| hop.link != link || hop.is_protected())
            }
            Failure::Switch(switch) => !route.ends.contains(&switch),
            Failure::RiskGroup(_) => true,
        };
        is_whole && is_covered && self.was_asked(demand) && !demand.is_hitless()
    }

    /// Sends a virtual link's traffic from one end. Returns whether it reaches the other.
    fn send(&mut self, demand: &Demand, route: &Route, end: usize) -> bool {
        let (substrate, mut here) = (self.substrate, route.ends[end]);
        let mut hops: Vec<_> = route.hops.iter().collect();
        if end == 1 {
            hops.reverse();
        }
        if self.failure == Failure::Switch(here) {
            return false;
        }
        for hop in hops {
            // A detour may have rejoined the path beyond this hop.
            let (ends, is_out_of_service) =
                (substrate[hop.link].ends, self.states[hop.link.index()] != LinkState::Up);
            if !ends.contains(&here) || self.has_passed(route, hop.link, here, end) {
                continue;
            }
            let takes_bypass = is_out_of_service || self.is_dead(hop.link);
            let detour = if takes_bypass { hop.bypass_from(here, substrate) } else { Vec::new() };
            if detour.is_empty() {
                if self.is_dead(hop.link) {
                    return false;
                }
                here = substrate[hop.link].across(here);
            }
            let is_guaranteed = self.was_asked(demand) && hop.backing() == Some(Backing::Firm);
            let is_link_failure = matches!(self.failure, Failure::Link(_));
            for over in detour {
                if self.is_dead(over) {
                    return false;
                }
                let load = self.loads.entry((over, here)).or_default();
                if is_out_of_service {
                    load.active.add(demand, end);
                } else {
                    load.added.add(demand, end);
                    if hop.backing() != Some(Backing::Borrowed) {
                        load.pooled.add(demand, end);
                    }
                }
                load.is_guaranteed |= is_link_failure || is_guaranteed && !is_out_of_service;
                here = substrate[over].across(here);
            }
        }
        here == route.ends[1 - end]
    }

    /// Returns whether `here` is the far end of `link`, for traffic from this end of the route.
    fn has_passed(&self, route: &Route, link: LinkId, here: NodeId, end: usize) -> bool {
        let leaves_forwards =
            route.walk(self.substrate).any(|(at, hop)| hop.link == link && at == here);
        leaves_forwards != (end == 0)
    }

    fn check_loads(&self, primary: &[u128]) -> Result<(), Violation> {
        for (&(link, _), load) in self.loads.iter().filter(|(_, load)| load.is_guaranteed) {
            let (over, failure) = (&self.substrate[link], || self.failure.describe(self.substrate));
            let (active, pooled) = (load.active.total(), load.pooled.total());
            let total = primary[link.index()] + active + load.added.total();
            require!(
                total <= over.capacity.0.into(),
                "{} is overloaded if {} fails",
                over.name,
                failure()
            );
            require!(
                pooled == 0 || active + pooled <= over.backup_pool().0.into(),
                "{}'s backup pool is overbooked if {} fails",
                over.name,
                failure()
            );
        }
        Ok(())
    }
}
