//! The second try for a network whose routes, chosen one by one, have broken a path constraint or a
//! risk limit. It searches the routes of all the virtual links together.

use std::sync::Arc;

use crate::engine::diversity::{Diversity, links_not_firm, risk_limits};
use crate::engine::state::State;
use crate::engine::table::LinkCounts;
use crate::model::{Demand, LinkId, Network, Rejection};
use crate::routing::{CandidateRoutes, Router, RoutingContext, SearchBudget};

/// In a network with more virtual links than this, one that has a route is never given another for
/// the sake of a later one.
const MAX_LINKS_TO_BACKTRACK: usize = 32;

/// Gives `network` new routes if that can overcome `rejection`. Otherwise returns the rejection,
/// which says whether the search was complete.
pub(super) fn retry(
    state: &mut State,
    network: &mut Network,
    rejection: Rejection,
) -> Result<(), Rejection> {
    let request = network.request.clone();
    let may_help = match rejection {
        Rejection::FailureProbability { .. } => true,
        // The constrained search of a single virtual link has tried every route already.
        Rejection::Limit { .. } | Rejection::Cover { .. } | Rejection::CutShort(_) => {
            request.link_count() > 1
        }
        _ => return Err(rejection),
    };
    let mut budget = SearchBudget::default();
    if may_help && request.demands().iter().any(Demand::is_hitless) {
        // The search below gives a virtual link one path, so it cannot try other pairs.
        budget.cut_short();
    } else if may_help {
        for (demand, route) in network.links_mut() {
            state.router.free(&std::mem::take(&mut route.hops), demand);
        }
        network.optimal = network.optimal.map(|_| false);
        let mut diversity = Diversity::new(request.name(), &state.networks, state.substrate());
        let fate_sharing: Vec<_> =
            request.demands().iter().map(|it| diversity.fate_sharing(it)).collect();
        let found = state.router.preferring_open_links(&network.hosts.clone(), |router| {
            budget = SearchBudget::default();
            search(router, network, &fate_sharing, &mut budget).ok_or(rejection.clone())
        });
        if found.is_ok() {
            return Ok(());
        }
    }
    // The search does not move nodes, and unpinned ones might have met the constraint elsewhere.
    if request.locations().iter().any(|location| location.pinned().is_none()) {
        budget.cut_short();
    }
    Err(budget.qualify(rejection))
}

/// Books a route for every virtual link of a network that has none, by depth-first search. Returns
/// `None`, with nothing booked, if that fails. `fate_sharing` has a list for each virtual link.
fn search(
    router: &mut Router,
    network: &mut Network,
    fate_sharing: &[Arc<[LinkId]>],
    budget: &mut SearchBudget,
) -> Option<()> {
    let request = network.request.clone();
    let (demands, mut not_firm) = (request.demands(), LinkCounts::default());
    let candidates =
        |router: &mut Router, network: &Network, not_firm: &LinkCounts, position: usize| {
            let context = RoutingContext {
                fate_sharing: fate_sharing[position].clone(),
                risk_limits: risk_limits(&request, &demands[position], not_firm),
                ..RoutingContext::default()
            };
            CandidateRoutes::new(router, &demands[position], network.routes[position].ends, context)
        };
    let backtracks = demands.len() <= MAX_LINKS_TO_BACKTRACK;
    if backtracks {
        // A virtual link that has no route even by itself proves that there is no answer.
        for (position, demand) in demands.iter().enumerate().skip(1) {
            let hops = candidates(router, network, &not_firm, position)
                .book_next(router, demand, budget)?;
            router.free(&hops, demand);
        }
    }
    let (mut position, mut earlier, mut resumed) = (0, Vec::new(), None);
    while let Some(demand) = demands.get(position) {
        let mut routes =
            resumed.take().unwrap_or_else(|| candidates(router, network, &not_firm, position));
        if let Some(hops) = routes.book_next(router, demand, budget) {
            links_not_firm(&hops).for_each(|link| not_firm.add(link));
            network.routes[position].hops = hops;
            if backtracks {
                earlier.push(routes);
            } else {
                *budget = SearchBudget::default();
            }
            position += 1;
            continue;
        }
        if !backtracks && position > 0 {
            budget.cut_short();
        }
        // Undo the virtual link before this one and try its next route, or else undo them all.
        resumed = earlier.pop().filter(|_| !budget.is_cut_short());
        position = if resumed.is_some() { position - 1 } else { 0 };
        for (demand, route) in network.links_mut().skip(position) {
            links_not_firm(&route.hops).for_each(|link| not_firm.remove(link));
            router.free(&std::mem::take(&mut route.hops), demand);
        }
        resumed.as_ref()?;
    }
    Some(())
}
