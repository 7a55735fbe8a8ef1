//! Routes one virtual link and books it: the body of the loop in Algorithms 1 and 3.

use std::sync::Arc;

use crate::bypass::Bypasses;
use crate::elastic::{Elastic, Item, Packing};
use crate::ledger::{Ledger, Loads};
use crate::search::{Cheapest, Cost, Shortest};
use crate::{
    Backing, Bandwidth, Bypass, Demand, Hop, LinkId, LinkState, NodeId, Obstacle, Protection,
    Rejection, Strategy, Substrate,
};

/// The risk of taking back capacity that a bypass is carrying traffic on: more than all links' own.
const DISPLACES_TRAFFIC: u64 = 1 << 62;

/// The ledger, with what the strategy knows about it. All bookings pass through here, which keeps
/// the two in step.
#[derive(Clone, Debug)]
pub(crate) struct Router {
    substrate: Arc<Substrate>,
    strategy: Strategy,
    ledger: Ledger,
    bypasses: Bypasses,
    elastic: Option<Elastic>,
    search: Cheapest,
}

impl Router {
    pub(crate) fn new(substrate: Arc<Substrate>, strategy: Strategy) -> Self {
        let mut router = Self::over(Ledger::new(&substrate), substrate, strategy);
        let Self { substrate, ledger, bypasses, elastic, .. } = &mut router;
        bypasses.precompute(substrate, ledger);
        if let Some(elastic) = elastic {
            elastic.headroom.precompute(substrate, ledger);
        }
        router
    }

    /// The same bookings under another strategy.
    pub(crate) fn with_strategy(&self, strategy: Strategy) -> Self {
        Self::over(self.ledger.clone(), self.substrate.clone(), strategy)
    }

    fn over(ledger: Ledger, substrate: Arc<Substrate>, strategy: Strategy) -> Self {
        let links = substrate.links().len();
        let (bypasses, elastic) = (
            Bypasses::new(strategy, links),
            strategy.reach().map(|reach| Elastic::new(reach, links)),
        );
        Self { substrate, strategy, ledger, bypasses, elastic, search: Cheapest::default() }
    }

    pub(crate) fn reach(&self) -> Option<Backing> {
        self.strategy.reach()
    }

    pub(crate) fn is_elastic(&self) -> bool {
        self.elastic.is_some()
    }

    pub(crate) fn substrate(&self) -> &Substrate {
        &self.substrate
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(crate) fn strategy(&self) -> Strategy {
        self.strategy
    }

    pub(crate) fn set_state(&mut self, link: LinkId, state: LinkState) {
        let changed = self.ledger.set_state(link, state);
        self.bypasses.forget(&changed);
    }

    /// Books the best path between `ends`, with a bypass for each hop that can have one. `risked`
    /// holds the links that the network is exposed on so far, which only `elastic` heeds.
    pub(crate) fn route(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        risked: &mut Vec<LinkId>,
    ) -> Result<Vec<Hop>, Rejection> {
        let Some(mut hops) = self.choose_path(demand, ends, risked) else {
            return Err(self.explain(demand, ends));
        };
        hops.iter().for_each(|hop| self.ledger.book_primary(hop.link, demand));
        hops.iter_mut().for_each(|hop| hop.bypass = self.protect(hop.link, demand));
        Ok(hops)
    }

    /// Equation 6, as each strategy and level reads it. Each arm is compiled into its own search.
    fn choose_path(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        risked: &mut Vec<LinkId>,
    ) -> Option<Vec<Hop>> {
        let Self { substrate, strategy, ledger, bypasses, elastic, search } = self;
        let bandwidth = demand.bandwidth;
        let primary = Primary { substrate, ledger, ends, bandwidth };
        let risk_unless = |safe: bool, link| substrate.risk_units(link) * u64::from(!safe);
        let mut protectable = |link| bypasses.exists(link, bandwidth, substrate, ledger);
        let Some(elastic) = elastic else {
            return match (demand.protection, *strategy) {
                (Protection::Required, _) => {
                    primary.find(search, |link| protectable(link).then_some(0))
                }
                (_, Strategy::Basic) => primary.find(search, |_| Some(0)),
                (Protection::BestEffort, _) => {
                    primary.find(search, |link| Some(risk_unless(protectable(link), link)))
                }
                (Protection::None, _) => {
                    primary.find(search, |link| Some(risk_unless(false, link)))
                }
            };
        };
        let mut is_safe = |link| match demand.backing() {
            Some(Backing::Firm) => protectable(link),
            Some(_) => elastic.headroom.is_safe(link, bandwidth, substrate, ledger),
            None => false,
        };
        let hops = primary.find(search, |link| match is_safe(link) {
            false if demand.protection == Protection::Required => None,
            _ if ledger.ceiling(link, Backing::Borrowed) < bandwidth => Some(DISPLACES_TRAFFIC),
            safe => Some(risk_unless(safe || risked.contains(&link), link)),
        })?;
        for hop in &hops {
            risked.extend((!risked.contains(&hop.link) && !is_safe(hop.link)).then_some(hop.link));
        }
        Some(hops)
    }

    /// Books a bypass around `link`, if `demand` wants one and there is room.
    pub(crate) fn protect(&mut self, link: LinkId, demand: &Demand) -> Option<Bypass> {
        self.find_bypass(link, demand)
            .inspect(|bypass| self.book_bypass(link, bypass, demand.bandwidth))
    }

    /// Under `elastic` a firm bypass may overbook the link's weaker ones, until it is re-packed.
    pub(crate) fn find_bypass(&mut self, link: LinkId, demand: &Demand) -> Option<Bypass> {
        let Self { substrate, ledger, bypasses, elastic, .. } = self;
        match (demand.backing()?, elastic) {
            (Backing::Pooled, Some(elastic)) => {
                elastic.spare_bypass(link, demand.bandwidth, substrate, ledger)
            }
            (backing, _) => Some(Bypass {
                path: bypasses.find(link, demand.bandwidth, substrate, ledger)?,
                backing,
            }),
        }
    }

    /// `None`: the strategy does not re-pack.
    pub(crate) fn pack(&mut self, link: LinkId, items: &[Item]) -> Option<Packing> {
        let elastic = self.elastic.as_mut()?;
        Some(elastic.packer.pack(link, items, elastic.reach, &self.substrate, &self.ledger))
    }

    /// Books `hops` if they and their bypasses fit.
    pub(crate) fn try_book(&mut self, hops: &[Hop], demand: &Demand) -> bool {
        let mut loads = Loads::default();
        let fits = hops.iter().all(|hop| {
            let bypass_fits = |bypass: &Bypass| {
                let residuals = self.ledger.against(hop.link, Backing::Pooled, &mut loads);
                bypass.path.iter().all(|&over| residuals.room(over) >= demand.bandwidth)
            };
            self.ledger.primary_room(hop.link) >= demand.bandwidth
                && hop.bypass.as_ref().is_none_or(bypass_fits)
        });
        if fits {
            self.book(hops, demand);
        }
        fits
    }

    /// Books `hops` as they are, whether or not they fit.
    pub(crate) fn book(&mut self, hops: &[Hop], demand: &Demand) {
        for hop in hops {
            self.ledger.book_primary(hop.link, demand);
            if let Some(bypass) = &hop.bypass {
                self.book_bypass(hop.link, bypass, demand.bandwidth);
            }
        }
    }

    pub(crate) fn free(&mut self, hops: &[Hop], demand: &Demand) {
        for hop in hops {
            self.ledger.free_primary(hop.link, demand);
            if let Some(bypass) = &hop.bypass {
                self.free_bypass(hop.link, bypass, demand.bandwidth);
            }
        }
    }

    pub(crate) fn book_bypass(&mut self, link: LinkId, bypass: &Bypass, bandwidth: Bandwidth) {
        self.ledger.book_backup(link, bypass, bandwidth);
        self.note(link, bypass, -(bandwidth.0 as i64));
    }

    pub(crate) fn free_bypass(&mut self, link: LinkId, bypass: &Bypass, bandwidth: Bandwidth) {
        self.ledger.free_backup(link, bypass, bandwidth);
        self.note(link, bypass, bandwidth.0 as i64);
    }

    #[inline]
    fn note(&mut self, link: LinkId, bypass: &Bypass, freed: i64) {
        self.bypasses.adjust(link, bypass, freed);
        if !self.ledger.is_up(link) {
            self.bypasses.forget(&bypass.path);
        }
    }

    /// Finds the first condition that no path meets, and the links that stand in its way.
    #[cold]
    fn explain(&mut self, demand: &Demand, ends: [NodeId; 2]) -> Rejection {
        let Self { substrate, ledger, bypasses, search, .. } = self;
        let (link, bandwidth) = (demand.name.clone(), demand.bandwidth);
        let name = |link: LinkId| substrate[link].name.clone();
        let fits = |link| ledger.primary_room(link) >= bandwidth;
        let mut shortest = Shortest::default();
        if shortest.find(substrate, ends, |link, _| ledger.is_up(link)).is_none() {
            let [from, to] = ends.map(|end| substrate[end].name.clone());
            return Rejection::Disconnected { link, from, to };
        }
        if shortest.find(substrate, ends, |link, _| fits(link)).is_none() {
            let full =
                shortest.cut(substrate).filter(|&link| ledger.is_up(link)).map(name).collect();
            return Rejection::Bandwidth { link, bandwidth, full };
        }
        let mut bare = |link| !bypasses.exists(link, bandwidth, substrate, ledger);
        let price = |link| fits(link).then(|| Cost::new(bare(link).into(), ledger.scarcity(link)));
        let path = search.find(substrate, ends, price).unwrap_or_default();
        let obstacles = path
            .iter()
            .copied()
            .filter(|&link| bare(link))
            .map(|link| Obstacle { link: name(link), bridge: substrate.is_bridge(link) });
        Rejection::Protection { link, obstacles: obstacles.collect() }
    }
}

/// The search for one virtual link's primary path.
struct Primary<'a> {
    substrate: &'a Substrate,
    ledger: &'a Ledger,
    ends: [NodeId; 2],
    bandwidth: Bandwidth,
}

impl Primary<'_> {
    /// `risk` closes a link with `None`.
    fn find(
        &self,
        search: &mut Cheapest,
        mut risk: impl FnMut(LinkId) -> Option<u64>,
    ) -> Option<Vec<Hop>> {
        let price = |link| {
            if self.ledger.primary_room(link) < self.bandwidth {
                return None;
            }
            Some(Cost::new(risk(link)?, self.ledger.scarcity(link)))
        };
        let path = search.find(self.substrate, self.ends, price)?;
        Some(path.iter().map(|&link| Hop { link, bypass: None }).collect())
    }
}
