//! Saves the counters now and then, samples their growth, and restores them for the next term.

use std::collections::HashSet;
use std::ops::Range;

use prost::Message;
use sidestep_store::history::{Batch, NetworkCounters, Totals};

use crate::control::View;
use crate::history::RECONNECTION_TIME;
use crate::history::samples::{Ingress, Sampler};
use crate::runtime::published::Published;

/// The name under which the totals are stored, which no network can have.
const TOTALS: &str = "";

pub(super) struct Counters {
    sampler: Sampler,
    /// The totals when the counters were last saved.
    pub saved: Totals,
    /// The service ids of the pseudowires that were there before the history began.
    predating: HashSet<u64>,
    /// The time from the last term's last counters until the agents should have reported again.
    gap: Range<u64>,
    /// The networks whose traffic from that gap has yet to show. When it does, it is spread over it.
    unreported: HashSet<u64>,
    /// The networks that were released before their counters could be deleted.
    released: Vec<String>,
}

impl Counters {
    pub(super) fn restore(published: &Published, stored: Vec<(String, Vec<u8>)>) -> Self {
        let (mut sampler, mut saved, mut released) = (Sampler::default(), None, Vec::new());
        for (name, body) in stored {
            if name == TOTALS {
                saved = Totals::decode(&*body).ok();
            } else if let Ok(counters) = NetworkCounters::decode(&*body) {
                match published.network(&name) {
                    Some(view) => published.telemetry.restore(&view, &counters.ingresses),
                    None => released.push(name.clone()),
                }
                sampler.0.insert(name, counters);
            }
        }
        let (views, now) = (published.networks(), published.history.last_turn());
        let lsps = views.iter().filter(|_| saved.is_none()).flat_map(|it| it.lsps.iter().flatten());
        let predating = lsps.map(|lsp| lsp.service_id).collect();
        let saved = saved.unwrap_or(Totals { time: now, ..Totals::default() });
        published.restore_totals(&saved.by_name);
        let (gap, unreported) =
            (saved.time..now + RECONNECTION_TIME, views.iter().map(|it| it.serial));
        Self { sampler, saved, predating, gap, unreported: unreported.collect(), released }
    }

    /// Saves all the counters that have changed.
    pub(super) fn save<'a>(
        &mut self,
        views: impl Iterator<Item = &'a View>,
        published: &Published,
        now: u64,
        batch: &mut Batch,
    ) {
        self.released.drain(..).for_each(|name| self.sampler.remove(&name, batch));
        if !self.gap.contains(&now) {
            self.unreported = HashSet::new();
        }
        let totals = Totals { time: now, by_name: published.totals() };
        if totals.by_name != self.saved.by_name {
            views.for_each(|view| self.save_network(view, published, now, batch));
        }
        batch.counters.insert(TOTALS.into(), Some(totals.encode_to_vec()));
        self.saved = totals;
    }

    fn save_network(&mut self, view: &View, published: &Published, now: u64, batch: &mut Batch) {
        let (telemetry, overview) = (&published.telemetry, published.overview());
        let links = Vec::from_iter(view.lsps_by_link());
        let directions = links.iter().flat_map(|lsps| [(lsps, 0), (lsps, 1)]);
        let ingresses = directions.filter_map(|(lsps, end)| {
            let lsp = lsps.first()?;
            Some(Ingress {
                counters: telemetry.saved(lsp, end)?,
                loss: telemetry.quality(lsps, end, &overview).map(|it| it.loss),
                predates_history: self.predating.contains(&lsp.service_id),
            })
        });
        let since =
            if self.unreported.contains(&view.serial) { self.gap.start } else { self.saved.time };
        let network = (view.network.name(), view.network.request.tenant());
        if self.sampler.add(network, ingresses.collect(), since.min(now - 1)..now, batch) {
            self.unreported.remove(&view.serial);
        }
    }

    /// Samples a network's last traffic, and forgets its counters.
    pub(super) fn release(
        &mut self,
        view: &View,
        published: &Published,
        now: u64,
        batch: &mut Batch,
    ) {
        self.save_network(view, published, now, batch);
        self.sampler.remove(view.network.name(), batch);
    }
}
