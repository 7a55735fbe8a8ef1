//! `elastic`, the default strategy. It adds three things to the paper:
//!
//! - A link counts as protectable if all the load on it could go around it (`flow_check`).
//! - A best-effort bypass may borrow idle primary capacity, which a new primary takes back.
//! - As the load changes, the engine has the [`Packer`] reassign a link's best-effort bypasses.
//!   Primaries never move for this.

mod assignment;
mod flow_check;
mod packer;
mod usage;

use std::sync::Arc;

use self::flow_check::FlowCheck;
pub(crate) use self::packer::{Packer, Packing};
use super::sp_vf::SpVf;
use crate::ledger::{Ledger, Loads};
use crate::model::{Backing, Bandwidth, Bypass, Demand, LinkId, Strategy};
use crate::routing::{
    BypassRequest, LedgerChange, PREEMPTS_TRAFFIC, RoutingContext, RoutingStrategy,
};
use crate::search::Bfs;

#[derive(Clone, Debug)]
pub(super) struct Elastic {
    /// The weakest backing that a bypass may have.
    weakest: Backing,
    /// The search for firm bypasses, which may preempt all others.
    firm: SpVf,
    flow_check: FlowCheck,
    /// The shortest path around each link, once it has been needed.
    shortest_around: Vec<Option<Arc<[LinkId]>>>,
    bfs: Bfs,
    loads: [Loads; 2],
}

impl Elastic {
    pub(super) fn new(strategy: Strategy, ledger: &Ledger) -> Self {
        let (weakest, links) = (strategy.weakest_backing(), ledger.substrate().links().len());
        Self {
            weakest,
            firm: SpVf::counting(Backing::Firm, ledger),
            flow_check: FlowCheck::new(weakest, links),
            shortest_around: vec![None; links],
            bfs: Bfs::default(),
            loads: Default::default(),
        }
    }

    pub(super) fn precomputed(strategy: Strategy, ledger: &Ledger) -> Self {
        let mut elastic = Self::new(strategy, ledger);
        elastic.flow_check.precompute(ledger);
        elastic
    }

    fn can_protect(&mut self, link: LinkId, demand: &Demand, ledger: &Ledger) -> bool {
        BypassRequest::of(link, demand).is_some_and(|wanted| self.is_protectable(wanted, ledger))
    }

    /// Returns a bypass that preempts no other. It is within the backup pools if it can be, because
    /// no primary takes those back.
    fn best_effort_bypass(
        &mut self,
        link: LinkId,
        bandwidth: Bandwidth,
        ledger: &Ledger,
    ) -> Option<Bypass> {
        let (substrate, ends) = (ledger.substrate(), ledger.substrate()[link].ends);
        // While every pool has room for the link's whole load, the search would always find the
        // same path.
        if ledger.every_link_can_carry(link, bandwidth, Backing::Pooled) && !ledger.tracks_detours()
        {
            let known = &mut self.shortest_around[link];
            if known.is_none() {
                *known = self.bfs.find(substrate, ends, |over, _| over != link).map(Arc::from);
            }
            return Some(Bypass::Symmetric { path: known.clone()?, backing: Backing::Pooled });
        }
        let [pooled, all] = &mut self.loads;
        let all = ledger.against(link, self.weakest, all);
        let pooled = if ledger.borrows(link) || ledger.tracks_detours() {
            ledger.against(link, Backing::Pooled, pooled)
        } else {
            all.within(Backing::Pooled)
        };
        let mut backings =
            [Backing::Pooled, Backing::Borrowed].into_iter().filter(|&it| it <= self.weakest);
        backings.find_map(|backing| {
            let has_room = |over, _| {
                all.room(over) >= bandwidth
                    && (backing == Backing::Borrowed || pooled.room(over) >= bandwidth)
            };
            let path = ledger.shared_path(link, self.bfs.find(substrate, ends, has_room)?);
            Some(Bypass::Symmetric { path, backing })
        })
    }
}

impl RoutingStrategy for Elastic {
    #[inline]
    fn is_protectable(&mut self, wanted: BypassRequest, ledger: &Ledger) -> bool {
        match wanted.backing {
            Backing::Firm => self.firm.is_protectable(wanted, ledger),
            _ => self.flow_check.can_go_around(wanted.link, wanted.bandwidth, ledger),
        }
    }

    fn find_bypass(&mut self, wanted: BypassRequest, ledger: &Ledger) -> Option<Bypass> {
        match wanted.backing {
            Backing::Firm => self.firm.find_bypass(wanted, ledger),
            _ => self.best_effort_bypass(wanted.link, wanted.bandwidth, ledger),
        }
    }

    fn ledger_changed(&mut self, change: LedgerChange, ledger: &Ledger) {
        self.firm.ledger_changed(change, ledger);
    }

    /// Equation 6, with two changes. A link on which the network is unprotected already adds no
    /// risk, as equation 8 counts each link once. And capacity that a bypass has borrowed, and is
    /// carrying traffic on, is taken back only as a last resort.
    fn risk(
        &mut self,
        link: LinkId,
        demand: &Demand,
        context: &RoutingContext,
        ledger: &Ledger,
    ) -> Option<u64> {
        let is_protectable = self.can_protect(link, demand, ledger);
        if !is_protectable && demand.requires_protection() {
            None
        } else if ledger.primary_room(link) < demand.bandwidth {
            context.may_preempt.then_some(PREEMPTS_TRAFFIC)
        } else if is_protectable || context.unprotected.binary_search(&link).is_ok() {
            Some(0)
        } else {
            Some(demand.risk_without_bypass(link, ledger.substrate()))
        }
    }

    fn primary_chosen(
        &mut self,
        path: &[LinkId],
        demand: &Demand,
        context: &mut RoutingContext,
        ledger: &Ledger,
    ) {
        for &link in path {
            if let Err(position) = context.unprotected.binary_search(&link)
                && !self.can_protect(link, demand, ledger)
            {
                context.unprotected.insert(position, link);
            }
        }
    }
}
