//! What the agent has to tell the controller, kept until there is a stream to tell it on.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::sync::LazyLock;
use std::time::Duration;

use sidestep_proto::v1::{self, switch_message::Kind};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

/// The most link changes to keep. Beyond that the oldest are dropped, but each link's present state
/// is still sent.
const REPORTS_KEPT: usize = 1024;
const MEASUREMENTS_KEPT: usize = 256;

/// A random number that tells this process's serial numbers from those of an earlier one.
static RUN: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

/// Whether the agent has a stream to a controller.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Contact {
    Connected { since: Instant },
    Lost { since: Instant },
}

impl Default for Contact {
    fn default() -> Self {
        Self::Lost { since: Instant::now() }
    }
}

#[derive(Default)]
pub(crate) struct Outbox {
    /// The bridge's datapath id, once the bridge has been reached.
    pub datapath_id: watch::Sender<Option<u64>>,
    /// The id of the store that the tenants' rules came from, or 0 if there are none. It is `None`
    /// until the agent has tried to reach the switch.
    pub store_id: watch::Sender<Option<u64>>,
    /// The number of the last stream whose updates came from another store, and which is to be
    /// ended.
    pub refused_stream: watch::Sender<u64>,
    /// Whether a controller asks for discovery. `neighbours` holds the results.
    pub discovering: Cell<bool>,
    pub neighbours: watch::Sender<Vec<v1::NeighbourPort>>,
    pub contact: Cell<Contact>,
    pending: RefCell<Pending>,
    filled: Notify,
}

#[derive(Default)]
struct Pending {
    /// The number of the present stream.
    stream: u64,
    ack: Option<v1::Ack>,
    /// The link changes that the controller has yet to confirm, oldest first, each with its time.
    changes: VecDeque<(v1::LinkReport, Instant)>,
    last_serial: u64,
    /// The serial number of the last change that was sent on this stream.
    sent_serial: u64,
    /// Whether the controller confirms the changes that it has heard. An older controller does not.
    gives_receipts: bool,
    /// The present state of each link.
    latest: BTreeMap<String, v1::LinkReport>,
    /// Whether the present state of every link is to be sent again.
    restate: bool,
    survey: Latest<v1::Survey>,
    observations: Latest<v1::Observations>,
    measurements: VecDeque<v1::Measurements>,
}

/// A message that is sent on each stream, and again when it changes.
#[derive(Default)]
struct Latest<T> {
    value: Option<T>,
    sent: bool,
}

impl<T: Clone + PartialEq> Latest<T> {
    /// Returns whether the value has changed.
    fn set(&mut self, value: T) -> bool {
        let has_changed = self.value.as_ref() != Some(&value);
        self.sent &= !has_changed;
        self.value = Some(value);
        has_changed
    }

    fn take_unsent(&mut self) -> Option<T> {
        let value = self.value.as_ref().filter(|_| !self.sent)?;
        self.sent = true;
        Some(value.clone())
    }
}

impl Outbox {
    /// Starts a stream, on which everything that still holds is sent again. Returns the stream's
    /// number.
    pub(crate) fn open(&self, gives_receipts: bool) -> u64 {
        let mut pending = self.pending.borrow_mut();
        pending.stream += 1;
        pending.ack = None;
        pending.sent_serial = 0;
        pending.gives_receipts = gives_receipts;
        pending.restate = true;
        pending.survey.sent = false;
        pending.observations.sent = false;
        pending.measurements.clear();
        pending.stream
    }

    /// Forgets the link changes up to `serial`, which the controller has confirmed.
    pub(crate) fn take_receipt(&self, serial: u64) {
        self.pending.borrow_mut().changes.retain(|(change, _)| change.serial > serial);
    }

    /// Sends an acknowledgement, unless it is for an update that came on an earlier stream.
    pub(crate) fn acknowledge(&self, stream: u64, ack: v1::Ack) {
        let mut pending = self.pending.borrow_mut();
        if pending.stream == stream {
            pending.ack = Some(ack);
            self.filled.notify_one();
        }
    }

    /// Reports a link's state if it has changed. The link itself changed `delay` ago.
    pub(crate) fn report_link(&self, link: &str, up: bool, cause: &str, delay: Duration) {
        let mut pending = self.pending.borrow_mut();
        if pending.latest.get(link).is_some_and(|latest| latest.up == up) {
            return;
        }
        let report =
            v1::LinkReport { link: link.into(), up, cause: cause.into(), ..Default::default() };
        pending.latest.insert(link.to_owned(), report.clone());
        pending.last_serial += 1;
        let (serial, delay_micros) = (pending.last_serial, delay.as_micros() as u64);
        let change = v1::LinkReport { serial, delay_micros, ..report };
        pending.changes.push_back((change, Instant::now()));
        if pending.changes.len() > REPORTS_KEPT {
            pending.changes.pop_front();
            pending.restate = true;
        }
        self.filled.notify_one();
    }

    /// Sends the survey if it has changed.
    pub(crate) fn survey(&self, survey: v1::Survey) {
        if self.pending.borrow_mut().survey.set(survey) {
            self.filled.notify_one();
        }
    }

    /// Sends the observations if they have changed.
    pub(crate) fn observe(&self, observations: v1::Observations) {
        if self.pending.borrow_mut().observations.set(observations) {
            self.filled.notify_one();
        }
    }

    /// Reports that the switch is unreachable, and repeats the last observations otherwise.
    pub(crate) fn note_switch_lost(&self) {
        let last = self.pending.borrow().observations.value.clone();
        self.observe(v1::Observations { switch_lost: true, ..last.unwrap_or_default() });
    }

    /// Queues measurements. Returns `true` if the queue overflowed, in which case it is emptied.
    pub(crate) fn measure(&self, measurements: v1::Measurements) -> bool {
        let waiting = &mut self.pending.borrow_mut().measurements;
        waiting.push_back(measurements);
        self.filled.notify_one();
        let is_full = waiting.len() > MEASUREMENTS_KEPT;
        if is_full {
            waiting.clear();
        }
        is_full
    }

    pub(crate) fn retain_links(&self, keep: impl Fn(&str) -> bool) {
        self.pending.borrow_mut().latest.retain(|link, _| keep(link));
    }

    /// Waits for something to send. It is safe to cancel.
    pub(crate) async fn next(&self) -> Kind {
        loop {
            if let Some(message) = self.take() {
                return message;
            }
            self.filled.notified().await;
        }
    }

    /// Takes the next message. Link states and ports go before an acknowledgement, so that the
    /// controller never reads one against stale state.
    fn take(&self) -> Option<Kind> {
        let mut pending = self.pending.borrow_mut();
        let unsent = pending.changes.iter().filter(|(it, _)| it.serial > pending.sent_serial);
        let with_age = |(change, at): &(v1::LinkReport, Instant)| v1::LinkReport {
            age_micros: Some(at.elapsed().as_micros() as u64),
            ..change.clone()
        };
        let mut reports: Vec<_> = unsent.map(with_age).collect();
        pending.sent_serial = pending.last_serial;
        if !pending.gives_receipts {
            pending.changes.clear();
        }
        if std::mem::take(&mut pending.restate) {
            reports.extend(pending.latest.values().cloned());
        }
        if !reports.is_empty() {
            return Some(Kind::Links(v1::LinkReports { reports, run: *RUN }));
        }
        (pending.survey.take_unsent().map(Kind::Survey))
            .or_else(|| pending.observations.take_unsent().map(Kind::Observations))
            .or_else(|| pending.ack.take().map(Kind::Ack))
            .or_else(|| pending.measurements.pop_front().map(Kind::Measurements))
    }
}
