//! Decides what a network's view says about its availability.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_embedding::internal::{Condition, LinkId, LinkState, NodeId};
use sidestep_store::history::State;

use crate::control::{Overview, View};
use crate::fabric::{Defect, LinkKey};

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

/// Returns the links into which the switches send a network's traffic.
pub(super) fn links_taken(view: &View, state: impl Fn(LinkKey) -> LinkState) -> BTreeSet<LinkKey> {
    let directions = view.lsps.iter().flatten().flat_map(|lsp| [(lsp, 0), (lsp, 1)]);
    directions.flat_map(|(lsp, end)| lsp.links_taken(end, &state)).map(|(_, link)| link).collect()
}

/// Returns the links that take a network's traffic although they are down.
pub(super) fn failed_links_taken(
    view: &View,
    state: impl Fn(LinkKey) -> LinkState,
) -> BTreeSet<LinkKey> {
    links_taken(view, &state).into_iter().filter(|&link| state(link) == LinkState::Down).collect()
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
    view.network.routes.iter().any(|route| !route.attachments.contains(&None))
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
    } else if defect.is_none() && !taken.is_empty() && taken.is_subset(&links.restoring) {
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
        None if is_up(before) && !view.is_stalled && view.lsps.iter().all(Option::is_some) => {
            State::Unprotected
        }
        None => State::Unknown,
    }
}
