//! Builds an engine around networks that are embedded already.

use std::sync::Arc;

use super::Engine;
use crate::attachment::Attachments;
use crate::roster::{RouteChange, Slot};
use crate::{
    Bypass, Hop, Invalid, LinkId, LinkState, Network, NodeId, Request, Route, Strategy, Substrate,
    audit,
};

impl Engine {
    /// An engine that holds `networks` on the paths that they have. Bypasses that no longer fit
    /// are replaced or dropped, and a primary or a node that does not fit is an error.
    pub fn restore(
        substrate: Arc<Substrate>,
        strategy: Strategy,
        states: &[LinkState],
        networks: impl IntoIterator<Item = Network>,
    ) -> Result<Self, Invalid> {
        let mut engine = Self::new(substrate, strategy);
        for (link, &state) in engine.substrate.links().zip(states).filter(|s| *s.1 != LinkState::Up)
        {
            engine.router.set_state(link, state);
        }
        let networks: Vec<_> = networks.into_iter().collect();
        audit::check_paths(&engine.substrate, &networks)
            .map_err(|violation| Invalid::new("topology", violation.to_string()))?;
        for network in networks {
            // Attachments may clash: earlier releases let that happen.
            engine.check_name(&network.request)?;
            engine.book(&network);
            engine.roster.insert(Arc::new(network));
        }
        engine.verify(false);
        Ok(engine)
    }

    /// The same networks and link states on another substrate, matched by name.
    pub fn with_substrate(&self, substrate: Arc<Substrate>) -> Result<Self, Invalid> {
        let old_state = |link: LinkId| {
            let old = self.substrate.link_named(&substrate[link].name);
            old.map_or(LinkState::Up, |old| self.link_states()[old.index()])
        };
        let states: Vec<_> = substrate.links().map(old_state).collect();
        let renaming = Renaming { old: &self.substrate, new: &substrate };
        let networks = self.networks().map(|network| {
            let in_use =
                |what| Invalid::new("topology", format!("network {:?}: {what}", network.name()));
            renaming.network(network).map_err(in_use)
        });
        let networks = networks.collect::<Result<Vec<_>, _>>()?;
        let mut engine = Self::restore(substrate, self.strategy(), &states, networks)?;
        for (slot, old) in (0..).zip(self.networks()) {
            engine.check_carried_over(slot, old)?;
        }
        engine.verify(true);
        if let Some(name) = engine.promises_broken_since(self).next() {
            let broken = engine.network(name).and_then(|it| engine.broken_limits(it).pop());
            let problem = match broken {
                Some(limit) => format!("network {name:?} would break a limit: {limit}"),
                None => format!("network {name:?} would lose the protection that it requires"),
            };
            return Err(Invalid::new("topology", problem));
        }
        Ok(Self { policy: self.policy, ..engine })
    }

    /// Notes the bypasses that were lost on the way from `old`, and checks the attachments that
    /// its request means now.
    fn check_carried_over(&mut self, slot: Slot, old: &Network) -> Result<(), Invalid> {
        let (mut lost, mut reattached) = (Vec::new(), false);
        for (position, (before, after)) in (0..).zip(old.links().zip(self.roster[slot].links())) {
            let ((old_demand, old_route), (demand, route)) = (before, after);
            let gist = |hop: &Hop| (hop.backing(), hop.bypass_links().count());
            let is_whole = route.hops.iter().map(gist).eq(old_route.hops.iter().map(gist));
            lost.extend((!is_whole).then_some(position));
            reattached |= demand.attachments() != old_demand.attachments();
        }
        lost.into_iter()
            .for_each(|route| self.roster.mark_changed(slot, route, RouteChange::Bypass));
        if !reattached {
            return Ok(());
        }
        let request = &self.roster[slot].request;
        let checked = self.attachments.check(request, &mut Attachments::default(), &self.substrate);
        checked
            .map_err(|clash| Invalid::new("topology", format!("network {:?}: {clash}", old.name())))
    }

    /// The networks that had their required protection and kept their limits in `earlier`, and
    /// no longer do.
    pub fn promises_broken_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a str> {
        let broken = self.networks().filter(|network| !self.keeps_promises_to(network));
        broken
            .map(Network::name)
            .filter(|name| earlier.network(name).is_some_and(|it| earlier.keeps_promises_to(it)))
    }

    fn keeps_promises_to(&self, network: &Network) -> bool {
        network.has_required_protection(&self.substrate) && self.broken_limits(network).is_empty()
    }
}

struct Renaming<'a> {
    old: &'a Substrate,
    new: &'a Substrate,
}

impl Renaming<'_> {
    fn network(&self, network: &Network) -> Result<Network, String> {
        let hosts: Vec<_> =
            network.hosts.iter().map(|&host| self.node(host)).collect::<Result<_, _>>()?;
        let request =
            Request::of(network.request.order().clone(), self.new).map_err(|e| e.to_string())?;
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

    /// The link of the same name between the same switches, and whether its ends are swapped.
    fn link(&self, link: LinkId) -> Option<(LinkId, bool)> {
        let same = self.new.link_named(&self.old[link].name)?;
        let [from, to] = self.old[link].ends.map(|end| self.node(end).ok());
        let ends = self.new[same].ends.map(Some);
        (ends == [from, to] || ends == [to, from]).then_some((same, ends != [from, to]))
    }

    fn hop(&self, hop: &Hop) -> Result<Hop, String> {
        let gone = || format!("it rides on {}, which would be gone", self.old[hop.link].name);
        let (link, swapped) = self.link(hop.link).ok_or_else(gone)?;
        let mut detours = hop.detours().map(|detour| {
            let links = detour.into_iter().map(|link| Some(self.link(link)?.0));
            links.collect::<Option<_>>().unwrap_or_default()
        });
        detours.rotate_left(swapped.into());
        let bypass =
            hop.backing().and_then(|backing| Bypass::of_detours(link, &detours, backing, self.new));
        Ok(Hop { link, bypass })
    }
}
