//! `sidestep.v1.Discovery`, and the `--discover` option, which adds what it finds to the topology.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use sidestep_embedding::internal::Bandwidth;
use sidestep_formats::found::Found;
use sidestep_northbound::follow::Follower;
use sidestep_northbound::{convert, topology_to_proto};
use sidestep_proto::v1;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Code, Request, Response, Result, Status, Streaming};

use crate::messages;
use crate::runtime::{Handle, switch_of};
use crate::service::access::{Caller, Rpc, Service};
use crate::service::changes::topology;

const DEFAULT_SECONDS: u32 = 3;
const MAX_SECONDS: u32 = 60;
const POLL: Duration = Duration::from_secs(1);
/// Any further edits wait for the next poll.
const MAX_EDITS_PER_POLL: usize = 100;

type Orders = mpsc::Sender<Result<v1::DiscoveryOrder>>;

#[tonic::async_trait]
impl v1::discovery_server::Discovery for Service {
    async fn discover(&self, call: Request<v1::DiscoverRequest>) -> Rpc<v1::DiscoverResponse> {
        let (leader, _place) = self.reader(&call)?.admit()?;
        let seconds = call.into_inner().seconds;
        if seconds > MAX_SECONDS {
            let problem = format!("seconds: must be at most {MAX_SECONDS}");
            return Err(Status::invalid_argument(problem));
        }
        let seconds = if seconds == 0 { DEFAULT_SECONDS } else { seconds };
        let _listening = self.neighbours.listen();
        sleep(Duration::from_secs(seconds.into())).await;
        let found = self.neighbours.found(&leader.published.overview().substrate);
        let topology = Some(topology_to_proto(found.topology()));
        Ok(Response::new(v1::DiscoverResponse { topology, warnings: found.warnings }))
    }

    type AnnounceStream = BoxStream<v1::DiscoveryOrder>;

    async fn announce(
        &self,
        call: Request<Streaming<v1::Neighbourhood>>,
    ) -> Rpc<Self::AnnounceStream> {
        let caller = Caller::of(&call)?.clone();
        self.leader()?;
        let (service, (orders, outgoing)) = (self.clone(), mpsc::channel(1));
        tokio::spawn(async move {
            let stream = service.neighbours.open();
            let Err(end) = service.exchange(stream, &caller, call.into_inner(), &orders).await;
            service.neighbours.reports.remove(&stream);
            _ = orders.send(Err(end)).await;
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(outgoing))))
    }
}

impl Service {
    async fn exchange(
        &self,
        stream: u64,
        caller: &Caller,
        mut messages: Streaming<v1::Neighbourhood>,
        orders: &Orders,
    ) -> Result<Infallible> {
        let ended = || Status::cancelled("the stream has ended");
        let (mut listeners, mut leader) =
            (self.neighbours.listeners.subscribe(), self.leader.clone());
        listeners.mark_changed();
        loop {
            tokio::select! {
                report = messages.message() => {
                    let report = report?.ok_or_else(ended)?;
                    if report.switch.is_empty() && report.datapath_id.is_none() {
                        return Err(Status::invalid_argument("give `switch` or `datapath_id`"));
                    }
                    let known = self.leader()?.published.overview().substrate.clone();
                    let mut switch = switch_of(&report, &known);
                    // A certificate for a datapath id does not entitle its agent to invent a name.
                    if known.node_named(&switch.name).is_none() {
                        switch.datapath_id = None;
                    }
                    caller.may_speak_for(&switch, &known)?;
                    self.neighbours.reports.insert(stream, report);
                }
                Ok(()) = listeners.changed() => {
                    let active = *listeners.borrow() > 0;
                    orders.send(Ok(v1::DiscoveryOrder { active })).await.map_err(|_| ended())?;
                }
                Ok(()) = leader.changed() => drop(self.leader()?),
            }
        }
    }
}

/// Adds what the agents find to the topology, until the future is dropped.
pub(crate) async fn adopt(service: Service, default_capacity: Option<Bandwidth>) {
    let _listening = service.neighbours.listen();
    let mut follower = Follower::new(default_capacity, false);
    let mut last = Found::default();
    loop {
        sleep(POLL).await;
        let Ok(leader) = service.leader() else { continue };
        let found = service.neighbours.found(&leader.published.overview().substrate);
        // While agents come and go, only one end may have reported a cable, so a result is adopted
        // only if two polls in a row agree.
        if found == last {
            follow(&leader.by_controller("discovery"), &found, &mut follower).await;
        }
        follower.take_warnings().iter().for_each(|warning| tracing::warn!("discovery: {warning}"));
        last = found;
    }
}

async fn follow(leader: &Handle, found: &Found, follower: &mut Follower) {
    for _ in 0..MAX_EDITS_PER_POLL {
        let known = leader.published.overview().substrate.clone();
        let Some(wanted) = follower.propose(found, &known, Instant::now()) else { return };
        let version = messages::topology_version(&known);
        let wanted = convert::edited_to_proto(&known, wanted);
        match topology::set(leader, Some(wanted), Some(version)).await {
            Ok(()) => follower.proposed().iter().for_each(|it| tracing::info!("discovery: {it}")),
            Err(error)
                if matches!(error.code(), Code::InvalidArgument | Code::FailedPrecondition) =>
            {
                follower.note_refusal(error.message(), Instant::now());
            }
            Err(_) => return,
        }
    }
}
