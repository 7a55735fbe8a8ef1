//! The thread that turns what the event loop publishes into the entries of the history.

use std::sync::{Arc, Weak, mpsc};

use sidestep_store::history::{Batch, Entry, Kind, Observed};

use super::counters::Counters;
use super::writing::Outbox;
use crate::control::{Event, EventKind};
use crate::fabric::{Lsp, Names};
use crate::history::{SECOND, Timeline};
use crate::runtime::published::{Logged, Published, ToRecorder, Turn};

/// An event loop that takes no turn for this long has been stopped, and has observed nothing.
const LONGEST_PAUSE: u64 = 3 * SECOND / 2;
const SAVE_COUNTERS_EVERY: u64 = 5 * SECOND;
const SNAPSHOT_EVERY: u64 = 24 * 3600 * SECOND;
/// The most entries that wait for a store that is failing, besides those of two snapshots.
const MAX_WAITING: usize = 200_000;

pub(super) struct Recorder {
    timeline: Timeline,
    counters: Counters,
    outbox: Arc<Outbox>,
    /// The period that is being observed. This is `None` while entries are being dropped.
    observed: Option<Observed>,
    /// The time of the latest turn, which is 0 before the first.
    now: u64,
}

impl Recorder {
    pub(super) fn new(counters: Counters, outbox: Arc<Outbox>) -> Self {
        Self { timeline: Timeline::default(), counters, outbox, observed: None, now: 0 }
    }

    pub(super) fn run(mut self, queue: &mpsc::Receiver<ToRecorder>, published: &Weak<Published>) {
        while let Ok(first) = queue.recv()
            && let Some(published) = published.upgrade()
        {
            let (mut batch, mut waiting) = (Batch::default(), Vec::new());
            for message in [first].into_iter().chain(queue.try_iter().take(1000)) {
                match message {
                    ToRecorder::Turn(turn) => self.take(turn, &published, &mut batch),
                    ToRecorder::Flush { with_counters, done } => {
                        if with_counters {
                            self.save_counters(&published, &mut batch);
                        }
                        waiting.push(done);
                    }
                }
            }
            self.outbox.add(batch, waiting);
        }
        self.outbox.close();
    }

    fn take(&mut self, turn: Turn, published: &Published, batch: &mut Batch) {
        let Turn { time, events, views, links, names } = turn;
        let is_first = std::mem::replace(&mut self.now, time) == 0;
        let kept_until_now = batch.entries.len();
        for (event, logged) in &events {
            batch.entries.push(entry(event, logged, &names));
            if let Some(event) = event.link()
                && let Some(link) = names.substrate().link_named(&event.link)
            {
                self.timeline.on_link(names.link(link), event, &links, time);
            }
        }
        for (name, new) in &views {
            let serial = new.as_ref().map(|view| view.serial);
            if let Some(old) = self.timeline.view(name).filter(|old| Some(old.serial) != serial) {
                self.counters.release(old, published, time, batch);
            }
        }
        let verified_at = |lsp: &Lsp| published.telemetry.verified_at(lsp.primary());
        self.timeline.on_views(views, &links, verified_at, time);
        if self.outbox.entries() > MAX_WAITING + 2 * self.timeline.views().len() {
            // The time from here to the next snapshot will be reported as unknown.
            batch.entries.truncate(kept_until_now);
            self.timeline.entries.clear();
            self.observed = None;
            return;
        }
        let observed = self.observe(time, is_first);
        batch.observed.pop_if(|last| last.since == observed.since);
        batch.observed.push(observed);
        batch.entries.append(&mut self.timeline.entries);
        if time.abs_diff(self.counters.saved.time) >= SAVE_COUNTERS_EVERY {
            self.save_counters(published, batch);
        }
    }

    /// Extends the observed period up to `now`, or begins another. The first turn of a term has the
    /// views of all the networks, and so is a snapshot already.
    fn observe(&mut self, now: u64, is_first: bool) -> Observed {
        let is_unbroken = |it: &Observed| (it.until..it.until + LONGEST_PAUSE).contains(&now);
        let since = self.observed.filter(is_unbroken).map_or(now, |it| it.until);
        let may_have_lost_entries = self.outbox.take_reopening();
        let last =
            self.observed.filter(|it| (it.until..it.snapshot + SNAPSHOT_EVERY).contains(&now));
        let observed = match last.filter(|_| !may_have_lost_entries) {
            Some(last) if is_unbroken(&last) => Observed { until: now, ..last },
            Some(last) => Observed { since: now, until: now, ..last },
            None => {
                if !is_first {
                    self.timeline.snapshot(now);
                }
                // A period that has lasted no time yet has the same start, and must not be replaced.
                let is_taken = self.observed.is_some_and(|it| it.since == since);
                Observed { since: since + u64::from(is_taken), until: now, snapshot: now }
            }
        };
        *self.observed.insert(observed)
    }

    fn save_counters(&mut self, published: &Published, batch: &mut Batch) {
        if self.observed.is_some() && self.now != self.counters.saved.time {
            self.counters.save(
                self.timeline.views().map(|view| &**view),
                published,
                self.now,
                batch,
            );
        }
    }
}

fn entry(event: &Event, logged: &Logged, names: &Names) -> Entry {
    let substrate = names.substrate();
    let ends =
        event.link().and_then(|it| substrate.link_named(&it.link)).map(|it| substrate[it].ends);
    let switches = match &event.kind {
        Some(EventKind::Agent { switch, .. }) => [Some(switch.to_string()), None],
        _ => [0, 1].map(|end| ends.map(|ends| substrate[ends[end]].name.clone())),
    };
    Entry {
        kind: Kind::Event,
        time: logged.time,
        sequence: Some(logged.sequence),
        network: event.request().map(|request| request.name().to_owned()),
        tenant: logged.tenant.as_deref().map(str::to_owned),
        link: event.link().map(|event| event.link.to_string()),
        switches,
        body: logged.encoded.to_vec(),
    }
}
