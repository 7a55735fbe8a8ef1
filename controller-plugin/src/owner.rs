//! The one thread that owns [`Control`] and applies commands in order.
//!
//! Each turn takes the urgent jobs and sends what they change to the switches at once. Then it
//! takes clients' requests, stores everything in one commit, and only then sends, publishes and
//! answers. So a repair never waits for the disk, and a client hears only of what is on it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use crate::control::Control;
use crate::fabric::{Session, Update};
use crate::published::Published;
use crate::store::{Leader, Lease, Store};

/// How long to go on taking jobs of one kind.
const TURN: Duration = Duration::from_millis(5);
/// How often to try a store that has failed.
const STORE_RETRY: Duration = Duration::from_secs(1);

/// How often an idle owner looks whether it still leads.
const LEASE_CHECK: Duration = Duration::from_millis(500);

/// Runs against the state, and returns the reply to send when the turn's commit is done.
pub(crate) type Job = Box<dyn FnOnce(&mut Owner) -> Reply + Send>;
pub(crate) type Reply = Box<dyn FnOnce(Result<(), Status>) + Send>;

pub(crate) struct Owner {
    pub control: Control,
    pub agents: HashMap<Session, mpsc::Sender<Update>>,
    store: Option<Box<dyn Store>>,
    /// Why the store takes no writes, and when to try it again.
    fault: Option<(Status, Instant)>,
    /// A client changed something in this turn.
    written: bool,
    pub published: Arc<Published>,
    pub leader: Leader,
    pub lease: Arc<Lease>,
    started: Instant,
}

impl Owner {
    pub(crate) fn new(control: Control, store: Option<Box<dyn Store>>) -> Result<Self> {
        let leader = store.as_ref().map_or(Leader { cluster: 0, epoch: 1 }, |store| store.leader());
        let mut owner = Self {
            published: Arc::new(Published::new(control.overview(), leader.epoch)),
            leader,
            lease: store.as_ref().map(|store| store.lease()).unwrap_or_default(),
            control,
            agents: HashMap::new(),
            store,
            fault: None,
            written: false,
            started: Instant::now(),
        };
        owner.control.settle(Duration::ZERO);
        owner.commit()?;
        owner.publish();
        Ok(owner)
    }

    /// The state, for a client to change. While the store fails, only repairs go on.
    pub(crate) fn writable(&mut self) -> Result<&mut Control, Status> {
        if let Some((fault, _)) = &self.fault {
            return Err(fault.clone());
        }
        self.written = true;
        Ok(&mut self.control)
    }

    /// Runs until the lease ends or the queues close.
    pub(crate) fn run(
        mut self,
        mut urgent: mpsc::Receiver<Job>,
        mut requests: mpsc::Receiver<Job>,
    ) -> Result<()> {
        // Only for waiting: the stores block, which they may not do inside a runtime.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        loop {
            let timers = [
                self.control.deadline().map(|time| self.started + time),
                self.fault.as_ref().map(|fault| fault.1),
            ];
            let deadline =
                timers.into_iter().flatten().fold(Instant::now() + LEASE_CHECK, Instant::min);
            let woken = runtime.block_on(async {
                tokio::select! {
                    biased;
                    job = urgent.recv() => job.map(|job| (Some(job), None)),
                    Some(job) = requests.recv() => Some((None, Some(job))),
                    () = sleep_until(deadline) => Some((None, None)),
                }
            });
            let Some((first_urgent, first_request)) = woken.filter(|_| self.lease.is_held()) else {
                return Ok(());
            };
            let mut replies = self.take(first_urgent, &mut urgent);
            self.send();
            replies.extend(self.take(first_request, &mut requests));
            let stored = self.store()?;
            self.send();
            self.publish();
            replies.into_iter().for_each(|reply| reply(stored.clone()));
        }
    }

    fn take(&mut self, first: Option<Job>, queue: &mut mpsc::Receiver<Job>) -> Vec<Reply> {
        let begun = Instant::now();
        let more = std::iter::from_fn(|| {
            (begun.elapsed() < TURN).then(|| queue.try_recv().ok()).flatten()
        });
        let replies = first.into_iter().chain(more).map(|job| job(self)).collect();
        self.control.settle(self.started.elapsed());
        replies
    }

    fn commit(&mut self) -> Result<()> {
        if let Some(store) = &mut self.store {
            let changes = self.control.changes();
            if !changes.is_empty() || self.fault.is_some() {
                store.commit(&changes)?;
            }
        }
        self.control.mark_saved();
        Ok(())
    }

    /// Returns what to tell this turn's clients. An error is the end of this owner.
    fn store(&mut self) -> Result<Result<(), Status>> {
        let written = std::mem::take(&mut self.written);
        if let Some((fault, _)) =
            self.fault.as_ref().filter(|(_, retry_at)| Instant::now() < *retry_at)
        {
            return Ok(Err(fault.clone()));
        }
        let Err(error) = self.commit() else {
            if self.fault.take().is_some() {
                tracing::info!("the store works again");
            }
            return Ok(Ok(()));
        };
        if !self.lease.is_held() {
            return Err(error);
        }
        if self.fault.is_none() {
            tracing::error!("taking no requests until the store works: {error:#}");
        }
        let fault = Status::resource_exhausted(format!("the change was not stored: {error:#}"));
        self.fault = Some((fault.clone(), Instant::now() + STORE_RETRY));
        if written {
            self.roll_back()?;
        }
        Ok(Err(fault))
    }

    /// Undoes requests that could not be stored, by starting again from what was.
    fn roll_back(&mut self) -> Result<()> {
        let Some(store) = &mut self.store else { return Ok(()) };
        self.control = Control::restore(&store.load()?, self.control.policy())?;
        self.control.settle(self.started.elapsed());
        self.agents.clear();
        Ok(())
    }

    fn send(&mut self) {
        if !self.lease.is_held() {
            return;
        }
        let (updates, ended) = self.control.take_updates();
        ended.iter().for_each(|session| _ = self.agents.remove(session));
        for (session, update) in updates {
            // Only an agent that answers what it has not read can fill its queue.
            if self.agents.get(&session).is_some_and(|agent| agent.try_send(update).is_err()) {
                self.agents.remove(&session);
            }
        }
    }

    fn publish(&mut self) {
        let (views, events) = self.control.take_news();
        self.published.publish(self.control.overview(), views, events);
    }
}
