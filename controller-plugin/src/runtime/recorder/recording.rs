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
/// Each report asks for the counters to be saved, which takes a look at every network.
const LEAST_SAVE_GAP: u64 = SECOND / 10;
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
        let is_first_turn = std::mem::replace(&mut self.now, time) == 0;
        let earlier_entries = batch.entries.len();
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
        self.timeline.on_views(views, links, verified_at, time);
        if self.outbox.entries() > MAX_WAITING + 2 * self.timeline.snapshot_size() {
            // The time from here to the next snapshot will be reported as unknown.
            batch.entries.truncate(earlier_entries);
            self.timeline.entries.clear();
            if self.observed.take().is_some() {
                tracing::error!(
                    "the history's store is too far behind, so events are being left out"
                );
            }
            return;
        }
        batch.extend_observed(self.observe(time, is_first_turn));
        batch.entries.append(&mut self.timeline.entries);
        if time.abs_diff(self.counters.saved.time) >= SAVE_COUNTERS_EVERY {
            self.save_counters(published, batch);
        }
    }

    /// Returns the observed periods that have changed by `now`. A pause of the event loop begins a new
    /// period. So does a snapshot, which is taken daily and whenever entries may have been lost.
    fn observe(&mut self, now: u64, is_first_turn: bool) -> Vec<Observed> {
        let last = self.observed.take();
        let is_unbroken = |it: &Observed| (it.until..it.until + LONGEST_PAUSE).contains(&now);
        let mut changed =
            Vec::from_iter(last.filter(is_unbroken).map(|it| Observed { until: now, ..it }));
        let (snapshot, has_reopened) = (last.map(|it| it.snapshot), self.outbox.take_reopening());
        match snapshot.filter(|&it| !has_reopened && (it..it + SNAPSHOT_EVERY).contains(&now)) {
            Some(_) if !changed.is_empty() => {}
            Some(snapshot) => changed.push(Observed { since: now, until: now, snapshot }),
            None => {
                // The first turn of a term has the views of all the networks already.
                if !is_first_turn {
                    self.timeline.snapshot(now);
                }
                changed.push(Observed { since: now, until: now, snapshot: now });
            }
        }
        self.observed = changed.last().copied();
        changed
    }

    fn save_counters(&mut self, published: &Published, batch: &mut Batch) {
        if self.observed.is_some() && self.now.abs_diff(self.counters.saved.time) >= LEAST_SAVE_GAP
        {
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
        event.link_name().and_then(|it| substrate.link_named(it)).map(|it| substrate[it].ends);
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
        link: event.link_name().map(|name| name.to_string()),
        switches,
        body: logged.encoded.to_vec(),
    }
}
