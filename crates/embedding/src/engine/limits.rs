//! The limits that reach beyond one virtual link: diversity from another network, and a failure
//! probability that all of a network's links add to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Engine;
use crate::promise::{breaches, primary_breaches};
use crate::request::Site;
use crate::roster::{RouteChange, Slot};
use crate::routing::{Attempts, Effort, Outlook, Router};
use crate::tally::{Among, LinkCounts};
use crate::{Demand, Failure, Hop, LinkId, Network, Rejection, Request, Route, Strategy};

/// In a network with more virtual links, one that has a route is not given another for a later one's sake.
const MAX_BACKTRACKED: usize = 32;

/// Works out [`Engine::barred`] for the virtual links of one network, once for each different
/// `diverse_from`. It is valid until the roster changes.
pub(super) struct BarredLinks<'a> {
    network: &'a str,
    known: BTreeMap<Option<Slot>, Arc<[LinkId]>>,
}

impl<'a> BarredLinks<'a> {
    pub(super) fn new(network: &'a str) -> Self {
        Self { network, known: BTreeMap::new() }
    }

    pub(super) fn get(&mut self, engine: &Engine, demand: &Demand) -> Arc<[LinkId]> {
        let named = demand.diverse_from().and_then(|name| engine.roster.slot(name));
        self.known.entry(named).or_insert_with(|| engine.barred(self.network, demand)).clone()
    }
}

impl Engine {
    /// The hops of other networks that a virtual link of `network` must not fail together with.
    fn counterparts<'a>(&self, network: &'a str, demand: &Demand) -> Vec<(Slot, Among<'a>)> {
        let named = demand.diverse_from().and_then(|name| self.roster.slot(name));
        let naming = self.roster.diverse_from(network).into_iter();
        let naming = naming.map(|slot| (slot, Among::DiverseFrom(network)));
        named.map(|slot| (slot, Among::All)).into_iter().chain(naming).collect()
    }

    /// In order: the links of those hops, and all that share a risk group with one.
    fn barred(&self, network: &str, demand: &Demand) -> Arc<[LinkId]> {
        let (substrate, mut barred) = (&self.substrate, Vec::new());
        for (slot, among) in self.counterparts(network, demand) {
            barred.extend_from_slice(self.roster.counts(slot, among).links());
        }
        if barred.is_empty() {
            return Arc::default();
        }
        let groups: BTreeSet<_> =
            barred.iter().flat_map(|&link| substrate.risk_groups_of(link)).copied().collect();
        barred.extend(groups.into_iter().flat_map(|it| Failure::RiskGroup(it).links(substrate)));
        barred.sort();
        barred.dedup();
        barred.into()
    }

    /// A move may have begun or ended a breach of theirs. Their routes are as they were, so one
    /// mark for each network is enough.
    pub(super) fn mark_counterparts(&mut self, slot: Slot, route: u16) {
        let request = self.roster[slot].request.clone();
        let demand = &request.demands()[usize::from(route)];
        for (other, _) in self.counterparts(request.name(), demand) {
            if !self.roster[other].routes.is_empty() {
                self.roster.mark_changed(other, 0, RouteChange::Backing);
            }
        }
    }

    /// For a new route of the virtual link at `position`, with the others as they are.
    pub(super) fn outlook(&self, slot: Slot, position: usize) -> Outlook {
        let network = &self.roster[slot];
        let demand = &network.request.demands()[position];
        let mut unsure = LinkCounts::default();
        if network.request.spec().max_failure_probability.is_some() {
            unsure = self.roster.counts(slot, Among::NotFirm).into_owned();
            not_firm(&network.routes[position].hops).for_each(|link| unsure.remove(link));
        }
        Outlook {
            risked: self.roster.counts(slot, Among::Unprotected).links().to_vec(),
            barred: self.barred(network.name(), demand),
            ..risk_outlook(&network.request, demand, &unsure)
        }
    }

    /// The first link of `route` that would fail together with a network that it must be diverse from.
    fn is_too_close(
        &self,
        barred: &mut BarredLinks,
        demand: &Demand,
        route: &Route,
    ) -> Option<LinkId> {
        let barred = barred.get(self, demand);
        route.hops.iter().map(|hop| hop.link).find(|link| barred.binary_search(link).is_ok())
    }

    pub(super) fn is_primary_in_breach(
        &self,
        barred: &mut BarredLinks,
        demand: &Demand,
        route: &Route,
    ) -> bool {
        !primary_breaches(&route.hops, demand, &self.substrate).is_empty()
            || self.is_too_close(barred, demand, route).is_some()
    }

    /// The limits that a network's routes break, in words. Only a repair breaks one.
    #[doc(hidden)]
    pub fn broken_limits(&self, network: &Network) -> Vec<String> {
        let mut broken =
            Vec::from_iter(network.check_limits(&self.substrate).err().map(|it| it.to_string()));
        let mut barred = BarredLinks::new(network.name());
        for (demand, route) in network.links().filter(|(demand, _)| demand.limits.is_some()) {
            let shared = self.is_too_close(&mut barred, demand, route).map(|link| {
                format!(
                    "diverse_from: {} would fail with the other network",
                    self.substrate[link].name
                )
            });
            let own = breaches(&route.hops, demand, &self.substrate).into_iter().chain(shared);
            broken.extend(own.map(|breach| format!("virtual link {}: {breach}", demand.name)));
        }
        broken
    }

    /// After routes that were chosen one by one have missed a limit: tries them together.
    pub(super) fn route_jointly(
        &mut self,
        network: &mut Network,
        rejection: Rejection,
    ) -> Result<(), Rejection> {
        let request = network.request.clone();
        let is_worth_it = match rejection {
            Rejection::FailureProbability { .. } => true,
            Rejection::Limit { .. } | Rejection::Cover { .. } | Rejection::CutShort(_) => {
                request.demands().len() > 1
            }
            _ => return Err(rejection),
        };
        let mut effort = Effort::default();
        if is_worth_it {
            network.links().for_each(|(demand, route)| self.router.free(&route.hops, demand));
            network.routes = network.blank_routes();
            network.optimal = network.optimal.map(|_| false);
            let mut barred = BarredLinks::new(request.name());
            let barred: Vec<_> = request.demands().iter().map(|it| barred.get(self, it)).collect();
            let hosts = network.hosts.clone();
            let search = |router: &mut Router| {
                effort = Effort::default();
                backtrack(router, network, &barred, &mut effort).ok_or(rejection.clone())
            };
            if self.router.sparing_the_shunned(&hosts, search).is_ok() {
                return Ok(());
            }
        }
        // Its nodes might have met the limit elsewhere.
        if request.sites().iter().any(|site| !matches!(site, Site::At(_))) {
            effort.cut_short();
        }
        Err(effort.qualify(rejection))
    }
}

/// The integer program knows nothing of terms.
pub(super) fn check_supported(strategy: Strategy, request: &Request) -> Result<(), Rejection> {
    let mut limits = request.demands().iter().filter_map(|demand| demand.limits.as_ref());
    match (strategy == Strategy::Exact).then(|| limits.next()).flatten() {
        Some(limits) => {
            let terms = limits.names().join(" and ");
            Err(Rejection::Unsupported { strategy: strategy.to_string(), terms })
        }
        None => Ok(()),
    }
}

/// `unsure` counts the hops of the network's other virtual links that have no firm bypass.
fn risk_outlook(request: &Request, demand: &Demand, unsure: &LinkCounts) -> Outlook {
    let shared = request.spec().max_failure_probability;
    Outlook {
        risk_limits: [demand.max_failure_probability, shared],
        unsure: if shared.is_some() { unsure.links().to_vec() } else { Vec::new() },
        ..Outlook::default()
    }
}

pub(super) fn not_firm(hops: &[Hop]) -> impl Iterator<Item = LinkId> {
    hops.iter().filter(|hop| !hop.is_firm()).map(|hop| hop.link)
}

/// Books a route for each virtual link of a network that has none, or else books nothing.
fn backtrack(
    router: &mut Router,
    network: &mut Network,
    barred: &[Arc<[LinkId]>],
    effort: &mut Effort,
) -> Option<()> {
    let request = network.request.clone();
    let demands = request.demands();
    let mut unsure = LinkCounts::default();
    let begin = |router: &mut Router, network: &Network, unsure: &LinkCounts, position: usize| {
        let outlook = risk_outlook(&request, &demands[position], unsure);
        let outlook = Outlook { barred: barred[position].clone(), ..outlook };
        Attempts::new(router, &demands[position], network.routes[position].ends, outlook)
    };
    let backtracks = demands.len() <= MAX_BACKTRACKED;
    // One that has no route even alone proves that there is no answer.
    for (position, demand) in demands.iter().enumerate().skip(1).filter(|_| backtracks) {
        let hops = begin(router, network, &unsure, position).book_next(router, demand, effort)?;
        router.free(&hops, demand);
    }
    let (mut position, mut earlier, mut resumed) = (0, Vec::new(), None);
    while let Some(demand) = demands.get(position) {
        let mut attempts =
            resumed.take().unwrap_or_else(|| begin(router, network, &unsure, position));
        if let Some(hops) = attempts.book_next(router, demand, effort) {
            not_firm(&hops).for_each(|link| unsure.add(link));
            network.routes[position].hops = hops;
            if backtracks {
                earlier.push(attempts);
            } else {
                *effort = Effort::default();
            }
            position += 1;
            continue;
        }
        if !backtracks && position > 0 {
            effort.cut_short();
        }
        resumed = earlier.pop().filter(|_| !effort.is_cut_short());
        let undone = if resumed.is_some() { position - 1 } else { 0 };
        for (route, demand) in network.routes.iter_mut().zip(demands).skip(undone) {
            not_firm(&route.hops).for_each(|link| unsure.remove(link));
            router.free(&std::mem::take(&mut route.hops), demand);
        }
        resumed.as_ref()?;
        position = undone;
    }
    Some(())
}
