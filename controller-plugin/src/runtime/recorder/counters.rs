//! Saves the counters now and then, samples their growth, and restores them for the next term.

use std::collections::HashSet;

use prost::Message;
use sidestep_store::history::{Batch, NetworkCounters, Totals};

use crate::control::View;
use crate::history::samples::{Ingress, Sampler};
use crate::runtime::published::Published;

/// The name under which the totals are stored, which no network can have.
const TOTALS: &str = "";

pub(super) struct Counters {
    sampler: Sampler,
    /// The totals when the counters were last saved.
    pub saved: Totals,
    /// The networks whose switches have been counting since before the history began.
    older: HashSet<u64>,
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
        let older = if saved.is_some() { Vec::new() } else { published.networks() };
        let older = older.iter().map(|view| view.serial).collect();
        let saved = saved.unwrap_or_default();
        published.restore_totals(&saved.by_name);
        Self { sampler, saved, older, released }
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
        let totals = Totals { time: now, by_name: published.totals() };
        if totals.by_name != self.saved.by_name && self.saved.time > 0 {
            views.for_each(|view| self.save_network(view, published, now, batch));
        }
        batch.counters.insert(TOTALS.into(), Some(totals.encode_to_vec()));
        self.saved = totals;
    }

    fn save_network(&mut self, view: &View, published: &Published, now: u64, batch: &mut Batch) {
        let (telemetry, overview) = (&published.telemetry, published.overview());
        let directions = view.lsps.iter().flatten().flat_map(|lsp| [(lsp, 0), (lsp, 1)]);
        let ingresses = directions.filter_map(|(lsp, end)| {
            let counters = telemetry.saved(lsp, end)?;
            Some(Ingress {
                counters,
                loss: telemetry.quality(lsp, end, &overview).map(|it| it.loss),
            })
        });
        let (request, are_old) = (&view.network.request, self.older.contains(&view.serial));
        let (network, period) =
            ((request.name(), request.tenant()), self.saved.time.min(now - 1)..now);
        self.sampler.add(network, ingresses.collect(), period, are_old, batch);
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
