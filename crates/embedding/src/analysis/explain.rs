//! Says why hops are unprotected, or are protected against less than was asked.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::engine::Engine;
use crate::ledger::Loads;
use crate::model::{
    Backing, Bandwidth, Demand, Failure, Hop, LinkId, Network, OutOfService, PairObstacle, Route,
    RouteCheck,
};
use crate::routing::{OutageTrial, PairSearch, Router};
use crate::search::{Bfs, Cost, Dijkstra};

/// The hops of one network on one link that are unprotected, or less protected than was asked.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BareLink {
    pub link: String,
    pub virtual_links: Vec<String>,
    pub why: Why,
    /// The links that are down or drained, and whose return would allow the bypass.
    pub out_of_service: Vec<OutOfService>,
}

impl BareLink {
    /// Describes the cause.
    pub fn message(&self) -> String {
        let outage = OutOfService::describe(&self.out_of_service);
        match &self.why {
            why if self.out_of_service.is_empty() => why.to_string(),
            Why::Exposed { failure, .. } => format!(
                "only the link is protected: no bypass can survive {failure} while {outage}"
            ),
            Why::OneCopy(_) => format!("no second copy can avoid it while {outage}"),
            _ => format!("it can have no bypass while {outage}"),
        }
    }
}

/// One hop of a virtual link.
#[derive(Clone, Copy)]
struct HopOf<'a> {
    demand: &'a Demand,
    hops: &'a [Hop],
    position: usize,
}

/// The reason why a hop lacks protection.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Why {
    NotAskedFor,
    Bridge,
    /// Every suitable path around the link is down or drained.
    NoWayInService,
    /// Every path around the link crosses a switch that cannot be programmed.
    NoWayProgrammable,
    /// No path around the link has room. `bypass` is the one that lacks the least.
    Bottleneck {
        bypass: Vec<String>,
        shortfalls: Vec<Shortfall>,
    },
    /// There is room for a bypass, but this strategy does not use it.
    RoomUnused,
    /// The paths that have room break `max_latency` or `avoid`.
    Limits,
    /// The hop has a bypass, but that is not sure to survive this switch or risk group.
    Exposed {
        failure: String,
        /// Whether more capacity might cover it.
        has_way_round: bool,
    },
    /// The link carries all the copies of a hitless line that work. There is no obstacle if the line
    /// could have two disjoint paths now, and has yet to move.
    OneCopy(Option<PairObstacle>),
}

/// The backup bandwidth that one link lacks for a bypass.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Shortfall {
    pub link: String,
    pub backup: Bandwidth,
    /// The capacity to add for that, or `None` if the link's tau leaves it no backup pool.
    pub capacity: Option<Bandwidth>,
}

impl fmt::Display for Why {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotAskedFor => "no protection was asked for",
            Self::Bridge => {
                "it is a bridge: no other way joins its ends, so only a new link would help"
            }
            Self::NoWayInService => "every way round it is down or drained",
            Self::NoWayProgrammable => {
                "every way round it crosses a switch whose agent is away or refuses rules"
            }
            Self::RoomUnused => {
                "there is room now, but this strategy protects only on arrival \
                 or has no one tunnel that wide"
            }
            Self::Limits => "every way round it that has room breaks max_latency or avoid",
            Self::OneCopy(None) => "no second copy avoids it until the line has been repaired",
            Self::OneCopy(Some(obstacle)) => {
                return write!(f, "no second copy avoids it, as {obstacle}");
            }
            Self::Exposed { failure, has_way_round } => {
                let lack = if *has_way_round {
                    "has room in the backup pools, within its limits"
                } else {
                    "is in service"
                };
                return write!(f, "only the link is protected, as no way round {failure} {lack}");
            }
            Self::Bottleneck { bypass, shortfalls } => {
                write!(f, "the best way round is {}", bypass.join(", "))?;
                for Shortfall { link, backup, capacity } in shortfalls {
                    write!(f, "; {link} is {backup} short, ")?;
                    match capacity {
                        Some(capacity) => write!(f, "which {capacity} more capacity would give")?,
                        None => f.write_str("and needs a tau below 1")?,
                    }
                }
                return Ok(());
            }
        })
    }
}

impl Engine {
    /// Explains why each of a network's unprotected hops has no bypass. Returns `None` if there is
    /// no such network.
    pub fn explain(&self, network: &str) -> Option<Vec<BareLink>> {
        let (network, mut outage) = (self.network(network)?, OutageTrial::new(self.router()));
        let mut unprotected: BTreeMap<_, Vec<HopOf>> = BTreeMap::new();
        for (demand, Route { hops, .. }) in network.links().filter(|(it, _)| !it.is_hitless()) {
            for (position, hop) in hops.iter().enumerate().filter(|(_, hop)| !hop.is_protected()) {
                let key = (hop.link, demand.wants_bypasses());
                unprotected.entry(key).or_default().push(HopOf { demand, hops, position });
            }
        }
        let explain = |((link, wanted), hops): ((LinkId, bool), Vec<HopOf>)| {
            let (why, out_of_service) = if wanted {
                self.explain_unprotected(link, &hops, outage.as_mut())
            } else {
                (Why::NotAskedFor, Vec::new())
            };
            let virtual_links = hops.iter().map(|hop| hop.demand.name.clone()).collect();
            BareLink {
                link: self.substrate()[link].name.clone(),
                virtual_links,
                why,
                out_of_service,
            }
        };
        let mut links: Vec<_> = unprotected.into_iter().map(explain).collect();
        links.extend(self.explain_underprotected(network, outage.as_mut()));
        links.extend(self.explain_hitless(network, outage.as_mut()));
        Some(links)
    }

    fn explain_unprotected(
        &self,
        link: LinkId,
        hops: &[HopOf],
        outage: Option<&mut OutageTrial>,
    ) -> (Why, Vec<OutOfService>) {
        let bandwidth = hops.iter().map(|hop| hop.demand.bandwidth).sum();
        let constrained = hops.iter().find(|hop| hop.demand.restricts_bypasses());
        let why = match self.why_unprotected(link, bandwidth) {
            Why::RoomUnused if constrained.is_some() => Why::Limits,
            why => why,
        };
        let causes = match (outage, &why, constrained) {
            (None, ..) | (_, Why::Bridge | Why::RoomUnused, _) => Vec::new(),
            (Some(outage), Why::NoWayInService, _) => {
                outage.causes(Some(link), |router| path_around(router, link, None))
            }
            (Some(outage), _, Some(&hop)) => {
                outage.causes(Some(link), |router| new_bypass(router, hop, None))
            }
            (Some(outage), _, None) => {
                outage.causes(Some(link), |router| path_around(router, link, Some(bandwidth)))
            }
        };
        (if causes.is_empty() { why } else { Why::NoWayInService }, causes)
    }

    /// Explains the hops whose bypass covers less than was asked.
    fn explain_underprotected(
        &self,
        network: &Network,
        mut outage: Option<&mut OutageTrial>,
    ) -> Vec<BareLink> {
        let substrate = self.substrate();
        let mut uncovered: BTreeMap<_, (HopOf, Vec<String>, bool)> = BTreeMap::new();
        for (demand, route) in network.links().filter(|(demand, _)| demand.survives().any()) {
            let hops = &route.hops[..];
            for (position, hop) in hops.iter().enumerate().filter(|(_, hop)| hop.is_protected()) {
                for failure in RouteCheck::new(hops, demand, substrate).uncovered_at(position) {
                    let first = (HopOf { demand, hops, position }, Vec::new(), false);
                    let (_, names, has_way_round) =
                        uncovered.entry((hop.link, failure)).or_insert(first);
                    names.push(demand.name.clone());
                    *has_way_round =
                        *has_way_round || self.has_path_around(route, hop.link, failure);
                }
            }
        }
        let mut links = Vec::new();
        for ((link, failure), (hop, virtual_links, has_way_round)) in uncovered {
            let attempt = |router: &mut Router| new_bypass(router, hop, Some(failure));
            let causes = outage.as_mut().map(|outage| outage.causes(Some(link), attempt));
            links.push(BareLink {
                link: substrate[link].name.clone(),
                virtual_links,
                why: Why::Exposed { failure: failure.describe(substrate), has_way_round },
                out_of_service: causes.unwrap_or_default(),
            });
        }
        links
    }

    /// Explains the links whose failure would stop a hitless line.
    fn explain_hitless(
        &self,
        network: &Network,
        mut outage: Option<&mut OutageTrial>,
    ) -> Vec<BareLink> {
        let (substrate, mut links) = (self.substrate(), Vec::new());
        for pair in network.virtual_links().filter_map(|(demand, _)| network.pair(demand)) {
            let critical = pair.critical_links(self.link_states());
            if critical.is_empty() {
                continue;
            }
            let context = self.context_of(network, pair.demand);
            let search = PairSearch::new(pair.demand, pair.ends, &context);
            let attempt = |router: &mut Router| {
                let found = router.with_pair_freed(pair, |router| search.find(router).ok())?;
                Some(found.iter().flatten().map(|hop| hop.link).collect())
            };
            let causes = outage.as_mut().map(|outage| outage.causes(None, attempt));
            let obstacle = self.router().clone().with_pair_freed(pair, |router| {
                search.find(router).is_err().then(|| search.obstacle(router))
            });
            links.extend(critical.into_iter().map(|link| BareLink {
                link: substrate[link].name.clone(),
                virtual_links: vec![pair.demand.name.clone()],
                why: Why::OneCopy(obstacle.clone()),
                out_of_service: causes.clone().unwrap_or_default(),
            }));
        }
        links
    }

    fn has_path_around(&self, route: &Route, link: LinkId, failure: Failure) -> bool {
        let failed: Vec<_> = failure.links(self.substrate()).collect();
        let ends =
            if let Failure::Switch(_) = failure { route.ends } else { self.substrate()[link].ends };
        let is_open = |over, _| self.router().ledger().is_up(over) && !failed.contains(&over);
        Bfs::default().find(self.substrate(), ends, is_open).is_some()
    }

    fn why_unprotected(&self, link: LinkId, bandwidth: Bandwidth) -> Why {
        let (substrate, ledger, weakest) =
            (self.substrate(), self.router().ledger(), self.strategy().weakest_backing());
        let (mut loads, mut search) = (Loads::default(), Dijkstra::default());
        let residuals = ledger.against(link, weakest, &mut loads);
        let lacks = |over| bandwidth.less(residuals.room(over));
        let price =
            |over| (over != link && ledger.is_open(over)).then(|| Cost::new(lacks(over).0, 1.0));
        let Some(path) = search.find(substrate, substrate[link].ends, price) else {
            let in_service = |over, _| over != link && ledger.is_up(over);
            return match Bfs::default().find(substrate, substrate[link].ends, in_service) {
                Some(_) => Why::NoWayProgrammable,
                None if substrate.is_bridge(link) => Why::Bridge,
                None => Why::NoWayInService,
            };
        };
        let shortfall = |&over: &LinkId| {
            let (link, backup) = (&substrate[over], lacks(over));
            let capacity = if weakest == Backing::Borrowed {
                Some(backup)
            } else {
                link.capacity_for_backup(backup)
            };
            (backup > Bandwidth::ZERO).then(|| Shortfall {
                link: link.name.clone(),
                backup,
                capacity,
            })
        };
        match path.iter().filter_map(shortfall).collect::<Vec<_>>() {
            none if none.is_empty() => Why::RoomUnused,
            shortfalls => Why::Bottleneck {
                bypass: path.iter().map(|&over| substrate[over].name.clone()).collect(),
                shortfalls,
            },
        }
    }
}

/// Returns the links of a path around `link` that is in service, and has room for `bandwidth` if
/// that is given.
fn path_around(
    router: &Router,
    link: LinkId,
    bandwidth: Option<Bandwidth>,
) -> Option<BTreeSet<LinkId>> {
    let (substrate, ledger, mut loads) = (router.substrate(), router.ledger(), Loads::default());
    let residuals = ledger.against(link, router.strategy().weakest_backing(), &mut loads);
    let is_usable = |over, _| {
        over != link && ledger.is_up(over) && bandwidth.is_none_or(|it| residuals.room(over) >= it)
    };
    let mut search = Bfs::default();
    Some(search.find(substrate, substrate[link].ends, is_usable)?.iter().copied().collect())
}

/// Returns the links of the bypass that a hop would get now, if that meets its path constraints and
/// survives `failure`. The bookings stay as they are.
fn new_bypass(
    router: &mut Router,
    HopOf { demand, hops, position }: HopOf,
    failure: Option<Failure>,
) -> Option<BTreeSet<LinkId>> {
    let mut changed = hops.to_vec();
    changed[position].bypass = None;
    router.free_bypass(&hops[position], demand);
    changed[position].bypass = router.find_bypass(&changed, position, demand);
    router.book_bypass(&hops[position], demand);
    let check = RouteCheck::new(&changed, demand, router.substrate());
    let will_do = changed[position].is_protected()
        && check.broken_by_bypass(position).is_empty()
        && failure.is_none_or(|it| !check.uncovered_at(position).contains(&it));
    will_do.then(|| changed[position].bypass_links().collect())
}
