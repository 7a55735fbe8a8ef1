//! The handle through which the tasks that serve calls reach the leader's [`EventLoop`].

use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::internal::{Engine, LinkState};
use sidestep_store::{Lease, Records};
use tokio::sync::{Mutex, OwnedSemaphorePermit, RwLock, Semaphore, mpsc, oneshot};
use tonic::{Result, Status};

use super::agents::ownership::Ownership;
use super::event_loop::{EventLoop, Job, Queues};
use super::published::Published;
use crate::control::{Action, Audit, Control};
use crate::intent::{Author, Change, Reply};

/// The most calls that may wait for the event loop.
const MAX_QUEUED: usize = 4096;
/// The most changes that may use a copy of the engine at once. Queries have a separate limit of the
/// same size.
pub(super) const MAX_COPIES: usize = 4;
/// The longest that the answer to a change waits for the history to have it, and that a reader of
/// the history waits for the latest entries.
const AUDIT_TIMEOUT: Duration = Duration::from_millis(250);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// The event loop stops when the last handle is dropped.
#[derive(Clone)]
pub(crate) struct Handle {
    urgent: mpsc::Sender<Job>,
    requests: mpsc::Sender<Job>,
    pub published: Arc<Published>,
    pub ownership: Arc<Ownership>,
    pub lease: Arc<Lease>,
    /// The author of the changes that are made through this handle. Access control sets it.
    pub author: Option<Arc<Author>>,
    /// The only tenant whose networks may be read through this handle. Access control sets it.
    pub tenant: Option<Arc<str>>,
    /// The lock for routing on a copy. Two proposals at once would each make the other outdated.
    pub routing: Arc<Mutex<()>>,
    /// The lock that every change shares. A drain or a topology, which is checked on a copy first,
    /// holds it exclusively.
    pub changing: Arc<RwLock<()>>,
    calls: Arc<Semaphore>,
    copies: Arc<Semaphore>,
    /// Queries have permits of their own, so that no change waits behind them.
    queries: Arc<Semaphore>,
}

/// What the event loop's thread reports when its term ends.
pub(super) struct TermEnd {
    pub outcome: oneshot::Receiver<anyhow::Result<()>>,
    pub final_state: oneshot::Receiver<Records>,
}

impl Handle {
    /// Starts the event loop's thread.
    pub(super) fn spawn(
        event_loop: EventLoop,
        ownership: Ownership,
    ) -> std::io::Result<(Self, TermEnd)> {
        let (urgent, urgent_jobs) = mpsc::channel(MAX_QUEUED);
        let (requests, request_jobs) = mpsc::channel(MAX_QUEUED);
        let handle = Self {
            urgent,
            requests,
            published: event_loop.published.clone(),
            ownership: Arc::new(ownership),
            lease: event_loop.lease.clone(),
            author: None,
            tenant: None,
            routing: Arc::default(),
            changing: Arc::default(),
            calls: Arc::new(Semaphore::new(MAX_QUEUED)),
            copies: Arc::new(Semaphore::new(MAX_COPIES)),
            queries: Arc::new(Semaphore::new(MAX_COPIES)),
        };
        let queues = Queues { urgent: urgent_jobs, requests: request_jobs };
        let (outcome_sender, outcome) = oneshot::channel();
        let (state_sender, final_state) = oneshot::channel();
        let run = move || outcome_sender.send(event_loop.run(queues, state_sender));
        std::thread::Builder::new().name("event-loop".into()).spawn(run)?;
        Ok((handle, TermEnd { outcome, final_state }))
    }

    /// Takes a place in the queue for one call, or refuses the call at once if there is none.
    /// Returns the handle with that place, which the call holds until it ends.
    pub(crate) fn admit(self) -> Result<(Self, OwnedSemaphorePermit)> {
        let problem = |_| format!("{MAX_QUEUED} calls are queued, which is the limit: try again");
        let place = self.calls.clone().try_acquire_owned().map_err(problem);
        Ok((self, place.map_err(Status::resource_exhausted)?))
    }

    /// Submits the change that `make` builds around a reply, and returns its answer once it is
    /// stored.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        make: impl FnOnce(Reply<T>) -> Change + Send + 'static,
    ) -> Result<T> {
        let submit = |control: &mut Control, reply| control.submit(make(reply));
        let answer = self.call(&self.requests, submit).await?;
        self.await_audit().await;
        Ok(answer)
    }

    /// Waits briefly for the history to have the changes so far.
    pub(crate) async fn await_audit(&self) {
        self.published.history.flush(false, AUDIT_TIMEOUT).await;
    }

    /// Returns a handle for the changes that the controller makes by itself, for this reason.
    pub(crate) fn by_controller(self, reason: &str) -> Self {
        let author = Author { name: "the controller".into(), note: reason.into() };
        Self { author: Some(Arc::new(author)), ..self }
    }

    /// Records a change that the event loop has had no part in.
    pub(crate) async fn note_change(&self, action: Action) -> Result<()> {
        let Some(author) = self.author.clone() else { return Ok(()) };
        self.ask(|event_loop| event_loop.control.note_change(Audit { author, action })).await?;
        self.observe_now().await.map(drop)
    }

    /// Waits until the history has every event so far, if the store allows.
    pub(crate) async fn flush_events(&self) {
        self.published.history.flush(false, FLUSH_TIMEOUT).await;
    }

    /// Brings the observed time and the counters in the history up to the present, if the store
    /// allows. Returns the present time.
    pub(crate) async fn observe_now(&self) -> Result<u64> {
        let (sender, now) = oneshot::channel();
        let publish = |event_loop: &mut EventLoop| {
            event_loop.publish(true);
            _ = sender.send(event_loop.published.history.last_turn());
        };
        self.requests.send(Box::new(publish)).await.map_err(|_| stopped())?;
        let now = now.await.map_err(|_| stopped())?;
        self.published.history.flush(true, FLUSH_TIMEOUT).await;
        Ok(now)
    }

    /// Reports a link's state ahead of all queued requests, and returns the new state once it is
    /// stored.
    pub(crate) async fn report_link(&self, link: String, up: bool) -> Result<LinkState> {
        self.call(&self.urgent, move |control, reply| control.report_link(&link, up, reply)).await
    }

    /// Runs a short job in the event loop, ahead of all queued requests, and returns its result.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut EventLoop) -> T + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = oneshot::channel();
        self.tell(|event_loop| _ = sender.send(job(event_loop))).await?;
        result.await.map_err(|_| stopped())
    }

    /// Queues a job as [`Self::ask`] does, but does not wait for it to run.
    pub(crate) async fn tell(
        &self,
        job: impl FnOnce(&mut EventLoop) + Send + 'static,
    ) -> Result<()> {
        self.urgent.send(Box::new(job)).await.map_err(|_| stopped())
    }

    /// Waits for a permit to run a long query in the background.
    pub(crate) async fn query_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.queries.clone().acquire_owned().await.ok()
    }

    /// Runs the slow part of a change in the background, on a settled copy of the engine.
    pub(crate) async fn prepare_on_copy<T: Send + 'static>(
        &self,
        work: impl FnOnce(Engine) -> T + Send + 'static,
    ) -> Result<T> {
        self.on_copy(self.copies.clone().acquire_owned().await.ok(), work).await
    }

    /// Runs a query in the background, on a settled copy of the engine.
    pub(crate) async fn query_on_copy<T: Send + 'static>(
        &self,
        work: impl FnOnce(Engine) -> T + Send + 'static,
    ) -> Result<T> {
        self.on_copy(self.query_permit().await, work).await
    }

    async fn on_copy<T: Send + 'static>(
        &self,
        permit: Option<OwnedSemaphorePermit>,
        work: impl FnOnce(Engine) -> T + Send + 'static,
    ) -> Result<T> {
        let copy = |control: &mut Control, reply: Reply<Engine>| {
            reply.answer(Ok(control.engine().clone())).deliver();
        };
        let mut engine = self.call(&self.requests, copy).await?;
        let work = move || {
            let _permit = permit;
            engine.settle();
            work(engine)
        };
        in_background(work).await
    }

    /// Queues a command, and waits for the answer to the reply that it is given.
    async fn call<T: Send + 'static>(
        &self,
        queue: &mpsc::Sender<Job>,
        command: impl FnOnce(&mut Control, Reply<T>) + Send + 'static,
    ) -> Result<T> {
        let (sender, answer) = oneshot::channel();
        let mut reply = Reply::new(|result| _ = sender.send(result));
        reply.author.clone_from(&self.author);
        let job = |event_loop: &mut EventLoop| command(&mut event_loop.control, reply);
        queue.send(Box::new(job)).await.map_err(|_| stopped())?;
        Ok(answer.await.map_err(|_| stopped())??)
    }
}

/// Runs slow work on a thread where it holds up neither the event loop nor other calls.
pub(crate) async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

pub(crate) fn stopped() -> Status {
    Status::unavailable("the controller has stopped leading")
}
