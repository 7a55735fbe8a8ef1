//! The way to the [`Owner`] from the tasks that serve calls.

use std::sync::Arc;

use sidestep_embedding::Engine;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit, mpsc, oneshot};
use tonic::Status;

use crate::control::Control;
use crate::owner::{Job, Owner, Reply};
use crate::published::Published;
use crate::store::{Leader, Lease};

/// The most calls that may wait for the owner.
const MAX_QUEUED: usize = 4096;
/// How many copies of the engine may be at work at once.
const MAX_COPIES: usize = 4;

/// The owner stops when the last handle is dropped.
#[derive(Clone)]
pub(crate) struct Handle {
    urgent: mpsc::Sender<Job>,
    requests: mpsc::Sender<Job>,
    pub published: Arc<Published>,
    pub leader: Leader,
    pub lease: Arc<Lease>,
    pub solving: Arc<Mutex<()>>,
    calls: Arc<Semaphore>,
    copies: Arc<Semaphore>,
}

impl Handle {
    /// Starts the owner's thread. The receiver tells how it ended.
    pub(crate) fn spawn(
        owner: Owner,
    ) -> std::io::Result<(Self, oneshot::Receiver<anyhow::Result<()>>)> {
        let (urgent, urgent_jobs) = mpsc::channel(MAX_QUEUED);
        let (requests, request_jobs) = mpsc::channel(MAX_QUEUED);
        let (published, leader, lease) =
            (owner.published.clone(), owner.leader, owner.lease.clone());
        let (report, ended) = oneshot::channel();
        let run = move || report.send(owner.run(urgent_jobs, request_jobs));
        std::thread::Builder::new().name("owner".into()).spawn(run)?;
        let [calls, copies] =
            [MAX_QUEUED, MAX_COPIES].map(|permits| Arc::new(Semaphore::new(permits)));
        Ok((
            Self {
                urgent,
                requests,
                published,
                leader,
                lease,
                solving: Arc::default(),
                calls,
                copies,
            },
            ended,
        ))
    }

    /// A place in the queue for one call, or a refusal at once.
    pub(crate) fn admit(&self) -> Result<SemaphorePermit<'_>, Status> {
        let full = |_| {
            Status::resource_exhausted(format!(
                "{MAX_QUEUED} calls are queued, which is the limit: try again"
            ))
        };
        self.calls.try_acquire().map_err(full)
    }

    /// Makes a client's change, and returns once it is stored.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Control) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let (value, stored) = ask(&self.requests, |owner| owner.writable().map(work)).await?;
        stored.and(value)
    }

    /// Runs `work` ahead of all queued requests. It takes effect even if it cannot be stored, which
    /// the second result tells.
    pub(crate) async fn urgent<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Owner) -> T + Send + 'static,
    ) -> Result<(T, Result<(), Status>), Status> {
        ask(&self.urgent, work).await
    }

    /// Like [`Self::urgent`], with no wait for the outcome.
    pub(crate) async fn tell(
        &self,
        work: impl FnOnce(&mut Owner) + Send + 'static,
    ) -> Result<(), Status> {
        self.urgent.send(job(work).0).await.map_err(|_| stopped())
    }

    /// Runs short `work` that only reads the engine.
    pub(crate) async fn inspect<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Engine) -> T + Send + 'static,
    ) -> Result<T, Status> {
        Ok(ask(&self.requests, |owner| work(owner.control.engine())).await?.0)
    }

    /// Runs long `work` on a copy of the engine, on a thread of its own.
    pub(crate) async fn on_copy<T: Send + 'static>(
        &self,
        work: impl FnOnce(Engine) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let permit = self.copies.clone().acquire_owned().await;
        let engine = self.inspect(Engine::clone).await?;
        let done = tokio::task::spawn_blocking(move || (work(engine), permit).0).await;
        done.map_err(|error| Status::internal(error.to_string()))
    }
}

type Answer<T> = (T, Result<(), Status>);

async fn ask<T: Send + 'static>(
    queue: &mpsc::Sender<Job>,
    work: impl FnOnce(&mut Owner) -> T + Send + 'static,
) -> Result<Answer<T>, Status> {
    let (job, answer) = job(work);
    queue.send(job).await.map_err(|_| stopped())?;
    answer.await.map_err(|_| stopped())
}

fn job<T: Send + 'static>(
    work: impl FnOnce(&mut Owner) -> T + Send + 'static,
) -> (Job, oneshot::Receiver<Answer<T>>) {
    let (reply, answer) = oneshot::channel();
    let job = |owner: &mut Owner| -> Reply {
        let value = work(owner);
        Box::new(move |stored| _ = reply.send((value, stored)))
    };
    (Box::new(job), answer)
}

pub(crate) fn stopped() -> Status {
    Status::unavailable("the controller has stopped leading")
}
