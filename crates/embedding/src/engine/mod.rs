//! Admits and releases networks, each whole or not at all.

mod agenda;
mod cause;
mod explain;
mod limits;
mod reoptimise;
mod repair;
mod reroute;
mod restore;
mod stepwise;
mod update;
mod upkeep;
mod wanting;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use agenda::Agenda;
use cause::Outages;
pub use explain::{BareLink, Shortfall, Why};
use limits::{BarredLinks, check_supported};
pub use reoptimise::Improvement;
pub use stepwise::Stuck;

use crate::attachment::Attachments;
use crate::ledger::Loads;
use crate::placement::{Cpus, Placer};
use crate::request::Site;
use crate::roster::{Roster, Slot};
use crate::routing::{Outlook, Router};
use crate::{
    Bandwidth, EmbedError, Invalid, LinkId, LinkState, LpFiles, Network, NodeId, Rejection,
    Request, Strategy, Substrate, exact, name,
};

/// The choices that outlast a change of substrate.
#[derive(Clone, Copy, Debug)]
struct Policy {
    time_limit: Duration,
    places_for_protection: bool,
    uses_drained_links: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            time_limit: Duration::from_secs(1),
            places_for_protection: true,
            uses_drained_links: false,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Engine {
    substrate: Arc<Substrate>,
    router: Router,
    roster: Roster,
    cpus: Cpus,
    attachments: Attachments,
    policy: Policy,
    /// Each link with a bare hop that wants a bypass, and the links in the way of one. An empty
    /// list: they are not known.
    exposed: BTreeMap<LinkId, Vec<LinkId>>,
    /// The links where a hop that wants a firm bypass has been left without.
    lacking_firm: BTreeSet<LinkId>,
    wanting: wanting::Wanting,
    agenda: Agenda,
    loads: Loads,
}

impl Engine {
    pub fn new(substrate: Arc<Substrate>, strategy: Strategy) -> Self {
        Self {
            router: Router::new(substrate.clone(), strategy),
            roster: Roster::new(substrate.links().len()),
            cpus: Cpus::new(&substrate),
            attachments: Attachments::default(),
            policy: Policy::default(),
            exposed: BTreeMap::new(),
            lacking_firm: BTreeSet::new(),
            wanting: BTreeMap::new(),
            agenda: Agenda::default(),
            loads: Loads::default(),
            substrate,
        }
    }

    /// An idle engine with this one's strategy and policy.
    pub(crate) fn afresh(&self, substrate: Arc<Substrate>) -> Self {
        Self { policy: self.policy, ..Self::new(substrate, self.strategy()) }
    }

    /// How long [`Strategy::Exact`] may take over one request. The default is a second.
    pub fn set_time_limit(&mut self, limit: Duration) {
        self.policy.time_limit = limit;
    }

    /// Whether unpinned nodes go where their links can be protected, as by default, or only near
    /// their neighbours.
    #[doc(hidden)]
    pub fn set_places_for_protection(&mut self, seeks: bool) {
        self.policy.places_for_protection = seeks;
    }

    /// Whether a virtual link that is down, and has no other way, may take drained links.
    #[doc(hidden)]
    pub fn set_uses_drained_links(&mut self, allowed: bool) {
        self.policy.uses_drained_links = allowed;
    }

    /// A copy that goes on under another strategy.
    pub fn with_strategy(&self, strategy: Strategy) -> Self {
        let mut copy = Self { router: self.router.with_strategy(strategy), ..self.clone() };
        copy.verify(false);
        copy
    }

    pub fn substrate(&self) -> &Arc<Substrate> {
        &self.substrate
    }

    pub fn strategy(&self) -> Strategy {
        self.router.strategy()
    }

    pub fn network(&self, name: &str) -> Option<&Network> {
        self.roster.slot(name).map(|slot| &self.roster[slot])
    }

    pub fn networks(&self) -> impl Iterator<Item = &Network> {
        self.roster.networks()
    }

    /// How many there are, in all the networks.
    pub fn virtual_links(&self) -> usize {
        self.roster.virtual_links()
    }

    /// How many times a bypass was given, moved or taken away after its network's admission.
    pub fn bypass_changes(&self) -> u64 {
        self.roster.bypass_changes
    }

    /// By [`LinkId`].
    pub fn link_states(&self) -> &[LinkState] {
        self.router.ledger().states()
    }

    pub fn primary_booked(&self, link: LinkId) -> Bandwidth {
        self.router.ledger().primary(link)
    }

    /// The CPU left on a switch: `u64::MAX` if it has no limit.
    pub fn cpu_room(&self, node: NodeId) -> u64 {
        self.cpus.room(node, &self.substrate)
    }

    /// The networks whose paths, bypasses or links the engine changed of its own accord since the
    /// last call.
    pub fn take_changed(&mut self) -> impl Iterator<Item = &Network> {
        let mut slots: Vec<_> =
            self.roster.take_changed().into_keys().map(|(slot, _)| slot).collect();
        slots.dedup();
        slots.into_iter().map(|slot| &self.roster[slot])
    }

    /// Checks that `requests` do not repeat a name, and ask for no attachment that another of
    /// them, or a network of another name, has.
    pub fn check(&self, requests: &[Arc<Request>]) -> Result<(), Invalid> {
        self.check_among(requests, &self.attachments)
    }

    fn check_among(&self, requests: &[Arc<Request>], held: &Attachments) -> Result<(), Invalid> {
        name::index("networks", requests.iter().map(|request| request.name()).enumerate())?;
        let mut asked = Attachments::default();
        requests.iter().enumerate().try_for_each(|(position, request)| {
            let checked = held.check(request, &mut asked, &self.substrate);
            checked.map_err(|fault| fault.within("networks", position))
        })
    }

    /// Places the nodes of `request`, then routes its links in order.
    pub fn embed(&mut self, request: &Arc<Request>) -> Result<&Network, EmbedError> {
        let slot = self.admit(request, Outages::Unnamed)?;
        self.settle();
        Ok(&self.roster[slot])
    }

    fn admit(&mut self, request: &Arc<Request>, outages: Outages) -> Result<Slot, EmbedError> {
        request.prefetch();
        self.check_new(request).map_err(EmbedError::Taken)?;
        let mut network = self.draft(request, None)?;
        if let Err(rejection) = self.complete(&mut network, None, outages) {
            self.free(&network);
            return Err(rejection.into());
        }
        Ok(self.replace(Arc::new(network), None))
    }

    /// Enters a network that is booked, in place of one that is freed.
    fn replace(&mut self, network: Arc<Network>, old: Option<&Network>) -> Slot {
        if let Some(old) = old {
            self.roster.remove(old.name());
            self.after_release(old);
        }
        let slot = self.roster.insert(network);
        self.after_admission(slot);
        slot
    }

    /// Takes over a network that a copy of this engine embedded, if it still fits.
    pub fn adopt(&mut self, network: &Network) -> bool {
        if self.roster.slot(network.name()).is_some() || !self.attachments.are_free(network) {
            return false;
        }
        let booked =
            network.links().take_while(|(demand, route)| self.router.try_book(&route.hops, demand));
        let booked =
            Network { routes: booked.map(|(_, route)| route.clone()).collect(), ..network.clone() };
        self.cpus.book(&booked);
        if booked.routes.len() < network.routes.len()
            || !self.cpus.fit(&booked.hosts, &self.substrate)
        {
            self.free(&booked);
            return false;
        }
        self.attachments.hold(&booked);
        self.replace(Arc::new(booked), None);
        self.settle();
        true
    }

    /// The integer program that [`Strategy::Exact`] would solve for `request`, for other solvers.
    pub fn export_lp(&self, request: &Request) -> Result<LpFiles, Rejection> {
        check_supported(Strategy::Exact, request)?;
        let hosts = self.clone().place(request, request.sites())?;
        Ok(exact::export(&self.router, request, &hosts, self.policy.time_limit))
    }

    /// Frees all that the network has booked, and returns it.
    pub fn release(&mut self, name: &str) -> Option<Network> {
        let network = self.begin_release(name)?;
        self.settle();
        Some(Arc::unwrap_or_clone(network))
    }

    fn check_new(&self, request: &Request) -> Result<(), Invalid> {
        self.check_name(request)?;
        self.attachments.check(request, &mut Attachments::default(), &self.substrate)
    }

    fn check_name(&self, request: &Request) -> Result<(), Invalid> {
        if self.roster.slot(request.name()).is_some() {
            let problem = format!("{:?} is already the name of a network", request.name());
            return Err(Invalid::new("name", problem));
        }
        Ok(())
    }

    fn place(&mut self, request: &Request, sites: &[Site]) -> Result<Vec<NodeId>, Rejection> {
        let Self { substrate, router, cpus, policy, .. } = self;
        let seeks_protection = policy.places_for_protection;
        Placer { substrate, router, cpus, request, seeks_protection }.place(sites)
    }

    /// Places a network, and books its CPU and the routes that it keeps from `old`, which is freed.
    fn draft(
        &mut self,
        request: &Arc<Request>,
        old: Option<&Network>,
    ) -> Result<Network, Rejection> {
        check_supported(self.strategy(), request)?;
        let staying =
            old.and_then(|old| self.place(request, &update::staying_put(request, old)).ok());
        let hosts = staying.map_or_else(|| self.place(request, request.sites()), Ok)?;
        let mut network =
            Network { request: request.clone(), hosts, routes: Vec::new(), optimal: None };
        network.routes = network.blank_routes();
        self.cpus.book(&network);
        old.into_iter().for_each(|old| self.keep_routes(&mut network, old));
        Ok(network)
    }

    /// Gives a draft the routes and the attachments that it lacks.
    fn complete(
        &mut self,
        network: &mut Network,
        old: Option<&Network>,
        outages: Outages,
    ) -> Result<(), Rejection> {
        let routed = match old {
            Some(old) => self.route_changes(network, old),
            None if self.strategy() == Strategy::Exact => self.solve(network),
            None => self.route_in_turn(network),
        };
        if let Err(rejection) = routed.and_then(|()| network.check_limits(&self.substrate)) {
            self.route_jointly(network, rejection).map_err(|rejection| match outages {
                Outages::Named => self.with_cause(rejection, network),
                Outages::Unnamed => rejection,
            })?;
        }
        self.attachments.assign(network, old, &self.substrate)
    }

    fn route_in_turn(&mut self, network: &mut Network) -> Result<(), Rejection> {
        let (mut outlook, mut barred) =
            (Outlook::default(), BarredLinks::new(network.request.name()));
        let may_be_barred =
            network.request.order().has_terms() || self.roster.steered().next().is_some();
        for (demand, route) in network.request.demands().iter().zip(&mut network.routes) {
            if may_be_barred {
                outlook.barred = barred.get(self, demand);
            }
            let ends = route.ends;
            route.hops = self
                .router
                .admit(demand, ends, |router| router.route(demand, ends, &mut outlook))?;
        }
        Ok(())
    }

    fn solve(&mut self, network: &mut Network) -> Result<(), Rejection> {
        let (solved, optimal) = self.router.sparing_the_shunned(&network.hosts, |router| {
            exact::solve(router, &network.request, &network.hosts, self.policy.time_limit)
        })?;
        network.optimal = Some(optimal);
        for ((demand, route), hops) in
            network.request.demands().iter().zip(&mut network.routes).zip(solved)
        {
            // The integer program knows nothing of the events that other networks guard against.
            if !self.router.ledger().has_events() {
                self.router.book(&hops, demand);
            } else if !self.router.try_book(&hops, demand) {
                route.hops = self.router.route(demand, route.ends, &mut Outlook::default())?;
                network.optimal = Some(false);
                continue;
            }
            route.hops = hops;
        }
        Ok(())
    }

    /// Books a network as it is, whether or not it fits.
    fn book(&mut self, network: &Network) {
        self.cpus.book(network);
        self.attachments.hold(network);
        network.links().for_each(|(demand, route)| self.router.book(&route.hops, demand));
    }

    fn free(&mut self, network: &Network) {
        self.cpus.free(network);
        self.attachments.free(network);
        network.links().for_each(|(demand, route)| self.router.free(&route.hops, demand));
    }
}
