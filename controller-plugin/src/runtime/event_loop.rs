//! The event loop, which is the one thread that owns [`Control`].
//!
//! Each turn takes the queued jobs, works for a slice of time, and then sends, stores and publishes
//! whatever is ready. The loop never waits for the store, for an agent or for a reader.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use sidestep_proto::v1;
use sidestep_store::{Lease, Records, Store};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::published::Published;
use super::recorder::{self, HistoryConfig};
use super::writer::{Writer, WriterReport, all_records};
use crate::control::{AgentMessage, Control};
use crate::fabric::{Session, SwitchKey, Update};
use crate::intent::{AgentReport, Answer, Timing};
use crate::messages::unix_micros;

/// The time limit for each phase of a turn.
const SLICE: Duration = Duration::from_millis(2);
/// How often an idle loop checks that this controller still leads.
const LEASE_CHECK: Duration = Duration::from_millis(500);

pub(super) type Job = Box<dyn FnOnce(&mut EventLoop) + Send>;

pub(super) struct Queues {
    /// Agents' messages and failure reports, which go ahead of all requests.
    pub urgent: mpsc::Receiver<Job>,
    pub requests: mpsc::Receiver<Job>,
}

enum Wake {
    Job(Job),
    Writer(WriterReport),
    Time,
    Closed,
}

pub(crate) struct EventLoop {
    pub control: Control,
    /// The queue of updates for each connected agent. Dropping a queue ends the agent's stream.
    pub agents: HashMap<Session, mpsc::Sender<Update>>,
    /// The last link report from each switch, as the id of the agent's run and the report's serial
    /// number within that run.
    last_reports: HashMap<SwitchKey, (u64, u64)>,
    writer: Option<Writer>,
    /// The stored records that `control` does not have.
    startup_records: Records,
    pub(super) published: Arc<Published>,
    pub(super) lease: Arc<Lease>,
    started: Instant,
}

impl EventLoop {
    pub(super) fn new(
        control: Control,
        store: Option<Box<dyn Store>>,
        startup_records: Records,
        term: u64,
        history: HistoryConfig,
    ) -> Result<Self> {
        let lease = store.as_ref().map(|store| store.lease()).unwrap_or_default();
        let (history, recorder) = recorder::open(history, term, lease.clone());
        let mut event_loop = Self {
            published: Arc::new(Published::new(control.overview(), term, history)),
            lease,
            writer: store.map(|store| Writer::spawn(store, startup_records.clone())).transpose()?,
            startup_records,
            control,
            agents: HashMap::new(),
            last_reports: HashMap::new(),
            started: Instant::now(),
        };
        event_loop.publish(true);
        recorder.start(&event_loop.published)?;
        Ok(event_loop)
    }

    /// Takes an agent's link reports, and returns the serial to acknowledge if the session is
    /// current. An agent repeats each report until it is acknowledged, so repeats are dropped here.
    pub(crate) fn take_link_reports(
        &mut self,
        session: Session,
        message: v1::LinkReports,
    ) -> Option<u64> {
        if !self.control.is_current(session) {
            return None;
        }
        let v1::LinkReports { mut reports, run } = message;
        let last = self.last_reports.get(&session.switch).filter(|(known, _)| *known == run);
        let seen = last.map_or(0, |&(_, serial)| serial);
        reports.retain(|report| report.serial == 0 || report.serial > seen);
        let seen = reports.iter().map(|report| report.serial).fold(seen, u64::max);
        self.last_reports.insert(session.switch, (run, seen));
        let now = unix_micros(SystemTime::now());
        let report = |v1::LinkReport { link, up, cause, age_micros, delay_micros, .. }| {
            let timing = age_micros.map(|age| now.saturating_sub(age)).map(|acted_at| Timing {
                changed_at: acted_at.saturating_sub(delay_micros),
                acted_at,
            });
            AgentReport { link, up, cause, timing }
        };
        let reports = reports.into_iter().map(report).collect();
        self.control.receive(session, AgentMessage::Links(reports));
        Some(seen)
    }

    /// Runs until the lease ends or the queues close. The whole state then goes to `final_state`,
    /// in case the store turns out to have lost some of it.
    pub(super) fn run(
        mut self,
        queues: Queues,
        final_state: oneshot::Sender<Records>,
    ) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let served = runtime.block_on(self.serve(queues));
        // The streams to agents and watchers are closed before the writer is joined, because the
        // store may hang.
        let Self { control, agents, writer, startup_records, published, .. } = self;
        drop((agents, published));
        if final_state.is_closed() {
            drop(control);
        } else {
            _ = final_state.send(all_records(control.into_whole_state(), &startup_records));
        }
        writer.into_iter().for_each(Writer::finish);
        served
    }

    async fn serve(&mut self, mut queues: Queues) -> Result<()> {
        let mut is_busy = false;
        loop {
            let wake = if is_busy { self.poll_writer() } else { self.wait(&mut queues).await? };
            if !self.lease.is_held() {
                return Ok(());
            }
            self.control.set_time(self.started.elapsed());
            match wake {
                Wake::Job(job) => job(self),
                Wake::Writer(report) => match report {
                    WriterReport::Finished(outcome) => self.control.commit_finished(outcome),
                    WriterReport::NeedsWholeState => self.control.retry_with_whole_state(),
                    WriterReport::WentBack => self.control.note_store_went_back(),
                },
                Wake::Time => {}
                Wake::Closed => return Ok(()),
            }
            is_busy = self.turn(&mut queues);
        }
    }

    fn poll_writer(&mut self) -> Wake {
        let report = self.writer.as_mut().and_then(|writer| writer.reports.try_recv().ok());
        report.map_or(Wake::Time, Wake::Writer)
    }

    async fn wait(&mut self, queues: &mut Queues) -> Result<Wake> {
        let lease_check = Instant::now() + LEASE_CHECK;
        let next_work = self.control.deadline().map_or(lease_check, |time| self.started + time);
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
            () = sleep_until(next_work.min(lease_check)) => Wake::Time,
        })
    }

    /// Takes one turn, and returns whether there is more to do at once.
    fn turn(&mut self, queues: &mut Queues) -> bool {
        for queue in [&mut queues.urgent, &mut queues.requests] {
            let mut go_on = time_slice();
            while go_on()
                && let Ok(job) = queue.try_recv()
            {
                job(self);
            }
        }
        let more_work = self.control.work(time_slice());
        let more_updates = self.send_updates();
        let commit_finished = self.store();
        self.publish(false);
        more_work || more_updates || commit_finished
    }

    /// Sends updates for a slice of time, and returns whether there may be more.
    fn send_updates(&mut self) -> bool {
        let mut go_on = time_slice();
        while self.lease.is_held()
            && let Some((session, update)) = self.control.take_update()
        {
            // A queue can fill up only if its agent acknowledges updates that it has not read.
            if self.agents.get(&session).is_some_and(|agent| agent.try_send(update).is_err()) {
                self.agents.remove(&session);
            }
            if !go_on() {
                return true;
            }
        }
        false
    }

    /// Gives the writer the next commit. Returns true if that needed no write, and so is finished.
    fn store(&mut self) -> bool {
        let Some(commit) = self.control.take_commit() else { return false };
        if let Some(writer) = self.writer.as_ref().filter(|_| !commit.is_empty()) {
            writer.write(commit);
            return false;
        }
        self.control.commit_finished(Ok(()));
        true
    }

    /// With `is_awaited`, the history is brought up to this moment.
    pub(super) fn publish(&mut self, is_awaited: bool) {
        let notifications = self.control.take_notifications();
        notifications.ended.iter().for_each(|session| _ = self.agents.remove(session));
        self.published.publish(self.control.overview(), notifications, is_awaited);
        self.control.take_answers().into_iter().for_each(Answer::deliver);
    }
}

/// Returns a function that says whether the slice of time that starts now is still running.
fn time_slice() -> impl FnMut() -> bool {
    let end = std::time::Instant::now() + SLICE;
    move || std::time::Instant::now() < end
}
