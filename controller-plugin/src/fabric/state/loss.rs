//! Works out which links are degraded, and which of those an LSP's traffic crosses.

use sidestep_embedding::internal::LinkId;

use super::FabricState;
use crate::fabric::lsp::Lsp;
use crate::fabric::model::{Degradation, LinkKey};

impl FabricState {
    /// Returns the worse of what the two ends of a link have last reported of its loss.
    pub(crate) fn observed_degradation(&self, link: LinkId) -> Option<Degradation> {
        let substrate = self.names.substrate();
        let ends = substrate[link].ends.map(|end| self.names.switch(end));
        let mut worst = None;
        for (end, switch) in ends.into_iter().enumerate() {
            // An agent reports a link under its former name until it hears of the new one.
            let degraded = &self.switches.observations(switch).degraded;
            for seen in substrate.names_of_link(link).filter_map(|name| degraded.get(name)) {
                let Degradation { is_heavy, loss, .. } =
                    worst.get_or_insert(Degradation { is_heavy: false, ends, loss: [0.0; 2] });
                *is_heavy |= seen.is_heavy;
                loss[end] = loss[end].max(seen.outgoing);
                loss[1 - end] = loss[1 - end].max(seen.incoming);
            }
        }
        worst
    }

    /// Returns the degraded links that the traffic of `lsp` crosses now, in either direction.
    pub(crate) fn degraded_links_taken(&self, lsp: &Lsp) -> Vec<(LinkKey, Degradation)> {
        if self.degraded_links.is_empty() {
            return Vec::new();
        }
        let taken = (0..2).flat_map(|end| lsp.links_taken(end, |link| self.link_state(link)));
        let mut degraded: Vec<_> =
            taken.filter_map(|(_, link)| Some((link, *self.degraded_links.get(&link)?))).collect();
        degraded.sort_by_key(|&(link, _)| link);
        degraded.dedup();
        degraded
    }
}
