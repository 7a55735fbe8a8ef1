//! Takes the store, leads while its lease holds, and stands by in between.
//!
//! A database failover usually outlasts the lease. The state of the last term is therefore kept until
//! the next one begins or another controller leads, in case the database comes back without all of it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_embedding::Substrate;
use sidestep_store::{Location, Records, Unreachable};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use super::handle::Handle;
use super::startup::start;
use crate::control::Policy;

const POLL: Duration = Duration::from_millis(200);
/// After a try that failed, so that a database in trouble is not pressed.
const RETRY: Duration = Duration::from_secs(1);
const RESIGNATION_TIME: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Platform {
    location: Option<Location>,
    topology: Option<Arc<Substrate>>,
    policy: Policy,
}

pub(crate) struct Candidate {
    platform: Platform,
    leader: watch::Sender<Option<Handle>>,
    term: Option<Term>,
    last_state: Option<Records>,
}

/// What the owner of the present term says when it ends.
struct Term {
    outcome: oneshot::Receiver<Result<()>>,
    final_state: oneshot::Receiver<Records>,
}

impl Candidate {
    /// Leads at once if the store is free. Any fault in this first try is fatal, unless it is a
    /// database that has yet to start.
    pub(crate) async fn stand(
        location: Option<Location>,
        topology: Option<Arc<Substrate>>,
        policy: Policy,
    ) -> Result<Self> {
        let mut candidate = Self {
            platform: Platform { location, topology, policy },
            leader: watch::Sender::new(None),
            term: None,
            last_state: None,
        };
        match candidate.try_to_lead().await {
            Err(error) if error.is::<Unreachable>() => tracing::warn!("waiting for the database"),
            Ok(()) if candidate.term.is_none() => tracing::info!("standing by"),
            tried => tried?,
        }
        Ok(candidate)
    }

    pub(crate) fn leader(&self) -> watch::Receiver<Option<Handle>> {
        self.leader.subscribe()
    }

    async fn try_to_lead(&mut self) -> Result<()> {
        let (platform, mut last_state) = (self.platform.clone(), self.last_state.take());
        let begin = move || (platform.begin_term(&mut last_state), last_state);
        let begun;
        (begun, self.last_state) = tokio::task::spawn_blocking(begin).await?;
        if let Some((handle, term)) = begun? {
            tracing::info!(epoch = handle.allegiance.epoch(), "leading");
            self.leader.send_replace(Some(handle));
            self.term = Some(term);
        }
        Ok(())
    }

    /// Returns only on a fault that a new term would not mend.
    pub(crate) async fn keep_standing(&mut self) -> Result<()> {
        let mut last_complaint = String::new();
        loop {
            let Some(term) = &mut self.term else {
                sleep(if last_complaint.is_empty() { POLL } else { RETRY }).await;
                let complaint = self
                    .try_to_lead()
                    .await
                    .err()
                    .map(|error| format!("{error:#}"))
                    .unwrap_or_default();
                if !complaint.is_empty() && complaint != last_complaint {
                    tracing::warn!("cannot lead: {complaint}");
                }
                last_complaint = complaint;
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

    /// Lets the owner finish its turn and give up the store.
    pub(crate) async fn resign(self) {
        if let (Some(handle), Some(term)) = (self.leader.send_replace(None), self.term) {
            drop(term.final_state);
            handle.lease.end();
            _ = timeout(RESIGNATION_TIME, async {
                (handle.tell(|_| ()).await, term.outcome.await)
            })
            .await;
        }
    }
}

impl Platform {
    /// Returns the term, if one has begun. `last_state` is cleared once another controller has led.
    fn begin_term(self, last_state: &mut Option<Records>) -> Result<Option<(Handle, Term)>> {
        let store = match &self.location {
            Some(location) => match location.take()? {
                None => {
                    last_state.take_if(|_| !location.was_last_leader());
                    return Ok(None);
                }
                store => store,
            },
            None => None,
        };
        let (mut owner, allegiance) = start(store, last_state, self.topology, self.policy)?;
        let final_state = owner.ask_for_final_state();
        let (handle, outcome) = Handle::spawn(owner, allegiance)?;
        Ok(Some((handle, Term { outcome, final_state })))
    }
}
