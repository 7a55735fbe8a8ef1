//! An embedded network: where its nodes are, and the route of each virtual link.

use std::collections::HashMap;
use std::sync::Arc;

use super::compliance::RouteCheck;
use super::condition::{ActivePath, Condition};
use super::hop::{Hop, distinct_links};
use super::pair::PathPair;
use super::peak_load::TwoWayLoad;
use super::sites::Reachability;
use crate::model::{
    Attachment, Backing, Demand, Failure, LinkId, LinkState, NodeId, Rejection, Request, Substrate,
};

#[derive(Clone, Debug)]
pub struct Network {
    pub request: Arc<Request>,
    /// The switch of each virtual node.
    pub hosts: Vec<NodeId>,
    /// The route of each of the request's demands.
    pub routes: Vec<Route>,
    /// Whether `exact` proved the routes optimal at admission. Other strategies leave it `None`.
    pub optimal: Option<bool>,
}

/// The primary path of one virtual link, with its bypasses and attachments.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub ends: [NodeId; 2],
    /// The hops from the first end to the second.
    pub hops: Vec<Hop>,
    /// The second copy of a hitless link has none of its own.
    pub attachments: [Option<Attachment>; 2],
}

impl Route {
    /// Returns each hop, with the switch that it leaves from.
    pub fn walk<'a>(&'a self, substrate: &'a Substrate) -> impl Iterator<Item = (NodeId, &'a Hop)> {
        self.hops.iter().scan(self.ends[0], |here, hop| {
            Some((std::mem::replace(here, substrate[hop.link].across(*here)), hop))
        })
    }
}

impl Network {
    /// Returns a network whose nodes are placed, and whose routes have no hops yet.
    pub(crate) fn unrouted(request: Arc<Request>, hosts: Vec<NodeId>) -> Self {
        let route = |demand: &Demand| Route {
            ends: demand.ends.map(|end| hosts[end]),
            hops: Vec::new(),
            attachments: demand.attachments().clone(),
        };
        let routes = request.demands().iter().map(route).collect();
        Self { request, hosts, routes, optimal: None }
    }

    pub fn name(&self) -> &str {
        self.request.name()
    }

    /// Returns each demand with its route. A hitless virtual link comes once for each copy.
    pub fn links(&self) -> impl Iterator<Item = (&Demand, &Route)> {
        self.request.demands().iter().zip(&self.routes)
    }

    /// Returns each virtual link once, with its route or that of its first copy.
    pub fn virtual_links(&self) -> impl Iterator<Item = (&Demand, &Route)> {
        self.links().take(self.request.link_count())
    }

    /// Returns the two paths of the hitless link that `demand` is a copy of, if it is one.
    pub(crate) fn pair(&self, demand: &Demand) -> Option<PathPair<'_>> {
        let first = self.request.link_of(demand.other_copy()?);
        let demand = &self.request.demands()[first];
        let paths = [first, demand.other_copy()?].map(|copy| &self.routes[copy].hops[..]);
        Some(PathPair { demand, ends: self.routes[first].ends, paths })
    }

    /// Returns the hops of a virtual link that have no bypass which passes `is_covered`. Of a hitless
    /// link, it returns the hops that both copies share.
    fn weak_hops<'a>(
        &'a self,
        (demand, route): (&Demand, &'a Route),
        is_covered: fn(&Hop) -> bool,
    ) -> impl Iterator<Item = &'a Hop> + use<'a> {
        let pair = self.pair(demand);
        route.hops.iter().filter(move |hop| pair.map_or(!is_covered(hop), |it| it.shares(hop.link)))
    }

    pub(crate) fn links_mut(&mut self) -> impl Iterator<Item = (&Demand, &mut Route)> {
        self.request.demands().iter().zip(&mut self.routes)
    }

    /// Returns each demand with its route, by [`Demand::key`].
    pub(crate) fn links_by_key(&self) -> HashMap<(&str, bool), (&Demand, &Route)> {
        self.links().map(|(demand, route)| (demand.key(), (demand, route))).collect()
    }

    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.routes.iter().flat_map(|route| &route.hops)
    }

    /// Returns each attachment with its switch. That of a site comes once, although all the site's
    /// pseudowires have it.
    pub(crate) fn attachments(&self) -> impl Iterator<Item = (NodeId, &Attachment)> {
        let lines = if self.request.spec().is_lan() { &[] } else { &self.routes[..] };
        let ends = lines.iter().flat_map(|it| it.ends.into_iter().zip(&it.attachments));
        let of_lines = ends.filter_map(|(switch, attachment)| Some((switch, attachment.as_ref()?)));
        let sites = 0..self.request.sites().len();
        of_lines.chain(sites.filter_map(|it| Some((self.hosts[it], self.site_attachment(it)?))))
    }

    /// Returns the attachment of the site at `position` of a LAN's nodes.
    pub fn site_attachment(&self, position: usize) -> Option<&Attachment> {
        self.virtual_links().find_map(|(demand, route)| {
            route.attachments[demand.ends.iter().position(|&end| end == position)?].as_ref()
        })
    }

    /// Adds the network's primaries to the load of each link.
    pub(crate) fn add_primary_loads(&self, loads: &mut [TwoWayLoad], substrate: &Substrate) {
        for (demand, route) in self.links() {
            for (from, hop) in route.walk(substrate) {
                loads[hop.link.index()].add(demand, substrate[hop.link].ends[0] == from);
            }
        }
    }

    /// Returns the network's condition with the links in the given states.
    pub fn condition(&self, substrate: &Substrate, states: &[LinkState]) -> Condition {
        let of_link = |position| self.link_condition(position, substrate, states);
        if !self.request.spec().is_lan() {
            return (0..self.request.link_count()).filter_map(of_link).collect();
        }
        let sites = Reachability::new(&self.request, |it| of_link(it) == Some(Condition::Down));
        sites.of_whole(sites.links_in_use().filter_map(of_link).collect())
    }

    /// Returns the condition of the virtual link at `position`, or `None` if it crosses no link.
    pub fn link_condition(
        &self,
        position: usize,
        substrate: &Substrate,
        states: &[LinkState],
    ) -> Option<Condition> {
        let hops = &self.routes[position].hops;
        (!hops.is_empty()).then(|| match self.pair(&self.request.demands()[position]) {
            Some(pair) => pair.condition(states),
            None => ActivePath { hops, substrate, states }.condition(),
        })
    }

    /// Returns the links whose failure would break the network, sorted by id.
    pub fn unprotected_links(&self) -> Vec<LinkId> {
        distinct_links(self.virtual_links().flat_map(|it| self.weak_hops(it, Hop::is_protected)))
    }

    /// Returns the links on which some hop has a borrowed bypass, sorted by id.
    pub fn borrowed_links(&self) -> Vec<LinkId> {
        distinct_links(self.hops().filter(|hop| hop.backing() == Some(Backing::Borrowed)))
    }

    /// Returns the switches and risk groups that the network has asked to survive, and that its
    /// bypasses or second copies do not cover, sorted and each once.
    pub fn uncovered_failures(&self, substrate: &Substrate) -> Vec<Failure> {
        let mut all = Vec::new();
        for (demand, route) in self.virtual_links().filter(|(demand, _)| demand.survives().any()) {
            all.extend(match self.pair(demand) {
                Some(pair) => pair.common_failures(substrate),
                None => RouteCheck::new(&route.hops, demand, substrate).uncovered(),
            });
        }
        all.retain(|failure| !matches!(failure, Failure::Link(_)));
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Returns the probability that some unprotected link fails, which is one minus equation 8.
    pub fn failure_probability(&self, substrate: &Substrate) -> f64 {
        failure_probability(&self.unprotected_links(), substrate)
    }

    /// Checks each `max_failure_probability` of the request. Only firm bypasses count as
    /// protection here, because any other may be preempted.
    pub(crate) fn check_risk_limits(&self, substrate: &Substrate) -> Result<(), Rejection> {
        let check =
            |link: Option<&String>, limit: Option<f64>, hops: &mut dyn Iterator<Item = &Hop>| {
                let Some(limit) = limit else { return Ok(()) };
                let links = distinct_links(hops);
                let probability = failure_probability(&links, substrate);
                if is_within(probability, limit) {
                    return Ok(());
                }
                let bare = links.iter().map(|&link| substrate[link].name.clone()).collect();
                Err(Rejection::FailureProbability { link: link.cloned(), probability, limit, bare })
            };
        let not_firm = |link| self.weak_hops(link, Hop::is_firm);
        let limit = self.request.spec().max_failure_probability;
        check(None, limit, &mut self.virtual_links().flat_map(not_firm))?;
        self.virtual_links().try_for_each(|link @ (demand, _)| {
            check(Some(&demand.name), demand.max_failure_probability, &mut not_firm(link))
        })
    }

    pub(crate) fn has_required_protection(&self, substrate: &Substrate) -> bool {
        self.links().all(|(demand, route)| {
            !demand.requires_protection()
                || RouteCheck::new(&route.hops, demand, substrate).is_fully_protected()
        })
    }
}

/// Returns the probability that at least one of `links` fails.
pub(crate) fn failure_probability(links: &[LinkId], substrate: &Substrate) -> f64 {
    let risk: f64 = links.iter().map(|&link| substrate[link].risk()).sum();
    libm::expm1(-risk).abs()
}

/// Compares a probability with its limit. The margin lets a limit that equals one link's
/// probability be met, however the logarithms round.
pub(crate) fn is_within(probability: f64, limit: f64) -> bool {
    probability <= limit * (1.0 + 1e-12)
}
