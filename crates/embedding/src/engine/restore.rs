//! The engine's methods for a new start: from stored networks, on a changed topology, or under
//! another strategy.

use std::sync::Arc;

use super::reprotect::LinkTask;
use super::{Engine, RouteChange};
use crate::model::{
    Bypass, Hop, Invalid, LinkId, LinkState, Network, NetworkId, NodeId, Request, Route, Strategy,
    Substrate, check_paths,
};

impl Engine {
    /// Returns an engine that holds `networks` on the paths that they have. Bypasses that no longer
    /// fit are replaced or dropped. A primary or a node that does not fit is an error.
    pub fn restore(
        substrate: Arc<Substrate>,
        strategy: Strategy,
        states: &[LinkState],
        networks: impl IntoIterator<Item = Network>,
    ) -> Result<Self, Invalid> {
        let networks: Vec<_> = networks.into_iter().collect();
        check_paths(&substrate, &networks)
            .map_err(|it| Invalid::new("topology", it.to_string()))?;
        let mut engine = Self::new(substrate, strategy);
        for (link, &state) in engine.substrate().links().zip(states) {
            if state != LinkState::Up {
                engine.state.router.set_state(link, state);
            }
        }
        for network in networks {
            // Attachments are not checked, because a stored state may hold two that clash.
            engine.check_name_is_free(&network.request)?;
            engine.state.book(&network);
            engine.state.networks.insert(Arc::new(network));
        }
        engine.run_on_all_links(LinkTask::Verify);
        Ok(engine)
    }

    fn run_on_all_links(&mut self, task: LinkTask) {
        self.reprotection.queue_all_links(&self.state, task);
        self.settle();
    }

    /// Returns a copy with the same networks that uses another strategy from now on.
    pub fn with_strategy(&self, strategy: Strategy) -> Self {
        let mut copy = self.clone();
        copy.state.set_strategy(strategy);
        copy.run_on_all_links(LinkTask::Verify);
        copy
    }

    /// Returns an engine with this one's strategy and options, and no networks.
    pub(crate) fn empty_on(&self, substrate: Arc<Substrate>) -> Self {
        Self::new(substrate, self.strategy()).with_options_of(self)
    }

    fn with_options_of(mut self, other: &Self) -> Self {
        self.rerouting.uses_drained_links = other.rerouting.uses_drained_links;
        Self { admission: other.admission, ..self }
    }

    /// Returns an engine with the same networks and link states on another substrate. Switches and
    /// links are matched by name. It is an error if a network would lose what it was guaranteed.
    pub fn with_substrate(&self, substrate: Arc<Substrate>) -> Result<Self, Invalid> {
        let old_state = |link: LinkId| {
            let old = self.substrate().link_named(&substrate[link].name);
            old.map_or(LinkState::Up, |old| self.link_states()[old.index()])
        };
        let states: Vec<_> = substrate.links().map(old_state).collect();
        let translation = Translation { old: self.substrate(), new: &substrate };
        let networks = self.networks().map(|network| {
            translation.network(network).map_err(|problem| network_fault(network, problem))
        });
        let networks = networks.collect::<Result<Vec<_>, _>>()?;
        let mut engine = Self::restore(substrate, self.strategy(), &states, networks)?;
        for (id, old) in (0..).map(NetworkId).zip(self.networks()) {
            engine.compare_with_old(id, old)?;
        }
        engine.run_on_all_links(LinkTask::Reprotect);
        if let Some(name) = engine.guarantees_broken_since(self).next() {
            let broken = engine.network(name).and_then(|it| engine.broken_constraints(it).pop());
            let problem = match broken {
                Some(limit) => format!("network {name:?} would break a limit: {limit}"),
                None => format!("network {name:?} would lose the protection that it requires"),
            };
            return Err(Invalid::new("topology", problem));
        }
        Ok(engine.with_options_of(self))
    }

    /// Marks the routes that have lost a bypass in the translation from `old`. If the request now
    /// resolves to other attachments, because an access port has changed, checks that those are
    /// free.
    fn compare_with_old(&mut self, id: NetworkId, old: &Network) -> Result<(), Invalid> {
        let mut has_other_attachments = false;
        for (position, (old_demand, old_route)) in old.links().enumerate() {
            let (demand, route) = self.state.networks.route(id.route(position));
            has_other_attachments |= demand.attachments() != old_demand.attachments();
            let outline = |hop: &Hop| (hop.backing(), hop.bypass_links().count());
            if route.hops.iter().map(outline).ne(old_route.hops.iter().map(outline)) {
                self.state.networks.mark_changed(id.route(position), RouteChange::Bypass);
            }
        }
        if has_other_attachments {
            let checked =
                self.state.attachments.check(&self.state.networks[id].request, self.substrate());
            checked.map_err(|clash| network_fault(old, clash.to_string()))?;
        }
        Ok(())
    }

    /// Returns the networks that had their required protection and met their constraints in
    /// `earlier`, and that no longer do.
    pub fn guarantees_broken_since<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> impl Iterator<Item = &'a str> {
        let broken =
            self.networks().filter(|network| !self.keeps_guarantees(network)).map(Network::name);
        broken.filter(|name| earlier.network(name).is_some_and(|it| earlier.keeps_guarantees(it)))
    }

    fn keeps_guarantees(&self, network: &Network) -> bool {
        network.has_required_protection(self.substrate())
            && self.broken_constraints(network).is_empty()
    }

    /// Returns whether `substrate` only adds switches and links, so that [`Self::begin_extension`]
    /// can take it with no copy of the networks.
    pub fn is_extended_by(&self, substrate: &Substrate) -> bool {
        let ports_are_free = |link: LinkId| {
            let mut ends = substrate[link].ends.into_iter().zip(&substrate[link].ports);
            ends.all(|(switch, port)| !self.state.attachments.is_in_use(switch, port))
        };
        // A name in `avoid` or `via` may now mean a new link, switch or risk group of that name.
        let uses_names = |id| {
            let spec = self.state.networks[id].request.spec();
            spec.has_via() || spec.all_constraints().any(|it| !it.avoid.is_empty())
        };
        substrate.extends(self.substrate())
            && !self.state.networks.constrained().any(uses_names)
            && substrate.links().skip(self.substrate().links().len()).all(ports_are_free)
    }

    /// Changes to a substrate that [`Self::is_extended_by`] has accepted. Every id stays the same.
    pub fn begin_extension(&mut self, substrate: Arc<Substrate>) {
        self.reprotection.links_added(substrate.links().skip(self.substrate().links().len()));
        self.state.extend(substrate);
    }
}

fn network_fault(network: &Network, problem: String) -> Invalid {
    Invalid::new("topology", format!("network {:?}: {problem}", network.name()))
}

/// Translates the ids of one substrate to those of another, by name.
struct Translation<'a> {
    old: &'a Substrate,
    new: &'a Substrate,
}

impl Translation<'_> {
    fn network(&self, network: &Network) -> Result<Network, String> {
        let hosts: Vec<_> =
            network.hosts.iter().map(|&host| self.node(host)).collect::<Result<_, _>>()?;
        let request =
            Request::new(network.request.spec().clone(), self.new).map_err(|e| e.to_string())?;
        let routes = network.links().map(|(demand, route)| {
            Ok(Route {
                ends: demand.ends.map(|end| hosts[end]),
                hops: route.hops.iter().map(|hop| self.hop(hop)).collect::<Result<_, String>>()?,
                attachments: route.attachments.clone(),
            })
        });
        let routes = routes.collect::<Result<_, String>>()?;
        Ok(Network { request: Arc::new(request), hosts, routes, optimal: network.optimal })
    }

    fn node(&self, node: NodeId) -> Result<NodeId, String> {
        let name = &self.old[node].name;
        self.new
            .node_named(name)
            .ok_or_else(|| format!("it has a node on {name}, which would be gone"))
    }

    /// Returns the link of the same name between the same switches, and whether its ends are
    /// swapped.
    fn link(&self, link: LinkId) -> Option<(LinkId, bool)> {
        let same = self.new.link_named(&self.old[link].name)?;
        let [from, to] = self.old[link].ends.map(|end| self.node(end).ok());
        let ends = self.new[same].ends.map(Some);
        (ends == [from, to] || ends == [to, from]).then_some((same, ends != [from, to]))
    }

    /// Translates a hop. A detour that has lost a link is dropped, but a primary that has lost one
    /// is an error.
    fn hop(&self, hop: &Hop) -> Result<Hop, String> {
        let gone = || format!("it crosses {}, which would be gone", self.old[hop.link].name);
        let (link, is_swapped) = self.link(hop.link).ok_or_else(gone)?;
        let mut detours = hop.detours().map(|detour| {
            let links = detour.into_iter().map(|link| Some(self.link(link)?.0));
            links.collect::<Option<_>>().unwrap_or_default()
        });
        if is_swapped {
            detours.reverse();
        }
        let bypass = hop.backing().and_then(|it| Bypass::from_detours(link, detours, it, self.new));
        Ok(Hop { link, bypass })
    }
}
