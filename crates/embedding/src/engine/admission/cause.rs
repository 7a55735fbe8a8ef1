//! Makes a rejection name the links that are out of service, where they are its cause.

use std::collections::BTreeSet;

use crate::engine::diversity::{Diversity, links_not_firm, risk_limits};
use crate::engine::state::State;
use crate::engine::table::LinkCounts;
use crate::model::{Bandwidth, Demand, LinkId, Network, NodeId, Rejection};
use crate::routing::{OutageTrial, PairSearch, Router, RoutingContext};

/// A virtual link to route in a trial.
struct TrialLink {
    demand: Demand,
    ends: [NodeId; 2],
    context: RoutingContext,
}

/// Wraps `rejection` in [`Rejection::Outage`] if the return of some links would overcome it.
/// `network` is the rejected draft, and the routes that it has are still booked.
pub(super) fn name_outage(state: &State, network: &Network, rejection: Rejection) -> Rejection {
    let rejected_link = match rejection {
        Rejection::CutShort(inner) => {
            return Rejection::CutShort(name_outage(state, network, *inner).into());
        }
        Rejection::Unproved(inner) => {
            return Rejection::Unproved(name_outage(state, network, *inner).into());
        }
        Rejection::Disconnected { ref link, .. }
        | Rejection::Bandwidth { ref link, .. }
        | Rejection::Protection { ref link, .. }
        | Rejection::Cover { ref link, .. }
        | Rejection::NoPair { ref link, .. }
        | Rejection::Limit { ref link, .. } => Some(link),
        Rejection::FailureProbability { ref link, .. } => link.as_ref(),
        _ => return rejection,
    };
    let Some(mut trial) = OutageTrial::new(&state.router) else { return rejection };
    let mut unrouted = unrouted_links(state, network, rejected_link);
    if let Some(last) = unrouted.last_mut()
        && let Rejection::Disconnected { .. } | Rejection::Bandwidth { .. } = rejection
    {
        // These two rejections are about the primary alone.
        (last.demand, last.context) = (last.demand.primary_only(), RoutingContext::default());
    }
    let mut links = trial.causes(None, |router| route_all(router, &unrouted));
    if links.is_empty() && !matches!(rejection, Rejection::Bandwidth { .. }) {
        // Capacity may be short as well. A trial with the least bandwidth finds the links without
        // which no capacity would help.
        if rejected_link.is_some() {
            unrouted.drain(..unrouted.len().saturating_sub(1));
        }
        unrouted.iter_mut().for_each(|link| link.demand.bandwidth = Bandwidth(1));
        links = trial.causes(None, |router| route_all(router, &unrouted));
    }
    if links.is_empty() {
        return rejection;
    }
    Rejection::Outage { links, rejection: rejection.into() }
}

/// Returns the virtual links that have no route, up to and including the one named `last`.
fn unrouted_links(state: &State, network: &Network, last: Option<&String>) -> Vec<TrialLink> {
    let demands = network.request.demands();
    let last = demands.iter().position(|demand| Some(&demand.name) == last);
    let links = network.virtual_links().take(last.map_or(demands.len(), |last| last + 1));
    let mut diversity = Diversity::new(network.name(), &state.networks, state.substrate());
    let trials = links.filter(|(_, route)| route.hops.is_empty()).map(|(demand, route)| {
        let context = RoutingContext {
            fate_sharing: diversity.fate_sharing(demand),
            risk_limits: risk_limits(&network.request, demand, &LinkCounts::default()),
            ..RoutingContext::default()
        };
        TrialLink { demand: demand.clone(), ends: route.ends, context }
    });
    trials.collect()
}

/// Returns the links that the routes and their bypasses would use, if all can be routed. Nothing
/// stays booked.
fn route_all(router: &mut Router, links: &[TrialLink]) -> Option<BTreeSet<LinkId>> {
    let (mut routes, mut not_firm) = (Vec::new(), LinkCounts::default());
    for TrialLink { demand, ends, context } in links {
        let mut context = context.clone();
        if context.risk_limits.of_network.is_some() {
            context.risk_limits.not_firm = not_firm.links().to_vec();
        }
        let found = if demand.is_hitless() {
            router.book_pair(PairSearch::new(demand, *ends, &context)).map(|pair| pair.concat())
        } else {
            let hops = router.try_route(demand, *ends, &mut context);
            hops.inspect(|hops| links_not_firm(hops).for_each(|link| not_firm.add(link)))
        };
        let Some(hops) = found else { break };
        routes.push(hops);
    }
    routes.iter().zip(links).for_each(|(hops, link)| router.free(hops, &link.demand));
    let used = routes.iter().flatten().flat_map(|hop| hop.bypass_links().chain([hop.link]));
    (routes.len() == links.len()).then(|| used.collect())
}
