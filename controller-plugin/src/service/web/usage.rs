//! Sums up what the networks use, for the page and the metrics: each link, and each bypass.

use std::collections::{BTreeSet, HashMap};
use std::iter::repeat;
use std::sync::Arc;

use sidestep_embedding::internal::{Backing, Bandwidth, LinkId, LinkState};

use crate::control::{Overview, View};
use crate::fabric::{Defect, FaultLocation, LabelledPath, LinkKey};

#[derive(Clone, Default)]
pub(crate) struct Usage {
    /// The number of networks whose traffic crosses the link.
    pub networks: usize,
    /// The number of those networks that the link's failure would take down.
    pub unprotected: usize,
    /// The number of those networks whose bypass of the link is on borrowed capacity.
    pub borrowing: usize,
    /// The highest load that the failure of any one other link would put on the link.
    pub backup: Bandwidth,
}

/// Returns the usage of each link. Views of another topology are left out.
pub(crate) fn usage(overview: &Overview, views: &[Arc<View>]) -> Vec<Usage> {
    let Overview { substrate, states, .. } = overview;
    let mut usage = vec![Usage::default(); substrate.links().len()];
    let mut standby: HashMap<(LinkId, LinkId), Bandwidth> = HashMap::new();
    for view in views.iter().filter(|view| overview.covers(view)) {
        // A network counts once for each link, however many of its hops cross that link.
        let mut own: HashMap<LinkId, [bool; 2]> = HashMap::new();
        let has_hitless = view.network.request.spec().has_hitless();
        let critical = has_hitless.then(|| view.without_faulty_protection().unprotected_links());
        let hops = view.network.links().flat_map(|(demand, route)| repeat(demand).zip(&route.hops));
        for (demand, hop) in hops {
            let [unprotected, borrowing] = own.entry(hop.link).or_default();
            *unprotected |= match &critical {
                Some(links) if demand.is_hitless() => links.binary_search(&hop.link).is_ok(),
                _ => !hop.is_protected(),
            };
            *borrowing |= hop.backing() == Some(Backing::Borrowed);
            for over in BTreeSet::from_iter(hop.bypass_links()) {
                *standby.entry((hop.link, over)).or_default() += demand.bandwidth;
                // Traffic that is already on a bypass has no second bypass.
                if states[hop.link] != LinkState::Up {
                    own.entry(over).or_default()[0] = true;
                }
            }
        }
        for (link, [unprotected, borrowing]) in own {
            usage[link].networks += 1;
            usage[link].unprotected += usize::from(unprotected);
            usage[link].borrowing += usize::from(borrowing);
        }
    }
    for ((_, over), load) in standby {
        usage[over].backup = usage[over].backup.max(load);
    }
    usage
}

pub(super) struct Bypass<'a> {
    pub protects: LinkKey,
    pub labelled: LabelledPath<'a>,
    /// The place where the bypass loses its probes, if it does.
    pub stop: Option<&'a FaultLocation>,
}

/// Lists the bypasses that are in use, each only once however many pseudowires share it.
pub(super) fn bypasses_in_use(views: &[Arc<View>]) -> Vec<Bypass<'_>> {
    let mut found = HashMap::new();
    for view in views {
        for (protects, labelled) in view.lsps.iter().flatten().flat_map(|lsp| lsp.bypasses()) {
            let bypass = Bypass { protects, labelled, stop: None };
            found.entry((protects, labelled.labels)).or_insert(bypass);
        }
        for (position, defect) in &view.defects {
            let Defect::FailingBypass { protects, location } = defect else { continue };
            let bypasses = view.lsps[*position].iter().flat_map(|lsp| lsp.bypasses());
            for (_, labelled) in bypasses.filter(|(link, _)| link == protects) {
                found.entry((*protects, labelled.labels)).and_modify(|it| it.stop = Some(location));
            }
        }
    }
    let mut bypasses: Vec<_> = found.into_values().collect();
    bypasses.sort_unstable_by_key(|bypass| bypass.labelled.labels.0);
    bypasses
}
