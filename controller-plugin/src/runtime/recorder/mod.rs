//! Records the history, on two threads that nothing else waits for.
//!
//! ```text
//! event loop --turns--> recording --batches--> writing --> the store
//!                           ^
//!                       counters
//! ```
//!
//! The first thread only computes. The second waits for the store, while the next batch gathers.

mod config;
mod counters;
mod recording;
mod writing;

use std::sync::{Arc, mpsc};

use anyhow::Result;
use sidestep_store::Lease;
use tokio::sync::watch;

pub(crate) use self::config::HistoryConfig;
use self::counters::Counters;
use self::recording::Recorder;
use self::writing::{Outbox, Writer};
use super::published::{EarlierTerms, HistoryAccess, Published, ToRecorder, start_of_term};

/// A recorder that has read the counters of the last term, and has yet to start.
pub(super) struct Unstarted {
    turns: mpsc::Receiver<ToRecorder>,
    writer: Writer,
    stored_counters: Vec<(String, Vec<u8>)>,
}

/// Opens the history for a term. If that fails, the term begins all the same, and tries again later.
pub(super) fn open(
    config: HistoryConfig,
    term: u64,
    lease: Arc<Lease>,
) -> (HistoryAccess, Unstarted) {
    let ((sender, turns), (fault, fault_receiver)) = (mpsc::channel(), watch::channel(None));
    let location = config.location.clone();
    let mut writer = Writer::new(config, start_of_term(term), lease, fault);
    let read = writer.attempt(|history| {
        let time = history.observed(u64::MAX..u64::MAX)?.pop().map_or(0, |period| period.until);
        let sequence = history.sequence_before(u64::MAX, 0)?;
        Ok((EarlierTerms { time, sequence }, history.counters(None)?))
    });
    let (earlier, stored_counters) = read.unwrap_or_default();
    let access = HistoryAccess::new(location, fault_receiver, sender, earlier);
    (access, Unstarted { turns, writer, stored_counters })
}

impl Unstarted {
    /// Restores the counters of the networks that have been published, and starts the threads. They
    /// end once `published` is dropped.
    pub(super) fn start(self, published: &Arc<Published>) -> Result<()> {
        let Self { turns, writer, stored_counters } = self;
        let outbox = Arc::new(Outbox::default());
        let recorder = Recorder::new(Counters::restore(published, stored_counters), outbox.clone());
        let (published, thread) = (Arc::downgrade(published), std::thread::Builder::new);
        thread().name("recorder".into()).spawn(move || recorder.run(&turns, &published))?;
        thread().name("history".into()).spawn(move || writer.run(&outbox))?;
        Ok(())
    }
}
