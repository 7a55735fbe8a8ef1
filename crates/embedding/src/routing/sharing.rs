//! Routes a LAN's pseudowire over the bandwidth that the LAN has booked already.
//!
//! The strategies look for room for a pseudowire's whole rate, which is the most that it can need. The
//! searches here go by what it would really add, which `ledger/lans.rs` works out.

use super::router::Router;
use crate::ledger::Loads;
use crate::model::{Backing, Bandwidth, Bypass, Demand, DirectedLink, Hop, LinkId, NodeId};

impl Router {
    /// Returns the firm bypass that the LAN has for `link` on which a booked hop would add the least,
    /// if there is room for that.
    pub(super) fn shared_bypass(&self, link: LinkId, demand: &Demand) -> Option<Bypass> {
        let mut bypasses = self.ledger.lans.bypasses_to_share(link, demand);
        bypasses.retain(|(bypass, _)| bypass.backing() == Backing::Firm);
        if bypasses.is_empty() {
            return None;
        }
        let (counted, mut loads) = (self.strategy().weakest_not_preempted(), Loads::default());
        let residuals = self.ledger.against(link, counted, &mut loads);
        let fits = |(bypass, needs): &(Bypass, Bandwidth)| {
            let has_room = |over| self.ledger.is_open(over) && residuals.room(over) >= *needs;
            residuals.holds(bypass.links()) && bypass.links().all(has_room)
        };
        bypasses.into_iter().filter(fits).min_by_key(|&(_, needs)| needs).map(|(bypass, _)| bypass)
    }

    /// Books the shortest route that has room for what the pseudowire adds, for when none has room
    /// for its whole rate. Returns `None` for any demand that is not a LAN's, or has path constraints.
    pub(super) fn map_shared_link(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
    ) -> Option<Vec<Hop>> {
        demand.sharing_sites().filter(|_| demand.constraints.is_none())?;
        let Self { ledger, bfs, .. } = self;
        let has_room = |link, is_forward| {
            ledger.has_room_to_cross(DirectedLink::new(link, is_forward), demand)
        };
        let path = bfs.find(ledger.substrate(), ends, has_room)?;
        let mut hops = Vec::from_iter(path.iter().copied().map(Hop::unprotected));
        if !self.try_book(&hops, demand) {
            return None;
        }
        self.protect(&mut hops, demand);
        if demand.requires_protection() && !hops.iter().all(Hop::is_firm) {
            self.free(&hops, demand);
            return None;
        }
        Some(hops)
    }
}
