//! The snapshots and events that readers and watchers see. The event loop never waits for them.

mod event_log;
mod history;
mod metrics;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
pub(crate) use event_log::{EVENTS_KEPT, Logged, SEQUENCES_PER_TERM, missed, start_of_term};
pub(crate) use history::{EarlierTerms, HistoryAccess, ToRecorder, Turn};
pub(crate) use metrics::MetricLabel;
use prometheus_client::metrics::counter::Counter;
use sidestep_northbound::rules::RuleBudget;
use tokio::sync::watch;

use super::agents::orders::Orders;
use super::agents::streams::Streams;
use super::agents::telemetry::Telemetry;
use crate::control::{Generations, Notifications, Overview, View};
use crate::history::LinkStates;
use crate::messages;

/// The longest that a reader waits for a repair to show in the views.
const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// The stored name of the count of rejections starts with this, and ends with the cause.
const REJECTIONS: &str = "rejections/";

pub(crate) struct Published {
    pub events: event_log::EventLog,
    pub history: HistoryAccess,
    pub metrics: metrics::Metrics,
    pub telemetry: Telemetry,
    pub orders: Orders,
    pub streams: Streams,
    networks: DashMap<String, Arc<View>>,
    overview: watch::Sender<Arc<Overview>>,
    generations: watch::Sender<Generations>,
}

impl Published {
    pub(super) fn new(overview: Overview, term: u64, history: HistoryAccess) -> Self {
        Self {
            events: event_log::EventLog::new(term),
            history,
            metrics: metrics::Metrics::new(),
            telemetry: Telemetry::new(),
            orders: Orders::new(),
            streams: Streams::default(),
            networks: DashMap::new(),
            overview: watch::Sender::new(Arc::new(overview)),
            generations: watch::Sender::default(),
        }
    }

    /// Publishes the events last, so that a watcher who hears of a change can already read it.
    /// With `is_awaited`, the history hears of this turn even if nothing has happened in it.
    pub(super) fn publish(
        &self,
        overview: Overview,
        notifications: Notifications,
        is_awaited: bool,
    ) {
        let Notifications { views, events, generations, .. } = notifications;
        let overview = Arc::new(overview);
        self.overview.send_replace(overview.clone());
        for (name, view) in &views {
            match view {
                Some(view) => _ = self.networks.insert(name.clone(), view.clone()),
                None => _ = self.networks.remove(name),
            }
        }
        self.generations.send_if_modified(|old| std::mem::replace(old, generations) != generations);
        events.iter().flat_map(|event| &event.kind).for_each(|event| self.metrics.observe(event));
        let logged = self.events.append(&events, || self.history.next_time());
        let links =
            LinkStates::of(&overview, |link, end| self.telemetry.works_at(link, end, &overview));
        let events = events.into_iter().zip(logged).collect();
        self.history.record(events, views, links, &overview.names, is_awaited);
    }

    /// Returns the sequence number of the latest event, which may be from an earlier term.
    pub(crate) fn last_sequence(&self) -> u64 {
        let last = self.events.last_sequence();
        self.history
            .earlier
            .sequence
            .filter(|_| last.is_multiple_of(SEQUENCES_PER_TERM))
            .unwrap_or(last)
    }

    /// Returns the counters that outlast a term, each under the name that it is stored by.
    fn counters(&self) -> [(&str, &Counter); 6] {
        let Telemetry { totals: [frames, bytes, policed], probes_answered, probes_lost, .. } =
            &self.telemetry;
        [
            ("frames", frames),
            ("bytes", bytes),
            ("policed_frames", policed),
            ("probes_answered", probes_answered),
            ("probes_lost", probes_lost),
            ("link_failures", &self.metrics.link_failures),
        ]
    }

    pub(super) fn totals(&self) -> BTreeMap<String, u64> {
        let counters = self.counters().map(|(name, counter)| (name.to_owned(), counter.get()));
        let rejections = self.metrics.rejections_by_cause();
        let rejections = rejections.map(|(cause, count)| (format!("{REJECTIONS}{cause}"), count));
        counters.into_iter().chain(rejections).collect()
    }

    pub(super) fn restore_totals(&self, totals: &BTreeMap<String, u64>) {
        for (name, counter) in self.counters() {
            counter.inc_by(totals.get(name).copied().unwrap_or(0));
        }
        for (name, &count) in totals {
            if let Some(cause) = name.strip_prefix(REJECTIONS) {
                self.metrics.count_rejections(cause.to_owned(), count);
            }
        }
    }

    /// Waits until the views show the effects of every failure and change so far.
    pub(crate) async fn caught_up(&self) {
        let mut generations = self.generations.subscribe();
        let latest = generations.borrow().latest;
        _ = tokio::time::timeout(READ_TIMEOUT, generations.wait_for(|it| it.shown >= latest)).await;
    }

    pub(crate) fn overview(&self) -> Arc<Overview> {
        self.overview.borrow().clone()
    }

    /// Returns a budget with the limits that the agents have reported, for a copy of the engine.
    pub(crate) fn rule_budget(&self) -> RuleBudget {
        let (overview, mut budget) = (self.overview(), RuleBudget::default());
        for node in overview.substrate.nodes() {
            let survey = self.telemetry.agent(overview.names.switch(node)).survey;
            budget.set_limit(&overview.substrate[node].name, messages::rule_limit(&survey));
        }
        budget
    }

    pub(crate) fn network(&self, name: &str) -> Option<Arc<View>> {
        self.networks.get(name).map(|view| view.clone())
    }

    /// Returns all the networks, oldest first.
    pub(crate) fn networks(&self) -> Vec<Arc<View>> {
        self.networks_after(0)
    }

    /// Returns the networks that were admitted after the one with this serial, oldest first.
    pub(crate) fn networks_after(&self, serial: u64) -> Vec<Arc<View>> {
        let later = self.networks.iter().filter(|view| view.serial > serial);
        let mut views: Vec<_> = later.map(|view| view.clone()).collect();
        views.sort_unstable_by_key(|view| view.serial);
        views
    }

    /// Drops the telemetry of the LSPs that no network has any longer.
    pub(crate) fn sweep_telemetry(&self) {
        self.telemetry.sweep(self.networks().iter().flat_map(|view| view.lsps.iter().flatten()));
    }
}
