//! Changes a network in place. What it has booked counts as free, and what still fits stays.

use std::collections::HashMap;
use std::sync::Arc;

use super::Engine;
use super::cause::Outages;
use super::limits::BarredLinks;
use crate::attachment::Attachments;
use crate::promise::is_sure;
use crate::request::Site;
use crate::roster::Slot;
use crate::routing::{Outlook, Router};
use crate::{
    Backing, Demand, EmbedError, Hop, Invalid, Network, NodeId, Rejection, Request, Route,
    VirtualNodeSpec,
};

impl Engine {
    /// Replaces the network of this name, or else embeds a new one. Nodes and virtual links are
    /// matched by name. After a refusal the old network is as it was.
    pub fn update(&mut self, request: &Arc<Request>) -> Result<&Network, EmbedError> {
        let slot = self.readmit(request, Outages::Unnamed)?;
        self.settle();
        Ok(&self.roster[slot])
    }

    pub(super) fn readmit(
        &mut self,
        request: &Arc<Request>,
        outages: Outages,
    ) -> Result<Slot, EmbedError> {
        self.attachments
            .check(request, &mut Attachments::default(), &self.substrate)
            .map_err(EmbedError::Taken)?;
        let Some(old) = self.shared_network(request.name()).cloned() else {
            return self.admit(request, outages);
        };
        self.free(&old);
        let mut new = self.draft(request, Some(&old)).inspect_err(|_| self.book(&old))?;
        if let Err(rejection) = self.complete(&mut new, Some(&old), outages) {
            self.free(&new);
            self.book(&old);
            return Err(rejection.into());
        }
        Ok(self.replace(Arc::new(new), Some(&old)))
    }

    /// Like [`Self::check`], as if the networks of these names had given up the attachments that they named.
    #[doc(hidden)]
    pub fn check_together(&self, requests: &[Arc<Request>]) -> Result<(), Invalid> {
        let mut held = self.attachments.clone();
        let olds = requests.iter().filter_map(|request| self.network(request.name()));
        olds.for_each(|old| held.free_named(old));
        self.check_among(requests, &held)
    }

    /// A copy with all of `requests` in place, judged by the end state alone. They have passed
    /// [`Self::check_together`]. The error has the position of one that does not fit.
    #[doc(hidden)]
    pub fn with_updates(&self, requests: &[Arc<Request>]) -> Result<Self, (usize, Rejection)> {
        let mut copy = self.clone();
        let olds: Vec<_> = requests.iter().map(|request| self.network(request.name())).collect();
        olds.iter().flatten().for_each(|old| copy.free(old));
        let mut drafts = Vec::with_capacity(requests.len());
        for (position, (request, &old)) in requests.iter().zip(&olds).enumerate() {
            let draft = copy.draft(request, old).map_err(|rejection| (position, rejection))?;
            copy.attachments.hold(&draft);
            drafts.push(draft);
        }
        for (draft, old) in drafts.iter_mut().zip(&olds) {
            old.iter().for_each(|old| copy.attachments.inherit(draft, old));
        }
        for (position, (mut network, old)) in drafts.into_iter().zip(olds).enumerate() {
            copy.complete(&mut network, old, Outages::Named)
                .map_err(|rejection| (position, rejection))?;
            copy.replace(Arc::new(network), old);
        }
        Ok(copy)
    }

    /// Routes that ask for no more than before are booked first, as their room is sure.
    pub(super) fn keep_routes(&mut self, network: &mut Network, old: &Network) {
        let before = by_name(old);
        for (demand, route) in network.request.demands().iter().zip(&mut network.routes) {
            if let Some((was, kept)) = before.get(&demand.name)
                && kept.ends == route.ends
                && demand.bandwidth <= was.bandwidth
                && (demand.protection, demand.backing()) == (was.protection, was.backing())
                && demand.limits == was.limits
            {
                self.router.book(&kept.hops, demand);
                route.hops.clone_from(&kept.hops);
            }
        }
    }

    pub(super) fn route_changes(
        &mut self,
        network: &mut Network,
        old: &Network,
    ) -> Result<(), Rejection> {
        let (before, mut outlook) = (by_name(old), Outlook::default());
        let mut barred = BarredLinks::new(old.name());
        for (demand, route) in network.request.demands().iter().zip(&mut network.routes) {
            if !route.hops.is_empty() {
                continue;
            }
            let ends = route.ends;
            let was = before.get(&demand.name).map(|(_, was)| was).filter(|was| was.ends == ends);
            let was = was.filter(|was| !self.is_primary_in_breach(&mut barred, demand, was));
            outlook.barred = barred.get(self, demand);
            route.hops = self.router.admit(demand, ends, |router| {
                match was.and_then(|was| rebook(router, &was.hops, demand)) {
                    Some(hops) => Ok(hops),
                    None => router.route(demand, ends, &mut outlook),
                }
            })?;
        }
        Ok(())
    }
}

fn by_name(network: &Network) -> HashMap<&String, (&Demand, &Route)> {
    network.links().map(|link| (&link.0.name, link)).collect()
}

/// Books `demand` on the links of `old`, if it fits there and is no less protected for it.
fn rebook(router: &mut Router, old: &[Hop], demand: &Demand) -> Option<Vec<Hop>> {
    let mut hops: Vec<_> = old.iter().map(|hop| Hop { link: hop.link, bypass: None }).collect();
    if !router.try_book(&hops, demand) {
        return None;
    }
    router.protect_bare(&mut hops, demand);
    let will_do = |position: usize| match demand.backing() {
        None => true,
        Some(Backing::Firm) => is_sure(&hops, position, demand, router.substrate()),
        Some(_) => hops[position].bypass.is_some() || old[position].bypass.is_none(),
    };
    if (0..hops.len()).all(will_do) {
        return Some(hops);
    }
    router.free(&hops, demand);
    None
}

/// The request's sites, with each node that may stay where it is pinned there.
pub(super) fn staying_put(request: &Request, old: &Network) -> Vec<Site> {
    let was_at = |name: &String| {
        old.request
            .spec()
            .nodes
            .iter()
            .zip(&old.hosts)
            .find(|(node, _)| node.name == *name)
            .map(|(_, &host)| host)
    };
    let is_pinned_to = |host: NodeId| {
        request.sites().iter().any(|site| matches!(site, Site::At(at) if *at == host))
    };
    let is_avoided = |host: NodeId| {
        let mut limits = request.demands().iter().flat_map(|demand| &demand.limits);
        limits.any(|limits| limits.avoided_switches.contains(&host))
    };
    let sites = request.sites().iter().zip(&request.spec().nodes);
    let site = |(site, node): (&Site, &VirtualNodeSpec)| match (
        site,
        was_at(&node.name).filter(|&host| !is_pinned_to(host) && !is_avoided(host)),
    ) {
        (Site::Anywhere, Some(host)) => Site::At(host),
        (Site::Among(candidates), Some(host)) if candidates.contains(&host) => Site::At(host),
        _ => site.clone(),
    };
    sites.map(site).collect()
}
