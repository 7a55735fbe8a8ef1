//! Admits and releases networks, each whole or not at all.

mod repair;
mod restore;

use std::sync::Arc;

use crate::attachment::Attachments;
use crate::placement::{Cpus, Placer};
use crate::roster::Roster;
use crate::routing::Router;
use crate::{
    Bandwidth, EmbedError, Invalid, LinkId, LinkState, Network, NodeId, Rejection, Request, Route,
    Strategy, Substrate, name,
};

#[derive(Clone, Debug)]
pub struct Engine {
    substrate: Arc<Substrate>,
    router: Router,
    roster: Roster,
    cpus: Cpus,
    attachments: Attachments,
}

impl Engine {
    pub fn new(substrate: Arc<Substrate>, strategy: Strategy) -> Self {
        Self {
            router: Router::new(substrate.clone(), strategy),
            roster: Roster::new(substrate.links().len()),
            cpus: Cpus::new(&substrate),
            attachments: Attachments::default(),
            substrate,
        }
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
        self.roster.take_changed().into_iter().map(|slot| &self.roster[slot])
    }

    /// Checks that `requests` do not repeat a name, and ask for no attachment that another of
    /// them, or a network of another name, has.
    pub fn check(&self, requests: &[Arc<Request>]) -> Result<(), Invalid> {
        name::index("networks", requests.iter().map(|request| request.name()).enumerate())?;
        let mut asked = Attachments::default();
        requests.iter().enumerate().try_for_each(|(position, request)| {
            let checked = self.attachments.check(request, &mut asked, &self.substrate);
            checked.map_err(|fault| fault.within("networks", position))
        })
    }

    /// Places the nodes of `request`, then routes its links in order.
    pub fn embed(&mut self, request: &Arc<Request>) -> Result<&Network, EmbedError> {
        self.check_new(request).map_err(EmbedError::Taken)?;
        let (substrate, ledger, cpus) = (&self.substrate, self.router.ledger(), &self.cpus);
        let hosts = Placer { substrate, ledger, cpus, request }.place(request.sites())?;
        let routes = Vec::with_capacity(request.demands().len());
        let mut network = Network { request: request.clone(), hosts, routes };
        self.cpus.book(&network);
        if let Err(rejection) = self.route_and_attach(&mut network) {
            self.free(&network);
            return Err(rejection.into());
        }
        let slot = self.roster.insert(network);
        Ok(&self.roster[slot])
    }

    /// Frees all that the network has booked, and returns it.
    pub fn release(&mut self, name: &str) -> Option<Network> {
        let network = self.roster.remove(name)?;
        self.free(&network);
        Some(network)
    }

    fn check_new(&self, request: &Request) -> Result<(), Invalid> {
        if self.roster.slot(request.name()).is_some() {
            let problem = format!("{:?} is already the name of a network", request.name());
            return Err(Invalid::new("name", problem));
        }
        self.attachments.check(request, &mut Attachments::default(), &self.substrate)
    }

    fn route_and_attach(&mut self, network: &mut Network) -> Result<(), Rejection> {
        for demand in network.request.demands() {
            let ends = demand.ends.map(|end| network.hosts[end]);
            let hops = self.router.route(demand, ends)?;
            network.routes.push(Route { ends, hops, attachments: demand.attachments.clone() });
        }
        self.attachments.assign(network, &self.substrate)
    }

    fn free(&mut self, network: &Network) {
        self.cpus.free(network);
        self.attachments.free(network);
        network.links().for_each(|(demand, route)| self.router.free(&route.hops, demand.bandwidth));
    }
}
