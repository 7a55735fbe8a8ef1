//! Takes the store, leads while its lease holds, and stands by in between.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use prost::Message;
use sidestep_embedding::Substrate;
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use crate::control::{Control, Policy};
use crate::convert::topology_to_proto;
use crate::handle::Handle;
use crate::owner::Owner;
use crate::store::{Location, Store};

const POLL: Duration = Duration::from_millis(200);
const RESIGNATION_TIME: Duration = Duration::from_secs(2);
const OPTION_KEY: &str = "topology-option";

#[derive(Clone)]
struct Platform {
    location: Option<Location>,
    topology: Option<Arc<Substrate>>,
    policy: Policy,
}

pub(crate) struct Candidate {
    platform: Platform,
    leader: watch::Sender<Option<Handle>>,
    /// Tells how the present term's owner ended.
    term: Option<oneshot::Receiver<Result<()>>>,
}

impl Candidate {
    /// Leads at once if the store is free. Any fault in this first try is fatal.
    pub(crate) async fn stand(
        location: Option<Location>,
        topology: Option<Arc<Substrate>>,
        policy: Policy,
    ) -> Result<Self> {
        let mut candidate = Self {
            platform: Platform { location, topology, policy },
            leader: watch::Sender::new(None),
            term: None,
        };
        candidate.try_to_lead().await?;
        if candidate.term.is_none() {
            tracing::info!("standing by");
        }
        Ok(candidate)
    }

    pub(crate) fn leader(&self) -> watch::Receiver<Option<Handle>> {
        self.leader.subscribe()
    }

    async fn try_to_lead(&mut self) -> Result<()> {
        let platform = self.platform.clone();
        if let Some((handle, ended)) =
            tokio::task::spawn_blocking(move || platform.begin_term()).await??
        {
            tracing::info!(epoch = handle.leader.epoch, "leading");
            self.leader.send_replace(Some(handle));
            self.term = Some(ended);
        }
        Ok(())
    }

    /// Returns only on a fault that a new term would not mend.
    pub(crate) async fn keep_standing(&mut self) -> Result<()> {
        let mut last_complaint = String::new();
        loop {
            let Some(term) = &mut self.term else {
                sleep(POLL).await;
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
            let ended = timeout(POLL, term).await.ok();
            if self.leader.borrow().as_ref().is_some_and(|handle| !handle.lease.is_held()) {
                tracing::warn!("the lease is lost: standing by");
                self.leader.send_replace(None);
                self.term = None;
            } else if let Some(ended) = ended {
                return ended.context("the controller failed")?;
            }
        }
    }

    /// Lets the owner finish its turn and give up the store.
    pub(crate) async fn resign(self) {
        if let (Some(handle), Some(term)) = (self.leader.send_replace(None), self.term) {
            handle.lease.end();
            _ = timeout(RESIGNATION_TIME, async { (handle.tell(|_| ()).await, term.await) }).await;
        }
    }
}

impl Platform {
    fn begin_term(self) -> Result<Option<(Handle, oneshot::Receiver<Result<()>>)>> {
        let store = match &self.location {
            Some(location) => match location.take()? {
                None => return Ok(None),
                store => store,
            },
            None => None,
        };
        Ok(Some(Handle::spawn(self.start(store)?)?))
    }

    /// What is stored, and then `--topology` if it has changed: a restart must not undo
    /// `SetTopology`.
    fn start(self, mut store: Option<Box<dyn Store>>) -> Result<Owner> {
        let records = store.as_mut().map(|store| store.load()).transpose()?.unwrap_or_default();
        let mut control = Control::restore(&records, self.policy)
            .context("the stored state does not hold together")?;
        let given = self.topology.map(|substrate| {
            (topology_to_proto(substrate.topology().clone()).encode_to_vec(), substrate)
        });
        if let Some((given, substrate)) =
            given.filter(|(given, _)| records.get(OPTION_KEY) != Some(given))
        {
            control
                .set_topology(substrate)
                .context("--topology does not fit the stored networks")?;
            control.settle(Duration::ZERO);
            let mut changes = control.changes();
            changes.push((OPTION_KEY.to_owned(), Some(given)));
            if let Some(store) = &mut store {
                store.commit(&changes)?;
            }
            control.mark_saved();
        }
        drop(records);
        Owner::new(control, store)
    }
}
