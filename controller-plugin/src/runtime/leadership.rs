//! Leader election. A controller takes the store's lease, leads while it holds, and otherwise
//! stands by.
//!
//! A database failover usually outlasts the lease. The state of the last term is therefore kept
//! until the next one begins or another controller leads, in case the database comes back without
//! all of it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_embedding::internal::Substrate;
use sidestep_store::{Location, Records, Unreachable};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::handle::{Handle, TermEnd};
use super::recorder::HistoryConfig;
use super::startup::start;
use crate::control::Policy;

const POLL: Duration = Duration::from_millis(200);
/// The delay after a failed attempt, which spares a database that is in trouble.
const RETRY: Duration = Duration::from_secs(1);
const RESIGN_TIMEOUT: Duration = Duration::from_secs(2);

/// The settings with which each term begins.
#[derive(Clone)]
pub(crate) struct Config {
    pub location: Option<Location>,
    pub topology: Option<Arc<Substrate>>,
    pub policy: Policy,
    pub history: HistoryConfig,
}

pub(crate) struct Candidate {
    config: Config,
    /// The handle of the present term, or `None` on a standby.
    pub leader: watch::Sender<Option<Handle>>,
    term: Option<TermEnd>,
    last_state: Option<Records>,
}

impl Candidate {
    /// Leads at once if the store is free. Any error in this first attempt is fatal, except that of
    /// a database that has yet to start.
    pub(crate) async fn new(config: Config) -> Result<Self> {
        let mut candidate =
            Self { config, leader: Default::default(), term: None, last_state: None };
        match candidate.try_to_lead().await {
            Err(error) if error.is::<Unreachable>() => tracing::warn!("waiting for the database"),
            Ok(()) if candidate.term.is_none() => tracing::info!("standing by"),
            tried => tried?,
        }
        Ok(candidate)
    }

    async fn try_to_lead(&mut self) -> Result<()> {
        let (config, mut last_state) = (self.config.clone(), self.last_state.take());
        let begin = move || (config.begin_term(&mut last_state), last_state);
        let begun;
        (begun, self.last_state) = tokio::task::spawn_blocking(begin).await?;
        if let Some((handle, term)) = begun? {
            tracing::info!(
                epoch = handle.ownership.term.epoch,
                "this controller is now the leader"
            );
            self.leader.send_replace(Some(handle));
            self.term = Some(term);
        }
        Ok(())
    }

    /// Leads or stands by. Returns only on an error that a new term would not put right.
    pub(crate) async fn run(&mut self) -> Result<()> {
        let mut last_error = String::new();
        loop {
            let Some(term) = &mut self.term else {
                sleep(if last_error.is_empty() { POLL } else { RETRY }).await;
                let error = self.try_to_lead().await.err();
                let error = error.map(|error| format!("{error:#}")).unwrap_or_default();
                if !error.is_empty() && error != last_error {
                    tracing::warn!("cannot lead: {error}");
                }
                last_error = error;
                continue;
            };
            let ended = timeout(POLL, &mut term.outcome).await.ok();
            if self.leader.borrow().as_ref().is_some_and(|handle| !handle.lease.is_held()) {
                tracing::warn!("the lease is lost: standing by");
                self.leader.send_replace(None);
                self.last_state = (&mut term.final_state).await.ok();
                self.term = None;
            } else if let Some(ended) = ended {
                return ended.context("the controller failed")?;
            }
        }
    }

    /// Lets the event loop finish its turn and release the store.
    pub(crate) async fn resign(self) {
        if let (Some(handle), Some(term)) = (self.leader.send_replace(None), self.term) {
            drop(term.final_state);
            _ = timeout(RESIGN_TIMEOUT, handle.observe_now()).await;
            handle.lease.end();
            // The empty job wakes the event loop, which then finds that its lease has ended.
            let stop = async { (handle.tell(|_| ()).await, term.outcome.await) };
            _ = timeout(RESIGN_TIMEOUT, stop).await;
        }
    }
}

impl Config {
    /// Begins a term, unless another controller has the lease. `last_state` is cleared once another
    /// controller has led.
    fn begin_term(self, last_state: &mut Option<Records>) -> Result<Option<(Handle, TermEnd)>> {
        let mut store = None;
        if let Some(location) = &self.location {
            store = location.take()?;
            if store.is_none() {
                last_state.take_if(|_| !location.was_last_leader());
                return Ok(None);
            }
        }
        let (event_loop, ownership) =
            start(store, last_state, self.topology, self.policy, self.history)?;
        Ok(Some(Handle::spawn(event_loop, ownership)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::POLICY;
    use crate::runtime::handle::MAX_COPIES;

    #[tokio::test]
    async fn a_change_is_prepared_while_queries_hold_every_permit_of_theirs() {
        let location = sidestep_store::history::HistoryLocation::beside(None).unwrap();
        let history = HistoryConfig {
            location,
            max_age: u64::MAX,
            max_bytes: u64::MAX,
            unstored: Arc::default(),
        };
        let config = Config { location: None, topology: None, policy: POLICY, history };
        let candidate = Candidate::new(config).await.unwrap();
        let leader = candidate.leader.borrow().clone().unwrap();
        let mut permits = Vec::new();
        for _ in 0..MAX_COPIES {
            permits.push(leader.query_permit().await);
        }
        let change = leader.prepare_on_copy(|engine| engine.virtual_links());
        let answer = timeout(Duration::from_secs(20), change).await;
        assert_eq!(answer.expect("the change does not wait").unwrap(), 0);
    }
}
