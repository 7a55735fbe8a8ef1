//! Whether a link can have one more bypass, and which: by search (Algorithm 1) or from its tunnels
//! (Algorithm 3). Answers are worked out when first asked for, and kept while they hold.

use std::sync::Arc;

use crate::hints::Hints;
use crate::ledger::{Ledger, Loads};
use crate::search::{MaxFlow, Shortest};
use crate::tunnel::Plan;
use crate::{Backing, Bandwidth, Bypass, LinkId, Strategy, Substrate};

/// Bounds on the widest bypass that a link could still get.
#[derive(Clone, Copy, Debug)]
struct Width {
    at_least: Bandwidth,
    at_most: Bandwidth,
}

/// When more links than this change, planning afresh is quicker than finding the plans that hold.
const WORTH_SIFTING: usize = 64;

const UNKNOWN: Width = Width { at_least: Bandwidth::ZERO, at_most: Bandwidth::MAX };

impl Width {
    fn exactly(width: Bandwidth) -> Self {
        Self { at_least: width, at_most: width }
    }

    /// `at_least < bandwidth && bandwidth <= at_most`, as one comparison, which seldom holds.
    #[inline]
    fn leaves_open(self, bandwidth: Bandwidth) -> bool {
        self.at_most.0.wrapping_sub(bandwidth.0) < self.at_most.0.wrapping_sub(self.at_least.0)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Bypasses {
    /// By link.
    widths: Vec<Width>,
    /// Every width is known. It may be so while this is false.
    is_exact: bool,
    finder: Finder,
    hints: Hints,
}

#[derive(Clone, Debug)]
struct Finder {
    /// By link. Empty if bypasses are found by search.
    plans: Vec<Option<Plan>>,
    /// The weakest bypasses that a new one must leave alone.
    respects: Backing,
    search: Shortest,
    flow: MaxFlow,
    loads: Loads,
}

impl Finder {
    /// Narrows `width` by what it learns.
    #[cold]
    fn find(
        &mut self,
        link: LinkId,
        width: &mut Width,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> Option<Arc<[LinkId]>> {
        let Self { plans, respects, search, flow, loads } = self;
        if let Some(plan) = plans.get_mut(link.index()) {
            let plan = plan.get_or_insert_with(|| Plan::new(link, substrate, ledger, flow, loads));
            *width = Width::exactly(plan.widest());
            return plan.choose(bandwidth);
        }
        let residuals = ledger.against(link, *respects, loads);
        let room = |over| residuals.room(over);
        if let Some(path) =
            search.find(substrate, substrate[link].ends, |over, _| room(over) >= bandwidth)
        {
            width.at_least = width.at_least.max(path.iter().copied().map(room).min()?);
            return Some(ledger.shared_path(link, path));
        }
        width.at_most = search.cut(substrate).map(room).max().unwrap_or_default();
        None
    }
}

impl Bypasses {
    pub(crate) fn new(strategy: Strategy, links: usize) -> Self {
        let plans = vec![None; if strategy == Strategy::MfVf { links } else { 0 }];
        let respects = if strategy.reach().is_some() { Backing::Firm } else { Backing::Pooled };
        let (search, flow, loads, hints) = Default::default();
        let finder = Finder { plans, respects, search, flow, loads };
        Self { widths: vec![UNKNOWN; links], is_exact: false, finder, hints }
    }

    /// Plans the tunnels that are missing, so that no request waits for them.
    pub(crate) fn precompute(&mut self, substrate: &Substrate, ledger: &Ledger) {
        Plan::fill(&mut self.finder.plans, substrate, ledger);
        for (width, plan) in self.widths.iter_mut().zip(self.finder.plans.iter().flatten()) {
            *width = Width::exactly(plan.widest());
        }
    }

    /// By link: the widest bypass that it could get, if every link has its tunnels.
    #[inline]
    pub(crate) fn widest(&mut self) -> Option<impl Iterator<Item = Bandwidth>> {
        let is_planned = !self.finder.plans.is_empty();
        self.is_exact =
            self.is_exact || is_planned && self.widths.iter().all(|it| it.at_least == it.at_most);
        self.is_exact.then(|| self.widths.iter().map(|width| width.at_least))
    }

    /// Tells whether a link can have one more bypass of `bandwidth`.
    #[inline]
    pub(crate) fn exist(
        &mut self,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> impl FnMut(LinkId) -> bool {
        let (widths, finder) = (&mut self.widths[..], &mut self.finder);
        move |link| {
            let width = &mut widths[link.index()];
            if width.leaves_open(bandwidth) {
                return finder.find(link, width, bandwidth, substrate, ledger).is_some();
            }
            bandwidth <= width.at_least
        }
    }

    #[inline]
    pub(crate) fn find(
        &mut self,
        link: LinkId,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> Option<Arc<[LinkId]>> {
        let width = &mut self.widths[link];
        match self.finder.plans.get(link.index()) {
            _ if bandwidth > width.at_most => None,
            Some(Some(plan)) => plan.choose(bandwidth),
            _ => self.finder.find(link, width, bandwidth, substrate, ledger),
        }
    }

    /// Takes note of `by` bit/s freed along a bypass of `link` or, if it is negative, booked.
    #[inline(always)]
    pub(crate) fn adjust(&mut self, link: LinkId, bypass: &Bypass, by: i64) {
        let (width, amount) = (&mut self.widths[link], Bandwidth(by.unsigned_abs()));
        match self.finder.plans.get_mut(link.index()) {
            _ if bypass.backing > self.finder.respects => {}
            Some(plan) => {
                let widest =
                    plan.as_mut().and_then(|plan| plan.adjust(&bypass.path, by, &mut self.hints));
                match widest {
                    Some(widest) => *width = Width::exactly(widest),
                    None => (*plan, *width, self.is_exact) = (None, UNKNOWN, false),
                }
            }
            None if by < 0 => width.at_least = width.at_least.less(amount),
            None => width.at_most += amount,
        }
    }

    /// Forgets what is known of the bypasses of `link`, and of each link that may fail with it.
    pub(crate) fn forget_companions(&mut self, link: LinkId, substrate: &Substrate) {
        self.is_exact = false;
        substrate.failures_of(link).skip(1).for_each(|failure| {
            failure.links(substrate).for_each(|other| {
                self.widths[other] = UNKNOWN;
                self.finder.plans.get_mut(other.index()).map(Option::take);
            });
        });
    }

    /// The weakest bypasses that a new one must leave alone.
    pub(crate) fn respects(&self) -> Backing {
        self.finder.respects
    }

    /// Forgets what a change in the room of `links`, against every failure, may have outdated.
    pub(crate) fn forget(&mut self, links: &[LinkId]) {
        self.is_exact = false;
        self.widths.fill(UNKNOWN);
        for plan in &mut self.finder.plans {
            plan.take_if(|plan| {
                links.len() > WORTH_SIFTING || links.iter().any(|&link| plan.depends_on(link))
            });
        }
    }
}
