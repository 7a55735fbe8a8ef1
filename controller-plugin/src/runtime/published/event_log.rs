//! The log of recent events, which each watcher reads at its own pace.

use std::collections::VecDeque;
use std::time::SystemTime;

use prost::Message;
use sidestep_proto::v1::{self, event::Kind};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;

use crate::control::Event;
use crate::messages;

const EVENTS_KEPT: usize = 65_536;
/// Each term has its own range of sequence numbers, so that a watcher can tell that the leader has
/// changed or restarted.
const SEQUENCES_PER_TERM: u64 = 10_000_000_000;
const EVENTS_PER_READ: usize = 256;

pub(crate) struct EventLog(watch::Sender<Log>);

struct Log {
    /// The events in encoded form, which takes a fraction of the memory.
    events: VecDeque<Box<[u8]>>,
    last_sequence: u64,
}

impl EventLog {
    pub(super) fn new(term: u64) -> Self {
        let last_sequence = (term - 1) * SEQUENCES_PER_TERM;
        Self(watch::Sender::new(Log { events: VecDeque::new(), last_sequence }))
    }

    pub(super) fn append(&self, events: &[Event]) {
        let time_unix_micros = messages::unix_micros(SystemTime::now());
        self.0.send_if_modified(|log| {
            for event in events {
                trace(event);
                log.last_sequence += 1;
                let kind = Some(messages::event(event));
                let event =
                    v1::Event { sequence: log.last_sequence, time_unix_micros, kind, change: None };
                log.events.push_back(event.encode_to_vec().into());
            }
            log.events.drain(..log.events.len().saturating_sub(EVENTS_KEPT));
            !events.is_empty()
        });
    }

    pub(crate) fn last_sequence(&self) -> u64 {
        self.0.borrow().last_sequence
    }

    /// Streams the events after the given one, or else from now on, until the term ends.
    pub(crate) fn watch(&self, after: Option<u64>) -> ReceiverStream<v1::Event> {
        let mut seen = after.unwrap_or_else(|| self.last_sequence());
        let (mut log, (sender, receiver)) = (self.0.subscribe(), mpsc::channel(16));
        tokio::spawn(async move {
            while let Some(events) = tokio::select! {
                log = log.wait_for(|log| log.last_sequence != seen) => log.ok().map(|log| log.after(seen)),
                () = sender.closed() => None,
            } {
                for event in events {
                    seen = event.sequence;
                    _ = sender.send(event).await;
                }
            }
        });
        ReceiverStream::new(receiver)
    }
}

impl Log {
    /// Returns the next events. A watcher that has fallen behind is first told how many it missed.
    fn after(&self, seen: u64) -> Vec<v1::Event> {
        let forgotten = self.last_sequence - self.events.len() as u64;
        if (forgotten..self.last_sequence).contains(&seen) {
            let events = self.events.range((seen - forgotten) as usize..).take(EVENTS_PER_READ);
            let decode = |bytes: &[u8]| v1::Event::decode(bytes).expect("the log encoded it");
            return events.map(|bytes| decode(bytes)).collect();
        }
        let is_same_term = seen / SEQUENCES_PER_TERM == forgotten / SEQUENCES_PER_TERM;
        let count = if is_same_term { forgotten.saturating_sub(seen) } else { 0 };
        let kind = Some(Kind::Missed(v1::EventsMissed { count }));
        vec![v1::Event { sequence: forgotten, time_unix_micros: 0, kind, change: None }]
    }
}

fn trace(event: &Event) {
    match event {
        Event::Link { link, state, maintenance, degraded, reporter, cause } => {
            let reporter = reporter.as_deref();
            tracing::info!(%link, ?state, maintenance, degraded, reporter, cause, "link changed");
        }
        Event::Agent { switch, connected } => tracing::info!(%switch, connected, "agent session"),
        Event::Network(view) => {
            tracing::debug!(network = view.network.name(), status = ?view.status, "network changed")
        }
        Event::Released(network) => tracing::debug!(network, "network released"),
    }
}

#[cfg(test)]
mod tests {
    use tokio_stream::StreamExt;

    use super::*;

    #[tokio::test]
    async fn a_watcher_that_falls_behind_holds_nothing_up_and_is_told_what_it_missed() {
        let log = EventLog::new(1);
        let mut watcher = log.watch(None);
        log.append(&vec![Event::Released("n".into()); EVENTS_KEPT + 7]);
        let missed = watcher.next().await.unwrap();
        assert_eq!(missed.sequence, 7);
        assert_eq!(missed.kind, Some(Kind::Missed(v1::EventsMissed { count: 7 })));
        assert_eq!(watcher.next().await.unwrap().sequence, 8);
    }
}
