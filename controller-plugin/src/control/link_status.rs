//! Combines the conditions of virtual links into the status of a network, or of one site of a LAN.

use sidestep_embedding::internal::{Condition, Network, Reachability};

use super::view::{SiteView, View};
use crate::fabric::{Pseudowire, UnobservedSegment};

/// What is known of one virtual link.
#[derive(Clone, Copy)]
pub(super) struct LinkStatus {
    /// The worst condition of any path that may be in use.
    pub actual: Option<Condition>,
    /// The condition of the planned route, or `None` if that crosses no link.
    pub planned: Option<Condition>,
    pub is_confirmed: bool,
}

/// Returns the status of some virtual links together. Until the switches have confirmed all of them,
/// only a bypass or an outage is reported.
pub(super) fn combined(links: impl Iterator<Item = LinkStatus> + Clone) -> Option<Condition> {
    let mut actual = links.clone().filter_map(|link| link.actual).peekable();
    let actual = actual.peek().is_some().then(|| actual.collect());
    let planned: Condition = links.clone().filter_map(|link| link.planned).collect();
    if links.clone().all(|link| link.is_confirmed) {
        return actual.max(Some(planned));
    }
    let worst = actual.max((planned == Condition::Down).then_some(planned));
    worst.filter(|&worst| worst >= Condition::OnBypass)
}

/// The virtual links of a LAN, each with its pseudowire or that of its first copy.
pub(super) struct Lan<'a> {
    network: &'a Network,
    links: &'a [LinkStatus],
    pseudowires: Vec<&'a Pseudowire>,
    reachability: Reachability<'a>,
}

impl<'a> Lan<'a> {
    /// `before` is the network's last view.
    pub(super) fn new(
        network: &'a Network,
        links: &'a [LinkStatus],
        pseudowires: Vec<&'a Pseudowire>,
        before: Option<&View>,
    ) -> Self {
        let is_down = |link: usize| combined([links[link]].into_iter()) == Some(Condition::Down);
        // For each site that has installed pseudowires, this says whether any of them works.
        let mut reaches_a_peer = vec![None; network.request.sites().len()];
        let ends = |link: usize| network.request.demands()[link].ends;
        for link in (0..links.len()).filter(|&link| pseudowires[link].is_active()) {
            for site in ends(link) {
                *reaches_a_peer[site].get_or_insert(false) |= !is_down(link);
            }
        }
        // A pseudowire that is still being added must not seem to reconnect a site that is cut off.
        let is_broken = |link: usize| {
            is_down(link) || ends(link).into_iter().any(|site| reaches_a_peer[site] == Some(false))
        };
        let was_down = |site: usize| {
            let name = &network.request.spec().nodes[site].name;
            let mut earlier =
                before.iter().flat_map(|it| it.network.request.spec().nodes.iter().zip(&*it.sites));
            earlier.any(|(node, site)| site.status == Some(Condition::Down) && node.name == *name)
        };
        let reachability = Reachability::after(&network.request, is_broken, was_down);
        Self { network, links, pseudowires, reachability }
    }

    pub(super) fn status(&self) -> Option<Condition> {
        let in_use = Vec::from_iter(self.reachability.links_in_use().map(|link| self.links[link]));
        combined(in_use.into_iter()).map(|condition| self.reachability.of_whole(condition))
    }

    /// Returns the view of each site. `unobserved` finds what no agent watches of a pseudowire.
    pub(super) fn sites(
        &self,
        unobserved: impl Fn(&Pseudowire) -> Option<UnobservedSegment>,
    ) -> Vec<SiteView> {
        let mut own_links = vec![Vec::new(); self.network.request.sites().len()];
        for (link, (demand, _)) in self.network.virtual_links().enumerate() {
            demand.ends.into_iter().for_each(|site| own_links[site].push(link));
        }
        let any_is_active =
            |links: &Vec<usize>| links.iter().any(|&it| self.pseudowires[it].is_active());
        let is_installed = Vec::from_iter(own_links.iter().map(any_is_active));
        let view = |(site, links): (usize, Vec<usize>)| {
            // A site's status does not wait for a peer that is still being added, nor count one that
            // is cut off. If that leaves no peer, they all count.
            let counts = |&link: &usize| {
                let ends = self.network.request.demands()[link].ends;
                let peer = ends[usize::from(ends[0] == site)];
                is_installed[peer] && !self.reachability.is_cut_off(peer)
            };
            let counted = Vec::from_iter(links.iter().copied().filter(counts));
            let links = if counted.is_empty() { links } else { counted };
            let status = match self.reachability.is_down(site) {
                true => Some(Condition::Down),
                false => combined(links.iter().map(|&link| self.links[link])),
            };
            let unobserved = links.iter().filter_map(|&it| unobserved(self.pseudowires[it])).min();
            SiteView { status, links, unobserved, ..SiteView::default() }
        };
        own_links.into_iter().enumerate().map(view).collect()
    }
}
