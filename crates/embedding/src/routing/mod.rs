//! Routes one virtual link and books it: the body of the loop in Algorithms 1 and 3.
//!
//! A virtual link with terms takes another way through here: [`steer`] chooses its path, with
//! [`candidates`] if the first that it tries fall short, and [`cover`] finds its bypasses.

mod candidates;
mod cover;
mod outage;
mod primary;
mod rejection;
mod steer;

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

pub(crate) use candidates::Effort;
pub(crate) use outage::{Outage, links_used};
pub(crate) use steer::{Attempts, Outlook};

use crate::bypass::Bypasses;
use crate::elastic::{Elastic, Packer, Packing};
use crate::ledger::{Held, Ledger, Loads};
use crate::search::{Cheapest, Landmarks, Shortest, Small};
use crate::{
    Backing, Bypass, Demand, Hop, LinkId, LinkState, NodeId, Rejection, Strategy, Substrate,
};

/// The risk of taking back capacity that a bypass is carrying traffic on: more than all links' own.
const DISPLACES_TRAFFIC: u64 = (1 << 61) + (1 << 32);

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
    /// `None`: the substrate is too large for it.
    small: Option<Box<Small>>,
    /// Found when they are first needed.
    landmarks: Arc<OnceLock<Option<Landmarks>>>,
    detours: Shortest,
    /// The switches that cannot be programmed. Their links are closed.
    shunned: BTreeSet<NodeId>,
    /// The links that frames have been seen to stop on. They are closed too.
    suspect: BTreeSet<LinkId>,
}

/// Whether a primary may take back capacity that a bypass is carrying traffic on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Displace {
    Never,
    AsLastResort,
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
        let router = Self::over(self.ledger.clone(), self.substrate.clone(), strategy);
        Self { shunned: self.shunned.clone(), suspect: self.suspect.clone(), ..router }
    }

    /// Goes over to a substrate that has this one's switches and links, and more after them.
    pub(crate) fn extend(&mut self, substrate: Arc<Substrate>) {
        let links = substrate.links().len();
        if links > self.substrate.links().len() {
            self.bypasses = Bypasses::new(self.strategy, links);
        }
        self.ledger.extend(&substrate);
        if self.ledger.has_events() {
            self.ledger.open_events(&substrate);
        }
        self.elastic.iter_mut().for_each(|elastic| elastic.extend(links));
        self.small = Small::of(&substrate);
        self.substrate = substrate;
        self.landmarks = Arc::default();
        self.set_shunned(&self.shunned(), true);
    }

    fn over(ledger: Ledger, substrate: Arc<Substrate>, strategy: Strategy) -> Self {
        let links = substrate.links().len();
        let (bypasses, elastic) = (
            Bypasses::new(strategy, links),
            strategy.reach().map(|reach| Elastic::new(reach, links)),
        );
        let small = Small::of(&substrate);
        let (search, landmarks, detours, shunned, suspect) = Default::default();
        Self {
            substrate,
            strategy,
            ledger,
            bypasses,
            elastic,
            search,
            small,
            landmarks,
            detours,
            shunned,
            suspect,
        }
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

    /// Returns the links whose room this changed.
    pub(crate) fn set_state(&mut self, link: LinkId, state: LinkState) -> Vec<LinkId> {
        let changed = self.ledger.set_state(link, state);
        self.bypasses.forget(&changed);
        self.forget_companions(link);
        changed
    }

    pub(crate) fn set_held(&mut self, link: LinkId, held: Held) {
        if held.diverted != self.ledger.held(link).diverted {
            self.bypasses.forget(&[link]);
        }
        self.ledger.set_held(link, held);
    }

    fn shunned(&self) -> Vec<NodeId> {
        self.shunned.iter().copied().collect()
    }

    pub(crate) fn shuns(&self, switch: NodeId) -> bool {
        self.shunned.contains(&switch)
    }

    pub(crate) fn set_shunned(&mut self, switches: &[NodeId], shunned: bool) {
        if switches.is_empty() {
            return;
        }
        for &switch in switches {
            _ = if shunned { self.shunned.insert(switch) } else { self.shunned.remove(&switch) };
        }
        let links: Vec<_> = switches.iter().flat_map(|&at| self.substrate.links_at(at)).collect();
        self.review_closed(&links);
    }

    pub(crate) fn set_suspect(&mut self, links: &[LinkId], suspect: bool) {
        for &link in links {
            _ = if suspect { self.suspect.insert(link) } else { self.suspect.remove(&link) };
        }
        self.review_closed(links);
    }

    fn review_closed(&mut self, links: &[LinkId]) {
        for &link in links {
            let is_shunned = self.substrate[link].ends.iter().any(|end| self.shunned.contains(end));
            self.ledger.set_closed(link, is_shunned || self.suspect.contains(&link));
        }
        self.bypasses.forget(links);
    }

    pub(crate) fn has_closed_links(&self) -> bool {
        !self.shunned.is_empty() || !self.suspect.is_empty()
    }

    /// Runs `work` as if no switch were shunned, and no link suspect.
    pub(crate) fn allowing_all<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let suspect = Vec::from_iter(self.suspect.iter().copied());
        self.set_suspect(&suspect, false);
        let result = self.allowing(&self.shunned(), work);
        self.set_suspect(&suspect, true);
        result
    }

    /// Runs `work` as if these switches were not shunned.
    pub(crate) fn allowing<T>(
        &mut self,
        switches: &[NodeId],
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let lifted: Vec<_> = switches.iter().copied().filter(|&at| self.shuns(at)).collect();
        self.set_shunned(&lifted, false);
        let result = work(self);
        self.set_shunned(&lifted, true);
        result
    }

    /// Runs `work` with drained links open to primaries.
    pub(crate) fn allowing_drained<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.ledger.open_drained(true);
        let result = work(self);
        self.ledger.open_drained(false);
        result
    }

    /// Tries `work` with no shunned switch but `ends`, which nothing can avoid, and then with any.
    pub(crate) fn sparing_the_shunned<T>(
        &mut self,
        ends: &[NodeId],
        mut work: impl FnMut(&mut Self) -> Result<T, Rejection>,
    ) -> Result<T, Rejection> {
        match self.allowing(ends, &mut work) {
            Err(_)
                if !self.suspect.is_empty() || self.shunned.iter().any(|at| !ends.contains(at)) =>
            {
                self.allowing_all(work)
            }
            result => result,
        }
    }

    /// For a client's request: what `book` gives, sparing the shunned. A hop that this leaves bare
    /// gets a bypass over them, as they may be back in a moment.
    pub(crate) fn admit(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        book: impl FnMut(&mut Self) -> Result<Vec<Hop>, Rejection>,
    ) -> Result<Vec<Hop>, Rejection> {
        let mut hops = self.sparing_the_shunned(&ends, book)?;
        if self.has_closed_links() && hops.iter().any(|hop| hop.bypass.is_none()) {
            self.allowing_all(|router| router.protect_bare(&mut hops, demand));
        }
        Ok(hops)
    }

    /// Books the best path between `ends`, with a bypass for each hop that can have one.
    pub(crate) fn route(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        outlook: &mut Outlook,
    ) -> Result<Vec<Hop>, Rejection> {
        if self.steers(demand, outlook) {
            return self
                .steer(demand, ends, outlook, Displace::Never)
                .map_err(|effort| effort.qualify(self.explain_limits(demand, ends, outlook)));
        }
        let hops = self.try_route(demand, ends, outlook, Displace::Never);
        hops.ok_or_else(|| self.explain(demand, ends))
    }

    /// [`Self::route`], with no reason for a failure.
    pub(crate) fn try_route(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        outlook: &mut Outlook,
        displace: Displace,
    ) -> Option<Vec<Hop>> {
        if self.steers(demand, outlook) {
            return self.steer(demand, ends, outlook, displace).ok();
        }
        let hops = self.choose_path(demand, ends, &mut outlook.risked, displace)?;
        Some(self.book_path(hops, demand))
    }

    /// Books bare hops, and gives each a bypass if there is room.
    fn book_path(&mut self, mut hops: Vec<Hop>, demand: &Demand) -> Vec<Hop> {
        hops.iter().for_each(|hop| self.ledger.book_primary(hop.link, demand));
        self.protect_bare(&mut hops, demand);
        hops
    }

    /// Books a bypass for each hop that has none, if `demand` wants one and there is room.
    pub(crate) fn protect_bare(&mut self, hops: &mut [Hop], demand: &Demand) {
        for position in 0..hops.len() {
            if hops[position].bypass.is_none()
                && let Some(Bypass { path, backing }) = self.find_bypass(hops, position, demand)
            {
                hops[position].bypass = Some(Bypass { path, backing });
                self.set_bypass(&hops[position], demand, true);
            }
        }
    }

    /// Whether a hop of `demand` on `link` could expect a bypass.
    pub(crate) fn is_protectable(&mut self, link: LinkId, demand: &Demand) -> bool {
        let Self { substrate, ledger, bypasses, elastic, .. } = self;
        match (demand.backing(), elastic) {
            (None, _) => false,
            (Some(Backing::Pooled), Some(elastic)) => {
                elastic.headroom.is_safe(link, demand.bandwidth, substrate, ledger)
            }
            _ => bypasses.exist(demand.bandwidth, substrate, ledger)(link),
        }
    }

    /// A bypass for the hop at `position`, whose own is not booked. Under `elastic` a firm one may
    /// overbook weaker ones, until they are re-packed.
    #[inline(always)]
    pub(crate) fn find_bypass(
        &mut self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
    ) -> Option<Bypass> {
        let (link, backing) = (hops[position].link, demand.backing()?);
        let Self { substrate, ledger, bypasses, elastic, .. } = self;
        // Whole, it would be copied through memory, and wait there for its last byte.
        let parts = |Bypass { path, backing }| (path, backing);
        let (path, backing) = match (backing, elastic) {
            _ if demand.limits.is_some() => {
                let covering = self.cover(hops, position, demand, Default::default());
                parts(covering.or_else(|| self.fall_back(link, demand))?)
            }
            (Backing::Pooled, Some(elastic)) => {
                parts(elastic.spare_bypass(link, demand.bandwidth, substrate, ledger)?)
            }
            _ => (bypasses.find(link, demand.bandwidth, substrate, ledger)?, backing),
        };
        Some(Bypass { path, backing })
    }

    /// Packs the hops that `add_hops` gives the packer. `None`: the strategy does not re-pack.
    pub(crate) fn pack(
        &mut self,
        link: LinkId,
        fixed: Backing,
        add_hops: impl FnOnce(&mut Packer),
    ) -> Option<Packing> {
        let Elastic { packer, reach, .. } = self.elastic.as_mut()?;
        add_hops(packer);
        Some(packer.pack(link, [fixed, *reach], &self.substrate, &self.ledger))
    }

    /// Books `hops` if they and their bypasses fit.
    pub(crate) fn try_book(&mut self, hops: &[Hop], demand: &Demand) -> bool {
        let mut loads = Loads::default();
        let fits = hops.iter().all(|hop| {
            let residuals = self.ledger.against(hop.link, Backing::Pooled, &mut loads);
            self.ledger.primary_room(hop.link) >= demand.bandwidth
                && hop.bypass_links().all(|over| residuals.room(over) >= demand.bandwidth)
        });
        if !fits {
            return false;
        }
        self.book(hops, demand);
        // Its own hops may fail together, and so need their room at once.
        let overbooked = self.ledger.has_events()
            && hops.iter().any(|hop| {
                self.ledger.is_overbooked(hop.link, self.bypasses.respects(), &mut loads)
            });
        if overbooked {
            self.free(hops, demand);
        }
        !overbooked
    }

    /// Books `hops` as they are, whether or not they fit.
    pub(crate) fn book(&mut self, hops: &[Hop], demand: &Demand) {
        for hop in hops {
            self.ledger.book_primary(hop.link, demand);
            self.book_bypass(hop, demand);
        }
    }

    pub(crate) fn free(&mut self, hops: &[Hop], demand: &Demand) {
        for hop in hops {
            self.ledger.free_primary(hop.link, demand);
            self.set_bypass(hop, demand, false);
        }
    }

    pub(crate) fn book_bypass(&mut self, hop: &Hop, demand: &Demand) {
        self.set_bypass(hop, demand, true);
    }

    pub(crate) fn free_bypass(&mut self, hop: &Hop, demand: &Demand) {
        self.set_bypass(hop, demand, false);
    }

    #[inline(always)]
    fn set_bypass(&mut self, hop: &Hop, demand: &Demand, booked: bool) {
        let (Hop { link, bypass: Some(bypass) }, bandwidth) = (hop, demand.bandwidth) else {
            return;
        };
        if cover::has_detours(hop, demand) {
            self.ledger.open_events(&self.substrate);
            self.ledger.set_detours(hop, demand.survives(), bandwidth, booked);
        } else if booked {
            self.ledger.book_backup(*link, bypass, bandwidth);
            self.bypasses.adjust(*link, bypass, -(bandwidth.0 as i64));
        } else {
            self.ledger.free_backup(*link, bypass, bandwidth);
            self.bypasses.adjust(*link, bypass, bandwidth.0 as i64);
        }
        if !self.ledger.is_up(*link) {
            self.bypasses.forget(&bypass.path);
        }
        self.forget_companions(*link);
    }

    /// Once events are guarded, a link's room depends on every link that may fail with it.
    #[inline]
    fn forget_companions(&mut self, link: LinkId) {
        if self.ledger.has_events() {
            self.bypasses.forget_companions(link, &self.substrate);
        }
    }
}
