//! A set of upgrades, and whether planning with it gives all that is wanted.

use std::cell::Cell;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use crate::{Bandwidth, Engine, Invalid, LinkId, Network, Protection, Request};

/// A primary pool keeps at least one part in this many of its link.
pub(super) const LEAST_SHARE: u64 = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Change {
    pub added: Bandwidth,
    pub tau: Option<f64>,
}

/// By link.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Design(Vec<Change>);

impl Design {
    pub(super) fn cost(&self) -> u128 {
        self.0.iter().map(|change| u128::from(change.added.0)).sum()
    }

    pub(super) fn changes(&self, link: LinkId) -> bool {
        self[link] != Change::default()
    }

    pub(super) fn with(&self, link: LinkId, change: Change) -> Self {
        let mut design = self.clone();
        design[link] = change;
        design
    }

    pub(super) fn without(&self, link: LinkId) -> Self {
        self.with(link, Change::default())
    }
}

impl Index<LinkId> for Design {
    type Output = Change;
    fn index(&self, link: LinkId) -> &Change {
        &self.0[link]
    }
}

impl IndexMut<LinkId> for Design {
    fn index_mut(&mut self, link: LinkId) -> &mut Change {
        &mut self.0[link]
    }
}

pub(super) struct Brief<'a> {
    pub idle: &'a Engine,
    pub requests: &'a [Arc<Request>],
    /// The same as best effort, so that a plan shows what a rejected one lacks.
    lenient: Vec<Arc<Request>>,
    /// Capacity is added in multiples of this.
    pub step: Bandwidth,
    /// The greatest that every request's bandwidth is a multiple of.
    pub grain: Bandwidth,
    /// By request: how many of its hops may stay bare, bridges apart. `None`: it may be rejected.
    pub goals: Vec<Option<usize>>,
    /// The links and hops of all the plans so far.
    pub work: Cell<usize>,
    progress: &'a dyn Fn(),
}

fn leniently(request: &Request, idle: &Engine) -> Result<Arc<Request>, Invalid> {
    let mut order = request.order().clone();
    let soften = |level: &mut Protection| {
        if *level == Protection::Required {
            *level = Protection::BestEffort;
        }
    };
    soften(&mut order.spec.protection);
    order.spec.max_failure_probability = None;
    for link in &mut order.spec.links {
        link.protection.iter_mut().for_each(soften);
        link.max_failure_probability = None;
    }
    Request::of(order, idle.substrate()).map(Arc::new)
}

/// A tenth of the last digit that the requests use.
fn round_step(grain: Bandwidth) -> Bandwidth {
    let powers = (0..15).map(|power| 10u64.pow(power));
    Bandwidth(powers.take_while(|step| grain.0.is_multiple_of(10 * step)).last().unwrap_or(1))
}

fn common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { common_divisor(b, a % b) }
}

impl<'a> Brief<'a> {
    /// What is wanted is what the same primary pools give with backup to spare, and no network lost.
    pub(super) fn new(
        idle: &'a Engine,
        requests: &'a [Arc<Request>],
        step: Option<Bandwidth>,
        progress: &'a dyn Fn(),
    ) -> Result<Self, Invalid> {
        let bandwidths =
            requests.iter().flat_map(|request| request.demands()).map(|it| it.bandwidth.0);
        let grain = Bandwidth(bandwidths.fold(0, common_divisor).max(1));
        let mut brief = Self {
            idle,
            requests,
            lenient: requests
                .iter()
                .map(|request| leniently(request, idle))
                .collect::<Result<_, _>>()?,
            step: step.unwrap_or(round_step(grain)),
            grain,
            goals: Vec::new(),
            work: Cell::new(0),
            progress,
        };
        let (today, at_best) = (brief.plan(&brief.as_built())?, brief.plan(&brief.lavish())?);
        let goal = |request: &Arc<Request>| {
            let best = at_best.network(request.name()).map(|network| brief.bare_hops(network));
            best.or(today.network(request.name()).map(|_| 0))
        };
        brief.goals = requests.iter().map(goal).collect();
        Ok(brief)
    }

    pub(super) fn as_built(&self) -> Design {
        Design(vec![Change::default(); self.idle.substrate().links().len()])
    }

    /// Every backup pool can hold every request, twice over.
    pub(super) fn lavish(&self) -> Design {
        let all: Bandwidth =
            self.requests.iter().flat_map(|it| it.demands()).map(|it| it.bandwidth).sum();
        let substrate = self.idle.substrate();
        Design(
            substrate
                .links()
                .map(|link| self.sized(link, all + all, substrate[link].primary_pool))
                .collect(),
        )
    }

    /// At least this much more capacity, and this primary pool.
    pub(super) fn sized(&self, link: LinkId, added: Bandwidth, pool: Bandwidth) -> Change {
        let capacity = self.idle.substrate()[link].capacity;
        let added =
            Bandwidth(added.0.next_multiple_of(self.step.0)).min(Bandwidth::MAX.less(capacity));
        let total = capacity + added;
        let is_as_built =
            added == Bandwidth::ZERO && pool == self.idle.substrate()[link].primary_pool;
        Change {
            added,
            tau: (!is_as_built).then(|| {
                pool.clamp(Bandwidth((total.0 / LEAST_SHARE).max(1)), total).0 as f64
                    / total.0 as f64
            }),
        }
    }

    pub(super) fn pool(&self, design: &Design, link: LinkId) -> Bandwidth {
        let (Change { added, tau }, built) = (design[link], &self.idle.substrate()[link]);
        built.primary_pool_at(built.capacity + added, tau)
    }

    pub(super) fn plan(&self, design: &Design) -> Result<Engine, Invalid> {
        self.embed(design, self.requests)
    }

    pub(super) fn plan_leniently(&self, design: &Design) -> Result<Engine, Invalid> {
        self.embed(design, &self.lenient)
    }

    /// A request was checked against the same switches and links, so it serves for any capacities.
    fn embed(&self, design: &Design, requests: &[Arc<Request>]) -> Result<Engine, Invalid> {
        let mut topology = self.idle.substrate().topology().clone();
        for (link, change) in topology.links.iter_mut().zip(&design.0) {
            link.capacity += change.added;
            link.tau = change.tau.or(link.tau);
        }
        let mut engine = self.idle.afresh(Arc::new(self.idle.substrate().edited(topology)?));
        requests.iter().for_each(|request| _ = engine.embed(request));
        self.work.set(
            self.work.get() + design.0.len() + engine.networks().flat_map(Network::hops).count(),
        );
        (self.progress)();
        Ok(engine)
    }

    fn bare_hops(&self, network: &Network) -> usize {
        let wanting = network.links().filter(|(demand, _)| demand.backing().is_some());
        let hops = wanting.flat_map(|(_, route)| &route.hops);
        hops.filter(|hop| !hop.is_protected() && !self.idle.substrate().is_bridge(hop.link)).count()
    }

    pub(super) fn is_met_by(&self, plan: &Engine) -> bool {
        self.requests.iter().zip(&self.goals).all(|(request, goal)| {
            goal.is_none_or(|bare| {
                plan.network(request.name()).is_some_and(|it| self.bare_hops(it) <= bare)
            })
        })
    }

    pub(super) fn works(&self, design: &Design) -> Result<bool, Invalid> {
        Ok(self.is_met_by(&self.plan(design)?))
    }
}
