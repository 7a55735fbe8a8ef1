//! The embedded networks and all that they have booked, which every part of the engine works on.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::table::NetworkTable;
use crate::ledger::{Attachments, Cpus, Ledger};
use crate::model::{ActivePath, Hop, Network, NodeId, RouteCheck, RouteRef, Strategy, Substrate};
use crate::routing::Router;
use crate::strategies;

#[derive(Clone, Debug)]
pub(super) struct State {
    pub networks: NetworkTable,
    pub router: Router,
    pub cpus: Cpus,
    pub attachments: Attachments,
    /// The switches on which a hitless line cannot end, each with the reason.
    pub unfit_ends: BTreeMap<NodeId, Arc<str>>,
    /// The switches that cannot have a site of a LAN, each with the reason.
    pub unfit_for_sites: BTreeMap<NodeId, Arc<str>>,
}

impl State {
    pub(super) fn new(substrate: Arc<Substrate>, strategy: Strategy) -> Self {
        let (mut networks, mut cpus) = (NetworkTable::default(), Cpus::default());
        networks.extend(&substrate);
        cpus.extend(&substrate);
        let ledger = Ledger::new(substrate);
        let precomputed = strategies::precomputed(strategy, &ledger);
        let router = Router::new(ledger, strategy, precomputed);
        Self {
            networks,
            router,
            cpus,
            attachments: Attachments::default(),
            unfit_ends: BTreeMap::new(),
            unfit_for_sites: BTreeMap::new(),
        }
    }

    /// Changes to a substrate that has the same switches and links, and more after them.
    pub(super) fn extend(&mut self, substrate: Arc<Substrate>) {
        let has_new_links = substrate.links().len() > self.substrate().links().len();
        self.networks.extend(&substrate);
        self.networks.revision += 1;
        self.cpus.extend(&substrate);
        self.router.extend(substrate);
        if has_new_links {
            self.set_strategy(self.router.strategy());
        }
        // A new link of an excluded switch must be closed too.
        self.router.set_excluded(&self.router.excluded_switches(), true);
    }

    pub(super) fn set_strategy(&mut self, strategy: Strategy) {
        self.router.set_strategy(strategy, strategies::on_demand(strategy, self.ledger()));
    }

    pub(super) fn substrate(&self) -> &Substrate {
        self.router.substrate()
    }

    pub(super) fn ledger(&self) -> &Ledger {
        self.router.ledger()
    }

    pub(super) fn is_elastic(&self) -> bool {
        self.router.strategy().is_elastic()
    }

    pub(super) fn active_path<'a>(&'a self, hops: &'a [Hop]) -> ActivePath<'a> {
        ActivePath { hops, substrate: self.substrate(), states: self.ledger().states() }
    }

    pub(super) fn check(&self, route: RouteRef) -> RouteCheck<'_> {
        let (demand, route) = self.networks.route(route);
        RouteCheck::new(&route.hops, demand, self.substrate())
    }

    /// Books a network as it is, whether or not it fits. This does not enter it in the table.
    pub(super) fn book(&mut self, network: &Network) {
        self.cpus.book(network);
        self.attachments.book(network);
        network.links().for_each(|(demand, route)| self.router.book(&route.hops, demand));
    }

    pub(super) fn free(&mut self, network: &Network) {
        self.cpus.free(network);
        self.attachments.free(network);
        network.links().for_each(|(demand, route)| self.router.free(&route.hops, demand));
    }
}
