//! `sidestep.v1.Southbound`: one stream for each agent, with updates going out and reports coming
//! in.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use sidestep_embedding::internal::{NodeId, Substrate};
use sidestep_northbound::Refusal;
use sidestep_proto::v1::{self, switch_message::Kind};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Result, Status, Streaming};

use crate::control::AgentMessage;
use crate::fabric::{Capabilities, Session};
use crate::messages;
use crate::runtime::Handle;
use crate::service::access::{Caller, Rpc, Service};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
const ASIDES_QUEUED: usize = 64;

#[tonic::async_trait]
impl v1::southbound_server::Southbound for Service {
    type SyncStream = BoxStream<v1::StateUpdate>;

    async fn sync(&self, call: Request<Streaming<v1::SwitchMessage>>) -> Rpc<Self::SyncStream> {
        let (caller, leader) = (Caller::of(&call)?.clone(), self.leader()?);
        let mut incoming = call.into_inner();
        let first =
            tokio::time::timeout(HELLO_TIMEOUT, incoming.message()).await.unwrap_or(Ok(None))?;
        let Some(v1::SwitchMessage { kind: Some(Kind::Hello(hello)) }) = first else {
            return Err(Status::invalid_argument("the stream must open with `hello`"));
        };
        let (published, ownership) = (leader.published.clone(), leader.ownership.clone());
        let overview = published.overview();
        let node = identify(&hello, &overview.substrate)?;
        caller.may_speak_for(&overview.substrate[node], &overview.substrate)?;
        let (switch, key) = (overview.substrate[node].name.clone(), overview.names.switch(node));
        ownership.check(&switch, &hello).map_err(|reason| {
            Status::failed_precondition(format!("switch {switch} is left as it is: {reason}"))
        })?;
        published.streams.open(key, &hello.location).map_err(|holder| {
            Status::already_exists(format!(
                "switch {switch} already has an agent, for {holder}: check this agent's --switch"
            ))
        })?;

        let (update_sender, updates) = mpsc::channel(2);
        let (aside_sender, asides) = mpsc::channel(ASIDES_QUEUED);
        let vxlan = hello.wire_formats().any(|format| format == v1::WireFormat::Vxlan);
        let capabilities = Capabilities { vxlan, probes: hello.probes };
        // The session is opened in a task of its own, which closes it even if this call is
        // cancelled.
        let (opened, outcome) = oneshot::channel();
        tokio::spawn(async move {
            let session = leader.ask(move |event_loop| {
                let session = event_loop.control.connect(&switch, capabilities)?;
                event_loop.agents.insert(session, update_sender);
                Ok(session)
            });
            let session = session.await.flatten();
            _ = opened.send(session.clone());
            if let Ok(session) = session {
                let asides = capabilities.probes.then_some(aside_sender);
                AgentStream { leader, session, asides }.read(hello, incoming).await;
            }
            published.streams.close(key);
        });
        outcome.await.map_err(|error| Status::internal(error.to_string()))??;

        let updates = ReceiverStream::new(updates)
            .map(move |update| Ok(ownership.sign(messages::update(update))));
        let ended = Status::aborted("this stream no longer speaks for the switch: connect again");
        let asides = ReceiverStream::new(asides)
            .map(|aside| Ok(v1::StateUpdate { aside: Some(aside), ..Default::default() }));
        Ok(Response::new(Box::pin(updates.chain(tokio_stream::once(Err(ended))).merge(asides))))
    }
}

/// Finds an agent's switch by its name or, if the agent gives none, by its datapath id.
fn identify(hello: &v1::Hello, substrate: &Substrate) -> Result<NodeId, Refusal> {
    let unknown = |name| Refusal::NotFound { kind: "switch", name };
    let Some(id) = hello.datapath_id.filter(|_| hello.switch.is_empty()) else {
        return substrate.node_named(&hello.switch).ok_or_else(|| unknown(hello.switch.clone()));
    };
    let node = substrate.nodes().find(|&node| substrate[node].datapath_id == Some(id));
    node.ok_or_else(|| unknown(format!("{id:016x}")))
}

/// The receiving side of one agent's stream.
struct AgentStream {
    leader: Handle,
    session: Session,
    /// The queue for ping orders and acknowledgements of link reports ("asides" in the API), or
    /// `None` if the agent is too old to understand them.
    asides: Option<mpsc::Sender<v1::Aside>>,
}

impl AgentStream {
    /// Reads the stream to its end, and then closes the session.
    async fn read(self, hello: v1::Hello, mut incoming: Streaming<v1::SwitchMessage>) {
        let (session, agents) = (self.session, &self.leader.published.telemetry.agents);
        if !hello.probes {
            agents.remove(&session.switch);
        }
        agents.entry(session.switch).or_default().begin_session(hello.version);
        let mut last_heard = SystemTime::now();
        while let Ok(Some(v1::SwitchMessage { kind })) = incoming.message().await {
            last_heard = SystemTime::now();
            if let Some(kind) = kind
                && self.dispatch(kind).await.is_err()
            {
                break;
            }
        }
        let disconnect = self.leader.tell(move |event_loop| {
            event_loop.agents.remove(&session);
            event_loop.control.disconnect(session, last_heard);
        });
        _ = disconnect.await;
    }

    /// Keeps what only readers need from a message, and gives the event loop what may change a
    /// decision.
    async fn dispatch(&self, message: Kind) -> Result<()> {
        let (session, published, asides) =
            (self.session, &self.leader.published, self.asides.clone());
        let agent = || published.telemetry.agents.entry(session.switch).or_default();
        let message = match message {
            Kind::Hello(_) => return Ok(()),
            Kind::Links(reports) => {
                let job = self.leader.tell(move |event_loop| {
                    let seen = event_loop.take_link_reports(session, reports);
                    if let Some((reports_heard, asides)) = seen.zip(asides) {
                        _ = asides.try_send(v1::Aside { reports_heard, ..Default::default() });
                    }
                });
                return job.await;
            }
            Kind::Ack(v1::Ack { version, refusals }) => {
                // The agent has had its first update, so a ping order can no longer arrive before
                // that update.
                if let Some(asides) = asides {
                    published.orders.agents.insert(session.switch, asides);
                }
                let refusals =
                    refusals.into_iter().map(|it| (it.entry, it.reason.into())).collect();
                AgentMessage::Ack { version, refusals }
            }
            Kind::Survey(survey) => {
                agent().survey = Arc::new(survey.clone());
                AgentMessage::Inventory(messages::inventory(survey))
            }
            Kind::Observations(seen) => {
                let observations = messages::observations(&seen);
                agent().observe(seen);
                AgentMessage::Observations(observations)
            }
            Kind::Measurements(measured) => {
                published.orders.record(session.switch, &measured);
                published.telemetry.record_links(
                    session.switch,
                    &measured.links,
                    &published.overview(),
                );
                if published.telemetry.record(session.switch, &measured) {
                    let published = published.clone();
                    tokio::task::spawn_blocking(move || published.sweep_telemetry());
                }
                let probes = messages::probes(&measured);
                if probes.is_empty() {
                    return Ok(());
                }
                AgentMessage::Probes(probes)
            }
        };
        self.leader.tell(move |event_loop| event_loop.control.receive(session, message)).await
    }
}
