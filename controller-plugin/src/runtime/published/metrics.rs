//! The counters and the histograms. Only the counters outlast a term.

use std::time::Instant;

use dashmap::DashMap;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use sidestep_embedding::internal::{Condition, LinkState};
use sidestep_proto::json::word;
use sidestep_proto::v1;

use crate::control::{EventKind, LinkEvent};

pub(crate) type MetricLabel = [(&'static str, String); 1];

pub(crate) struct Metrics {
    pub rejections: Family<MetricLabel, Counter>,
    pub embed_seconds: Histogram,
    pub link_failures: Counter,
    pub repair_seconds: Histogram,
    /// The time at which each network went down or onto a bypass, until its repair is confirmed.
    impaired_since: DashMap<String, Instant>,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let (rejections, link_failures, impaired_since) = Default::default();
        let [embed_seconds, repair_seconds] =
            [1e-4, 1e-3].map(|least| Histogram::new(exponential_buckets(least, 2.0, 18)));
        Self { rejections, embed_seconds, link_failures, repair_seconds, impaired_since }
    }

    pub(crate) fn observe_embed(&self, started: Instant, outcomes: &[v1::Outcome]) {
        self.embed_seconds.observe(started.elapsed().as_secs_f64());
        for outcome in outcomes {
            if let Some(v1::outcome::Result::Rejection(rejection)) = &outcome.result {
                self.count_rejections(word(rejection.cause()), 1);
            }
        }
    }

    pub(super) fn count_rejections(&self, cause: String, count: u64) {
        self.rejections.get_or_create(&[("cause", cause)]).inc_by(count);
    }

    pub(super) fn rejections_by_cause(&self) -> impl Iterator<Item = (String, u64)> {
        let causes =
            (0..).map_while(|number| v1::rejection::Cause::try_from(number).ok()).map(word);
        causes.filter_map(|it| Some((it.clone(), self.rejections.get(&[("cause", it)])?.get())))
    }

    pub(super) fn observe(&self, event: &EventKind) {
        match event {
            EventKind::Link(LinkEvent { state: LinkState::Down, maintenance: false, .. }) => {
                _ = self.link_failures.inc()
            }
            EventKind::Released(request) => _ = self.impaired_since.remove(request.name()),
            EventKind::Network(view) if view.status >= Some(Condition::OnBypass) => {
                let name = view.network.name().to_owned();
                self.impaired_since.entry(name).or_insert_with(Instant::now);
            }
            EventKind::Network(view) if view.status.is_some() => {
                if let Some((_, since)) = self.impaired_since.remove(view.network.name()) {
                    self.repair_seconds.observe(since.elapsed().as_secs_f64());
                }
            }
            _ => {}
        }
    }
}
