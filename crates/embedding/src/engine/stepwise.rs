//! The engine as a live controller drives it: a change leaves an agenda, which [`Engine::step`]
//! works off a little at a time.
//!
//! These methods are for Sidestep's own programs, and may change in any release.

use std::sync::Arc;

use super::Engine;
use super::agenda::Chore;
use super::cause::Outages;
use super::reroute::Concessions;
use crate::ledger::Held;
use crate::roster::{Rider, RouteChange};
use crate::{
    Backing, Bandwidth, EmbedError, LinkId, Network, NodeId, Protection, Request, Substrate,
};

/// The part of a route that waits for a shunned switch, or fails its probes.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stuck {
    Path,
    /// The bypasses of the hops at these positions.
    Bypasses(Vec<usize>),
    /// The same, but they are in place. With no other to be had they stay, and so show when they
    /// work again.
    FailingBypasses(Vec<usize>),
}

#[doc(hidden)]
impl Engine {
    pub fn is_settled(&self) -> bool {
        self.agenda.is_empty()
    }

    /// It stays the same for as long as no route and no link's state changes.
    pub fn revision(&self) -> u64 {
        self.roster.revision
    }

    pub fn shared_network(&self, name: &str) -> Option<&Arc<Network>> {
        self.roster.get(self.roster.slot(name)?)
    }

    /// Each virtual link whose primary crosses `link`, as its network and its position there.
    pub fn riders(&self, link: LinkId) -> impl Iterator<Item = (&Network, usize)> {
        self.roster.riders(link).map(|rider| (&self.roster[rider.slot], rider.route.into()))
    }

    /// Like [`Self::take_changed`], for single virtual links.
    pub fn take_changed_routes(&mut self) -> impl Iterator<Item = (&Network, usize, RouteChange)> {
        let changed = self.roster.take_changed().into_iter();
        changed.map(|((slot, route), change)| (&self.roster[slot], route.into(), change))
    }

    pub fn begin_embed(&mut self, request: &Arc<Request>) -> Result<(), EmbedError> {
        self.admit(request, Outages::Named).map(drop)
    }

    pub fn begin_update(&mut self, request: &Arc<Request>) -> Result<(), EmbedError> {
        self.readmit(request, Outages::Named).map(drop)
    }

    pub fn begin_release(&mut self, name: &str) -> Option<Arc<Network>> {
        let network = self.roster.remove(name)?;
        self.free(&network);
        self.after_release(&network);
        Some(network)
    }

    pub fn begin_reroute(&mut self, vacate: impl Fn(LinkId) -> bool) {
        let out = self.substrate.links().filter(|&link| !self.router.ledger().is_up(link));
        // A link that is being vacated stays so until its moves are made.
        let under_way = self.agenda.is_moving();
        let is_due =
            |link: &LinkId| vacate(*link) || under_way && self.agenda.vacating.contains(link);
        self.agenda.vacating = out.filter(is_due).collect();
        self.agenda.review = true;
    }

    /// Books networks on the routes that they have, in place of any of the same names. False: they no
    /// longer fit, and nothing changed.
    pub fn begin_install(&mut self, networks: &[Arc<Network>]) -> bool {
        self.install(networks, true)
    }

    /// The same for routes that the networks had before. Only their primaries must fit, and a link
    /// that has failed since is a matter for repair.
    pub fn begin_reinstate(&mut self, networks: &[Arc<Network>]) -> bool {
        self.install(networks, false)
    }

    fn install(&mut self, networks: &[Arc<Network>], are_new: bool) -> bool {
        let olds: Vec<_> =
            networks.iter().map(|it| self.shared_network(it.name()).cloned()).collect();
        olds.iter().flatten().for_each(|old| self.free(old));
        let old_loads = self.loads(olds.iter().flatten());
        if !self.try_book(networks, &old_loads, are_new) {
            olds.iter().flatten().for_each(|old| self.book(old));
            return false;
        }
        for (network, old) in networks.iter().zip(olds) {
            self.replace(network.clone(), old.as_deref());
        }
        true
    }

    fn try_book(
        &mut self,
        networks: &[Arc<Network>],
        old_loads: &[Bandwidth],
        are_new: bool,
    ) -> bool {
        if !networks.iter().all(|network| self.attachments.are_free(network)) {
            return false;
        }
        networks.iter().for_each(|network| self.book(network));
        let (loads, ledger) = (self.loads(networks), self.router.ledger());
        let sure = if self.router.is_elastic() { Backing::Firm } else { Backing::Pooled };
        let mut grown =
            self.substrate.links().filter(|&link| loads[link] > old_loads[link.index()]);
        let fits = networks.iter().all(|network| self.cpus.fit(&network.hosts, &self.substrate))
            && grown.all(|link| {
                let overbooked = ledger.is_overbooked(link, sure, &mut self.loads);
                ledger.is_sound(link) && (!are_new || ledger.is_up(link) && !overbooked)
            });
        if fits {
            let chore = if are_new { Chore::Check } else { Chore::Improve };
            let used = self.substrate.links().filter(|&link| loads[link] > Bandwidth::ZERO);
            used.for_each(|link| self.agenda.chores.add(link, chore));
        } else {
            networks.iter().for_each(|network| self.free(network));
        }
        fits
    }

    /// By link: what the primaries of some networks put on it.
    fn loads<'a>(&self, networks: impl IntoIterator<Item = &'a Arc<Network>>) -> Vec<Bandwidth> {
        let mut loads = vec![Bandwidth::ZERO; self.substrate.links().len()];
        for (demand, route) in networks.into_iter().flat_map(|network| network.links()) {
            route.hops.iter().for_each(|hop| loads[hop.link] += demand.bandwidth);
        }
        loads
    }

    pub fn held(&self, link: LinkId) -> Held {
        self.router.ledger().held(link)
    }

    /// Sets what routes that are no longer planned may still put on a link.
    pub fn hold(&mut self, link: LinkId, held: Held) {
        let before = self.held(link);
        self.router.set_held(link, held);
        let chores = &mut self.agenda.chores;
        chores.widened.extend((held.primary < before.primary).then_some(link));
        chores.repaid.extend((held.diverted < before.diverted).then_some(link));
    }

    pub fn shuns(&self, switch: NodeId) -> bool {
        self.router.shuns(switch)
    }

    /// A shunned switch keeps what it has, and gets nothing new while there is another way.
    pub fn shun(&mut self, switches: &[NodeId], shunned: bool) {
        self.router.set_shunned(switches, shunned);
        for &switch in switches.iter().filter(|_| !shunned) {
            self.agenda.chores.repaid.extend(self.substrate.links_at(switch));
        }
    }

    /// A suspect link keeps what it has, and gets nothing new while there is another way.
    pub fn suspect(&mut self, link: LinkId, suspect: bool) {
        self.router.set_suspect(&[link], suspect);
        self.agenda.chores.repaid.extend((!suspect).then_some(link));
    }

    /// Says which names are one port of a switch, for the claims that follow.
    pub fn set_port_names(&mut self, switch: NodeId, ports: &[Vec<String>]) {
        self.attachments.set_names(switch, ports);
    }

    /// Plans the `stuck` part of a virtual link again, clear of closed links. Required protection
    /// is given up for that only if it is `urgent`. Returns whether its primary has left a link.
    pub fn go_round(
        &mut self,
        network: &str,
        route: usize,
        stuck: Stuck,
        urgent: bool,
        may_move_path: bool,
    ) -> bool {
        let Some(slot) = self.roster.slot(network) else { return false };
        let required =
            self.roster[slot].request.demands()[route].protection == Protection::Required;
        let (route, is_cut) = (route as u16, urgent && stuck == Stuck::Path);
        let mut move_all = |hops: Vec<usize>, may_be_bare| {
            let riders = hops.into_iter().map(|hop| Rider { slot, route, hop: hop as u16 });
            riders.filter(|&rider| !self.move_bypass(rider, may_be_bare)).count() == 0
        };
        let is_done = match stuck {
            Stuck::Path => false,
            Stuck::Bypasses(hops) => move_all(hops, urgent || !required),
            Stuck::FailingBypasses(hops) => move_all(hops, false) || !(urgent || required),
        };
        let concessions =
            Concessions { bare_hops: urgent, closed_links: false, last_resorts: is_cut };
        !is_done && may_move_path && self.move_route(slot, route, concessions)
    }

    /// Whether `substrate` only adds switches and links after those that there are, and changes
    /// nothing that a route rests on.
    pub fn is_extended_by(&self, substrate: &Substrate) -> bool {
        let ports_are_free = |link: LinkId| {
            let mut ends = substrate[link].ends.into_iter().zip(&substrate[link].ports);
            ends.all(|(switch, port)| !self.attachments.is_in_use(switch, port))
        };
        // An avoided name stands for every link, switch and risk group that has it, and a new one may.
        let avoids =
            |slot| self.roster[slot].request.order().all_terms().any(|it| !it.avoid.is_empty());
        substrate.extends(&self.substrate)
            && !self.roster.steered().any(avoids)
            && substrate.links().skip(self.substrate.links().len()).all(ports_are_free)
    }

    /// Goes over to a substrate that [`Self::is_extended_by`] has accepted. Every id stays.
    pub fn begin_extension(&mut self, substrate: Arc<Substrate>) {
        let added = substrate.links().skip(self.substrate.links().len());
        self.router.extend(substrate.clone());
        self.roster.extend(substrate.links().len());
        self.roster.revision += 1;
        self.cpus.extend(&substrate);
        self.substrate = substrate;
        for link in added {
            // What stood in the way of a bypass was found without this link.
            self.exposed.values_mut().for_each(Vec::clear);
            self.agenda.chores.repaid.insert(link);
        }
    }
}
