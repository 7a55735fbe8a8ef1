//! A set of upgrades, and the test of whether a plan with those upgrades protects all that it
//! should.

use std::cell::Cell;
use std::ops::{Index, IndexMut, RangeInclusive};
use std::sync::Arc;

use crate::engine::Engine;
use crate::model::{Bandwidth, Invalid, LinkId, Network, Protection, Request};

/// A new tau is a whole number of percent in this range, so that each pool keeps a useful size.
pub(super) const TAU_PERCENT: RangeInclusive<u64> = 10..=90;

/// The question that the advice answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aim {
    /// What protects the networks that are accepted without upgrades?
    Protect,
    /// What admits the other networks too, and protects them all?
    Admit,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Change {
    pub added: Bandwidth,
    pub tau: Option<f64>,
}

/// The change to each link.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct UpgradeSet(Vec<Change>);

impl UpgradeSet {
    pub(super) fn cost(&self) -> u128 {
        self.0.iter().map(|change| u128::from(change.added.0)).sum()
    }

    pub(super) fn changes(&self, link: LinkId) -> bool {
        self[link] != Change::default()
    }

    pub(super) fn with(&self, link: LinkId, change: Change) -> Self {
        let mut upgrades = self.clone();
        upgrades[link] = change;
        upgrades
    }

    pub(super) fn without(&self, link: LinkId) -> Self {
        self.with(link, Change::default())
    }
}

impl Index<LinkId> for UpgradeSet {
    type Output = Change;
    fn index(&self, link: LinkId) -> &Change {
        &self.0[link]
    }
}

impl IndexMut<LinkId> for UpgradeSet {
    fn index_mut(&mut self, link: LinkId) -> &mut Change {
        &mut self.0[link]
    }
}

#[derive(Clone)]
pub(super) struct Goal<'a> {
    /// An engine with no networks, which gives the topology and the strategy.
    pub idle: &'a Engine,
    /// All the requests, including any that the advice is not for.
    all: &'a [Arc<Request>],
    /// The requests that the advice is for.
    pub requests: Vec<Arc<Request>>,
    /// The requests that each plan tries. They are `requests`, or else `all`.
    pub planned: Vec<Arc<Request>>,
    /// The planned requests with best-effort protection, so that a plan shows what a rejected one lacks.
    best_effort: Vec<Arc<Request>>,
    /// Capacity is added in multiples of this.
    pub step: Bandwidth,
    /// The greatest common divisor of the requests' bandwidths.
    pub granularity: Bandwidth,
    /// How many hops of each request may stay unprotected, not counting bridges.
    allowed_unprotected: Vec<usize>,
    /// The number of links and hops in all the plans so far.
    pub work: Cell<usize>,
    progress: &'a dyn Fn(),
}

pub(super) fn as_best_effort(request: &Request, idle: &Engine) -> Result<Arc<Request>, Invalid> {
    let mut spec = request.spec().clone();
    let soften = |level: &mut Protection| {
        if *level == Protection::Required {
            *level = Protection::BestEffort;
        }
    };
    soften(&mut spec.protection);
    spec.max_failure_probability = None;
    for link in &mut spec.links {
        link.protection.iter_mut().for_each(soften);
        link.max_failure_probability = None;
    }
    Request::new(spec, idle.substrate()).map(Arc::new)
}

/// Returns a tenth of the last significant digit that the requests' bandwidths use.
pub(super) fn round_step(granularity: Bandwidth) -> Bandwidth {
    let powers = (0..15).map(|power| 10u64.pow(power));
    Bandwidth(powers.take_while(|step| granularity.0.is_multiple_of(10 * step)).last().unwrap_or(1))
}

/// Returns the greatest common divisor of the requests' bandwidths.
pub(super) fn granularity(requests: &[Arc<Request>]) -> Bandwidth {
    let bandwidths = requests.iter().flat_map(|request| request.demands()).map(|it| it.bandwidth.0);
    Bandwidth(bandwidths.fold(0, common_divisor).max(1))
}

fn common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { common_divisor(b, a % b) }
}

impl<'a> Goal<'a> {
    /// Sets the goal to the protection that ample capacity would give. With [`Aim::Protect`], it covers only
    /// the networks that `today` has.
    pub(super) fn new(
        idle: &'a Engine,
        requests: &'a [Arc<Request>],
        (aim, today): (Aim, &Engine),
        step: Option<Bandwidth>,
        progress: &'a dyn Fn(),
    ) -> Result<Self, Invalid> {
        let granularity = granularity(requests);
        let is_wanted =
            |request: &&Arc<Request>| aim == Aim::Admit || today.network(request.name()).is_some();
        let mut goal = Self {
            idle,
            all: requests,
            requests: requests.iter().filter(is_wanted).cloned().collect(),
            planned: Vec::new(),
            best_effort: Vec::new(),
            step: step.unwrap_or(round_step(granularity)),
            granularity,
            allowed_unprotected: Vec::new(),
            work: Cell::new(0),
            progress,
        };
        // Some requests cannot be met with any capacity, as when they require a bridge to be protected.
        let at_best = goal.embed_all(&goal.ample(), &goal.requests)?;
        let best =
            |request: &Request| at_best.network(request.name()).or(today.network(request.name()));
        goal.requests.retain(|request| best(request).is_some());
        let networks = goal.requests.iter().filter_map(|request| best(request));
        goal.allowed_unprotected = networks.map(|network| goal.unprotected_hops(network)).collect();
        goal.planning(goal.requests.clone())
    }

    /// Returns the same goal, to be met while the requests that it leaves out are tried in their turn.
    pub(super) fn for_whole_file(&self) -> Result<Self, Invalid> {
        self.planning(self.all.to_vec())
    }

    fn planning(&self, planned: Vec<Arc<Request>>) -> Result<Self, Invalid> {
        let best_effort =
            planned.iter().map(|it| as_best_effort(it, self.idle)).collect::<Result<_, _>>()?;
        Ok(Self { planned, best_effort, work: Cell::new(0), ..self.clone() })
    }

    pub(super) fn as_built(&self) -> UpgradeSet {
        UpgradeSet(vec![Change::default(); self.idle.substrate().links().len()])
    }

    /// Returns upgrades with which every pool can hold every request twice over.
    pub(super) fn ample(&self) -> UpgradeSet {
        let all: Bandwidth =
            self.requests.iter().flat_map(|it| it.demands()).map(|it| it.bandwidth).sum();
        let ample = |link: LinkId| {
            let added = self.sized(link, Bandwidth(all.0.saturating_mul(4)), all).added;
            Change { added, tau: Some(0.5) }
        };
        UpgradeSet(self.idle.substrate().links().map(ample).collect())
    }

    /// Returns the change that gives a link at least `added` more capacity, and at least this primary pool
    /// if a tau within [`TAU_PERCENT`] allows that.
    pub(super) fn sized(&self, link: LinkId, added: Bandwidth, pool: Bandwidth) -> Change {
        let built = &self.idle.substrate()[link];
        let added = added.0.checked_next_multiple_of(self.step.0).unwrap_or(u64::MAX);
        let added = Bandwidth(added).min(Bandwidth::MAX.less(built.capacity));
        if added == Bandwidth::ZERO && pool == built.primary_pool {
            return Change::default();
        }
        let (total, hundredfold) = ((built.capacity + added).0, pool.0.saturating_mul(100));
        let within_range = |percent: u64| percent.clamp(*TAU_PERCENT.start(), *TAU_PERCENT.end());
        let change = |added, percent: u64| Change { added, tau: Some(percent as f64 / 100.0) };
        // A larger pool could let a rejected network in, at the expense of the bypasses. So a little
        // more capacity is better than a tau that is rounded up.
        let percent = within_range(hundredfold / total);
        let more = Bandwidth(
            hundredfold.div_ceil(percent).saturating_sub(total).next_multiple_of(self.step.0),
        );
        let is_little = more.0 <= total / percent && Bandwidth(total) + more <= Bandwidth::MAX;
        if self.has_rejected() && added > Bandwidth::ZERO && is_little {
            return change(added + more, percent);
        }
        change(added, within_range(hundredfold.div_ceil(total)))
    }

    pub(super) fn pool(&self, upgrades: &UpgradeSet, link: LinkId) -> Bandwidth {
        let (Change { added, tau }, built) = (upgrades[link], &self.idle.substrate()[link]);
        built.primary_pool_at(built.capacity + added, tau)
    }

    pub(super) fn plan(&self, upgrades: &UpgradeSet) -> Result<Engine, Invalid> {
        self.embed_all(upgrades, &self.planned)
    }

    fn has_rejected(&self) -> bool {
        self.requests.len() < self.all.len()
    }

    /// Returns whether the goal is met even if the requests that it leaves out are tried in their turn.
    pub(super) fn holds_for_whole_file(&self, upgrades: &UpgradeSet) -> Result<bool, Invalid> {
        Ok(!self.has_rejected() || self.is_met_by(&self.embed_all(upgrades, self.all)?))
    }

    pub(super) fn plan_best_effort(&self, upgrades: &UpgradeSet) -> Result<Engine, Invalid> {
        self.embed_all(upgrades, &self.best_effort)
    }

    /// Returns an engine with no networks on the upgraded topology. The requests need no new check on
    /// it, because only the capacities and pools differ.
    fn upgraded(&self, upgrades: &UpgradeSet) -> Result<Engine, Invalid> {
        let mut topology = self.idle.substrate().topology().clone();
        for (link, change) in topology.links.iter_mut().zip(&upgrades.0) {
            link.capacity += change.added;
            link.tau = change.tau.or(link.tau);
        }
        self.work.update(|work| work + upgrades.0.len());
        (self.progress)();
        Ok(self.idle.empty_on(Arc::new(self.idle.substrate().edited(topology)?)))
    }

    /// Embeds one request, and returns whether it was accepted.
    fn embed(&self, engine: &mut Engine, request: &Arc<Request>) -> bool {
        let hops = engine.embed(request).map(|network| network.hops().count());
        self.work.update(|work| work + 1 + hops.as_ref().unwrap_or(&0));
        hops.is_ok()
    }

    fn embed_all(
        &self,
        upgrades: &UpgradeSet,
        requests: &[Arc<Request>],
    ) -> Result<Engine, Invalid> {
        let mut engine = self.upgraded(upgrades)?;
        requests.iter().for_each(|request| _ = self.embed(&mut engine, request));
        Ok(engine)
    }

    /// Returns how many hops of a network lack a bypass that they want, not counting bridges.
    pub(super) fn unprotected_hops(&self, network: &Network) -> usize {
        let protectable = network.links().filter(|(demand, _)| demand.wants_bypasses());
        let hops = protectable.flat_map(|(_, route)| &route.hops);
        hops.filter(|hop| !hop.is_protected() && !self.idle.substrate().is_bridge(hop.link)).count()
    }

    pub(super) fn is_met_by(&self, plan: &Engine) -> bool {
        self.requests.iter().zip(&self.allowed_unprotected).all(|(request, &allowed)| {
            plan.network(request.name()).is_some_and(|it| self.unprotected_hops(it) <= allowed)
        })
    }

    pub(super) fn works(&self, upgrades: &UpgradeSet) -> Result<bool, Invalid> {
        let mut engine = self.upgraded(upgrades)?;
        let mut wanted = self.requests.iter().peekable();
        let goes_on = |request: &Arc<Request>| {
            let is_wanted = wanted.next_if(|it| Arc::ptr_eq(it, request)).is_some();
            self.embed(&mut engine, request) || !is_wanted
        };
        Ok(self.planned.iter().all(goes_on) && self.is_met_by(&engine))
    }
}
