//! Why hops are bare, or cover less than was asked.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::Engine;
use crate::ledger::Loads;
use crate::promise::{bypass_breaches, exposures};
use crate::routing::{Outage, Router};
use crate::search::{Cheapest, Cost, Shortest};
use crate::{Backing, Bandwidth, Demand, Failure, Hop, LinkId, Network, OutOfService, Route};

/// The bare hops of one network on one link.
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
    /// The cause in words.
    pub fn message(&self) -> String {
        let outage = OutOfService::describe(&self.out_of_service);
        match &self.why {
            why if self.out_of_service.is_empty() => why.to_string(),
            Why::Exposed { failure, .. } => format!(
                "only the link is protected: no bypass can survive {failure} while {outage}"
            ),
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

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Why {
    NotAskedFor,
    Bridge,
    /// Every way round that would do is down or drained.
    NoWayInService,
    /// Every way round crosses a switch that cannot be programmed.
    NoWayProgrammable,
    /// The way round that lacks the least, and what each of its links lacks.
    Bottleneck {
        bypass: Vec<String>,
        shortfalls: Vec<Shortfall>,
    },
    /// There is room, which this strategy does not take up.
    RoomUnused,
    /// The ways round that have room break its `max_latency` or `avoid`.
    Limits,
    /// The hop has a bypass, which is not sure to survive this switch or risk group.
    Exposed {
        failure: String,
        /// Whether more capacity might cover it.
        has_way_round: bool,
    },
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Shortfall {
    pub link: String,
    pub backup: Bandwidth,
    /// The capacity to add for that. `None`: at its tau, no capacity gives it a backup pool.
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
    /// `None`: there is no such network.
    pub fn explain(&self, network: &str) -> Option<Vec<BareLink>> {
        let (network, mut outage) = (self.network(network)?, Outage::of(&self.router));
        let mut bare: BTreeMap<_, Vec<HopOf>> = BTreeMap::new();
        for (demand, Route { hops, .. }) in network.links() {
            for (position, hop) in hops.iter().enumerate().filter(|(_, hop)| !hop.is_protected()) {
                let key = (hop.link, demand.backing().is_some());
                bare.entry(key).or_default().push(HopOf { demand, hops, position });
            }
        }
        let explain = |((link, wanted), hops): ((LinkId, bool), Vec<HopOf>)| {
            let (why, out_of_service) = if wanted {
                self.explain_bare(link, &hops, outage.as_mut())
            } else {
                (Why::NotAskedFor, Vec::new())
            };
            let virtual_links = hops.iter().map(|hop| hop.demand.name.clone()).collect();
            BareLink { link: self.substrate[link].name.clone(), virtual_links, why, out_of_service }
        };
        let mut links: Vec<_> = bare.into_iter().map(explain).collect();
        links.extend(self.exposed_links(network, outage.as_mut()));
        Some(links)
    }

    fn explain_bare(
        &self,
        link: LinkId,
        hops: &[HopOf],
        outage: Option<&mut Outage>,
    ) -> (Why, Vec<OutOfService>) {
        let bandwidth = hops.iter().map(|hop| hop.demand.bandwidth).sum();
        let bound = hops.iter().find(|hop| hop.demand.binds_bypasses());
        let why = match self.why_bare(link, bandwidth) {
            Why::RoomUnused if bound.is_some() => Why::Limits,
            why => why,
        };
        let causes = match (outage, &why, bound) {
            (None, ..) | (_, Why::Bridge | Why::RoomUnused, _) => Vec::new(),
            (Some(outage), Why::NoWayInService, _) => {
                outage.causes(Some(link), |router| way_round(router, link, None))
            }
            (Some(outage), _, Some(&hop)) => {
                outage.causes(Some(link), |router| new_bypass(router, hop, None))
            }
            (Some(outage), _, None) => {
                outage.causes(Some(link), |router| way_round(router, link, Some(bandwidth)))
            }
        };
        (if causes.is_empty() { why } else { Why::NoWayInService }, causes)
    }

    /// The hops whose bypass covers less than was asked.
    fn exposed_links(&self, network: &Network, mut outage: Option<&mut Outage>) -> Vec<BareLink> {
        let substrate = &self.substrate;
        let mut exposed: BTreeMap<_, (HopOf, Vec<String>, bool)> = BTreeMap::new();
        for (demand, route) in network.links().filter(|(demand, _)| demand.survives().any()) {
            let hops = &route.hops[..];
            for (position, hop) in hops.iter().enumerate().filter(|(_, hop)| hop.is_protected()) {
                for failure in exposures(hops, position, demand, substrate) {
                    let first = (HopOf { demand, hops, position }, Vec::new(), false);
                    let (_, names, has_way_round) =
                        exposed.entry((hop.link, failure)).or_insert(first);
                    names.push(demand.name.clone());
                    *has_way_round = *has_way_round || self.has_way_round(route, hop.link, failure);
                }
            }
        }
        let mut links = Vec::new();
        for ((link, failure), (hop, virtual_links, has_way_round)) in exposed {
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

    fn has_way_round(&self, route: &Route, link: LinkId, failure: Failure) -> bool {
        let failed: Vec<_> = failure.links(&self.substrate).collect();
        let ends =
            if let Failure::Switch(_) = failure { route.ends } else { self.substrate[link].ends };
        let is_open = |over, _| self.router.ledger().is_up(over) && !failed.contains(&over);
        Shortest::default().find(&self.substrate, ends, is_open).is_some()
    }

    fn why_bare(&self, link: LinkId, bandwidth: Bandwidth) -> Why {
        let (substrate, ledger, reach) =
            (&self.substrate, self.router.ledger(), self.router.reach().unwrap_or(Backing::Pooled));
        let (mut loads, mut search) = (Loads::default(), Cheapest::default());
        let residuals = ledger.against(link, reach, &mut loads);
        let lacks = |over| bandwidth.less(residuals.room(over));
        let price =
            |over| (over != link && ledger.is_open(over)).then(|| Cost::new(lacks(over).0, 1.0));
        let Some(path) = search.find(substrate, substrate[link].ends, price) else {
            let in_service = |over, _| over != link && ledger.is_up(over);
            return match Shortest::default().find(substrate, substrate[link].ends, in_service) {
                Some(_) => Why::NoWayProgrammable,
                None if substrate.is_bridge(link) => Why::Bridge,
                None => Why::NoWayInService,
            };
        };
        let shortfall = |&over: &LinkId| {
            let (link, backup) = (&substrate[over], lacks(over));
            let capacity = if reach == Backing::Borrowed {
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

/// The links of a way round `link` that is in service, and has room for `bandwidth` if that is given.
fn way_round(
    router: &Router,
    link: LinkId,
    bandwidth: Option<Bandwidth>,
) -> Option<BTreeSet<LinkId>> {
    let (substrate, ledger, mut loads) = (router.substrate(), router.ledger(), Loads::default());
    let residuals = ledger.against(link, router.reach().unwrap_or(Backing::Pooled), &mut loads);
    let is_usable = |over, _| {
        over != link && ledger.is_up(over) && bandwidth.is_none_or(|it| residuals.room(over) >= it)
    };
    let mut search = Shortest::default();
    Some(search.find(substrate, substrate[link].ends, is_usable)?.iter().copied().collect())
}

/// The links of the bypass that a hop would get now, if that is within its limits and survives
/// `failure`. The bookings stay as they are.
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
    let substrate = router.substrate();
    let will_do = changed[position].is_protected()
        && bypass_breaches(&changed, position, demand, substrate).is_empty()
        && failure.is_none_or(|it| !exposures(&changed, position, demand, substrate).contains(&it));
    will_do.then(|| changed[position].bypass_links().collect())
}
