//! The thread that writes the history, and deletes what is beyond its limits.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use sidestep_store::Lease;
use sidestep_store::history::{Batch, History, Kind};
use tokio::sync::{oneshot, watch};

use super::config::HistoryConfig;
use crate::messages::unix_micros;

const RETRY: Duration = Duration::from_secs(1);
const PRUNE_EVERY: Duration = Duration::from_secs(1);

/// What waits to be written.
#[derive(Default)]
pub(super) struct Outbox {
    pending: Mutex<Pending>,
    filled: Condvar,
}

#[derive(Default)]
struct Pending {
    batch: Batch,
    /// Those who wait for the batch to be stored.
    waiting: Vec<oneshot::Sender<()>>,
    is_failing: bool,
    /// Whether the store works again after a failure, in which it may have lost entries.
    has_reopened: bool,
    is_closed: bool,
}

impl Outbox {
    fn lock(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add(&self, batch: Batch, waiting: Vec<oneshot::Sender<()>>) {
        let mut pending = self.lock();
        pending.batch.append(batch);
        if !pending.is_failing {
            pending.waiting.extend(waiting);
        }
        self.filled.notify_one();
    }

    pub(super) fn entries(&self) -> usize {
        self.lock().batch.entries.len()
    }

    pub(super) fn take_reopening(&self) -> bool {
        std::mem::take(&mut self.lock().has_reopened)
    }

    pub(super) fn close(&self) {
        self.lock().is_closed = true;
        self.filled.notify_one();
    }

    /// Waits for something to write. Returns `None` once nothing more will come.
    fn take(&self) -> Option<(Batch, Vec<oneshot::Sender<()>>)> {
        let is_idle =
            |it: &mut Pending| it.batch.is_empty() && it.waiting.is_empty() && !it.is_closed;
        let pending = self.filled.wait_while(self.lock(), is_idle);
        let pending = &mut *pending.unwrap_or_else(PoisonError::into_inner);
        (!pending.is_closed || !pending.batch.is_empty())
            .then(|| (std::mem::take(&mut pending.batch), std::mem::take(&mut pending.waiting)))
    }

    fn note_success(&self) {
        let mut pending = self.lock();
        pending.has_reopened |= std::mem::take(&mut pending.is_failing);
    }

    /// Puts back a batch that could not be written, ahead of what has come since.
    fn note_failure(&self, batch: Batch) {
        let mut pending = self.lock();
        let later = std::mem::replace(&mut pending.batch, Batch { is_retry: true, ..batch });
        pending.batch.append(later);
        pending.is_failing = true;
        pending.waiting.clear();
    }
}

pub(super) struct Writer {
    config: HistoryConfig,
    history: Option<History>,
    /// The sequence number that this term's first event follows, until the store has been told.
    start_of_term: Option<u64>,
    lease: Arc<Lease>,
    fault: watch::Sender<Option<String>>,
    /// Why the last attempt to delete old entries failed, if it did.
    prune_fault: Option<String>,
}

impl Writer {
    pub(super) fn new(
        config: HistoryConfig,
        start_of_term: u64,
        lease: Arc<Lease>,
        fault: watch::Sender<Option<String>>,
    ) -> Self {
        Self {
            config,
            history: None,
            start_of_term: Some(start_of_term),
            lease,
            fault,
            prune_fault: None,
        }
    }

    /// Runs `work`, on a new connection if the last attempt failed. Logs and publishes any error.
    pub(super) fn attempt<T>(&mut self, work: impl FnOnce(&History) -> Result<T>) -> Option<T> {
        let outcome = self.connect().and_then(|history| work(&history).map(|it| (history, it)));
        let fault = outcome.as_ref().err().map(|error| format!("{error:#}"));
        let fault = fault.or_else(|| self.prune_fault.clone());
        match (self.fault.send_replace(fault.clone()), fault) {
            (None, Some(fault)) => tracing::error!("the history cannot be written: {fault}"),
            (Some(_), None) => tracing::info!("the history can be written again"),
            _ => {}
        }
        let (history, result) = outcome.ok()?;
        self.history = Some(history);
        Some(result)
    }

    fn connect(&mut self) -> Result<History> {
        if let Some(history) = self.history.take() {
            return Ok(history);
        }
        let history = self.config.location.open()?;
        history.begin_term(self.start_of_term.unwrap_or(u64::MAX))?;
        self.start_of_term = None;
        Ok(history)
    }

    pub(super) fn run(mut self, outbox: &Outbox) {
        let mut prune_at = Instant::now();
        while let Some((mut batch, waiting)) = outbox.take() {
            let mut unstored = self.config.unstored.lock().unwrap_or_else(PoisonError::into_inner);
            if !self.lease.is_held() {
                // Agents do not repeat what they have reported. The rest of the batch is of a time that
                // will count as unknown.
                unstored.extend(batch.entries.into_iter().filter(|it| it.kind == Kind::Event));
                continue;
            }
            batch.is_retry |= !unstored.is_empty();
            batch.entries.splice(..0, std::mem::take(&mut *unstored));
            drop(unstored);
            // This comes first, as it may make room on a full disk.
            if prune_at <= Instant::now() && !self.prune() {
                prune_at = Instant::now() + PRUNE_EVERY;
            }
            if self.attempt(|history| history.write(&batch)).is_some() {
                outbox.note_success();
                waiting.into_iter().for_each(|done| _ = done.send(()));
            } else {
                drop(waiting);
                outbox.note_failure(batch);
                std::thread::sleep(RETRY);
            }
        }
    }

    /// Deletes a little of what is beyond the limits, and returns whether there may be more.
    fn prune(&mut self) -> bool {
        let HistoryConfig { max_age, max_bytes, .. } = self.config;
        let oldest = unix_micros(SystemTime::now()).saturating_sub(max_age);
        let Ok(history) = self.connect() else { return false };
        let outcome = self.history.insert(history).prune(oldest, max_bytes);
        self.prune_fault =
            outcome.as_ref().err().map(|it| format!("nothing can be deleted: {it:#}"));
        outcome.unwrap_or(false)
    }
}
