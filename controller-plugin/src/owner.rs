//! The one thread that owns [`Control`] and applies commands in order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::Engine;
use tokio::sync::{Mutex, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use crate::control::Control;
use crate::fabric::{Session, Update};
use crate::published::Published;

const MAX_QUEUED: usize = 4096;
/// How many copies of the engine may be at work at once.
const MAX_COPIES: usize = 4;
/// How long to go on taking commands before their effects are sent.
const BATCH_TIME: Duration = Duration::from_millis(5);

/// Runs against the state, and returns the reply to send once its effects are published.
type Job = Box<dyn FnOnce(&mut Owner) -> Reply + Send>;
type Reply = Box<dyn FnOnce() + Send>;

pub(crate) struct Owner {
    pub control: Control,
    pub agents: HashMap<Session, mpsc::Sender<Update>>,
    published: Arc<Published>,
    started: Instant,
}

/// The way to the [`Owner`], which stops when the last handle is dropped.
#[derive(Clone)]
pub(crate) struct Handle {
    urgent: mpsc::Sender<Job>,
    requests: mpsc::Sender<Job>,
    pub published: Arc<Published>,
    pub solving: Arc<Mutex<()>>,
    copies: Arc<Semaphore>,
}

impl Handle {
    pub(crate) fn spawn(control: Control) -> std::io::Result<Self> {
        let published = Arc::new(Published::new(control.overview()));
        let (urgent, urgent_jobs) = mpsc::channel(MAX_QUEUED);
        let (requests, request_jobs) = mpsc::channel(MAX_QUEUED);
        let owner = Owner {
            control,
            agents: HashMap::new(),
            published: published.clone(),
            started: Instant::now(),
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let run = move || runtime.block_on(owner.run(urgent_jobs, request_jobs));
        std::thread::Builder::new().name("owner".into()).spawn(run)?;
        Ok(Self {
            urgent,
            requests,
            published,
            solving: Arc::default(),
            copies: Arc::new(Semaphore::new(MAX_COPIES)),
        })
    }

    /// Queues a client's request, or refuses it at once if the queue is full.
    pub(crate) async fn request<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Control) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let (job, answer) = job(|owner| work(&mut owner.control));
        if let Err(mpsc::error::TrySendError::Full(_)) = self.requests.try_send(job) {
            let message =
                format!("{MAX_QUEUED} requests are queued, which is the limit: try again");
            return Err(Status::resource_exhausted(message));
        }
        answer.await.map_err(|_| stopped())
    }

    /// Runs long `work` on a copy of the engine, on a thread of its own.
    pub(crate) async fn on_copy<T: Send + 'static>(
        &self,
        work: impl FnOnce(Engine) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let permit = self.copies.clone().acquire_owned().await;
        let engine = self.request(|control| control.engine().clone()).await?;
        let done = tokio::task::spawn_blocking(move || (work(engine), permit).0).await;
        done.map_err(|error| Status::internal(error.to_string()))
    }

    /// Runs `work` ahead of all queued requests.
    pub(crate) async fn urgent<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Owner) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let (job, answer) = job(work);
        self.urgent.send(job).await.map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())
    }

    pub(crate) async fn stopped(&self) {
        self.urgent.closed().await;
    }
}

fn stopped() -> Status {
    Status::unavailable("the controller is stopping")
}

fn job<T: Send + 'static>(
    work: impl FnOnce(&mut Owner) -> T + Send + 'static,
) -> (Job, oneshot::Receiver<T>) {
    let (reply, answer) = oneshot::channel();
    let job = |owner: &mut Owner| -> Reply {
        let value = work(owner);
        Box::new(move || _ = reply.send(value))
    };
    (Box::new(job), answer)
}

impl Owner {
    async fn run(mut self, mut urgent: mpsc::Receiver<Job>, mut requests: mpsc::Receiver<Job>) {
        loop {
            let deadline = self.control.deadline().map(|deadline| self.started + deadline);
            let mut next = tokio::select! {
                biased;
                job = urgent.recv() => match job { None => return, job => job },
                Some(job) = requests.recv() => Some(job),
                () = sleep_until(deadline.unwrap_or(self.started)), if deadline.is_some() => None,
            };
            let (begun, mut replies) = (Instant::now(), Vec::new());
            while let Some(job) = next.take() {
                replies.push(job(&mut self));
                if begun.elapsed() < BATCH_TIME {
                    next = urgent.try_recv().or_else(|_| requests.try_recv()).ok();
                }
            }
            self.flush();
            replies.into_iter().for_each(|reply| reply());
        }
    }

    fn flush(&mut self) {
        let effects = self.control.settle(self.started.elapsed());
        effects.ended.iter().for_each(|session| _ = self.agents.remove(session));
        for (session, update) in effects.updates {
            // Only an agent that answers what it has not read can fill its queue.
            if self.agents.get(&session).is_some_and(|agent| agent.try_send(update).is_err()) {
                self.agents.remove(&session);
            }
        }
        self.published.publish(self.control.overview(), effects.views, effects.events);
    }
}
