//! What readers and watchers see. They never wait for the owner, nor it for them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use dashmap::DashMap;
use sidestep_proto::v1;
use tokio::sync::watch;

use crate::control::{Event, Overview, View};
use crate::convert;

const EVENTS_KEPT: usize = 65_536;
const EVENTS_PER_READ: usize = 256;

pub(crate) struct Published {
    networks: DashMap<String, Arc<View>>,
    overview: watch::Sender<Arc<Overview>>,
    log: watch::Sender<Log>,
}

#[derive(Default)]
struct Log {
    events: VecDeque<v1::Event>,
    last: u64,
}

impl Published {
    pub(crate) fn new(overview: Overview) -> Self {
        Self {
            networks: DashMap::new(),
            overview: watch::Sender::new(Arc::new(overview)),
            log: Default::default(),
        }
    }

    /// Events come last, so that a watcher who hears of a change can read it.
    pub(crate) fn publish(
        &self,
        overview: Overview,
        views: BTreeMap<String, Option<Arc<View>>>,
        events: Vec<Event>,
    ) {
        self.overview.send_replace(Arc::new(overview));
        for (name, view) in views {
            match view {
                Some(view) => _ = self.networks.insert(name, view),
                None => _ = self.networks.remove(&name),
            }
        }
        let time_unix_micros =
            SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        self.log.send_if_modified(|log| {
            for event in &events {
                trace(event);
                log.last += 1;
                log.events.push_back(v1::Event {
                    sequence: log.last,
                    time_unix_micros,
                    kind: Some(convert::event(event)),
                });
            }
            log.events.drain(..log.events.len().saturating_sub(EVENTS_KEPT));
            !events.is_empty()
        });
    }

    pub(crate) fn overview(&self) -> Arc<Overview> {
        self.overview.borrow().clone()
    }

    pub(crate) fn last_sequence(&self) -> u64 {
        self.log.borrow().last
    }

    pub(crate) fn network(&self, name: &str) -> Option<Arc<View>> {
        self.networks.get(name).map(|view| view.clone())
    }

    /// The networks admitted after the one with this serial, oldest first.
    pub(crate) fn networks_after(&self, serial: u64) -> Vec<Arc<View>> {
        let later = self.networks.iter().filter(|view| view.serial > serial);
        let mut views: Vec<_> = later.map(|view| view.clone()).collect();
        views.sort_unstable_by_key(|view| view.serial);
        views
    }

    /// Follows the events after the given one, or else from now on.
    pub(crate) fn watch(&self, after: Option<u64>) -> Watcher {
        let log = self.log.subscribe();
        let seen = after.unwrap_or_else(|| log.borrow().last);
        Watcher { log, seen }
    }
}

fn trace(event: &Event) {
    match event {
        Event::Link { link, state, reporter, cause } => {
            tracing::info!(%link, ?state, reporter = reporter.as_deref(), cause, "link changed");
        }
        Event::Agent { switch, connected } => tracing::info!(%switch, connected, "agent changed"),
        Event::Network(view) => {
            tracing::debug!(network = view.network.name(), status = ?view.status, "network changed")
        }
        Event::Released(network) => tracing::debug!(network, "network released"),
    }
}

pub(crate) struct Watcher {
    log: watch::Receiver<Log>,
    seen: u64,
}

impl Watcher {
    /// Waits for more events. A watcher that fell behind is first told how many it missed.
    pub(crate) async fn next(&mut self) -> Option<Vec<v1::Event>> {
        let log = self.log.wait_for(|log| log.last != self.seen).await.ok()?;
        let forgotten = log.last - log.events.len() as u64;
        let events: Vec<_> = if (forgotten..log.last).contains(&self.seen) {
            log.events
                .range((self.seen - forgotten) as usize..)
                .take(EVENTS_PER_READ)
                .cloned()
                .collect()
        } else {
            let missed = v1::EventsMissed { count: forgotten.saturating_sub(self.seen) };
            vec![v1::Event {
                sequence: forgotten,
                time_unix_micros: 0,
                kind: Some(v1::event::Kind::Missed(missed)),
            }]
        };
        self.seen = events.last()?.sequence;
        Some(events)
    }
}
