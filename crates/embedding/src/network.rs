//! An embedded network: where its nodes sit, and the path and bypasses of each virtual link.

use std::sync::Arc;

use crate::attachment::Claim;
use crate::promise::is_sure;
use crate::{
    Attachment, Carriage, Demand, LinkId, LinkState, NodeId, Protection, Rejection, Request,
    Substrate,
};

#[derive(Clone, Debug)]
pub struct Network {
    pub request: Arc<Request>,
    /// The switch of each virtual node.
    pub hosts: Vec<NodeId>,
    /// The route of each virtual link.
    pub routes: Vec<Route>,
    /// Under `exact`: whether the routes were proved optimal when the network was admitted.
    pub optimal: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub ends: [NodeId; 2],
    /// From the first end to the second.
    pub hops: Vec<Hop>,
    pub attachments: [Option<Attachment>; 2],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hop {
    pub link: LinkId,
    /// `None`: the hop is bare.
    pub bypass: Option<Bypass>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bypass {
    /// From the protected link's first end to its second, whichever way the hop runs. Where the
    /// network has asked to survive a switch, the two directions may differ: use [`Hop::bypass_from`].
    pub path: Arc<[LinkId]>,
    pub backing: Backing,
}

/// What a bypass's bandwidth comes from, strongest claim first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backing {
    /// The backup pools, and no other request displaces it.
    Firm,
    /// The backup pools.
    Pooled,
    /// Idle primary capacity, in part. A new primary may take it back.
    Borrowed,
}

/// How a network or a route fares, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Protected,
    PartlyProtected,
    Unprotected,
    OnBypass,
    Down,
}

impl Condition {
    /// The condition of `hops` taken together, with the links in the states given. It judges each
    /// hop alone, and so misses that a bypass may lead round a dead switch: see [`Network::condition`].
    pub fn of<'a>(hops: impl IntoIterator<Item = &'a Hop>, states: &[LinkState]) -> Self {
        let state = |link: LinkId| states[link.index()];
        let of_hop = |hop: &Hop| {
            let bypass = hop.is_protected().then(|| hop.bypass_links().map(state));
            Self::of_hop(state(hop.link), bypass)
        };
        hops.into_iter().map(of_hop).collect()
    }

    /// The condition of one hop, from the states of its link and of its bypass's links.
    pub fn of_hop(link: LinkState, bypass: Option<impl Iterator<Item = LinkState>>) -> Self {
        let bypass_works = bypass.map(|mut links| links.all(|link| link != LinkState::Down));
        match (link, bypass_works) {
            (LinkState::Up, Some(true)) => Self::Protected,
            (LinkState::Up, _) | (LinkState::Drained, None) => Self::Unprotected,
            (_, Some(true)) => Self::OnBypass,
            // A drained link's traffic takes its bypass whether or not that works.
            (_, Some(false) | None) => Self::Down,
        }
    }
}

/// The condition of a whole, from those of its parts.
impl FromIterator<Self> for Condition {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let join = |a: Self, b: Self| match a.max(b) {
            Self::Unprotected if a != b => Self::PartlyProtected,
            worse => worse,
        };
        parts.into_iter().reduce(join).unwrap_or(Self::Protected)
    }
}

impl Route {
    /// Each hop, with the switch that it leaves.
    pub fn walk<'a>(&'a self, substrate: &'a Substrate) -> impl Iterator<Item = (NodeId, &'a Hop)> {
        self.hops.iter().scan(self.ends[0], |here, hop| {
            Some((std::mem::replace(here, substrate[hop.link].across(*here)), hop))
        })
    }
}

impl Hop {
    pub fn backing(&self) -> Option<Backing> {
        self.bypass.as_ref().map(|bypass| bypass.backing)
    }

    /// Whether it has a bypass both ways that no other request displaces.
    pub(crate) fn is_firm(&self) -> bool {
        self.backing() == Some(Backing::Firm) && self.is_protected()
    }

    /// The bypass's links in the order met from `start`, an end of the hop. Empty if it is bare.
    pub fn bypass_from(&self, start: NodeId, substrate: &Substrate) -> Vec<LinkId> {
        self.detour(usize::from(substrate[self.link].ends[0] != start))
    }
}

impl Network {
    pub fn name(&self) -> &str {
        self.request.name()
    }

    /// Each virtual link with its route.
    pub fn links(&self) -> impl Iterator<Item = (&Demand, &Route)> {
        self.request.demands().iter().zip(&self.routes)
    }

    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.routes.iter().flat_map(|route| &route.hops)
    }

    /// How it fares with the links in the states given.
    pub fn condition(&self, substrate: &Substrate, states: &[LinkState]) -> Condition {
        let hops = self.routes.iter().flat_map(|route| {
            let carriage = Carriage { hops: &route.hops, substrate, states };
            route.hops.iter().map(move |hop| carriage.condition_of(hop))
        });
        hops.collect()
    }

    /// The links whose failure would break the network, in order of id.
    pub fn unprotected_links(&self) -> Vec<LinkId> {
        bare_links(self.hops())
    }

    /// The links where some hop's bypass is borrowed, in order of id.
    pub fn borrowed_links(&self) -> Vec<LinkId> {
        links_of(self.hops().filter(|hop| hop.backing() == Some(Backing::Borrowed)))
    }

    /// That some unprotected link fails: one less equation 8.
    pub fn failure_probability(&self, substrate: &Substrate) -> f64 {
        failure_probability(self.unprotected_links(), substrate)
    }

    /// Checks the request's limits on the failure probability. Only firm bypasses count, as no
    /// other is sure to stay.
    pub(crate) fn check_limits(&self, substrate: &Substrate) -> Result<(), Rejection> {
        let check = |link: Option<&String>, limit: Option<f64>, routes: &[Route]| {
            let Some(limit) = limit else { return Ok(()) };
            let hops = routes.iter().flat_map(|route| &route.hops);
            let links = links_of(hops.filter(|hop| !hop.is_firm()));
            let bare = links.iter().map(|&link| substrate[link].name.clone()).collect();
            let probability = failure_probability(links, substrate);
            if is_within(probability, limit) {
                return Ok(());
            }
            Err(Rejection::FailureProbability { link: link.cloned(), probability, limit, bare })
        };
        check(None, self.request.spec().max_failure_probability, &self.routes)?;
        self.links().try_for_each(|(demand, route)| {
            check(Some(&demand.name), demand.max_failure_probability, std::slice::from_ref(route))
        })
    }

    pub(crate) fn has_required_protection(&self, substrate: &Substrate) -> bool {
        let mut required =
            self.links().filter(|(demand, _)| demand.protection == Protection::Required);
        required.all(|(demand, route)| {
            (0..route.hops.len()).all(|hop| is_sure(&route.hops, hop, demand, substrate))
        })
    }

    /// A route for each virtual link, with its ends and the attachments that it has, and no hops.
    pub(crate) fn blank_routes(&self) -> Vec<Route> {
        let blank = |(position, demand): (usize, &Demand)| Route {
            ends: demand.ends.map(|end| self.hosts[end]),
            hops: Vec::new(),
            attachments: self
                .routes
                .get(position)
                .map_or(demand.attachments(), |it| &it.attachments)
                .clone(),
        };
        self.request.demands().iter().enumerate().map(blank).collect()
    }

    /// With one for each id that a [`Selection`](crate::Selection) claims.
    pub(crate) fn attachments(&self) -> impl Iterator<Item = (NodeId, Attachment)> {
        self.claims().flat_map(|claim| claim.each().map(move |each| (claim.node, each)))
    }

    /// What each of its attachments takes.
    pub(crate) fn claims(&self) -> impl Iterator<Item = Claim<'_>> {
        self.claims_by(|_, route, end| route.attachments[end].as_ref())
    }

    /// The same for the attachment that `pick` gives for each end, if any.
    pub(crate) fn claims_by<'a>(
        &'a self,
        pick: impl Fn(&'a Demand, &'a Route, usize) -> Option<&'a Attachment>,
    ) -> impl Iterator<Item = Claim<'a>> {
        let demands = self.request.demands();
        (0..2 * self.routes.len()).filter_map(move |at| {
            let (demand, route, end) = (&demands[at / 2], &self.routes[at / 2], at % 2);
            Some(pick(demand, route, end)?.claim(route.ends[end], demand.selections[end]))
        })
    }
}

pub(crate) fn bare_links<'a>(hops: impl IntoIterator<Item = &'a Hop>) -> Vec<LinkId> {
    links_of(hops.into_iter().filter(|hop| !hop.is_protected()))
}

pub(crate) fn links_of<'a>(hops: impl Iterator<Item = &'a Hop>) -> Vec<LinkId> {
    let mut links: Vec<_> = hops.map(|hop| hop.link).collect();
    links.sort_unstable();
    links.dedup();
    links
}

/// A limit equal to one link's probability is met, whatever the logarithms round to.
pub(crate) fn is_within(probability: f64, limit: f64) -> bool {
    probability <= limit * (1.0 + 1e-12)
}

pub(crate) fn failure_probability(links: Vec<LinkId>, substrate: &Substrate) -> f64 {
    let risk: f64 = links.into_iter().map(|link| substrate[link].risk()).sum();
    libm::expm1(-risk).abs()
}
