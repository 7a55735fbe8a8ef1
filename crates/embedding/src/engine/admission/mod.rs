//! Books a new or changed network, whole or not at all.
//!
//! A network is first a draft: its nodes are placed, and it has any routes that an update keeps. It
//! is then completed with the other routes and with its attachments.

mod backtrack;
mod cause;
mod placement;
mod sites;
mod update;

use std::sync::Arc;
use std::time::Duration;

use self::placement::Placer;
use super::diversity::Diversity;
use super::state::State;
use crate::model::{Demand, Hop, LinkId, Location, Network, NodeId, Rejection, Request, Route};
use crate::routing::{JointSolver, RoutingContext};

#[derive(Clone, Copy, Debug)]
pub(super) struct AdmissionOptions {
    /// How long `exact` may take over one request.
    pub time_limit: Duration,
    /// Whether placement looks for switches whose links can be protected.
    pub places_for_protection: bool,
}

impl Default for AdmissionOptions {
    fn default() -> Self {
        Self { time_limit: Duration::from_secs(1), places_for_protection: true }
    }
}

pub(super) struct Admission<'a> {
    pub state: &'a mut State,
    pub options: AdmissionOptions,
}

impl Admission<'_> {
    /// Books a network for `request`. If it replaces an `old` one, that must have been freed. After
    /// a rejection, nothing is booked.
    pub(super) fn book(
        &mut self,
        request: &Arc<Request>,
        old: Option<&Network>,
    ) -> Result<Network, Rejection> {
        let network = self.draft(request, old)?;
        self.complete_or_free(network, old)
    }

    /// Books a new network, and tries `primaries` first, as an update tries the paths that it had.
    pub(super) fn book_along(
        &mut self,
        request: &Arc<Request>,
        primaries: &[Vec<LinkId>],
    ) -> Result<Network, Rejection> {
        let network = self.draft(request, None)?;
        let mut preferred = network.clone();
        for (route, primary) in preferred.routes.iter_mut().zip(primaries) {
            route.hops = primary.iter().copied().map(Hop::unprotected).collect();
        }
        self.complete_or_free(network, Some(&preferred))
    }

    fn complete_or_free(
        &mut self,
        mut network: Network,
        old: Option<&Network>,
    ) -> Result<Network, Rejection> {
        if let Err(rejection) = self.complete(&mut network, old) {
            // Lines 10 and 11 of Algorithm 3: free the allocated resources, and return no solution.
            self.state.free(&network);
            return Err(rejection);
        }
        Ok(network)
    }

    /// Places a network, and books its CPU and the routes that it keeps from `old`.
    pub(super) fn draft(
        &mut self,
        request: &Arc<Request>,
        old: Option<&Network>,
    ) -> Result<Network, Rejection> {
        self.state.router.check_supports(request)?;
        let unmoved = old
            .and_then(|old| self.place(request, &update::locations_as_before(request, old)).ok());
        let hosts = match unmoved {
            Some(hosts) => hosts,
            None => self.place(request, request.locations())?,
        };
        let mut network = Network::unrouted(request.clone(), hosts);
        self.check_hitless_ends(&network)?;
        self.state.cpus.book(&network);
        if let Some(old) = old {
            update::keep_routes(&mut self.state.router, &mut network, old);
        }
        Ok(network)
    }

    fn check_hitless_ends(&self, network: &Network) -> Result<(), Rejection> {
        let crosses_links = |route: &Route| route.ends[0] != route.ends[1];
        for (demand, route) in network.links().filter(|it| it.0.is_hitless() && crosses_links(it.1))
        {
            for end in route.ends {
                let Some(reason) = self.state.unfit_ends.get(&end) else { continue };
                let (link, switch) =
                    (demand.name.clone(), self.state.substrate()[end].name.clone());
                return Err(Rejection::UnfitEnd { link, switch, reason: reason.to_string() });
            }
        }
        Ok(())
    }

    /// Returns the switch of each virtual node, within `locations`.
    pub(super) fn place(
        &mut self,
        request: &Request,
        locations: &[Location],
    ) -> Result<Vec<NodeId>, Rejection> {
        let State { router, cpus, unfit_ends, .. } = self.state;
        let (substrate, for_protection) =
            (&router.substrate().clone(), self.options.places_for_protection);
        Placer { substrate, router, cpus, unfit_ends, request, for_protection }.place(locations)
    }

    /// Books the routes and the attachments that a draft lacks. After a rejection, the draft has
    /// some routes that are still booked.
    pub(super) fn complete(
        &mut self,
        network: &mut Network,
        old: Option<&Network>,
    ) -> Result<(), Rejection> {
        sites::check_switches(self.state, network)?;
        let mapped = match (old, self.state.router.joint_solver()) {
            (None, Some(solver)) => self.map_jointly(network, solver),
            _ => self.map_in_order(network, old),
        };
        if let Err(rejection) =
            mapped.and_then(|()| network.check_risk_limits(self.state.substrate()))
        {
            backtrack::retry(self.state, network, rejection)
                .map_err(|rejection| cause::name_outage(self.state, network, rejection))?;
        }
        self.state.attachments.assign(network, old, self.state.router.substrate())
    }

    /// Maps the virtual links one by one, as the paper's algorithms do.
    fn map_in_order(
        &mut self,
        network: &mut Network,
        old: Option<&Network>,
    ) -> Result<(), Rejection> {
        let State { router, networks, .. } = self.state;
        let (request, substrate) = (network.request.clone(), router.substrate().clone());
        let mut diversity = Diversity::new(request.name(), networks, &substrate);
        let old_links = old.map(Network::links_by_key);
        router.map_links(network, |demand, ends, context| {
            let mut previous = |demand: &Demand| {
                let (_, route) = old_links.as_ref()?.get(&demand.key())?;
                let is_usable =
                    route.ends == ends && !diversity.is_broken_by_primary(demand, &route.hops);
                is_usable.then(|| route.hops.clone())
            };
            context.previous = previous(demand);
            context.previous_second =
                demand.other_copy().and_then(|second| previous(&request.demands()[second]));
            context.fate_sharing = diversity.fate_sharing(demand);
        })
    }

    /// Maps all the virtual links at once, with the strategy's solver.
    fn map_jointly(&mut self, network: &mut Network, solver: JointSolver) -> Result<(), Rejection> {
        let (router, time_limit) = (&mut self.state.router, self.options.time_limit);
        let solution = router.preferring_open_links(&network.hosts, |router| {
            solver(router.ledger(), &network.request, &network.hosts, time_limit)
        })?;
        network.optimal = Some(solution.is_optimal);
        let links = network.request.demands().iter().zip(&mut network.routes);
        for ((demand, route), hops) in links.zip(solution.routes) {
            // The solver does not know of other networks' detours, so its routes may not fit beside
            // them.
            if !router.ledger().tracks_detours() {
                router.book(&hops, demand);
            } else if !router.try_book(&hops, demand) {
                route.hops = router.route(demand, route.ends, &mut RoutingContext::default())?;
                network.optimal = Some(false);
                continue;
            }
            route.hops = hops;
        }
        Ok(())
    }
}
