//! The way to the history: the queue of the recorder, and the place from which readers read.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::{Duration, SystemTime};

use sidestep_store::history::HistoryLocation;
use tokio::sync::{Semaphore, oneshot, watch};

use super::event_log::Logged;
use crate::control::{Event, View};
use crate::fabric::Names;
use crate::history::{LinkStates, SECOND};
use crate::messages::unix_micros;

/// An event loop with nothing to publish still says this often that it is running.
const HEARTBEAT: u64 = SECOND / 4;
/// A clock that goes back by more than this is taken to have been wrong before.
const LARGEST_STEP_BACK: u64 = 60 * SECOND;

const MAX_READERS: usize = 4;

/// What one turn of the event loop has published.
pub(crate) struct Turn {
    pub time: u64,
    pub events: Vec<(Event, Arc<Logged>)>,
    pub views: BTreeMap<String, Option<Arc<View>>>,
    pub links: LinkStates,
    pub names: Arc<Names>,
}

pub(crate) enum ToRecorder {
    Turn(Turn),
    /// Asks for an answer once all before this is stored. There is none if that fails.
    Flush {
        with_counters: bool,
        done: oneshot::Sender<()>,
    },
}

/// Where the history ended when this term began.
#[derive(Clone, Copy, Default)]
pub(crate) struct EarlierTerms {
    pub time: u64,
    pub sequence: Option<u64>,
}

pub(crate) struct HistoryAccess {
    pub earlier: EarlierTerms,
    pub location: HistoryLocation,
    /// Why the history cannot be written, while it cannot.
    pub fault: watch::Receiver<Option<String>>,
    /// The permits to read, each of which stands for a connection.
    pub readers: Arc<Semaphore>,
    /// The queue has no limit, because the recorder waits for nothing, and so keeps up.
    recorder: mpsc::Sender<ToRecorder>,
    /// The last time that was given out, and that of the last turn. Only the event loop sets them.
    clock: AtomicU64,
    last_turn: AtomicU64,
    last_links: Mutex<LinkStates>,
}

impl HistoryAccess {
    pub(in crate::runtime) fn new(
        location: HistoryLocation,
        fault: watch::Receiver<Option<String>>,
        recorder: mpsc::Sender<ToRecorder>,
        earlier: EarlierTerms,
    ) -> Self {
        let readers = Arc::new(Semaphore::new(MAX_READERS));
        Self {
            earlier,
            location,
            fault,
            readers,
            recorder,
            clock: earlier.time.into(),
            last_turn: 0.into(),
            last_links: Mutex::default(),
        }
    }

    /// Returns the time of day, or a time just after the last one if the clock has not passed that.
    pub(super) fn next_time(&self) -> u64 {
        let (now, last) = (unix_micros(SystemTime::now()), self.clock.load(Ordering::Relaxed));
        let time = if last > now + LARGEST_STEP_BACK { now } else { now.max(last + 1) };
        self.clock.store(time, Ordering::Relaxed);
        time
    }

    /// Returns the time of the last turn that the recorder was given.
    pub(crate) fn last_turn(&self) -> u64 {
        self.last_turn.load(Ordering::Relaxed)
    }

    /// Gives the recorder a turn. One in which nothing happened is left out, unless it `is_needed`.
    pub(super) fn record(
        &self,
        events: Vec<(Event, Arc<Logged>)>,
        views: BTreeMap<String, Option<Arc<View>>>,
        links: LinkStates,
        names: &Arc<Names>,
        is_needed: bool,
    ) {
        let time = self.next_time();
        let is_due = time.abs_diff(self.last_turn()) >= HEARTBEAT;
        let mut last_links = self.last_links.lock().unwrap_or_else(PoisonError::into_inner);
        if is_needed || is_due || links != *last_links || !events.is_empty() || !views.is_empty() {
            last_links.clone_from(&links);
            let names = names.clone();
            _ = self.recorder.send(ToRecorder::Turn(Turn { time, events, views, links, names }));
            self.last_turn.store(time, Ordering::Relaxed);
        }
    }

    /// Waits until all that has been published is stored, but no longer than `timeout`.
    pub(crate) async fn flush(&self, with_counters: bool, timeout: Duration) {
        let (done, stored) = oneshot::channel();
        _ = self.recorder.send(ToRecorder::Flush { with_counters, done });
        _ = tokio::time::timeout(timeout, stored).await;
    }
}
