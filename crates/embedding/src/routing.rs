//! Routes one virtual link and books it: the body of the loop in Algorithms 1 and 3.

use std::sync::Arc;

use crate::bypass::Bypasses;
use crate::ledger::{Ledger, Loads};
use crate::search::{Cheapest, Cost, Shortest};
use crate::{
    Bandwidth, Bypass, Demand, Hop, LinkId, LinkState, NodeId, Obstacle, Protection, Rejection,
    Strategy, Substrate,
};

/// The ledger, with what the strategy knows about it. All bookings pass through here, which keeps
/// the two in step.
#[derive(Clone, Debug)]
pub(crate) struct Router {
    substrate: Arc<Substrate>,
    strategy: Strategy,
    ledger: Ledger,
    bypasses: Bypasses,
    search: Cheapest,
}

impl Router {
    pub(crate) fn new(substrate: Arc<Substrate>, strategy: Strategy) -> Self {
        let ledger = Ledger::new(&substrate);
        let mut bypasses = Bypasses::new(strategy, substrate.links().len());
        bypasses.precompute(&substrate, &ledger);
        Self { substrate, strategy, ledger, bypasses, search: Cheapest::default() }
    }

    /// The same bookings under another strategy.
    pub(crate) fn with_strategy(&self, strategy: Strategy) -> Self {
        let bypasses = Bypasses::new(strategy, self.substrate.links().len());
        Self {
            substrate: self.substrate.clone(),
            strategy,
            ledger: self.ledger.clone(),
            bypasses,
            search: Cheapest::default(),
        }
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

    /// Books the best path between `ends`, with a bypass for each hop that can have one.
    pub(crate) fn route(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
    ) -> Result<Vec<Hop>, Rejection> {
        let Self { substrate, strategy, ledger, bypasses, search } = self;
        let bandwidth = demand.bandwidth;
        let path = search.find(substrate, ends, |link| {
            if ledger.primary_room(link) < bandwidth {
                return None;
            }
            let mut protectable = || bypasses.exists(link, bandwidth, substrate, ledger);
            let at_risk = match (demand.protection, *strategy) {
                (Protection::Required, _) => protectable().then_some(false)?,
                (_, Strategy::Basic) => false,
                (Protection::BestEffort, _) => !protectable(),
                (Protection::None, _) => true,
            };
            let risk = if at_risk { substrate.risk_units(link) } else { 0 };
            Some(Cost::new(risk, ledger.scarcity(link)))
        });
        let Some(path) = path else { return Err(self.explain(demand, ends)) };
        let mut hops: Vec<_> = path.iter().map(|&link| Hop { link, bypass: None }).collect();
        for hop in &mut hops {
            self.ledger.book_primary(hop.link, bandwidth);
            hop.bypass = self.protect(hop.link, demand);
        }
        Ok(hops)
    }

    /// Books a bypass around `link`, if `demand` wants one and there is room.
    pub(crate) fn protect(&mut self, link: LinkId, demand: &Demand) -> Option<Bypass> {
        let backing = demand.backing()?;
        let path = self.bypasses.find(link, demand.bandwidth, &self.substrate, &self.ledger)?;
        let bypass = Bypass { path, backing };
        self.book_bypass(link, &bypass, demand.bandwidth);
        Some(bypass)
    }

    /// Books `hops` if they and their bypasses fit.
    pub(crate) fn try_book(&mut self, hops: &[Hop], bandwidth: Bandwidth) -> bool {
        let mut loads = Loads::default();
        let fits = hops.iter().all(|hop| {
            let residuals = self.ledger.against(hop.link, &mut loads);
            self.ledger.primary_room(hop.link) >= bandwidth
                && hop
                    .bypass
                    .iter()
                    .flat_map(|bypass| bypass.path.iter())
                    .all(|&over| residuals.room(over) >= bandwidth)
        });
        if fits {
            self.book(hops, bandwidth);
        }
        fits
    }

    /// Books `hops` as they are, whether or not they fit.
    pub(crate) fn book(&mut self, hops: &[Hop], bandwidth: Bandwidth) {
        for hop in hops {
            self.ledger.book_primary(hop.link, bandwidth);
            hop.bypass.iter().for_each(|bypass| self.book_bypass(hop.link, bypass, bandwidth));
        }
    }

    pub(crate) fn free(&mut self, hops: &[Hop], bandwidth: Bandwidth) {
        for hop in hops {
            self.ledger.free_primary(hop.link, bandwidth);
            hop.bypass.iter().for_each(|bypass| self.free_bypass(hop.link, bypass, bandwidth));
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

    fn note(&mut self, link: LinkId, bypass: &Bypass, freed: i64) {
        self.bypasses.adjust(link, &bypass.path, freed);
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
        let obstacles = path.iter().copied().filter(|&link| bare(link)).map(|link| {
            let around = shortest.find(substrate, substrate[link].ends, |other, _| other != link);
            Obstacle { link: name(link), bridge: around.is_none() }
        });
        Rejection::Protection { link, obstacles: obstacles.collect() }
    }
}
