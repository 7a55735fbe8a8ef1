//! The constraints that involve more than one virtual link: diversity from another network, and a
//! failure probability that all of a network's virtual links add to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::table::{HopFilter, LinkCounts, NetworkTable, RouteChange};
use crate::model::{
    Demand, Failure, Hop, LinkId, Network, NetworkId, Request, RouteCheck, RouteRef, Substrate,
};
use crate::routing::{RiskLimits, RoutingContext};

/// Works out which links the virtual links of one network must keep off. Diversity applies to both
/// sides: the network that has the `diverse_from`, and the network that it names.
pub(super) struct Diversity<'a> {
    network: &'a str,
    networks: &'a NetworkTable,
    substrate: &'a Substrate,
    /// The networks that must be diverse from this one.
    naming: Vec<NetworkId>,
    /// The cached results of [`Self::fate_sharing`], by the network that the virtual link names.
    known: BTreeMap<Option<NetworkId>, Arc<[LinkId]>>,
}

impl<'a> Diversity<'a> {
    pub(super) fn new(
        network: &'a str,
        networks: &'a NetworkTable,
        substrate: &'a Substrate,
    ) -> Self {
        Self {
            network,
            networks,
            substrate,
            naming: networks.diverse_from(network),
            known: BTreeMap::new(),
        }
    }

    /// Returns the sorted links that would fail together with a primary that `demand` must be
    /// diverse from. They are that primary's links, and all that share a risk group with one.
    pub(super) fn fate_sharing(&mut self, demand: &Demand) -> Arc<[LinkId]> {
        let Self { network, networks, substrate, naming, known } = self;
        let named = demand.diverse_from().and_then(|name| networks.id(name));
        if named.is_none() && naming.is_empty() {
            return Arc::default();
        }
        let work_out = || {
            let naming = naming.iter().map(|&id| (id, HopFilter::DiverseFrom(network)));
            let mut links = BTreeSet::new();
            for (id, filter) in named.map(|id| (id, HopFilter::All)).into_iter().chain(naming) {
                links.extend(networks.counts(id, filter).links());
            }
            let groups: BTreeSet<_> =
                links.iter().flat_map(|&it| substrate.risk_groups_of(it)).collect();
            links
                .extend(groups.into_iter().flat_map(|&it| Failure::RiskGroup(it).links(substrate)));
            links.into_iter().collect()
        };
        known.entry(named).or_insert_with(work_out).clone()
    }

    /// Returns the first link of `hops` that breaks diversity.
    fn first_shared_link(&mut self, demand: &Demand, hops: &[Hop]) -> Option<LinkId> {
        let fate_sharing = self.fate_sharing(demand);
        hops.iter().map(|hop| hop.link).find(|link| fate_sharing.binary_search(link).is_ok())
    }

    /// Returns whether the primary path of `hops` breaks diversity or any other path constraint.
    pub(super) fn is_broken_by_primary(&mut self, demand: &Demand, hops: &[Hop]) -> bool {
        !RouteCheck::new(hops, demand, self.substrate).broken_by_primary().is_empty()
            || self.first_shared_link(demand, hops).is_some()
    }
}

/// Describes the constraints and risk limits that a network's routes break.
pub(super) fn broken_constraints(
    network: &Network,
    networks: &NetworkTable,
    substrate: &Substrate,
) -> Vec<String> {
    let mut broken = Vec::new();
    if let Err(rejection) = network.check_risk_limits(substrate) {
        broken.push(rejection.to_string());
    }
    let mut diversity = Diversity::new(network.name(), networks, substrate);
    for (demand, route) in network.links().filter(|(demand, _)| demand.constraints.is_some()) {
        let mut own = RouteCheck::new(&route.hops, demand, substrate).broken_constraints();
        if let Some(link) = diversity.first_shared_link(demand, &route.hops) {
            own.push(format!(
                "diverse_from: {} would fail with the other network",
                substrate[link].name
            ));
        }
        broken.extend(own.iter().map(|problem| format!("virtual link {}: {problem}", demand.name)));
    }
    for pair in network.virtual_links().filter_map(|(demand, _)| network.pair(demand)) {
        let problem = pair.problem(substrate);
        broken
            .extend(problem.map(|it| format!("virtual link {}: hitless: {it}", pair.demand.name)));
    }
    broken
}

/// Marks as changed the networks whose diversity may have been broken or restored by a move of
/// `route`. Their own routes are as they were, so one mark for each network is enough.
pub(super) fn mark_counterparts(networks: &mut NetworkTable, route: RouteRef) {
    let named = networks.route(route).0.diverse_from().and_then(|name| networks.id(name));
    for other in named.into_iter().chain(networks.diverse_from(networks[route.network].name())) {
        if !networks[other].routes.is_empty() {
            networks.mark_changed(other.route(0), RouteChange::Backing);
        }
    }
}

/// Returns the context for a new path of `route`, with the network's other routes as they are.
pub(super) fn context_for_move(
    route: RouteRef,
    networks: &NetworkTable,
    substrate: &Substrate,
) -> RoutingContext {
    let (network, (demand, own)) = (&networks[route.network], networks.route(route));
    let mut not_firm = LinkCounts::default();
    if network.request.spec().max_failure_probability.is_some() && !demand.is_hitless() {
        not_firm = networks.counts(route.network, HopFilter::NotFirm).into_owned();
        links_not_firm(&own.hops).for_each(|link| not_firm.remove(link));
    }
    RoutingContext {
        unprotected: networks.counts(route.network, HopFilter::Unprotected).links().to_vec(),
        fate_sharing: Diversity::new(network.name(), networks, substrate).fate_sharing(demand),
        risk_limits: risk_limits(&network.request, demand, &not_firm),
        ..RoutingContext::default()
    }
}

/// Returns the risk limits for one virtual link. `not_firm` counts the hops of the network's other
/// virtual links that have no firm bypass.
pub(super) fn risk_limits(request: &Request, demand: &Demand, not_firm: &LinkCounts) -> RiskLimits {
    let of_network = request.spec().max_failure_probability;
    let not_firm = if of_network.is_some() { not_firm.links().to_vec() } else { Vec::new() };
    RiskLimits { of_link: demand.max_failure_probability, of_network, not_firm }
}

pub(super) fn links_not_firm(hops: &[Hop]) -> impl Iterator<Item = LinkId> {
    hops.iter().filter(|hop| !hop.is_firm()).map(|hop| hop.link)
}
