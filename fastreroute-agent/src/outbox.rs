//! What the agent has to tell the controller, kept until there is a stream to tell it on.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::sync::LazyLock;

use sidestep_proto::v1::{self, switch_message::Kind};
use tokio::sync::{Notify, watch};

use crate::avoidance::Contact;

/// Past this, the oldest changes are dropped. Each link's present state is sent regardless.
const REPORTS_KEPT: usize = 1024;
const MEASUREMENTS_KEPT: usize = 256;

/// Tells this process's serials from those of an earlier one.
static RUN: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

#[derive(Default)]
pub(crate) struct Outbox {
    /// The bridge's, once it has been reached.
    pub datapath_id: watch::Sender<Option<u64>>,
    /// The store that the tenants' rules came from, once the agent has looked. 0: none.
    pub store: watch::Sender<Option<u64>>,
    /// The last stream that came from another store, and is to be ended.
    pub refused_stream: watch::Sender<u64>,
    /// A controller asks for discovery, and `neighbours` is what that finds.
    pub discovering: Cell<bool>,
    pub neighbours: watch::Sender<Vec<v1::NeighbourPort>>,
    pub contact: Cell<Contact>,
    held: RefCell<Held>,
    filled: Notify,
}

#[derive(Default)]
struct Held {
    /// The number of the present stream.
    stream: u64,
    ack: Option<v1::Ack>,
    /// Oldest first. They stay until the controller has heard them.
    changes: VecDeque<v1::LinkReport>,
    last_serial: u64,
    /// The serial of the last change that this stream has had.
    sent_serial: u64,
    /// The controller says what it has heard. An older one does not.
    gives_receipts: bool,
    latest: BTreeMap<String, v1::LinkReport>,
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
    /// Returns whether it is news.
    fn set(&mut self, value: T) -> bool {
        let is_news = self.value.as_ref() != Some(&value);
        self.sent &= !is_news;
        self.value = Some(value);
        is_news
    }

    fn take_unsent(&mut self) -> Option<T> {
        let value = self.value.as_ref().filter(|_| !self.sent)?;
        self.sent = true;
        Some(value.clone())
    }
}

impl Outbox {
    /// Starts a stream, which hears all that still holds again. Returns its number.
    pub(crate) fn open(&self, gives_receipts: bool) -> u64 {
        let mut held = self.held.borrow_mut();
        held.stream += 1;
        held.ack = None;
        held.sent_serial = 0;
        held.gives_receipts = gives_receipts;
        held.restate = true;
        held.survey.sent = false;
        held.observations.sent = false;
        held.measurements.clear();
        held.stream
    }

    pub(crate) fn take_receipt(&self, serial: u64) {
        self.held.borrow_mut().changes.retain(|change| change.serial > serial);
    }

    /// An answer to an earlier stream is dropped.
    pub(crate) fn acknowledge(&self, stream: u64, ack: v1::Ack) {
        let mut held = self.held.borrow_mut();
        if held.stream == stream {
            held.ack = Some(ack);
            self.filled.notify_one();
        }
    }

    /// Reports a link's state, if it is news.
    pub(crate) fn report(&self, link: &str, up: bool, cause: &str) {
        let mut held = self.held.borrow_mut();
        if held.latest.get(link).is_some_and(|latest| latest.up == up) {
            return;
        }
        let report =
            v1::LinkReport { link: link.to_owned(), up, cause: cause.to_owned(), serial: 0 };
        held.latest.insert(link.to_owned(), report.clone());
        held.last_serial += 1;
        let serial = held.last_serial;
        held.changes.push_back(v1::LinkReport { serial, ..report });
        if held.changes.len() > REPORTS_KEPT {
            held.changes.pop_front();
            held.restate = true;
        }
        self.filled.notify_one();
    }

    /// Sends the survey, if it is news.
    pub(crate) fn survey(&self, survey: v1::Survey) {
        if self.held.borrow_mut().survey.set(survey) {
            self.filled.notify_one();
        }
    }

    /// Sends the observations, if they are news.
    pub(crate) fn observe(&self, observations: v1::Observations) {
        if self.held.borrow_mut().observations.set(observations) {
            self.filled.notify_one();
        }
    }

    /// Nothing else that was observed is known to have changed.
    pub(crate) fn note_switch_lost(&self) {
        let last = self.held.borrow().observations.value.clone();
        self.observe(v1::Observations { switch_lost: true, ..last.unwrap_or_default() });
    }

    /// Returns whether so many were waiting that all were dropped.
    pub(crate) fn measure(&self, measurements: v1::Measurements) -> bool {
        let waiting = &mut self.held.borrow_mut().measurements;
        waiting.push_back(measurements);
        self.filled.notify_one();
        let is_full = waiting.len() > MEASUREMENTS_KEPT;
        if is_full {
            waiting.clear();
        }
        is_full
    }

    pub(crate) fn retain_links(&self, keep: impl Fn(&str) -> bool) {
        self.held.borrow_mut().latest.retain(|link, _| keep(link));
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

    /// Acknowledgements must not be read against stale link states or ports.
    fn take(&self) -> Option<Kind> {
        let mut held = self.held.borrow_mut();
        let unsent = held.changes.iter().filter(|change| change.serial > held.sent_serial);
        let mut reports: Vec<_> = unsent.cloned().collect();
        held.sent_serial = held.last_serial;
        if !held.gives_receipts {
            held.changes.clear();
        }
        if std::mem::take(&mut held.restate) {
            reports.extend(held.latest.values().cloned());
        }
        if !reports.is_empty() {
            return Some(Kind::Links(v1::LinkReports { reports, run: *RUN }));
        }
        (held.survey.take_unsent().map(Kind::Survey))
            .or_else(|| held.observations.take_unsent().map(Kind::Observations))
            .or_else(|| held.ack.take().map(Kind::Ack))
            .or_else(|| held.measurements.pop_front().map(Kind::Measurements))
    }
}
