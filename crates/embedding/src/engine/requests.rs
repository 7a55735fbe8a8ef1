//! The engine's methods for what clients ask: to embed, update and release networks.

use std::sync::Arc;

use super::Engine;
use super::admission::Admission;
use super::reprotect::LinkTask;
use crate::ledger::{Attachments, Loads};
use crate::model::{
    Bandwidth, EmbedError, Invalid, LinkId, Network, NetworkId, Rejection, Request, TwoWayLoad,
    names,
};
use crate::strategies::{LpFiles, check_exact_supports, export_lp};

impl Engine {
    /// Places the nodes of `request`, and then routes its links in order.
    pub fn embed(&mut self, request: &Arc<Request>) -> Result<&Network, EmbedError> {
        let id = self.admit_new(request)?;
        self.settle();
        Ok(&self.state.networks[id])
    }

    /// Works like [`Self::embed`], but first tries the given primary for each demand. The request's
    /// nodes must be pinned, and it must have no path constraints, as the paths are not checked for them.
    pub(crate) fn embed_along(
        &mut self,
        request: &Arc<Request>,
        primaries: &[Vec<LinkId>],
    ) -> Result<&Network, EmbedError> {
        self.check_name_is_free(request).map_err(EmbedError::Taken)?;
        self.state.attachments.check(request, self.substrate()).map_err(EmbedError::Taken)?;
        let network = self.admission().book_along(request, primaries)?;
        let id = self.enter(Arc::new(network), None);
        self.settle();
        Ok(&self.state.networks[id])
    }

    pub fn begin_embed(&mut self, request: &Arc<Request>) -> Result<(), EmbedError> {
        self.admit_new(request).map(drop)
    }

    /// Replaces the network of this name, or embeds a new one if there is none. What the old
    /// network has booked counts as free, and what still fits stays where it is. After a refusal,
    /// the old network is as it was.
    pub fn update(&mut self, request: &Arc<Request>) -> Result<&Network, EmbedError> {
        let id = self.admit(request, self.shared_network(request.name()).cloned())?;
        self.settle();
        Ok(&self.state.networks[id])
    }

    pub fn begin_update(&mut self, request: &Arc<Request>) -> Result<(), EmbedError> {
        self.admit(request, self.shared_network(request.name()).cloned()).map(drop)
    }

    /// Frees all that a network has booked, and returns the network.
    pub fn release(&mut self, name: &str) -> Option<Arc<Network>> {
        let network = self.begin_release(name)?;
        self.settle();
        Some(network)
    }

    pub fn begin_release(&mut self, name: &str) -> Option<Arc<Network>> {
        let network = self.state.networks.remove(name)?;
        self.state.free(&network);
        self.reprotection.network_released(&self.state, &network);
        Some(network)
    }

    fn admission(&mut self) -> Admission<'_> {
        Admission { state: &mut self.state, options: self.admission }
    }

    fn admit_new(&mut self, request: &Arc<Request>) -> Result<NetworkId, EmbedError> {
        self.check_name_is_free(request).map_err(EmbedError::Taken)?;
        self.admit(request, None)
    }

    fn admit(
        &mut self,
        request: &Arc<Request>,
        old: Option<Arc<Network>>,
    ) -> Result<NetworkId, EmbedError> {
        let old = old.as_deref();
        self.state.attachments.check(request, self.substrate()).map_err(EmbedError::Taken)?;
        old.into_iter().for_each(|old| self.state.free(old));
        match self.admission().book(request, old) {
            Ok(network) => Ok(self.enter(Arc::new(network), old)),
            Err(rejection) => {
                old.into_iter().for_each(|old| self.state.book(old));
                Err(rejection.into())
            }
        }
    }

    /// Enters a booked network in the table, in place of an `old` one that has been freed.
    fn enter(&mut self, network: Arc<Network>, old: Option<&Network>) -> NetworkId {
        if let Some(old) = old {
            self.state.networks.remove(old.name());
            self.reprotection.network_released(&self.state, old);
        }
        let id = self.state.networks.insert(network);
        self.reprotection.network_admitted(&self.state, id);
        if self.state.is_elastic() {
            self.state.networks.being_admitted = (!self.is_settled()).then_some(id);
        }
        id
    }

    pub(super) fn check_name_is_free(&self, request: &Request) -> Result<(), Invalid> {
        if self.network(request.name()).is_some() {
            let problem = format!("{:?} is already the name of a network", request.name());
            return Err(Invalid::new("name", problem));
        }
        Ok(())
    }

    /// Returns the integer program that `exact` would solve for `request`, for other solvers to
    /// read.
    pub fn export_lp(&self, request: &Request) -> Result<LpFiles, Rejection> {
        check_exact_supports(request)?;
        let hosts = self.clone().admission().place(request, request.locations())?;
        Ok(export_lp(self.state.ledger(), request, &hosts, self.admission.time_limit))
    }
}

/// These methods handle batches of requests.
impl Engine {
    /// Checks that `requests` repeat no name, and ask for no attachment that another of them has,
    /// or that a network of another name has.
    pub fn check(&self, requests: &[Arc<Request>]) -> Result<(), Invalid> {
        self.check_against(requests, &self.state.attachments)
    }

    /// Works like [`Self::check`], as if the networks of these names had first given up the
    /// attachments that they asked for. So networks of one batch may swap attachments.
    pub fn check_together(&self, requests: &[Arc<Request>]) -> Result<(), Invalid> {
        let mut held = self.state.attachments.clone();
        let olds = requests.iter().filter_map(|request| self.network(request.name()));
        olds.for_each(|old| held.free_requested(old));
        self.check_against(requests, &held)
    }

    fn check_against(&self, requests: &[Arc<Request>], held: &Attachments) -> Result<(), Invalid> {
        names::index("networks", requests.iter().map(|request| request.name()).enumerate())?;
        let mut batch = Attachments::default();
        requests.iter().enumerate().try_for_each(|(position, request)| {
            let checked = held.check_in_batch(request, &mut batch, self.substrate());
            checked.map_err(|fault| fault.within("networks", position))
        })
    }

    /// Returns a copy of the engine with all of `requests` in place. Only the end state has to fit.
    /// The requests must have passed [`Self::check_together`]. The error has the position of one
    /// that does not fit.
    pub fn with_updates(&self, requests: &[Arc<Request>]) -> Result<Self, (usize, Rejection)> {
        let mut copy = self.clone();
        let olds: Vec<_> = requests.iter().map(|request| self.network(request.name())).collect();
        olds.iter().flatten().for_each(|old| copy.state.free(old));
        // Every network books what it names or keeps before any is given something new.
        let mut drafts = Vec::with_capacity(requests.len());
        for (position, (request, &old)) in requests.iter().zip(&olds).enumerate() {
            let draft = copy.admission().draft(request, old).map_err(|it| (position, it))?;
            copy.state.attachments.book(&draft);
            drafts.push(draft);
        }
        for (draft, old) in drafts.iter_mut().zip(&olds) {
            old.iter().for_each(|old| copy.state.attachments.inherit(draft, old));
        }
        for (position, (mut network, old)) in drafts.into_iter().zip(olds).enumerate() {
            copy.admission().complete(&mut network, old).map_err(|it| (position, it))?;
            copy.enter(Arc::new(network), old);
        }
        Ok(copy)
    }
}

/// These methods book networks that have their routes already.
impl Engine {
    /// Takes over a new network that a copy of this engine has embedded. Returns `false`, and
    /// changes nothing, unless the network and all its bypasses still fit without preempting any
    /// other.
    pub fn adopt(&mut self, network: &Network) -> bool {
        if self.network(network.name()).is_some() || !self.state.attachments.are_free(network) {
            return false;
        }
        let fitting =
            network.links().take_while(|(demand, it)| self.state.router.try_book(&it.hops, demand));
        let booked = Network {
            routes: fitting.map(|(_, route)| route.clone()).collect(),
            ..network.clone()
        };
        self.state.cpus.book(&booked);
        if booked.routes.len() < network.routes.len()
            || !self.state.cpus.fit(&booked.hosts, self.substrate())
        {
            self.state.free(&booked);
            return false;
        }
        self.state.attachments.book(&booked);
        self.enter(Arc::new(booked), None);
        self.settle();
        true
    }

    /// Books networks that a copy of this engine has routed, in place of any of the same names.
    /// Returns `false`, and changes nothing, if they no longer fit.
    pub fn begin_install(&mut self, networks: &[Arc<Network>]) -> bool {
        self.install(networks, Routes::New)
    }

    /// Works like [`Self::begin_install`], for routes that the networks had before a change was
    /// undone.
    pub fn begin_reinstate(&mut self, networks: &[Arc<Network>]) -> bool {
        self.install(networks, Routes::Former)
    }

    fn install(&mut self, networks: &[Arc<Network>], routes: Routes) -> bool {
        let olds: Vec<_> =
            networks.iter().map(|it| self.shared_network(it.name()).cloned()).collect();
        olds.iter().flatten().for_each(|old| self.state.free(old));
        if !self.try_book_all(networks, &self.primary_loads(olds.iter().flatten()), routes) {
            olds.iter().flatten().for_each(|old| self.state.book(old));
            return false;
        }
        for (network, old) in networks.iter().zip(olds) {
            self.enter(network.clone(), old.as_deref());
        }
        true
    }

    /// Books `networks` if they fit on every link where their load is more than `old_loads`.
    fn try_book_all(
        &mut self,
        networks: &[Arc<Network>],
        old_loads: &[Bandwidth],
        routes: Routes,
    ) -> bool {
        if !networks.iter().all(|network| self.state.attachments.are_free(network)) {
            return false;
        }
        networks.iter().for_each(|network| self.state.book(network));
        let (loads, ledger) = (self.primary_loads(networks), self.state.ledger());
        let (backing, mut memory) = (self.strategy().weakest_not_preempted(), Loads::default());
        let mut grown =
            self.substrate().links().filter(|&link| loads[link] > old_loads[link.index()]);
        let fits = networks.iter().all(|it| self.state.cpus.fit(&it.hosts, self.substrate()))
            && grown.all(|link| {
                let mut is_protected =
                    || ledger.is_up(link) && !ledger.is_overbooked(link, backing, &mut memory);
                ledger.is_within_capacity(link) && (routes == Routes::Former || is_protected())
            });
        if fits {
            let task = if routes == Routes::New { LinkTask::Verify } else { LinkTask::Reprotect };
            let used = self.substrate().links().filter(|&link| loads[link] > Bandwidth::ZERO);
            used.for_each(|link| self.reprotection.queue.add(link, task));
        } else {
            networks.iter().for_each(|network| self.state.free(network));
        }
        fits
    }

    /// Returns the load that the primaries of `networks` put on each link.
    fn primary_loads<'a>(
        &self,
        networks: impl IntoIterator<Item = &'a Arc<Network>>,
    ) -> Vec<Bandwidth> {
        let mut loads = vec![TwoWayLoad::default(); self.substrate().links().len()];
        networks.into_iter().for_each(|it| it.add_primary_loads(&mut loads, self.substrate()));
        loads.iter().map(|load| Bandwidth(load.total().try_into().unwrap_or(u64::MAX))).collect()
    }
}

/// The origin of routes that are booked as they are.
#[derive(Clone, Copy, PartialEq)]
enum Routes {
    /// The routes were just found. Their links must be up, and their bypasses must fit.
    New,
    /// The networks had these routes before. Only the primaries must fit, and repair deals with any
    /// link that has failed since.
    Former,
}
