//! Decides when readers, watchers and clients are told of a change.
//!
//! A network's view is refreshed once the engine and the rollouts are idle and the store has the
//! network's changes, so that a status survives a crash. The refresh waits for those conditions no
//! longer than [`REFRESH_TIMEOUT`].

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::internal::Request;

use super::event::{Action, Audit, Event, EventKind};
use super::journal::Journal;
use super::networks::Serial;
use crate::control::view::View;
use crate::fabric::Session;
use crate::intent::{Answer, Author};

const REFRESH_TIMEOUT: Duration = Duration::from_millis(200);

/// Counts the changes that can affect any number of networks, such as a failure or a release. A
/// reader notes `latest`, and waits for `shown` to reach it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Generations {
    pub latest: u64,
    /// The last generation whose effects are all in the views.
    pub shown: u64,
}

#[derive(Default)]
pub(crate) struct Notifications {
    /// The new view of each network that changed, by name. A released network has `None`.
    pub views: BTreeMap<String, Option<Arc<View>>>,
    pub events: Vec<Event>,
    /// Sessions whose stream is to be closed, because a newer session has replaced them or their
    /// switch has been removed.
    pub ended: Vec<Session>,
    pub generations: Generations,
}

pub(crate) enum Refresh {
    Due(Serial),
    /// A stale view was put off until the store has its network's changes.
    Deferred,
}

#[derive(Default)]
pub(crate) struct Publisher {
    pub outbox: Notifications,
    /// The last view of each network, with which the next view is compared to decide whether to
    /// send an event.
    views: HashMap<Serial, Arc<View>>,
    /// The changes to each network that its next view will be the first to show.
    audits: HashMap<Serial, Vec<Audit>>,
    stale: BTreeSet<Serial>,
    /// Stale views that wait for the store.
    deferred: BTreeSet<Serial>,
    /// Networks whose admission is stored, and whose next view a client waits for.
    pub awaited: BTreeSet<Serial>,
    stale_since: Option<Duration>,
    /// Answers that wait until readers can see the changes before them.
    held_answers: Vec<Answer>,
    due_answers: Vec<Answer>,
}

impl Publisher {
    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.stale_since.map(|since| since + REFRESH_TIMEOUT)
    }

    pub(crate) fn is_overdue(&self, now: Duration) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now)
    }

    pub(crate) fn is_current(&self) -> bool {
        self.stale_since.is_none()
    }

    pub(crate) fn mark_stale(&mut self, serial: Serial, now: Duration) {
        self.stale.insert(serial);
        self.stale_since.get_or_insert(now);
    }

    pub(crate) fn begin_generation(&mut self) {
        self.outbox.generations.latest += 1;
    }

    pub(crate) fn commit_finished(&mut self) {
        self.stale.extend(std::mem::take(&mut self.deferred));
    }

    /// Takes one stale view off the queue. If it is due, the caller must [`Self::publish`] a new
    /// one.
    pub(crate) fn next_refresh(&mut self, journal: &Journal, now: Duration) -> Option<Refresh> {
        let is_overdue = self.is_overdue(now);
        let serial = match self.stale.pop_first() {
            None if is_overdue => self.deferred.pop_first()?,
            first => first?,
        };
        if !self.awaited.remove(&serial) && !is_overdue && journal.will_soon_store(serial, now) {
            self.deferred.insert(serial);
            return Some(Refresh::Deferred);
        }
        self.deferred.remove(&serial);
        if self.stale.is_empty() && self.deferred.is_empty() {
            self.stale_since = None;
            // A long repair must not hold up a client whose network can now be read.
            if is_overdue {
                self.release_answers();
            }
        }
        Some(Refresh::Due(serial))
    }

    /// Has a network's next view announce a change. The moves of one re-optimisation go together.
    pub(crate) fn note_change(&mut self, serial: Serial, mut audit: Audit, now: Duration) {
        self.mark_stale(serial, now);
        let audits = self.audits.entry(serial).or_default();
        let last = audits.last_mut().filter(|last| last.author == audit.author);
        match (last.map(|last| &mut last.action), &mut audit.action) {
            (Some(Action::Reoptimise(moves)), Action::Reoptimise(more)) => moves.append(more),
            _ => audits.push(audit),
        }
    }

    pub(crate) fn last_view(&self, serial: Serial) -> Option<&View> {
        self.views.get(&serial).map(|view| &**view)
    }

    pub(crate) fn publish(&mut self, view: Arc<View>) {
        let before = self.views.insert(view.serial, view.clone());
        let kind = EventKind::Network(view.clone());
        if !self.announce_changes(view.serial, Some(&kind))
            && before.is_none_or(|before| view.differs_notably_from(&before))
        {
            self.outbox.events.push(kind.into());
        }
        self.outbox.views.insert(view.network.name().to_owned(), Some(view));
    }

    /// Sends an event for each change to a network that waits for one. Returns whether any did.
    fn announce_changes(&mut self, serial: Serial, kind: Option<&EventKind>) -> bool {
        let Some(audits) = self.audits.remove(&serial) else { return false };
        let event = |audit| Event { kind: kind.cloned(), audit: Some(audit) };
        self.outbox.events.extend(audits.into_iter().map(event));
        true
    }

    pub(crate) fn publish_release(
        &mut self,
        serial: Serial,
        request: Arc<Request>,
        author: Option<Arc<Author>>,
    ) {
        let last = self.views.remove(&serial).map(EventKind::Network);
        self.announce_changes(serial, last.as_ref());
        self.outbox.views.insert(request.name().to_owned(), None);
        let audit = author.map(|author| Audit { author, action: Action::Release(request.clone()) });
        self.outbox.events.push(Event { kind: Some(EventKind::Released(request)), audit });
    }

    pub(crate) fn answer_now(&mut self, answer: Answer) {
        self.due_answers.push(answer);
    }

    pub(crate) fn answer_after_views(&mut self, answer: Answer) {
        self.held_answers.push(answer);
    }

    /// Makes the answers that waited for the views due, and returns whether there were any.
    pub(crate) fn release_answers(&mut self) -> bool {
        let any = !self.held_answers.is_empty();
        self.due_answers.append(&mut self.held_answers);
        any
    }

    pub(crate) fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.due_answers)
    }

    pub(crate) fn take_notifications(&mut self, is_caught_up: bool) -> Notifications {
        let generations = &mut self.outbox.generations;
        if is_caught_up {
            generations.shown = generations.latest;
        }
        let next = Notifications { generations: *generations, ..Default::default() };
        std::mem::replace(&mut self.outbox, next)
    }
}
