//! The one thread that owns [`Control`].
//!
//! Each turn takes the urgent jobs, works for a slice of time, and then sends, stores and publishes
//! what there is. It never waits for the store, nor for an agent or a reader.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_northbound::Refusal;
use sidestep_store::{Lease, Records, Store};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::published::Published;
use super::writer::{Report, Writer, all_records};
use crate::control::Control;
use crate::fabric::{Session, SwitchKey, Update};
use crate::intent::{Answer, Ticket};

/// How long to go on with one part of a turn.
const SLICE: Duration = Duration::from_millis(2);
/// How often an idle owner looks whether it still leads.
const LEASE_CHECK: Duration = Duration::from_millis(500);

pub(super) type Job = Box<dyn FnOnce(&mut Owner) + Send>;
pub(super) type Caller = oneshot::Sender<Result<Answer, Refusal>>;

pub(super) struct Queues {
    /// What agents say, and failure reports.
    pub urgent: mpsc::Receiver<Job>,
    pub requests: mpsc::Receiver<Job>,
}

enum Wake {
    Job(Job),
    Writer(Report),
    Time,
    Closed,
}

pub(crate) struct Owner {
    pub control: Control,
    pub agents: HashMap<Session, mpsc::Sender<Update>>,
    /// The run and the serial of the last link report from each switch.
    pub reports_heard: HashMap<SwitchKey, (u64, u64)>,
    callers: HashMap<Ticket, Caller>,
    last_ticket: u64,
    writer: Option<Writer>,
    /// The stored records that `control` does not have.
    startup_records: Records,
    /// Takes the whole state when the term ends.
    final_state: Option<oneshot::Sender<Records>>,
    pub(super) published: Arc<Published>,
    pub(super) lease: Arc<Lease>,
    started: Instant,
}

impl Owner {
    pub(super) fn new(
        control: Control,
        store: Option<Box<dyn Store>>,
        startup_records: Records,
        term: u64,
    ) -> Result<Self> {
        let mut owner = Self {
            published: Arc::new(Published::new(control.overview(), term)),
            lease: store.as_ref().map(|store| store.lease()).unwrap_or_default(),
            writer: store.map(|store| Writer::spawn(store, startup_records.clone())).transpose()?,
            startup_records,
            final_state: None,
            control,
            agents: HashMap::new(),
            reports_heard: HashMap::new(),
            callers: HashMap::new(),
            last_ticket: 0,
            started: Instant::now(),
        };
        owner.publish();
        Ok(owner)
    }

    /// The ticket whose answer goes to `caller`.
    pub(super) fn ticket(&mut self, caller: Caller) -> Ticket {
        self.last_ticket += 1;
        self.callers.insert(Ticket(self.last_ticket), caller);
        Ticket(self.last_ticket)
    }

    /// Asks for the whole state at the end of the term, in case the store turns out to have lost some.
    pub(super) fn ask_for_final_state(&mut self) -> oneshot::Receiver<Records> {
        let (sender, receiver) = oneshot::channel();
        self.final_state = Some(sender);
        receiver
    }

    /// Runs until the lease ends or the queues close.
    pub(super) fn run(mut self, queues: Queues) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let served = runtime.block_on(self.serve(queues));
        // Callers and agents must not wait for a store that hangs.
        let writer = self.writer.take();
        self.end_term();
        writer.into_iter().for_each(Writer::finish);
        served
    }

    fn end_term(self) {
        drop((self.callers, self.agents));
        if let Some(candidate) = self.final_state.filter(|candidate| !candidate.is_closed()) {
            _ = candidate.send(all_records(self.control.into_whole_state(), &self.startup_records));
        }
    }

    async fn serve(&mut self, mut queues: Queues) -> Result<()> {
        let mut busy = false;
        loop {
            let wake = if busy { self.poll_writer() } else { self.wait(&mut queues).await? };
            if !self.lease.is_held() {
                return Ok(());
            }
            self.control.set_time(self.started.elapsed());
            match wake {
                Wake::Job(job) => job(self),
                Wake::Writer(Report::Stored(outcome)) => self.control.conclude(outcome),
                Wake::Writer(Report::NeedsWholeState) => self.control.retry_with_whole_state(),
                Wake::Writer(Report::WentBack) => self.control.note_store_went_back(),
                Wake::Time => {}
                Wake::Closed => return Ok(()),
            }
            busy = self.turn(&mut queues);
        }
    }

    fn poll_writer(&mut self) -> Wake {
        let report = self.writer.as_mut().and_then(|writer| writer.reports.try_recv().ok());
        report.map_or(Wake::Time, Wake::Writer)
    }

    async fn wait(&mut self, queues: &mut Queues) -> Result<Wake> {
        let lease_check = Instant::now() + LEASE_CHECK;
        let deadline = self
            .control
            .deadline()
            .map_or(lease_check, |time| lease_check.min(self.started + time));
        let reported = async {
            match &mut self.writer {
                Some(writer) => writer.reports.recv().await,
                None => std::future::pending().await,
            }
        };
        Ok(tokio::select! {
            biased;
            report = reported => Wake::Writer(report.context("the store's thread has failed")?),
            job = queues.urgent.recv() => job.map_or(Wake::Closed, Wake::Job),
            Some(job) = queues.requests.recv() => Wake::Job(job),
            () = sleep_until(deadline) => Wake::Time,
        })
    }

    /// Returns whether there is more to do at once.
    fn turn(&mut self, queues: &mut Queues) -> bool {
        for queue in [&mut queues.urgent, &mut queues.requests] {
            let mut go_on = slice();
            while go_on()
                && let Ok(job) = queue.try_recv()
            {
                job(self);
            }
        }
        let more_work = self.control.work(slice());
        let more_updates = self.send();
        let concluded = self.store();
        self.publish();
        more_work || more_updates || concluded
    }

    /// Returns whether there may be more to send.
    fn send(&mut self) -> bool {
        let mut go_on = slice();
        while self.lease.is_held()
            && let Some((session, update)) = self.control.take_update()
        {
            // Only an agent that answers what it has not read can fill its queue.
            if self.agents.get(&session).is_some_and(|agent| agent.try_send(update).is_err()) {
                self.agents.remove(&session);
            }
            if !go_on() {
                return true;
            }
        }
        false
    }

    /// Returns whether a commit was concluded on the spot.
    fn store(&mut self) -> bool {
        let Some(commit) = self.control.take_commit() else { return false };
        match &self.writer {
            Some(writer) if !commit.is_empty() => writer.write(commit),
            _ => {
                self.control.conclude(Ok(()));
                return true;
            }
        }
        false
    }

    fn publish(&mut self) {
        let mut news = self.control.take_news();
        let answers = std::mem::take(&mut news.answers);
        news.ended.iter().for_each(|session| _ = self.agents.remove(session));
        self.published.publish(self.control.overview(), news);
        for (ticket, answer) in answers {
            _ = self.callers.remove(&ticket).map(|caller| caller.send(answer));
        }
    }
}

/// Says yes until a slice of time has passed.
fn slice() -> impl FnMut() -> bool {
    let end = std::time::Instant::now() + SLICE;
    move || std::time::Instant::now() < end
}
