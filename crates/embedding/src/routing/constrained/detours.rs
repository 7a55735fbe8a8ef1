//! Bypasses for a virtual link with path constraints. A bypass goes around the next switch, keeps
//! clear of the hop's risk groups and meets `max_latency` and `avoid`. Where no bypass does all
//! that, the hop gets the most protection that it can.

use super::detour_search::{DetourGoal, DirectedHop, Metric};
use crate::ledger::{DetourQuery, Loads};
use crate::model::{
    Backing, Bandwidth, Bypass, Demand, Detours, Hop, LinkId, next_links, skips_next_switch,
};
use crate::routing::router::is_booked_as_detours;
use crate::routing::{BypassRequest, Router};

impl Router {
    /// Returns a bypass for the hop at `position`, whose present bypass must not be booked.
    pub(in crate::routing) fn constrained_bypass(
        &mut self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
    ) -> Option<Bypass> {
        let firm = self.firm_bypass(hops, position, demand, Detours::default());
        firm.or_else(|| self.fallback_bypass(hops[position].link, demand))
    }

    /// Returns the best bypass for a hop whose present bypass is booked, which may be that same
    /// one. The bookings are left as they were.
    pub(crate) fn improved_bypass(
        &mut self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
    ) -> Option<Bypass> {
        let hop = &hops[position];
        let is_firm = hop.backing() == Some(Backing::Firm);
        self.free_bypass(hop, demand);
        let kept = if is_firm { hop.detours() } else { Detours::default() };
        let firm = self.firm_bypass(hops, position, demand, kept);
        let present =
            hop.bypass.clone().filter(|_| !is_firm && self.may_fall_back(hop.link, demand));
        let best = firm.or(present).or_else(|| self.fallback_bypass(hop.link, demand));
        self.book_bypass(hop, demand);
        best
    }

    /// Returns a firm bypass for the hop at `position`. It has the `detours` that are given, unless
    /// better ones are found and the given ones are not carrying traffic.
    fn firm_bypass(
        &mut self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
        mut detours: Detours,
    ) -> Option<Bypass> {
        let (substrate, link) = (self.substrate().clone(), hops[position].link);
        let next = next_links(hops, position, &substrate);
        let both_ways = !demand.survives().switch || next == [None; 2];
        // If the primary is over the limit already, there is no slack to keep to and any bypass
        // will do.
        let primary_latency = || substrate.latency(hops.iter().map(|hop| hop.link));
        let slack = demand.max_latency().and_then(|limit| limit.checked_sub(primary_latency()?));
        for end in 0..if both_ways { 1 } else { 2 } {
            let (hop, present) = (DirectedHop { link, end, next: next[1 - end] }, &detours[end]);
            let levels = hop.protection_levels(demand.survives(), &substrate);
            let met = levels.iter().position(|&it| hop.is_protected_by(present, it, &substrate));
            // A new detour must lose nothing that the present one has. Only the best level is sure
            // of that, unless the present detour protects against nothing but the link.
            let better_levels = match met {
                None => levels.len(),
                Some(_) if !self.ledger.is_up(link) => 0,
                Some(met)
                    if met == levels.len() - 1 && hop.shares_every_risk(present, &substrate) =>
                {
                    met
                }
                Some(met) => met.min(1),
            };
            let opposite = if both_ways { &[][..] } else { &detours[1 - end] };
            let levels = &levels[..better_levels];
            let goal = DetourGoal { levels, slack, both_ways, opposite, metric: Metric::Hops };
            if let Some(better) = self.find_detour(hop, goal, demand) {
                detours[end] = better;
            }
        }
        if both_ways {
            detours[1] = detours[0].iter().rev().copied().collect();
        }
        self.bypass_of(link, detours)
    }

    /// Makes a firm bypass of `detours`. Returns `None` if a direction that may have traffic has no
    /// detour.
    fn bypass_of(&self, link: LinkId, detours: Detours) -> Option<Bypass> {
        let substrate = self.substrate();
        // A switch that has lost a link may be dead. No detour can then start from it, but the
        // other end's detour, which goes around it, must stay.
        let may_be_dead = |end: usize| {
            skips_next_switch(link, 1 - end, &detours[1 - end], substrate)
                && substrate.links_at(substrate[link].ends[end]).any(|it| !self.ledger.is_up(it))
        };
        if (0..2).any(|end| detours[end].is_empty() && !may_be_dead(end)) {
            return None;
        }
        Bypass::from_detours(link, detours, Backing::Firm, substrate)
    }

    /// Returns an ordinary bypass of the link, which has no bandwidth set aside against the failure
    /// of a switch or a risk group.
    fn fallback_bypass(&mut self, link: LinkId, demand: &Demand) -> Option<Bypass> {
        if !self.may_fall_back(link, demand) {
            return None;
        }
        let wanted = BypassRequest { link, bandwidth: demand.bandwidth, backing: Backing::Pooled };
        self.strategy.find_bypass(wanted, &self.ledger)
    }

    /// An ordinary bypass ignores `max_latency` and `avoid`. That is acceptable only for traffic
    /// that has lost its link, and would otherwise be dropped.
    fn may_fall_back(&self, link: LinkId, demand: &Demand) -> bool {
        !demand.restricts_bypasses() || !self.ledger.is_up(link)
    }

    /// Returns what is left of a hop's booked bypass, once the parts that no longer fit in the
    /// bandwidth that `backing` may use are dropped. Detours are judged one by one, and any other
    /// bypass as a whole.
    pub(crate) fn surviving_bypass(
        &self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
        backing: Backing,
        loads: &mut Loads,
    ) -> Option<Bypass> {
        let (hop, ledger, substrate) = (&hops[position], &self.ledger, self.substrate());
        if !is_booked_as_detours(hop, demand) {
            let residuals = ledger.against(hop.link, backing, loads);
            let holds =
                |bypass: &Bypass| bypass.backing() <= backing && residuals.holds(bypass.links());
            return hop.bypass.clone().filter(holds);
        }
        let (mut detours, next) = (hop.detours(), next_links(hops, position, substrate));
        for (end, detour) in detours.iter_mut().enumerate() {
            let [plr, next_switch] = [end, 1 - end].map(|end| substrate[hop.link].ends[end]);
            // If the next hop is on its own detour, traffic that goes around the next switch leaves
            // that detour, and so frees its bandwidth.
            let skipped = next[1 - end]
                .filter(|&it| !ledger.is_up(it) && hop.skips_next_switch(end, substrate));
            let skipped =
                hops.iter().find(|it| Some(it.link) == skipped && is_booked_as_detours(it, demand));
            let left = skipped.map(|it| it.bypass_from(next_switch, substrate)).unwrap_or_default();
            let left: Vec<_> = substrate.directed(next_switch, left).collect();
            // What a LAN's pseudowire leaves may still be in use by the LAN's others.
            let is_freed = |it| left.contains(&it) && demand.site_pair.is_none();
            let freed = |it| if is_freed(it) { demand.bandwidth } else { Bandwidth::ZERO };

            let (protects, survives) = (hop.link, demand.survives());
            let query = DetourQuery { protects, start: Some(plr), survives, weakest: backing };
            let residuals = ledger.for_detour(query, backing);
            if !substrate
                .directed(plr, detour.iter().copied())
                .all(|it| residuals.holds(it, freed(it)))
            {
                detour.clear();
            }
        }
        self.bypass_of(hop.link, detours)
    }
}
