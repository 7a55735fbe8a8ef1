//! Algorithm 2: for each link, bypass tunnels that together carry the max-flow around it.

use std::hint::select_unpredictable;
use std::sync::Arc;

use rayon::prelude::*;

use crate::hints::Hints;
use crate::ledger::{Ledger, Loads};
use crate::search::MaxFlow;
use crate::{Backing, Bandwidth, LinkId, Substrate};

/// Fewer links than this are planned before another thread could wake.
const WORTH_THREADS: usize = 256;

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
    widest: Bandwidth,
    cut: Vec<LinkId>,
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
        for_each_link(plans, |(flow, loads): &mut (MaxFlow, Loads), link, plan| {
            plan.get_or_insert_with(|| Self::new(link, substrate, ledger, flow, loads));
        });
    }

    pub(crate) fn widest(&self) -> Bandwidth {
        self.widest
    }

    /// The tightest fit, which keeps wide tunnels for wide requests.
    #[inline]
    pub(crate) fn choose(&self, bandwidth: Bandwidth) -> Option<Arc<[LinkId]>> {
        let (mut least, mut tightest) = (u64::MAX, 0);
        for (position, tunnel) in self.tunnels.iter().enumerate() {
            // Where there is too little room the difference wraps round, and so sorts last.
            let slack = tunnel.room.0.wrapping_sub(bandwidth.0);
            tightest = select_unpredictable(slack < least, position, tightest);
            least = least.min(slack);
        }
        self.tunnels.get(tightest).filter(|it| it.room >= bandwidth).map(|it| it.path.clone())
    }

    /// Changes the room of the tunnel along `path`, and returns the widest room left. `None`: the
    /// path is not from this plan, which therefore no longer holds.
    #[inline]
    pub(crate) fn adjust(
        &mut self,
        path: &Arc<[LinkId]>,
        by: i64,
        hints: &mut Hints,
    ) -> Option<Bandwidth> {
        let position = hints.position(path, &self.tunnels, |it| Arc::ptr_eq(&it.path, path))?;
        let room = &mut self.tunnels[position].room;
        let was_widest = *room == self.widest;
        room.0 = room.0.checked_add_signed(by)?;
        self.widest = self.widest.max(*room);
        if by < 0 && was_widest {
            self.widest = widest(&self.tunnels);
        }
        Some(self.widest)
    }

    /// Less room matters only under a tunnel, and more room only in the cut.
    pub(crate) fn depends_on(&self, link: LinkId) -> bool {
        self.cut.contains(&link) || self.tunnels.iter().any(|tunnel| tunnel.path.contains(&link))
    }
}

fn widest(tunnels: &[Tunnel]) -> Bandwidth {
    Bandwidth(tunnels.iter().fold(0, |widest, tunnel| tunnel.room.0.max(widest)))
}

/// Works on each link's entry, on all cores if there are many, with scratch space for each thread.
pub(crate) fn for_each_link<T: Send, Scratch: Default>(
    entries: &mut [T],
    work: impl Fn(&mut Scratch, LinkId, &mut T) + Sync,
) {
    let work = |scratch: &mut Scratch, (link, entry): (usize, &mut T)| {
        work(scratch, LinkId(link as u32), entry)
    };
    if entries.len() < WORTH_THREADS {
        let mut scratch = Scratch::default();
        entries.iter_mut().enumerate().for_each(|entry| work(&mut scratch, entry));
    } else {
        entries
            .par_iter_mut()
            .enumerate()
            .with_min_len(WORTH_THREADS / 4)
            .for_each_init(Scratch::default, work);
    }
}
