//! Decides what a network's view says about its availability.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_embedding::internal::{Condition, LinkState};
use sidestep_store::history::State;

use crate::control::{Overview, View};
use crate::fabric::{Defect, LinkKey};

/// The links that are out of service at one moment.
#[derive(Clone, Default)]
pub(crate) struct LinkStates {
    states: BTreeMap<LinkKey, LinkState>,
    /// The links that are down only by the word of agents that are now gone, and so may be up again.
    unwatched: BTreeSet<LinkKey>,
}

impl LinkStates {
    pub(crate) fn of(overview: &Overview) -> Self {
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

/// Returns the state of a network that was in the state `before` until this view.
pub(super) fn state_of(view: &View, links: &LinkStates, before: State) -> State {
    match view.status {
        Some(Condition::Down) => {
            let failed = links.failed_under(view);
            let may_have_ended = !failed.is_empty() && failed.is_subset(&links.unwatched);
            let is_known = fatal_defect(view).is_some() || !may_have_ended;
            if is_known { State::Down } else { State::Unknown }
        }
        _ if view.unobserved.is_some() || !is_attached(view) => State::Unknown,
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
