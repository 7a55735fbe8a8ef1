//! Works out why a virtual link has no route.

use super::context::RoutingContext;
use super::router::Router;
use super::strategy::BypassRequest;
use crate::model::{
    Backing, Demand, DirectedLink, LinkId, NodeId, Obstacle, Rejection, RouteCheck, Substrate, Via,
    Waypoint,
};
use crate::search::{Bfs, Cost, Dijkstra, ShortestPathTree};

impl Router {
    /// Finds the first condition that no path meets, and the links that stand in its way. The
    /// conditions are connectivity, primary bandwidth and protection, in that order.
    pub(super) fn explain(&mut self, demand: &Demand, ends: [NodeId; 2]) -> Rejection {
        let Self { ledger, strategy, bfs, .. } = self;
        let (substrate, link, bandwidth) =
            (ledger.substrate(), demand.name.clone(), demand.bandwidth);
        let name = |link: LinkId| substrate[link].name.clone();
        let fits = |link| ledger.primary_room(link) >= bandwidth;
        if bfs.find(substrate, ends, |link, _| ledger.is_up(link)).is_none() {
            let [from, to] = ends.map(|end| substrate[end].name.clone());
            return Rejection::Disconnected { link, from, to };
        }
        if bfs.find(substrate, ends, |link, _| fits(link)).is_none() {
            let full = bfs.cut(substrate).filter(|&link| ledger.is_up(link)).map(name).collect();
            return Rejection::Bandwidth { link, bandwidth, full };
        }
        // The obstacles are those of the path that has the fewest.
        let mut is_obstacle = |link| {
            !strategy
                .is_protectable(BypassRequest { link, bandwidth, backing: Backing::Firm }, ledger)
        };
        let cost = |link| {
            let resources = ledger.primary_residual(link).resource_cost;
            fits(link).then(|| Cost::new(is_obstacle(link).into(), resources))
        };
        let mut search = Dijkstra::default();
        let path = search.find(substrate, ends, cost).unwrap_or_default();
        let obstacles = path.iter().copied().filter(|&link| is_obstacle(link));
        let obstacle = |link| Obstacle { link: name(link), bridge: substrate.is_bridge(link) };
        Rejection::Protection { link, obstacles: obstacles.map(obstacle).collect() }
    }

    /// Works like [`Self::explain`] after a constrained search, and checks the constraints too.
    pub(super) fn explain_constrained(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &RoutingContext,
    ) -> Rejection {
        let unconstrained = self.explain(demand, ends);
        let Rejection::Protection { obstacles, .. } = &unconstrained else { return unconstrained };
        let link = demand.name.clone();
        if let Some(problem) = self.unmet_constraint(demand, ends, context) {
            return Rejection::Limit { link, problem };
        }
        if !obstacles.is_empty() && demand.via().is_none() {
            return unconstrained;
        }
        // The best route without required protection shows what cannot be had.
        let relaxed = demand.as_best_effort();
        let Ok(hops) = self.route_constrained(&relaxed, ends, &mut context.clone()) else {
            let problem = match demand.via() {
                Some(via) => format!(
                    "via: no path with room takes {} within its other limits, and without visiting a switch twice",
                    via.describe(self.substrate())
                ),
                None => "no path meets all its limits".to_owned(),
            };
            return Rejection::Limit { link, problem };
        };
        self.free(&hops, &relaxed);
        let substrate = self.substrate();
        let not_firm = names(hops.iter().filter(|hop| !hop.is_firm()).map(|it| it.link), substrate);
        let uncovered = RouteCheck::new(&hops, demand, substrate).uncovered();
        let problem = if uncovered.is_empty() || demand.restricts_bypasses() && !not_firm.is_empty()
        {
            format!("the best path has no bypass within its limits around {not_firm}")
        } else {
            let failures: Vec<_> = uncovered.iter().map(|it| it.describe(substrate)).collect();
            format!("the best path would not survive {}", failures.join(" or "))
        };
        Rejection::Cover { link, problem }
    }

    /// Describes the first constraint that no path with enough bandwidth meets, if there is one.
    pub(super) fn unmet_constraint(
        &self,
        demand: &Demand,
        [from, to]: [NodeId; 2],
        context: &RoutingContext,
    ) -> Option<String> {
        let (substrate, mut bfs) = (self.substrate(), Bfs::default());
        let is_avoided = |&link: &LinkId| demand.avoids(link, substrate);
        let is_allowed =
            |link| self.ledger.primary_room(link) >= demand.bandwidth && !is_avoided(&link);
        if bfs.find(substrate, [from, to], |link, _| is_allowed(link)).is_none() {
            let avoided = names(bfs.cut(substrate).filter(is_avoided), substrate);
            return Some(format!("avoid: every path with room crosses one of {avoided}"));
        }
        let is_usable = |link| is_allowed(link) && !context.shares_fate(link);
        if bfs.find(substrate, [from, to], |link, _| is_usable(link)).is_none() {
            let fate_sharing =
                names(bfs.cut(substrate).filter(|&it| context.shares_fate(it)), substrate);
            return Some(format!(
                "diverse_from: every path with room crosses one of {fate_sharing}, which would fail with the other network"
            ));
        }
        for &waypoint in demand.via().map_or(&[][..], Via::waypoints) {
            if let Waypoint::Link(link) = waypoint
                && !is_usable(link)
            {
                return Some(format!(
                    "via: {} has no room, or may not be used",
                    substrate[link].name
                ));
            }
        }
        let limit = demand.max_latency()?;
        // A link of unknown latency counts as having zero latency, so that the message can name it.
        let nanos = |directed: DirectedLink| {
            let link = directed.link();
            is_usable(link).then(|| substrate[link].latency.unwrap_or_default().as_nanos())
        };
        let quickest = ShortestPathTree::towards(to, substrate, nanos).path(from, substrate)?;
        match substrate.latency(quickest.iter().copied()) {
            Some(latency) if latency <= limit => None,
            Some(latency) => Some(format!(
                "max_latency: the quickest path with room takes {latency:?}, and the limit is {limit:?}"
            )),
            None => {
                let unknown = quickest.into_iter().filter(|&it| substrate[it].latency.is_none());
                Some(format!(
                    "max_latency: the latency of {} is not known: give each a latency, or its switches a position",
                    names(unknown, substrate)
                ))
            }
        }
    }
}

fn names(links: impl Iterator<Item = LinkId>, substrate: &Substrate) -> String {
    links.map(|link| &*substrate[link].name).collect::<Vec<_>>().join(", ")
}
