//! Decides what a network's view says about its availability.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_embedding::internal::{Condition, LinkId, LinkState, NodeId};
use sidestep_store::history::State;

use crate::control::{Overview, View};
use crate::fabric::{Defect, LinkKey, Lsp};

/// The links that are out of service at one moment.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct LinkStates {
    states: BTreeMap<LinkKey, LinkState>,
    /// The links that are down only by the word of agents that are now gone, and so may be up again.
    unwatched: BTreeSet<LinkKey>,
    /// The links that work again, and are down only until their wait to restore ends.
    pub(super) restoring: BTreeSet<LinkKey>,
}

impl LinkStates {
    /// `works_at` says whether the agent at one end of a link finds no fault in it now.
    pub(crate) fn of(overview: &Overview, works_at: impl Fn(LinkId, NodeId) -> bool) -> Self {
        let (mut all, substrate) = (Self::default(), &overview.substrate);
        for (&link, reports) in &overview.reports {
            let key = overview.names.link(link);
            all.states.insert(key, overview.states[link]);
            let is_watched = substrate[link].ends.into_iter().any(|end| {
                overview.connected[end] && reports.is_down_by_agent(&substrate[end].name)
            });
            if !is_watched && !reports.is_down_by_api() {
                all.unwatched.insert(key);
            }
            let mut ends = substrate[link].ends.into_iter().filter(|&end| overview.connected[end]);
            if is_watched && !reports.is_down_by_api() && ends.all(|end| works_at(link, end)) {
                all.restoring.insert(key);
            }
        }
        all
    }

    pub(super) fn state(&self, link: LinkKey) -> LinkState {
        self.states.get(&link).copied().unwrap_or(LinkState::Up)
    }

    /// Returns the links that are down, of a network's primaries and of the bypasses that it needs.
    pub(super) fn failed_under(&self, view: &View) -> BTreeSet<LinkKey> {
        let (network, key) = (view.with_active_hops(), |link| view.names.link(link));
        let diverted = network.hops().filter(|hop| self.state(key(hop.link)) != LinkState::Up);
        let links = diverted.flat_map(|hop| hop.bypass_links().chain([hop.link])).map(key);
        links.filter(|&link| self.state(link) == LinkState::Down).collect()
    }
}

/// Returns the links that each virtual link's traffic depends on. They are those into which the switches
/// send it, except that a hitless line does not depend on a copy's link while the other copy works and
/// avoids that link.
fn links_taken(view: &View, state: impl Fn(LinkKey) -> LinkState) -> Vec<Vec<LinkKey>> {
    let of_lsp = |lsp: &Lsp| {
        let taken = [0, 1].into_iter().flat_map(|end| lsp.links_taken(end, &state));
        Vec::from_iter(taken.map(|(_, link)| link))
    };
    let mut links = Vec::new();
    for lsps in view.lsps_by_link() {
        let paths = Vec::from_iter(lsps.into_iter().map(of_lsp));
        let works_without = |link: &LinkKey| {
            paths
                .iter()
                .any(|path| path.iter().all(|it| it != link && state(*it) != LinkState::Down))
        };
        let needed = paths.iter().flatten().filter(|link| paths.len() == 1 || !works_without(link));
        links.push(needed.copied().collect());
    }
    links
}

/// Returns whether a network or a site is down for as long as traffic that is sent into `link` is lost.
pub(super) fn depends_on(view: &View, link: LinkKey, state: impl Fn(LinkKey) -> LinkState) -> bool {
    view.is_down_without(&Vec::from_iter(
        links_taken(view, state).iter().map(|it| it.contains(&link)),
    ))
}

/// Returns the links of the two paths of each hitless line.
pub(super) fn path_pairs(view: &View) -> Vec<[Vec<LinkKey>; 2]> {
    let links = |position: usize| Some(view.lsps[position].as_ref()?.path.links.to_vec());
    let lines = view.network.virtual_links().enumerate();
    lines
        .filter_map(|(first, (demand, _))| {
            let second = demand.other_copy()?;
            Some([links(first)?, links(second)?])
        })
        .collect()
}

/// Returns whether a network is down for as long as these links are, given that they take its
/// traffic. A hitless line is up as soon as one of its copies is clear of them.
pub(super) fn is_stopped_by(view: &View, failed: &BTreeSet<LinkKey>) -> bool {
    let is_hit = |lsp: &&Lsp| {
        lsp.labelled_paths().flat_map(|it| &it.path.links).any(|link| failed.contains(link))
    };
    let is_broken = view.lsps_by_link().map(|lsps| !lsps.is_empty() && lsps.iter().all(is_hit));
    view.is_down_without(&Vec::from_iter(is_broken))
}

/// Returns the links that take a network's traffic although they are down. A LAN or a site that is up
/// despite them has none.
pub(super) fn failed_links_taken(
    view: &View,
    state: impl Fn(LinkKey) -> LinkState,
) -> BTreeSet<LinkKey> {
    let mut failed = links_taken(view, &state);
    failed.iter_mut().for_each(|links| links.retain(|&link| state(link) == LinkState::Down));
    let is_down = view.is_down_without(&Vec::from_iter(failed.iter().map(|it| !it.is_empty())));
    failed.into_iter().flatten().filter(|_| is_down).collect()
}

/// Returns the first defect that stops a network's traffic.
pub(super) fn fatal_defect(view: &View) -> Option<&Defect> {
    view.defects.iter().map(|(_, defect)| defect).find(|defect| defect.stops_traffic())
}

pub(super) fn is_up(state: State) -> bool {
    matches!(state, State::Protected | State::Unprotected | State::OnBypass)
}

/// Returns whether some virtual link has both its attachments. A network that has none needs no rule
/// and gets no probe, so its status shows nothing.
fn is_attached(view: &View) -> bool {
    if let Some(site) = view.only_site {
        let is_attached = |&link: &usize| !view.network.routes[link].attachments.contains(&None);
        return view.sites[site].links.iter().any(is_attached);
    }
    view.network.virtual_links().any(|(_, route)| !route.attachments.contains(&None))
}

/// What is known of a network whose status is down.
enum Outage {
    Certain,
    /// The agents that saw the fault are gone, so it may have ended.
    Uncertain,
    /// The switches still send the traffic into the failed links, and those work again.
    Over,
}

fn outage(view: &View, links: &LinkStates) -> Outage {
    let is_at_absent_agent = |defect: &Defect| {
        !matches!(defect, Defect::DeadSwitch(_)) && view.end_unwatched_since.is_some()
    };
    let defect = fatal_defect(view);
    let (failed, taken) =
        (links.failed_under(view), failed_links_taken(view, |it| links.state(it)));
    if defect.is_some_and(|defect| !is_at_absent_agent(defect)) {
        Outage::Certain
    } else if defect.is_none()
        && !taken.is_empty()
        && !is_stopped_by(view, &(&taken - &links.restoring))
    {
        Outage::Over
    } else if failed.is_subset(&links.unwatched) && (defect.is_some() || !failed.is_empty()) {
        Outage::Uncertain
    } else {
        Outage::Certain
    }
}

/// Returns the state of a network that was in the state `before` until this view.
pub(super) fn state_of(view: &View, links: &LinkStates, before: State) -> State {
    let is_watched = view.unobserved.is_none() && view.end_unwatched_since.is_none();
    match view.status {
        Some(Condition::Down) => match outage(view, links) {
            Outage::Certain => State::Down,
            Outage::Over if is_watched => State::Unprotected,
            Outage::Over | Outage::Uncertain => State::Unknown,
        },
        _ if !is_watched || !is_attached(view) => State::Unknown,
        Some(Condition::OnBypass) => State::OnBypass,
        Some(Condition::Protected) => State::Protected,
        Some(Condition::PartlyProtected | Condition::Unprotected) => State::Unprotected,
        // A change is made before the old path is broken, but the new bypasses are not proved yet.
        None if is_up(before) && !view.is_stalled && view.is_installed() => State::Unprotected,
        None => State::Unknown,
    }
}
