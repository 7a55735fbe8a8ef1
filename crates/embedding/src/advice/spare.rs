//! The room that a plan's primaries need on each link for all to have bypasses. This is successive
//! survivable routing (Liu, Tipper and Siripongwutikorn): each failure in turn takes the ways round that add
//! least to what the other failures need already.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::search::{Cheapest, Cost};
use crate::{Backing, Bandwidth, Engine, LinkId, Request};

const PASSES: usize = 4;

/// A hop that wants a bypass.
struct Rider {
    bandwidth: Bandwidth,
    may_borrow: bool,
    bypass: Vec<LinkId>,
    is_fixed: bool,
}

/// On one link, the most that any one failure sends.
#[derive(Clone, Copy, Default)]
pub(super) struct Need {
    pub in_all: Bandwidth,
    pub in_the_pool: Bandwidth,
}

pub(super) struct Spare<'a> {
    plan: &'a Engine,
    /// By failed link.
    riders: Vec<Vec<Rider>>,
    /// By link, and then by failed link.
    loads: Vec<BTreeMap<LinkId, Bandwidth>>,
}

impl<'a> Spare<'a> {
    /// `asked` has the networks as they were requested. With `keep`, only bare hops get a new bypass.
    pub(super) fn of<'r>(
        plan: &'a Engine,
        asked: impl Iterator<Item = &'r Request>,
        keep: bool,
    ) -> Self {
        let substrate = plan.substrate();
        let mut riders: Vec<Vec<Rider>> = substrate.links().map(|_| Vec::new()).collect();
        let borrows = plan.strategy().reach() == Some(Backing::Borrowed);
        for (request, network) in
            asked.filter_map(|request| Some((request, plan.network(request.name())?)))
        {
            for (demand, route) in request.demands().iter().zip(&network.routes) {
                let Some(backing) = demand.backing() else { continue };
                for hop in route.hops.iter().filter(|hop| !substrate.is_bridge(hop.link)) {
                    let is_fixed = keep && hop.is_protected();
                    riders[hop.link].push(Rider {
                        bandwidth: demand.bandwidth,
                        may_borrow: borrows && backing != Backing::Firm,
                        bypass: if is_fixed { hop.bypass_links().collect() } else { Vec::new() },
                        is_fixed,
                    });
                }
            }
        }
        riders.iter_mut().for_each(|riders| riders.sort_by_key(|rider| Reverse(rider.bandwidth)));
        let mut loads = vec![BTreeMap::<_, Bandwidth>::new(); riders.len()];
        for (failed, rider) in
            substrate.links().flat_map(|link| riders[link].iter().map(move |it| (link, it)))
        {
            rider
                .bypass
                .iter()
                .for_each(|&over| *loads[over].entry(failed).or_default() += rider.bandwidth);
        }
        Self { plan, riders, loads }
    }

    /// `free` is what a link has beside its primaries. `dear` gets more only where there is no other way.
    pub(super) fn allocate(
        mut self,
        free: &dyn Fn(LinkId) -> Bandwidth,
        dear: Option<LinkId>,
    ) -> Vec<Need> {
        let mut search = Cheapest::default();
        let mut failures: Vec<_> = self.plan.substrate().links().collect();
        failures.sort_by_key(|&link| {
            Reverse(self.riders[link].iter().map(|it| it.bandwidth).sum::<Bandwidth>())
        });
        for _ in 0..PASSES {
            failures.iter().for_each(|&failed| self.reroute(failed, free, dear, &mut search));
        }
        self.needs()
    }

    fn reroute(
        &mut self,
        failed: LinkId,
        free: &dyn Fn(LinkId) -> Bandwidth,
        dear: Option<LinkId>,
        search: &mut Cheapest,
    ) {
        let (substrate, loads) = (self.plan.substrate(), &mut self.loads);
        for rider in self.riders[failed].iter().filter(|rider| !rider.is_fixed) {
            rider
                .bypass
                .iter()
                .for_each(|&over| *loads[over].entry(failed).or_default() -= rider.bandwidth);
        }
        for rider in self.riders[failed].iter_mut().filter(|rider| !rider.is_fixed) {
            let price = |over: LinkId| {
                let paid_for = loads[over].values().copied().fold(free(over), Bandwidth::max);
                let lacking = (loads[over].get(&failed).copied().unwrap_or_default()
                    + rider.bandwidth)
                    .less(paid_for);
                let weight = if dear == Some(over) { substrate.links().len() as u64 } else { 1 };
                (over != failed)
                    .then(|| Cost::new(lacking.0.saturating_mul(weight).min(1 << 60), 1.0))
            };
            rider.bypass =
                search.find(substrate, substrate[failed].ends, price).unwrap_or_default().to_vec();
            rider
                .bypass
                .iter()
                .for_each(|&over| *loads[over].entry(failed).or_default() += rider.bandwidth);
        }
    }

    fn needs(&self) -> Vec<Need> {
        let in_all =
            |loads: &BTreeMap<_, Bandwidth>| loads.values().copied().max().unwrap_or_default();
        let mut needs: Vec<_> = self
            .loads
            .iter()
            .map(|loads| Need { in_all: in_all(loads), ..Need::default() })
            .collect();
        for riders in &self.riders {
            let mut pooled = BTreeMap::<_, Bandwidth>::new();
            for rider in riders.iter().filter(|rider| !rider.may_borrow) {
                rider
                    .bypass
                    .iter()
                    .for_each(|&over| *pooled.entry(over).or_default() += rider.bandwidth);
            }
            pooled.into_iter().for_each(|(over, load)| {
                needs[over].in_the_pool = load.max(needs[over].in_the_pool)
            });
        }
        needs
    }
}
