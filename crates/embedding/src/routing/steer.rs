//! Chooses the path of a virtual link that is under limits.
//!
//! The emptiest path mostly does, and then one that keeps off the hops where that fell short. Only a
//! limit that none of those meets is worth going through the [`Candidates`] for.

use std::sync::Arc;

use super::candidates::{Candidates, Effort};
use super::primary::Primary;
use super::{DISPLACES_TRAFFIC, Displace, Router};
use crate::network::{failure_probability, is_within, links_of};
use crate::promise::{all_exposures, is_sure, primary_breaches};
use crate::search::Landmarks;
use crate::{Demand, Hop, LinkId, NodeId, Protection, Substrate};

/// How many paths to try before settling for the best of them.
const QUICK_TRIES: usize = 2;

/// What the rest of a virtual link's network, and other networks, mean for its path.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outlook {
    /// In order: the links that the network is exposed on so far, which only `elastic` heeds.
    pub risked: Vec<LinkId>,
    /// In order: the links that would fail with a network that it is to be diverse from.
    pub barred: Arc<[LinkId]>,
    /// The `max_failure_probability` to steer by: the virtual link's own, and its network's.
    pub risk_limits: [Option<f64>; 2],
    /// In order: the links where the rest of the network has no firm bypass.
    pub unsure: Vec<LinkId>,
}

impl Outlook {
    pub(crate) fn bars(&self, link: LinkId) -> bool {
        self.barred.binary_search(&link).is_ok()
    }

    fn accepts(&self, hops: &[Hop], demand: &Demand, substrate: &Substrate) -> bool {
        let own = links_of(hops.iter().filter(|hop| !hop.is_firm()));
        let added = own.iter().filter(|link| self.unsure.binary_search(link).is_err());
        let mut all: Vec<_> = added.chain(&self.unsure).copied().collect();
        all.sort_unstable();
        // A network that is over its limit may still move, if that adds nothing.
        let network_limit = self.risk_limits[1].filter(|_| all.len() > self.unsure.len());
        let is_met = |limit: Option<f64>, links| {
            limit.is_none_or(|limit| is_within(failure_probability(links, substrate), limit))
        };
        (demand.protection != Protection::Required || is_flawless(hops, demand, substrate))
            && primary_breaches(hops, demand, substrate).is_empty()
            && is_met(self.risk_limits[0], own)
            && is_met(network_limit, all)
    }
}

fn is_flawless(hops: &[Hop], demand: &Demand, substrate: &Substrate) -> bool {
    demand.backing().is_none() || (0..hops.len()).all(|hop| is_sure(hops, hop, demand, substrate))
}

/// The routes that meet a virtual link's limits, one after another.
pub(crate) struct Attempts {
    candidates: Candidates,
    outlook: Outlook,
}

impl Attempts {
    pub(crate) fn new(
        router: &mut Router,
        demand: &Demand,
        ends: [NodeId; 2],
        outlook: Outlook,
    ) -> Self {
        Self { candidates: Candidates::new(router, demand, ends, &outlook), outlook }
    }

    /// Books the next. The bookings are as they were at the start, and so they stay if there is none.
    pub(crate) fn book_next(
        &mut self,
        router: &mut Router,
        demand: &Demand,
        effort: &mut Effort,
    ) -> Option<Vec<Hop>> {
        loop {
            let path = self.candidates.next(router, demand, effort)?;
            let bare = path.into_iter().map(|link| Hop { link, bypass: None }).collect();
            let hops = router.book_path(bare, demand);
            if self.outlook.accepts(&hops, demand, &router.substrate) {
                return Some(hops);
            }
            router.free(&hops, demand);
        }
    }
}

impl Router {
    pub(super) fn steers(&self, demand: &Demand, outlook: &Outlook) -> bool {
        // Once events are guarded, hops that could each have a bypass may not all have one.
        let is_in_doubt = demand.protection == Protection::Required && self.ledger.has_events();
        is_in_doubt
            || demand.limits.is_some()
            || !outlook.barred.is_empty()
            || outlook.risk_limits != [None; 2]
    }

    /// Books a route within the limits. The error tells whether the search came to its end.
    pub(super) fn steer(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        outlook: &mut Outlook,
        displace: Displace,
    ) -> Result<Vec<Hop>, Effort> {
        let (mut best, mut penalties, mut tried) = (None, Vec::new(), Vec::new());
        let substrate = self.substrate.clone();
        let mut effort = Effort::default();
        for _ in 0..QUICK_TRIES {
            let Some(path) = self.quick_path(demand, ends, outlook, &penalties, displace) else {
                return Err(effort);
            };
            if tried.contains(&path) {
                break;
            }
            tried.push(path.clone());
            let hops = self.book_path(path, demand);
            let is_accepted = outlook.accepts(&hops, demand, &substrate);
            if is_accepted && (is_flawless(&hops, demand, &substrate) || demand.limits.is_none()) {
                return Ok(hops);
            }
            self.free(&hops, demand);
            let flawed = (0..hops.len()).filter(|&hop| !is_sure(&hops, hop, demand, &substrate));
            penalties.extend(flawed.map(|hop| hops[hop].link));
            let flaws = flaws(&hops, demand, &substrate);
            if is_accepted && best.as_ref().is_none_or(|(least, _)| flaws < *least) {
                best = Some((flaws, hops));
            }
        }
        // A quicker primary leaves more time for its bypasses.
        if demand.binds_bypasses() && demand.protection == Protection::BestEffort {
            let mut required = demand.clone();
            required.protection = Protection::Required;
            let mut attempts = Attempts::new(self, &required, ends, outlook.clone());
            if let Some(hops) = attempts.book_next(self, &required, &mut Effort::default()) {
                return Ok(hops);
            }
        }
        if let Some((_, hops)) = best {
            self.book(&hops, demand);
            return Ok(hops);
        }
        let mut attempts = Attempts::new(self, demand, ends, outlook.clone());
        attempts.book_next(self, demand, &mut effort).ok_or(effort)
    }

    /// The emptiest path that keeps off `penalties` as far as it can. A link may be there many times.
    fn quick_path(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        outlook: &mut Outlook,
        penalties: &[LinkId],
        displace: Displace,
    ) -> Option<Vec<Hop>> {
        if demand.limits.is_none() && outlook.barred.is_empty() {
            return self.choose_path(demand, ends, &mut outlook.risked, displace);
        }
        let Self { substrate, ledger, search, landmarks, .. } = self;
        let landmarks = landmarks.get_or_init(|| Landmarks::of(substrate)).as_ref();
        let primary = Primary { substrate, ledger, landmarks, ends, bandwidth: demand.bandwidth };
        primary.find(search, |link| {
            if outlook.bars(link) || !demand.may_cross(link, substrate) {
                None
            } else if ledger.primary_room(link) < demand.bandwidth {
                (displace == Displace::AsLastResort).then_some(DISPLACES_TRAFFIC)
            } else if demand.backing().is_none() {
                Some(substrate.risk_units(link))
            } else {
                Some(penalties.iter().filter(|&&other| other == link).count() as u64)
            }
        })
    }
}

/// The risk of the bare hops, and then how many events it is exposed to.
fn flaws(hops: &[Hop], demand: &Demand, substrate: &Substrate) -> (u64, usize) {
    let bare = hops.iter().filter(|hop| !hop.is_protected());
    let risk = bare.map(|hop| substrate.risk_units(hop.link) + 1).sum();
    (risk, all_exposures(hops, demand, substrate).len())
}
