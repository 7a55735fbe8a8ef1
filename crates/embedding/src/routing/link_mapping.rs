//! Link mapping: Algorithms 1 and 3 of the paper.
//!
//! The two algorithms are the same loop. They differ only in where a bypass comes from, which is
//! the job of the [`RoutingStrategy`](super::RoutingStrategy): `sp_vf.rs` searches for one
//! (Algorithm 1), and `mf_vf.rs` picks one of the link's precomputed tunnels (Algorithm 3).
//!
//! The comments give the line numbers of Algorithm 3, and those of Algorithm 1 in brackets. For
//! Algorithm 1 they follow the paper's prose. Its listing has one more line, so from line 10 on the
//! listing's numbers are one higher.

use super::context::RoutingContext;
use super::router::Router;
use crate::ledger::Operation;
use crate::model::{Demand, Hop, LinkId, Network, NodeId, Rejection};
use crate::search::Cost;

impl Router {
    /// Maps each virtual link of `network` that has no route yet, in order. Before each one,
    /// `prepare` puts in the context its previous route and the links that it must avoid to be
    /// diverse from other networks.
    ///
    /// After an error the earlier virtual links are still booked, and the caller frees them.
    pub(crate) fn map_links(
        &mut self,
        network: &mut Network,
        mut prepare: impl FnMut(&Demand, [NodeId; 2], &mut RoutingContext),
    ) -> Result<(), Rejection> {
        let (Network { request, routes, .. }, mut context) = (network, RoutingContext::default());
        // Line 1 [1]: for each virtual link.
        for (position, demand) in request.demands().iter().enumerate() {
            let ends = routes[position].ends;
            if demand.is_second_copy() || !routes[position].hops.is_empty() {
                continue;
            }
            prepare(demand, ends, &mut context);
            if let Some(second) = demand.other_copy() {
                [routes[position].hops, routes[second].hops] =
                    self.admit_pair(demand, ends, &context)?;
                continue;
            }
            // Lines 2 to 21 [2 to 21] are `map_link` below. `admit_link` in `dispatch.rs` calls it
            // unless the virtual link keeps its previous path or needs the constrained search. The
            // `?` is line 11 [12]: return no solution. Line 10 [11], which frees the allocated
            // resources, is in `Admission::book` in `engine/admission/mod.rs`.
            routes[position].hops = self.admit_link(demand, ends, &mut context)?;
        }
        Ok(())
    }

    /// Runs the body of the loop. It books the cheapest primary path between `ends`, and a bypass
    /// for each hop that can have one. Returns `None`, with nothing booked, if there is no path.
    pub(super) fn map_link(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &mut RoutingContext,
    ) -> Option<Vec<Hop>> {
        // Lines 2 to 9 [2 to 10]: find the primary path of least cost.
        let mut hops = self.cheapest_primary(demand, ends, context)?;
        // Line 13 [14]: allocate primary resources.
        self.ledger.change_primary(Operation::Book, &hops, demand);
        // Line 14 [15]: for each link of the primary path.
        for hop in &mut hops {
            // Line 15 [16]: select a backup path with room for the virtual link. This calls the
            // strategy's `find_bypass`.
            hop.bypass = self.link_bypass(hop.link, demand);
            // Lines 16 to 19 [17 to 19]: if there is one, allocate backup resources for it. The
            // router then calls the strategy's `ledger_changed`, which is line 18 of Algorithm 3.
            self.book_bypass(hop, demand);
        }
        Some(hops)
    }

    /// Returns the unbooked hops of the path that has the least cost by equation 6.
    pub(super) fn cheapest_primary(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &mut RoutingContext,
    ) -> Option<Vec<Hop>> {
        let Self { ledger, strategy, dijkstra, .. } = self;
        // Lines 2 to 7 [2 to 8]. The paper works out the cost of every substrate link first. Here
        // the search asks for the costs of only those links that it reaches, which gives the same
        // path.
        let cost = |link: LinkId| {
            let residual = ledger.primary_residual(link);
            // Line 8 [9] allows only links that meet the primary bandwidth constraint.
            if residual.unbooked < demand.bandwidth {
                return None;
            }
            // Lines 4 to 6 [4 to 7]: a link that cannot be protected costs -log(1 - P). The paper's
            // rule is the default body of `RoutingStrategy::risk` in `strategy.rs`.
            let risk = strategy.risk(link, demand, context, ledger)?;
            // Line 3 [3]: every link costs ε / (ε′ + FR). Here that is 1 / FR, and `Cost` uses it
            // only to break ties in risk, so ε is not needed.
            Some(Cost::new(risk, residual.resource_cost))
        };
        // Line 8 [9]: find the shortest path by that cost.
        let path = dijkstra.find(ledger.substrate(), ends, cost)?;
        strategy.primary_chosen(path, demand, context, ledger);
        Some(path.iter().copied().map(Hop::unprotected).collect())
    }
}
