//! The counters and histograms, which run for one term as leader.

use std::time::Instant;

use dashmap::DashMap;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use sidestep_embedding::{Condition, LinkState};

use crate::control::Event;

pub(crate) type Label = [(&'static str, String); 1];

pub(crate) struct Metrics {
    pub rejections: Family<Label, Counter>,
    pub embed_seconds: Histogram,
    pub link_failures: Counter,
    pub repair_seconds: Histogram,
    /// Since when each network has been down or on a bypass, until that is mended and confirmed.
    hurt: DashMap<String, Instant>,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let (rejections, link_failures, hurt) = Default::default();
        let [embed_seconds, repair_seconds] =
            [1e-4, 1e-3].map(|least| Histogram::new(exponential_buckets(least, 2.0, 18)));
        Self { rejections, embed_seconds, link_failures, repair_seconds, hurt }
    }

    pub(crate) fn observe(&self, event: &Event) {
        match event {
            Event::Link { state: LinkState::Down, maintenance: false, .. } => {
                _ = self.link_failures.inc()
            }
            Event::Released(network) => _ = self.hurt.remove(network),
            Event::Network(view) if view.status >= Some(Condition::OnBypass) => {
                self.hurt.entry(view.network.name().to_owned()).or_insert_with(Instant::now);
            }
            Event::Network(view) if view.status.is_some() => {
                if let Some((_, since)) = self.hurt.remove(view.network.name()) {
                    self.repair_seconds.observe(since.elapsed().as_secs_f64());
                }
            }
            _ => {}
        }
    }
}
