//! Routes one virtual link, by the paper's loop if that will do and otherwise by the constrained
//! search.

use super::context::RoutingContext;
use super::router::Router;
use crate::model::{Backing, Bypass, Demand, Hop, NodeId, Rejection, RouteCheck};

impl Router {
    /// Books a route for a virtual link that a client has asked for. It tries the previous path
    /// first, if there is one, and uses closed links only if there is no route without them.
    pub(super) fn admit_link(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &mut RoutingContext,
    ) -> Result<Vec<Hop>, Rejection> {
        let mut hops = self.preferring_open_links(&ends, |router| {
            match context.previous.as_ref().and_then(|previous| router.rebook(previous, demand)) {
                Some(hops) => Ok(hops),
                None => router.route(demand, ends, context),
            }
        })?;
        // A bypass over closed links is better than none, as they may be open again in a moment.
        if self.has_closed_links() && hops.iter().any(|hop| hop.bypass.is_none()) {
            self.with_all_open(|router| router.protect(&mut hops, demand));
        }
        Ok(hops)
    }

    /// Books the best route between `ends`, or says why there is none.
    pub(crate) fn route(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &mut RoutingContext,
    ) -> Result<Vec<Hop>, Rejection> {
        if self.needs_constrained_search(demand, context) {
            self.route_constrained(demand, ends, context)
                .map_err(|budget| budget.qualify(self.explain_constrained(demand, ends, context)))
        } else {
            self.try_route(demand, ends, context).ok_or_else(|| self.explain(demand, ends))
        }
    }

    /// Works like [`Self::route`], but spends no time on the reason for a failure.
    pub(crate) fn try_route(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        context: &mut RoutingContext,
    ) -> Option<Vec<Hop>> {
        if self.needs_constrained_search(demand, context) {
            self.route_constrained(demand, ends, context).ok()
        } else {
            self.map_link(demand, ends, context).or_else(|| self.map_shared_link(demand, ends))
        }
    }

    fn needs_constrained_search(&self, demand: &Demand, context: &RoutingContext) -> bool {
        // Once detours are tracked, hops that fail together compete for backup bandwidth. So a path
        // whose hops are each protectable may not be protectable as a whole.
        let must_verify_protection = demand.requires_protection() && self.ledger.tracks_detours();
        must_verify_protection
            || demand.constraints.is_some()
            || !context.fate_sharing.is_empty()
            || context.risk_limits.any()
    }

    /// Books `demand` on the links of `previous`, if it fits there and is no less protected there.
    fn rebook(&mut self, previous: &[Hop], demand: &Demand) -> Option<Vec<Hop>> {
        let mut hops: Vec<_> = previous.iter().map(|hop| Hop::unprotected(hop.link)).collect();
        if !self.try_book(&hops, demand) {
            return None;
        }
        self.protect(&mut hops, demand);
        let has_lost_bypass =
            |(new, old): (&Hop, &Hop)| new.bypass.is_none() && old.bypass.is_some();
        let will_do = match demand.backing() {
            None => true,
            Some(Backing::Firm) => {
                RouteCheck::new(&hops, demand, self.substrate()).is_fully_protected()
            }
            Some(_) => !hops.iter().zip(previous).any(has_lost_bypass),
        };
        if !will_do {
            self.free(&hops, demand);
            return None;
        }
        Some(hops)
    }

    /// Books a bypass for each hop that has none, if `demand` wants one and there is room.
    pub(crate) fn protect(&mut self, hops: &mut [Hop], demand: &Demand) {
        for position in 0..hops.len() {
            if hops[position].bypass.is_none() {
                hops[position].bypass = self.find_bypass(hops, position, demand);
                self.book_bypass(&hops[position], demand);
            }
        }
    }

    /// Returns a bypass for the hop at `position`, whose present bypass must not be booked.
    pub(crate) fn find_bypass(
        &mut self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
    ) -> Option<Bypass> {
        if demand.constraints.is_some() && demand.wants_bypasses() {
            self.constrained_bypass(hops, position, demand)
        } else {
            self.link_bypass(hops[position].link, demand)
        }
    }
}
