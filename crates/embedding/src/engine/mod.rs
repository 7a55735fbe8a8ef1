//! The engine: all the embedded networks on one substrate, kept protected as things change.
//!
//! [`Engine`] only joins four parts, each of which has one job:
//!
//! | part | its job |
//! | --- | --- |
//! | `state` | Holds the networks (`table`) and all that they have booked. |
//! | `admission` | Places and routes a new or changed network, whole or not at all. |
//! | `reprotect` | Verifies, drops and finds bypasses after a change. |
//! | `reroute` | Moves primaries: off failed and degraded links, around closed ones, and to better paths. |
//!
//! The engine's methods are in `requests` (what clients ask for), `faults` (what happens to the
//! network) and `restore` (a restart or a new topology).
//!
//! A change can leave much work to do, and a controller must stay responsive. So a method whose
//! name starts with `begin_` only queues that work, and [`Engine::step`] does it a little at a
//! time. The bookings add up between any two steps, but a bypass may not fit until the queued work
//! for its link is done.

mod admission;
mod diversity;
mod faults;
mod reprotect;
mod requests;
mod reroute;
mod restore;
mod state;
mod table;

use std::sync::Arc;
use std::time::Duration;

use self::admission::AdmissionOptions;
use self::diversity::Diversity;
use self::reprotect::Reprotection;
pub use self::reroute::{Blocked, Improvement};
use self::reroute::{DegradedMoves, Rerouting};
use self::state::State;
pub use self::table::RouteChange;
use crate::model::{
    ActivePath, Bandwidth, Demand, Hop, LinkId, LinkState, Network, NodeId, Strategy, Substrate,
};
use crate::routing::{Router, RoutingContext};

#[derive(Clone, Debug)]
pub struct Engine {
    state: State,
    admission: AdmissionOptions,
    reprotection: Reprotection,
    rerouting: Rerouting,
    degraded_moves: DegradedMoves,
}

impl Engine {
    pub fn new(substrate: Arc<Substrate>, strategy: Strategy) -> Self {
        Self {
            state: State::new(substrate, strategy),
            admission: AdmissionOptions::default(),
            reprotection: Reprotection::default(),
            rerouting: Rerouting::default(),
            degraded_moves: DegradedMoves::default(),
        }
    }

    /// Sets how long [`Strategy::Exact`] may take over one request. The default is one second.
    pub fn set_time_limit(&mut self, limit: Duration) {
        self.admission.time_limit = limit;
    }

    /// Sets whether unpinned nodes go where their links can be protected, which is the default, or
    /// only near their neighbours.
    pub fn set_places_for_protection(&mut self, for_protection: bool) {
        self.admission.places_for_protection = for_protection;
    }

    /// Sets whether a virtual link that is down, and has no other path, may use drained links.
    pub fn set_uses_drained_links(&mut self, allowed: bool) {
        self.rerouting.uses_drained_links = allowed;
    }

    /// Does one piece of the queued work, and returns whether there was any.
    ///
    /// Links that are out of service come first, because their bypasses carry traffic. Then come
    /// the virtual links that must move, and the bypasses of all the links that this has affected.
    /// The moves off lightly degraded links come last.
    pub fn step(&mut self) -> bool {
        let Self { state, reprotection, rerouting, degraded_moves, .. } = self;
        let has_worked = reprotection.step_out_of_service(state)
            || rerouting.step(state, reprotection)
            || reprotection.step_in_service(state)
            || rerouting.start_another_round(reprotection)
            || degraded_moves.step(state, reprotection);
        if has_worked && self.is_settled() {
            self.reprotection.end_round();
            self.state.networks.being_admitted = None;
        }
        has_worked
    }

    /// Does all the queued work.
    pub fn settle(&mut self) {
        while self.step() {}
    }

    pub fn is_settled(&self) -> bool {
        self.reprotection.is_idle() && self.rerouting.is_idle() && self.degraded_moves.is_idle()
    }
}

/// These methods read the engine's state.
impl Engine {
    pub fn substrate(&self) -> &Arc<Substrate> {
        self.state.router.substrate()
    }

    pub fn strategy(&self) -> Strategy {
        self.state.router.strategy()
    }

    pub(crate) fn router(&self) -> &Router {
        &self.state.router
    }

    /// Returns what the rest of the networks mean for a new route of one of a network's demands.
    pub(crate) fn context_of(&self, network: &Network, demand: &Demand) -> RoutingContext {
        let mut diversity = Diversity::new(network.name(), &self.state.networks, self.substrate());
        RoutingContext { fate_sharing: diversity.fate_sharing(demand), ..Default::default() }
    }

    pub fn network(&self, name: &str) -> Option<&Network> {
        self.shared_network(name).map(|network| &**network)
    }

    pub fn shared_network(&self, name: &str) -> Option<&Arc<Network>> {
        self.state.networks.named(name)
    }

    pub fn networks(&self) -> impl Iterator<Item = &Network> {
        self.state.networks.iter()
    }

    /// Returns the number of virtual links in all the networks. A hitless one counts twice.
    pub fn virtual_links(&self) -> usize {
        self.state.networks.virtual_links()
    }

    /// Returns each virtual link whose primary crosses `link`, as its network and its position
    /// there.
    pub fn virtual_links_on(&self, link: LinkId) -> impl Iterator<Item = (&Network, usize)> {
        let networks = &self.state.networks;
        networks.hops_on(link).map(|hop| (&networks[hop.network], hop.route().position()))
    }

    /// Returns the state of each link.
    pub fn link_states(&self) -> &[LinkState] {
        self.state.ledger().states()
    }

    /// Returns the path that the traffic of a virtual link with these hops takes now.
    pub fn active_path<'a>(&'a self, hops: &'a [Hop]) -> ActivePath<'a> {
        self.state.active_path(hops)
    }

    pub fn primary_booked(&self, link: LinkId) -> Bandwidth {
        self.state.ledger().primary_booked(link)
    }

    /// Returns the CPU that is free on a switch, or `u64::MAX` if the switch has no limit.
    pub fn cpu_room(&self, node: NodeId) -> u64 {
        self.state.cpus.room(node, self.substrate())
    }

    /// Describes the constraints and risk limits that a network's routes break. Only a repair ever
    /// breaks one.
    pub fn broken_constraints(&self, network: &Network) -> Vec<String> {
        diversity::broken_constraints(network, &self.state.networks, self.substrate())
    }

    /// Returns a number that stays the same for as long as no route and no link's state changes.
    pub fn revision(&self) -> u64 {
        self.state.networks.revision
    }

    /// Returns how many times a bypass was given, moved or taken away after its network's
    /// admission.
    pub fn bypass_changes(&self) -> u64 {
        self.state.networks.bypass_changes
    }

    /// Returns each virtual link that the engine has changed by itself since the last call, as its
    /// network, its position there and the kind of change.
    pub fn take_changed_routes(&mut self) -> impl Iterator<Item = (&Network, usize, RouteChange)> {
        let (changed, networks) = (self.state.networks.take_changed(), &self.state.networks);
        changed
            .into_iter()
            .map(|(route, change)| (&networks[route.network], route.position(), change))
    }

    /// Works like [`Self::take_changed_routes`], but returns each network once.
    pub fn take_changed(&mut self) -> impl Iterator<Item = &Network> {
        let mut changed: Vec<_> = self.take_changed_routes().map(|(network, ..)| network).collect();
        changed.dedup_by_key(|network| std::ptr::from_ref(*network));
        changed.into_iter()
    }
}
