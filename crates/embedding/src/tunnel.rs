//! Algorithm 2: for each link, bypass tunnels that together carry the max-flow around it.

use std::sync::Arc;

use rayon::prelude::*;

use crate::ledger::{Ledger, Loads};
use crate::search::MaxFlow;
use crate::{Backing, Bandwidth, LinkId, Substrate};

/// Fewer links than this are planned before another thread could wake.
pub(crate) const BATCH: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tunnel {
    /// From the protected link's first end to its second.
    pub path: Arc<[LinkId]>,
    pub room: Bandwidth,
}

/// The tunnels of each link of an idle substrate.
pub fn tunnels(substrate: &Substrate) -> Vec<Vec<Tunnel>> {
    let mut plans = vec![None; substrate.links().len()];
    Plan::fill(&mut plans, substrate, &Ledger::new(substrate));
    plans.into_iter().flatten().map(|plan| plan.tunnels).collect()
}

/// `Π(l)`: one link's tunnels, over the backup bandwidth that was free when they were planned.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    tunnels: Vec<Tunnel>,
    cut: Vec<LinkId>,
    widest: Bandwidth,
}

impl Plan {
    pub(crate) fn new(
        link: LinkId,
        substrate: &Substrate,
        ledger: &Ledger,
        flow: &mut MaxFlow,
        loads: &mut Loads,
    ) -> Self {
        let (ends, residuals) =
            (substrate[link].ends, ledger.against(link, Backing::Pooled, loads));
        flow.solve(substrate, ends, |over| residuals.room(over));
        let tunnels = flow.split(substrate, ends);
        Self { widest: widest(&tunnels), tunnels, cut: flow.cut().to_vec() }
    }

    /// Plans, on all cores, for each link that has no plan.
    pub(crate) fn fill(plans: &mut [Option<Self>], substrate: &Substrate, ledger: &Ledger) {
        let missing =
            plans.par_iter_mut().enumerate().with_min_len(BATCH).filter(|p| p.1.is_none());
        missing.for_each_init(<(MaxFlow, Loads)>::default, |(flow, loads), (link, plan)| {
            *plan = Some(Self::new(LinkId(link as u32), substrate, ledger, flow, loads));
        });
    }

    pub(crate) fn fits(&self, bandwidth: Bandwidth) -> bool {
        self.widest >= bandwidth
    }

    /// The tightest fit, which keeps wide tunnels for wide requests.
    pub(crate) fn choose(&self, bandwidth: Bandwidth) -> Option<&Tunnel> {
        self.tunnels
            .iter()
            .filter(|tunnel| tunnel.room >= bandwidth)
            .min_by_key(|tunnel| tunnel.room)
    }

    /// Changes the room of the tunnel along `path`. False: the plan cannot account for that.
    pub(crate) fn adjust(&mut self, path: &Arc<[LinkId]>, by: i64) -> bool {
        let Some(tunnel) = self.tunnels.iter_mut().find(|tunnel| tunnel.path == *path) else {
            return false;
        };
        let Some(room) = tunnel.room.0.checked_add_signed(by) else { return false };
        tunnel.room = Bandwidth(room);
        self.widest = widest(&self.tunnels);
        true
    }

    /// Less room matters only under a tunnel, and more room only in the cut.
    pub(crate) fn depends_on(&self, link: LinkId) -> bool {
        self.cut.contains(&link) || self.tunnels.iter().any(|tunnel| tunnel.path.contains(&link))
    }
}

fn widest(tunnels: &[Tunnel]) -> Bandwidth {
    tunnels.iter().map(|tunnel| tunnel.room).max().unwrap_or_default()
}
