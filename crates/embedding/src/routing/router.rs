//! Books and frees routes. Every booking of a bypass passes through here, so that the strategy is
//! notified of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::strategy::{BypassRequest, JointSolver, LedgerChange, RoutingStrategy};
use crate::ledger::{Ledger, Loads, Operation, TransientLoad};
use crate::model::{
    Backing, Bandwidth, Bypass, Demand, Hop, LinkId, LinkState, NodeId, Rejection, Request,
    Severity, Strategy, Substrate,
};
use crate::search::{Bfs, Dijkstra};

/// The ledger, with the strategy and the searches that work on it.
#[derive(Clone, Debug)]
pub(crate) struct Router {
    pub(super) ledger: Ledger,
    strategy_name: Strategy,
    pub(super) strategy: Box<dyn RoutingStrategy>,
    pub(super) dijkstra: Dijkstra,
    pub(super) bfs: Bfs,
    /// The switches whose agents are disconnected or refuse rules. Their links are closed.
    pub(super) excluded: BTreeSet<NodeId>,
    /// The links on which probes have been lost. They are closed too.
    pub(super) suspect: BTreeSet<LinkId>,
    /// The links that lose too many frames. Those whose loss is light are closed to primaries only.
    pub(super) degraded: BTreeMap<LinkId, Severity>,
}

impl Router {
    pub(crate) fn new(ledger: Ledger, name: Strategy, strategy: Box<dyn RoutingStrategy>) -> Self {
        Self {
            dijkstra: Dijkstra::for_primaries(ledger.substrate()),
            ledger,
            strategy_name: name,
            strategy,
            bfs: Bfs::default(),
            excluded: BTreeSet::new(),
            suspect: BTreeSet::new(),
            degraded: BTreeMap::new(),
        }
    }

    /// Replaces the strategy and keeps the bookings. The new strategy must have nothing cached.
    pub(crate) fn set_strategy(&mut self, name: Strategy, strategy: Box<dyn RoutingStrategy>) {
        (self.strategy_name, self.strategy) = (name, strategy);
    }

    /// Changes to a substrate that has the same switches and links, and more after them. If there
    /// are new links, the caller must then set a new strategy.
    pub(crate) fn extend(&mut self, substrate: Arc<Substrate>) {
        self.dijkstra = Dijkstra::for_primaries(&substrate);
        self.ledger.extend(substrate);
    }

    pub(crate) fn substrate(&self) -> &Arc<Substrate> {
        self.ledger.substrate()
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(crate) fn strategy(&self) -> Strategy {
        self.strategy_name
    }

    pub(crate) fn check_supports(&self, request: &Request) -> Result<(), Rejection> {
        self.strategy.check_supports(request)
    }

    pub(crate) fn joint_solver(&self) -> Option<JointSolver> {
        self.strategy.joint_solver()
    }

    /// Returns whether a hop of `demand` on `link` could expect a bypass.
    pub(crate) fn is_protectable(&mut self, link: LinkId, demand: &Demand) -> bool {
        let wanted = BypassRequest::of(link, demand);
        wanted.is_some_and(|wanted| self.strategy.is_protectable(wanted, &self.ledger))
    }

    /// Returns a bypass of `link` for a virtual link that has no path constraints, if it wants one.
    /// Under `elastic`, a firm bypass may overbook weaker ones until they are repacked.
    pub(super) fn link_bypass(&mut self, link: LinkId, demand: &Demand) -> Option<Bypass> {
        let wanted = BypassRequest::of(link, demand)?;
        self.shared_bypass(link, demand).or_else(|| self.strategy.find_bypass(wanted, &self.ledger))
    }

    /// Sets a link's state, and returns the links whose capacity that has changed.
    pub(crate) fn set_state(&mut self, link: LinkId, state: LinkState) -> Vec<LinkId> {
        let changed = self.ledger.set_state(link, state);
        self.notify(LedgerChange::Capacity(&changed));
        self.notify_shared_failures(link);
        changed
    }

    pub(crate) fn set_transient_load(&mut self, link: LinkId, load: TransientLoad) {
        let before = self.ledger.transient_load(link);
        self.ledger.set_transient_load(link, load);
        if load.diverted != before.diverted {
            self.notify(LedgerChange::Capacity(&[link]));
        }
    }

    /// Books `hops` if they and their bypasses fit, and returns whether they did.
    pub(crate) fn try_book(&mut self, hops: &[Hop], demand: &Demand) -> bool {
        let mut loads = Loads::default();
        let bypasses_fit = hops.iter().all(|hop| {
            let residuals = self.ledger.against(hop.link, Backing::Pooled, &mut loads);
            hop.bypass_links().all(|over| residuals.room(over) >= demand.bandwidth)
        });
        if !bypasses_fit || !self.ledger.has_room_for_primary(hops, demand) {
            return false;
        }
        self.book(hops, demand);
        // Several of the hops may fail together, and their bypasses then need room at the same
        // time.
        let backing = self.strategy_name.weakest_not_preempted();
        let is_overbooked = self.ledger.tracks_detours()
            && hops.iter().any(|hop| self.ledger.is_overbooked(hop.link, backing, &mut loads));
        if is_overbooked {
            self.free(hops, demand);
        }
        !is_overbooked
    }

    /// Books `hops` and their bypasses as they are, whether or not they fit.
    pub(crate) fn book(&mut self, hops: &[Hop], demand: &Demand) {
        self.ledger.change_primary(Operation::Book, hops, demand);
        hops.iter().for_each(|hop| self.book_bypass(hop, demand));
    }

    pub(crate) fn free(&mut self, hops: &[Hop], demand: &Demand) {
        hops.iter().for_each(|hop| self.free_bypass(hop, demand));
        self.ledger.change_primary(Operation::Free, hops, demand);
    }

    pub(crate) fn book_bypass(&mut self, hop: &Hop, demand: &Demand) {
        self.change_bypass(Operation::Book, hop, demand);
    }

    pub(crate) fn free_bypass(&mut self, hop: &Hop, demand: &Demand) {
        self.change_bypass(Operation::Free, hop, demand);
    }

    fn change_bypass(&mut self, operation: Operation, hop: &Hop, demand: &Demand) {
        let (link, Some(bypass)) = (hop.link, &hop.bypass) else { return };
        let bandwidth = self.ledger.lans.change_bypass(operation, link, bypass, demand);
        if bandwidth == Bandwidth::ZERO {
            return;
        }
        match *bypass {
            Bypass::Symmetric { ref path, backing } if !is_booked_as_detours(hop, demand) => {
                self.ledger.change_backup(operation, link, (path, backing), bandwidth);
                self.notify(LedgerChange::Bypass { operation, link, path, backing, bandwidth });
            }
            _ => self.ledger.change_detours(operation, hop, demand.survives(), bandwidth),
        }
        if !self.ledger.is_up(link) {
            self.notify(LedgerChange::Capacity(&Vec::from_iter(hop.bypass_links())));
        }
        self.notify_shared_failures(link);
    }

    pub(super) fn notify(&mut self, change: LedgerChange) {
        self.strategy.ledger_changed(change, &self.ledger);
    }

    /// Once detours are tracked, a link's residuals depend on every link that may fail with it.
    fn notify_shared_failures(&mut self, link: LinkId) {
        if self.ledger.tracks_detours() {
            self.notify(LedgerChange::SharedFailures(link));
        }
    }
}

/// Returns whether a hop's bypass is booked against the failures of switches and risk groups, and
/// not only against that of its link.
pub(super) fn is_booked_as_detours(hop: &Hop, demand: &Demand) -> bool {
    demand.survives().any() && hop.backing() == Some(Backing::Firm)
}
