//! The log of recent events, which each watcher reads at its own pace.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};

use sidestep_embedding::internal::LinkState;
use sidestep_proto::v1::{self, event::Kind};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;

use crate::control::{Event, EventKind, LinkEvent};
use crate::messages;

pub(crate) const EVENTS_KEPT: usize = 65_536;
/// Each term has its own range of sequence numbers. So no number is used twice, even if a crash has
/// kept its event out of the history.
pub(crate) const SEQUENCES_PER_TERM: u64 = 10_000_000_000;
const EVENTS_PER_READ: usize = 256;

type Encoder = Box<dyn FnOnce() -> Box<[u8]> + Send>;

/// An event with its number and its time.
pub(crate) struct Logged {
    pub sequence: u64,
    pub time: u64,
    pub tenant: Option<Box<str>>,
    /// The message in encoded form, which takes a fraction of the memory. The first reader encodes
    /// it, because the event loop has no time to compare two versions of a large network.
    pub encoded: LazyLock<Box<[u8]>, Encoder>,
}

pub(crate) struct EventLog(watch::Sender<Log>);

struct Log {
    events: VecDeque<Arc<Logged>>,
    last_sequence: u64,
}

/// Returns the sequence number that a term's first event follows.
pub(crate) fn start_of_term(term: u64) -> u64 {
    (term - 1) * SEQUENCES_PER_TERM
}

impl EventLog {
    pub(super) fn new(term: u64) -> Self {
        Self(watch::Sender::new(Log {
            events: VecDeque::new(),
            last_sequence: start_of_term(term),
        }))
    }

    /// Numbers the events. `clock` gives the time of each that brings none of its own.
    pub(super) fn append(
        &self,
        events: &[Event],
        mut clock: impl FnMut() -> u64,
    ) -> Vec<Arc<Logged>> {
        let numbered = events.iter().zip(self.last_sequence() + 1..).map(|(event, sequence)| {
            event.kind.iter().for_each(trace);
            let time = event.link().and_then(time_of_change).unwrap_or_else(&mut clock);
            let (tenant, event) = (event.request().and_then(|it| it.tenant()), event.clone());
            let encode = move || messages::encode_event(&event, sequence, time).into();
            let encoded = LazyLock::new(Box::new(encode) as Encoder);
            Arc::new(Logged { sequence, time, tenant: tenant.map(Box::from), encoded })
        });
        let numbered: Vec<_> = numbered.collect();
        self.0.send_if_modified(|log| {
            log.last_sequence += numbered.len() as u64;
            log.events.extend(numbered.iter().cloned());
            log.events.drain(..log.events.len().saturating_sub(EVENTS_KEPT));
            !numbered.is_empty()
        });
        numbered
    }

    pub(crate) fn last_sequence(&self) -> u64 {
        self.0.borrow().last_sequence
    }

    /// Returns the sequence number that the oldest event in the log follows.
    pub(crate) fn last_forgotten(&self) -> u64 {
        self.0.borrow().last_forgotten()
    }

    /// Streams the events after the given one, or else from now on, until the term ends.
    pub(crate) fn watch(&self, after: Option<u64>) -> ReceiverStream<v1::Event> {
        self.watch_for(None, after)
    }

    /// Streams events as [`Self::watch`] does, but only those of the tenant if one is given.
    pub(crate) fn watch_for(
        &self,
        tenant: Option<Arc<str>>,
        after: Option<u64>,
    ) -> ReceiverStream<v1::Event> {
        let mut seen = after.unwrap_or_else(|| self.last_sequence());
        let (mut log, (sender, receiver)) = (self.0.subscribe(), mpsc::channel(16));
        tokio::spawn(async move {
            while let Some(events) = tokio::select! {
                log = log.wait_for(|log| log.last_sequence != seen) => log.ok().map(|log| log.after(seen)),
                () = sender.closed() => None,
            } {
                let events = match events {
                    Ok(events) => events,
                    Err(missed) => {
                        seen = missed.sequence;
                        _ = sender.send(*missed).await;
                        continue;
                    }
                };
                for event in events {
                    seen = event.sequence;
                    if tenant.is_none() || tenant.as_deref() == event.tenant.as_deref() {
                        let decoded = messages::decode_event(&event.encoded);
                        _ = sender.send(decoded.expect("the log encoded it")).await;
                    }
                }
            }
        });
        ReceiverStream::new(receiver)
    }
}

impl Log {
    fn last_forgotten(&self) -> u64 {
        self.last_sequence - self.events.len() as u64
    }

    /// Returns the next events, or else tells a watcher that has fallen behind what it missed.
    fn after(&self, seen: u64) -> Result<Vec<Arc<Logged>>, Box<v1::Event>> {
        let forgotten = self.last_forgotten();
        if !(forgotten..self.last_sequence).contains(&seen) {
            return Err(Box::new(missed(seen, forgotten)));
        }
        Ok(self
            .events
            .range((seen - forgotten) as usize..)
            .take(EVENTS_PER_READ)
            .cloned()
            .collect())
    }
}

/// Returns the notice that the events after `seen`, up to and including `last`, are not kept.
pub(crate) fn missed(seen: u64, last: u64) -> v1::Event {
    let is_same_term = seen / SEQUENCES_PER_TERM == last / SEQUENCES_PER_TERM;
    let count = if is_same_term { last.saturating_sub(seen) } else { 0 };
    let kind = Some(Kind::Missed(v1::EventsMissed { count }));
    v1::Event { sequence: last, kind, ..Default::default() }
}

/// A link is down from the moment that it fails, and up only once it is trusted again.
fn time_of_change(event: &LinkEvent) -> Option<u64> {
    event.timing.map(|it| if event.state == LinkState::Down { it.changed_at } else { it.acted_at })
}

fn trace(event: &EventKind) {
    match event {
        EventKind::Link(LinkEvent {
            link, state, maintenance, degraded, reporter, cause, ..
        }) => {
            let reporter = reporter.as_deref();
            tracing::info!(%link, ?state, maintenance, degraded, reporter, cause, "link changed");
        }
        EventKind::Agent { switch, connected } => {
            tracing::info!(%switch, connected, "agent session")
        }
        EventKind::Network(view) => {
            tracing::debug!(network = view.network.name(), status = ?view.status, "network changed")
        }
        EventKind::Released(request) => {
            tracing::debug!(network = request.name(), "network released")
        }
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
        let event = EventKind::Agent { switch: "a".into(), connected: true };
        log.append(&vec![event.into(); EVENTS_KEPT + 7], || 0);
        let missed = watcher.next().await.unwrap();
        assert_eq!(missed.sequence, 7);
        assert_eq!(missed.kind, Some(Kind::Missed(v1::EventsMissed { count: 7 })));
        assert_eq!(watcher.next().await.unwrap().sequence, 8);
    }
}
