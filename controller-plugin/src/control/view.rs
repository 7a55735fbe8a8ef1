//! The snapshot of one network that readers see.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::SystemTime;

use sidestep_embedding::internal::{
    ActivePath, Backing, Condition, Hop, LinkId, LinkState, Network, Protection, Reachability,
    Substrate,
};
use sidestep_northbound::convert;

use crate::fabric::{CopyLoss, Defect, FormatChoice, Lsp, Names, PendingReason, UnobservedSegment};

#[derive(Clone, Debug)]
pub(crate) struct View {
    /// The network's number, which rises in the order of admission.
    pub serial: u64,
    pub network: Arc<Network>,
    /// The substrate that the ids in `network` refer to.
    pub substrate: Arc<Substrate>,
    /// The value of `Plan::numbering`. While it stays the same, links and switches keep their ids.
    pub numbering: u64,
    /// The condition on the switches. It is `None`, which the API shows as "planned", while the
    /// network is unconfirmed and is neither on a bypass nor down.
    pub status: Option<Condition>,
    /// The condition that the network will have once the switches follow the plan.
    pub planned: Condition,
    /// The reason why the network is not confirmed, if it is not.
    pub pending_reason: Option<PendingReason>,
    /// Whether the switch in `pending_reason` cannot be programmed, so that it will not confirm
    /// soon.
    pub is_stalled: bool,
    /// The part of the network's paths that has been without an agent for longest, if any is.
    pub unobserved: Option<UnobservedSegment>,
    /// The time since which some virtual link has had no agent at one of its ends, if any has not.
    pub end_unwatched_since: Option<SystemTime>,
    /// The path constraints that the routes no longer meet, in words.
    pub broken_limits: Vec<String>,
    /// The known defects, each with the position of its route.
    pub defects: Vec<(usize, Defect)>,
    /// The wire format of each route that is installed and crosses a link.
    pub formats: Vec<Option<FormatChoice>>,
    /// The LSP that carries each route, once there is one.
    pub lsps: Vec<Option<Arc<Lsp>>>,
    /// The names for the switch and link keys in the fields above.
    pub names: Arc<Names>,
    /// The virtual links whose installed path may differ from the plan, with every hop they may
    /// use.
    pub(super) out_of_sync: Vec<(usize, Vec<Hop>)>,
    /// The sites of a LAN, in the order of its nodes. Any other network has none.
    pub sites: Arc<[SiteView]>,
    /// The position of a site, if this view is narrowed to that site by [`Self::of_site`].
    pub only_site: Option<usize>,
}

/// One site of a LAN. The fields mean for it what those of [`View`] mean for a network.
#[derive(Clone, Debug, Default)]
pub(crate) struct SiteView {
    pub status: Option<Condition>,
    /// The positions of the virtual links that the status goes by.
    pub links: Vec<usize>,
    pub pending_reason: Option<PendingReason>,
    pub is_stalled: bool,
    pub unobserved: Option<UnobservedSegment>,
    /// The time since which the site's switch has had no agent.
    pub unwatched_since: Option<SystemTime>,
}

/// These methods are for LANs.
impl View {
    /// Returns a view with the status and the defects of one site in place of the whole LAN's.
    pub(crate) fn of_site(&self, position: usize) -> Self {
        let SiteView { status, pending_reason, is_stalled, unobserved, unwatched_since, .. } =
            self.sites[position].clone();
        Self {
            serial: self.serial,
            network: self.network.clone(),
            substrate: self.substrate.clone(),
            numbering: self.numbering,
            status,
            planned: self.planned,
            pending_reason,
            is_stalled,
            unobserved,
            end_unwatched_since: unwatched_since,
            broken_limits: Vec::new(),
            defects: self.site_defects(position).cloned().collect(),
            formats: Vec::new(),
            lsps: self.lsps.clone(),
            names: self.names.clone(),
            out_of_sync: self.out_of_sync.clone(),
            sites: self.sites.clone(),
            only_site: Some(position),
        }
    }

    /// Returns the defects of a site's virtual links, other than those of its peers' attachments.
    pub(crate) fn site_defects(&self, site: usize) -> impl Iterator<Item = &(usize, Defect)> {
        let own = (self.names.switch(self.network.hosts[site]), self.network.site_attachment(site));
        self.defects.iter().filter(move |(position, defect)| match defect.attachment() {
            Some((switch, attachment)) => (switch, Some(attachment)) == own,
            None => self.sites[site]
                .links
                .binary_search(&self.network.request.link_of(*position))
                .is_ok(),
        })
    }

    /// Returns the id by which the switches know a site, once it is on them.
    pub(crate) fn site_id(&self, site: usize) -> Option<u64> {
        self.network.request.demands().iter().zip(&self.lsps).find_map(|(demand, lsp)| {
            let end = demand.ends.iter().position(|&end| end == site)?;
            Some(lsp.as_ref()?.sites.as_ref()?[end].id)
        })
    }
}

impl View {
    /// Returns whether the network, or the view's one site, would be down if the virtual links that
    /// `is_broken` marks carried nothing.
    pub(crate) fn is_down_without(&self, is_broken: &[bool]) -> bool {
        if self.sites.is_empty() || !is_broken.contains(&true) {
            return is_broken.contains(&true);
        }
        let was_down = |site: usize| self.sites[site].status == Some(Condition::Down);
        let sites = Reachability::after(&self.network.request, |link| is_broken[link], was_down);
        self.only_site.map_or(sites.are_all_down(), |site| sites.is_down(site))
    }

    /// Returns whether every route that the status goes by has an LSP.
    pub(crate) fn is_installed(&self) -> bool {
        match self.only_site {
            Some(site) => self.sites[site].links.iter().all(|&link| self.lsps[link].is_some()),
            None => self.lsps.iter().all(Option::is_some),
        }
    }

    /// Returns the network with every hop that each virtual link's traffic may take.
    pub(crate) fn with_active_hops(&self) -> Cow<'_, Network> {
        let mut network = Cow::Borrowed(&*self.network);
        for (position, hops) in &self.out_of_sync {
            network.to_mut().routes[*position].hops.clone_from(hops);
        }
        self.with_lost_copies_merged(network)
    }

    /// Gives each lost copy of a hitless line the path of the other copy, so that whatever cuts that
    /// path counts as cutting the line. The resulting hops need not form a path.
    fn with_lost_copies_merged<'a>(&self, mut network: Cow<'a, Network>) -> Cow<'a, Network> {
        for (position, defect) in &self.defects {
            let Defect::CopyLost(_, loss) = defect else { continue };
            let Some(other) = network.request.demands()[*position].other_copy() else { continue };
            let routes = &mut network.to_mut().routes;
            // While a line ceases to number its frames, its traffic may still depend on either path.
            if matches!(loss, CopyLoss::UnfitEnd { .. } | CopyLoss::InMpls(_))
                && self.pending_reason.is_some()
            {
                let own = routes[*position].hops.clone();
                routes[other].hops.extend(own);
            }
            routes[*position].hops = routes[other].hops.clone();
        }
        network
    }

    /// Returns the LSP of the route at `position`, if it has the path that is planned for that route.
    pub(crate) fn lsp_as_planned(&self, position: usize) -> Option<&Lsp> {
        let planned = self.network.routes[position].hops.iter().map(|hop| Some(hop.link));
        let lsp = self.lsps[position].as_deref()?;
        planned.eq(lsp.path.links.iter().map(|&link| self.names.link_id(link))).then_some(lsp)
    }

    /// Returns, for each virtual link, the LSPs that carry its traffic unless a link of theirs is down.
    /// A hitless line may have two.
    pub(crate) fn lsps_by_link(&self) -> impl Iterator<Item = Vec<&Lsp>> {
        let is_lost = |position| {
            self.defects.iter().any(|(at, defect)| {
                *at == position
                    && matches!(defect, Defect::CopyLost(_, loss) if !matches!(loss, CopyLoss::LinkDown(_)))
            })
        };
        self.network.virtual_links().enumerate().map(move |(position, (demand, _))| {
            let copies = [position].into_iter().chain(demand.other_copy());
            let copies = copies.filter(|&copy| !demand.is_hitless() || !is_lost(copy));
            copies
                .filter_map(|copy| self.lsps[copy].as_deref())
                .filter(|lsp| !lsp.is_idle())
                .collect()
        })
    }

    /// Returns the network without the protection that does not work: the bypasses that fail their
    /// probes or have too small an MTU, and the lost copies of hitless lines.
    pub(crate) fn without_faulty_protection(&self) -> Cow<'_, Network> {
        let mut network = Cow::Borrowed(&*self.network);
        // A copy that has yet to move protects its line only as well as the path that it is still on.
        for (position, hops) in &self.out_of_sync {
            if network.request.demands()[*position].is_hitless() {
                network.to_mut().routes[*position].hops.clone_from(hops);
            }
        }
        let mut network = self.with_lost_copies_merged(network);
        for (position, defect) in &self.defects {
            let Some(protects) = defect.unprotected_link() else { continue };
            let hops = network.to_mut().routes[*position].hops.iter_mut();
            let failing = hops.filter(|hop| Some(hop.link) == self.names.link_id(protects));
            failing.for_each(|hop| hop.bypass = None);
        }
        network
    }

    /// Returns whether traffic that the plan has moved still crosses `link`, or needs it for a
    /// bypass.
    pub(crate) fn still_relies_on(&self, link: LinkId, states: &[LinkState]) -> bool {
        self.out_of_sync.iter().any(|(position, hops)| {
            let protection = self.network.request.demands()[*position].protection;
            let active = ActivePath { hops, substrate: &self.substrate, states };
            let mut bypass_links = hops.iter().flat_map(Hop::bypass_links);
            active.links().any(|(other, _)| other == link)
                || states[link.index()] != LinkState::Down
                    && hops.iter().any(|hop| hop.link == link)
                || protection == Protection::Required && bypass_links.any(|other| other == link)
        })
    }

    /// Returns the name of each hop's link and, if the hop has a bypass, whether that is borrowed.
    fn protection(&self) -> impl Iterator<Item = (&str, Option<bool>)> {
        let is_borrowed = |backing| backing == Backing::Borrowed;
        let hops = self.network.hops();
        hops.map(move |hop| (&*self.substrate[hop.link].name, hop.backing().map(is_borrowed)))
    }

    /// Returns whether watchers should get an event for the step from `before` to this view.
    pub(super) fn differs_notably_from(&self, before: &Self) -> bool {
        let summary = |view: &Self| {
            let refusal = view.pending_reason.clone().filter(PendingReason::is_refusal);
            (view.status, view.planned, view.unobserved.is_some(), refusal.map(|it| it.kind))
        };
        let unprotected = |view: &Self| convert::uncovered_failures(&view.network, &view.substrate);
        let is_down = |site: &SiteView| site.status == Some(Condition::Down);
        summary(self) != summary(before)
            || self.defects.first() != before.defects.first()
            || !self.sites.iter().map(is_down).eq(before.sites.iter().map(is_down))
            || self.broken_limits != before.broken_limits
            || (!Arc::ptr_eq(&self.network, &before.network)
                && (!self.protection().eq(before.protection())
                    || unprotected(self) != unprotected(before)))
    }
}
