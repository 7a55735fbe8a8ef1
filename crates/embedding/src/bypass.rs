//! Whether a link can have one more bypass, and which: by search (Algorithm 1) or from its tunnels
//! (Algorithm 3). Answers are worked out when first asked for, and kept while they hold.

use std::sync::Arc;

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

const UNKNOWN: Width = Width { at_least: Bandwidth::ZERO, at_most: Bandwidth::MAX };

#[derive(Clone, Debug)]
enum Knowledge {
    Widths(Vec<Width>),
    Plans(Vec<Option<Plan>>),
}

#[derive(Clone, Debug)]
pub(crate) struct Bypasses {
    knowledge: Knowledge,
    /// The weakest bypasses that a new one must leave alone.
    respects: Backing,
    search: Shortest,
    flow: MaxFlow,
    loads: Loads,
}

impl Bypasses {
    pub(crate) fn new(strategy: Strategy, links: usize) -> Self {
        let knowledge = match strategy {
            Strategy::MfVf => Knowledge::Plans(vec![None; links]),
            _ => Knowledge::Widths(vec![UNKNOWN; links]),
        };
        let (search, flow, loads) = Default::default();
        let respects = if strategy.reach().is_some() { Backing::Firm } else { Backing::Pooled };
        Self { knowledge, respects, search, flow, loads }
    }

    /// Plans the tunnels that are missing, so that no request waits for them.
    pub(crate) fn precompute(&mut self, substrate: &Substrate, ledger: &Ledger) {
        if let Knowledge::Plans(plans) = &mut self.knowledge {
            Plan::fill(plans, substrate, ledger);
        }
    }

    #[inline]
    pub(crate) fn exists(
        &mut self,
        link: LinkId,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> bool {
        match &self.knowledge {
            Knowledge::Widths(widths) if bandwidth <= widths[link].at_least => return true,
            Knowledge::Widths(widths) if bandwidth > widths[link].at_most => return false,
            Knowledge::Widths(_) => {}
            Knowledge::Plans(plans) => {
                if let Some(plan) = &plans[link] {
                    return plan.fits(bandwidth);
                }
            }
        }
        self.find(link, bandwidth, substrate, ledger).is_some()
    }

    pub(crate) fn find(
        &mut self,
        link: LinkId,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> Option<Arc<[LinkId]>> {
        let Self { knowledge, respects, search, flow, loads } = self;
        let width = match knowledge {
            Knowledge::Widths(widths) => &mut widths[link],
            Knowledge::Plans(plans) => {
                let plan = plans[link]
                    .get_or_insert_with(|| Plan::new(link, substrate, ledger, flow, loads));
                return plan.choose(bandwidth).map(|tunnel| tunnel.path.clone());
            }
        };
        if bandwidth > width.at_most {
            return None;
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

    /// Takes note of `by` bit/s freed along a bypass of `link` or, if it is negative, booked.
    pub(crate) fn adjust(&mut self, link: LinkId, bypass: &Bypass, by: i64) {
        match &mut self.knowledge {
            _ if bypass.backing > self.respects => {}
            Knowledge::Widths(widths) => {
                let (width, amount) = (&mut widths[link], Bandwidth(by.unsigned_abs()));
                if by < 0 {
                    width.at_least = width.at_least.less(amount);
                } else {
                    width.at_most += amount;
                }
            }
            Knowledge::Plans(plans) => {
                plans[link].take_if(|plan| !plan.adjust(&bypass.path, by));
            }
        }
    }

    /// Forgets what a change in the room of `links`, against every failure, may have outdated.
    pub(crate) fn forget(&mut self, links: &[LinkId]) {
        match &mut self.knowledge {
            Knowledge::Widths(widths) => widths.fill(UNKNOWN),
            Knowledge::Plans(plans) => {
                for plan in plans {
                    plan.take_if(|plan| links.iter().any(|&link| plan.depends_on(link)));
                }
            }
        }
    }
}
