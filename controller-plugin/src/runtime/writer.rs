//! The thread that waits for the store, so that the owner never does.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use sidestep_store::{Records, Store};
use tokio::sync::mpsc;

use crate::control::Commit;

/// How often an idle writer asks whether the store has gone back in time.
const CHECK_EVERY: Duration = Duration::from_millis(200);

/// What the writer tells the owner.
pub(super) enum Report {
    /// The outcome of a commit. The error is why it was not stored.
    Stored(Result<(), String>),
    /// A commit was not stored, because the store needs the whole state first.
    NeedsWholeState,
    /// The store has lost commits. This is no commit's outcome, and comes once for each loss.
    WentBack,
}

/// It takes one commit at a time.
pub(super) struct Writer {
    commits: SyncSender<Commit>,
    pub reports: mpsc::Receiver<Report>,
    thread: JoinHandle<()>,
}

impl Writer {
    /// `startup_records` holds the records that no commit has: the identity and the `--topology` option.
    pub(super) fn spawn(store: Box<dyn Store>, startup_records: Records) -> std::io::Result<Self> {
        let (commits, queue) = sync_channel(1);
        let (owner, reports) = mpsc::channel(1);
        let worker = Worker { store, startup_records, owner, is_failing: false, is_behind: false };
        let thread =
            std::thread::Builder::new().name("writer".into()).spawn(move || worker.run(&queue))?;
        Ok(Self { commits, reports, thread })
    }

    pub(super) fn write(&self, commit: Commit) {
        _ = self.commits.try_send(commit);
    }

    /// Waits until the store has been given up.
    pub(super) fn finish(self) {
        drop((self.commits, self.reports));
        _ = self.thread.join();
    }
}

/// All that the store is to hold, from a commit of the whole state and the `startup_records`.
pub(super) fn all_records(whole: Commit, startup_records: &Records) -> Records {
    let written = whole.encode().into_iter().filter_map(|(key, value)| Some((key, value?)));
    written.chain(startup_records.clone()).collect()
}

pub(super) fn log_went_back() {
    tracing::error!(
        "The store is not as this controller left it, as after a restore or a failover to a replica \
         that was behind. The controller is writing its whole state again. To restore a backup, stop \
         all controllers first."
    );
}

struct Worker {
    store: Box<dyn Store>,
    startup_records: Records,
    owner: mpsc::Sender<Report>,
    is_failing: bool,
    /// The store has gone back, and has not been rewritten since.
    is_behind: bool,
}

impl Worker {
    fn run(mut self, queue: &Receiver<Commit>) {
        loop {
            match queue.recv_timeout(CHECK_EVERY) {
                Ok(commit) => {
                    let report = self.write(commit);
                    _ = self.owner.blocking_send(report);
                }
                Err(RecvTimeoutError::Timeout) => self.check(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn check(&mut self) {
        if !self.is_behind && self.store.has_gone_back() {
            self.is_behind = true;
            log_went_back();
            _ = self.owner.blocking_send(Report::WentBack);
        }
    }

    fn write(&mut self, commit: Commit) -> Report {
        let outcome = if commit.is_whole() {
            let rewritten = self.store.rewrite(&all_records(commit, &self.startup_records));
            self.is_behind &= rewritten.is_err();
            rewritten
        } else if self.is_behind {
            return Report::NeedsWholeState;
        } else {
            let committed = self.store.commit(&commit.encode());
            if committed.is_err() {
                self.check();
            }
            if self.is_behind {
                return Report::NeedsWholeState;
            }
            committed
        };
        let outcome = outcome.map_err(|error| format!("{error:#}"));
        match (&outcome, std::mem::replace(&mut self.is_failing, outcome.is_err())) {
            (Err(error), false) => {
                tracing::error!("taking no requests until the store works: {error}")
            }
            (Ok(()), true) => tracing::info!("the store works again"),
            _ => {}
        }
        Report::Stored(outcome)
    }
}
