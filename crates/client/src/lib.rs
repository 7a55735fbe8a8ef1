//! A blocking client of the controller's northbound API, which the command line, the lab and the
//! tests use.
//!
//! A [`Client`] holds one lazy gRPC channel for each controller address, and a small runtime of its
//! own. Each call has a deadline, and goes to the controller that answered last. If that one is
//! unavailable, the client tries the others in turn until one of them leads.
//!
//! The common calls have methods here, and [`Client::call`] makes any other. Requests and answers
//! are the messages of [`sidestep_proto::v1`]. This crate is released API.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use sidestep_program::Servers;
use sidestep_proto::NOTE_METADATA;
use sidestep_proto::v1::discovery_client::DiscoveryClient;
use sidestep_proto::v1::{self, controller_client::ControllerClient};
use tokio::runtime::Runtime;
use tonic::metadata::{Binary, MetadataValue};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Response, Status, Streaming};

const CALL_TIMEOUT: Duration = Duration::from_secs(3600);
/// With several controllers, how long to wait for one to take over.
const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A failed call.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Error {
    pub code: Code,
    pub message: String,
}

pub type Result<T> = std::result::Result<T, Error>;

/// A connection to a controller and its standbys. Clones share the connection.
#[derive(Clone)]
pub struct Client {
    runtime: Arc<Runtime>,
    servers: Vec<(String, Channel)>,
    /// The index in `servers` of the controller to try first.
    leader: Arc<AtomicUsize>,
    note: Option<MetadataValue<Binary>>,
}

impl Client {
    /// Creates a client of one controller, without TLS. The first call opens the connection.
    pub fn new(server: &str) -> Result<Self> {
        Self::dial(&Servers { server: vec![server.to_owned()], tls: None })
    }

    /// Creates a client of the given controllers. The first call opens the connection.
    pub fn dial(servers: &Servers) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime =
            runtime.map_err(|error| Error { code: Code::Internal, message: error.to_string() })?;
        let endpoints = servers.endpoints().map_err(|error| Error {
            code: Code::InvalidArgument,
            message: format!("{error:#}"),
        })?;
        let connect = |endpoint: Endpoint| {
            runtime.block_on(async { endpoint.timeout(CALL_TIMEOUT).connect_lazy() })
        };
        let servers =
            servers.server.iter().cloned().zip(endpoints.into_iter().map(connect)).collect();
        Ok(Self { runtime: Arc::new(runtime), servers, leader: Arc::default(), note: None })
    }

    /// Returns a client whose changes are recorded in the history with this note.
    pub fn with_note(&self, note: &str) -> Self {
        Self { note: Some(MetadataValue::from_bytes(note.as_bytes())), ..self.clone() }
    }

    /// Adds this client's note to a message, for a change that is made with [`Self::call`].
    pub fn noted<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(note) = &self.note {
            request.metadata_mut().insert_bin(NOTE_METADATA, note.clone());
        }
        request
    }

    /// Makes any call of the API.
    pub fn call<T>(
        &self,
        call: impl AsyncFn(&mut ControllerClient<Channel>) -> std::result::Result<Response<T>, Status>,
    ) -> Result<T> {
        self.on_leader(async |channel| {
            call(&mut ControllerClient::new(channel).max_decoding_message_size(usize::MAX)).await
        })
    }

    /// Makes a call, and retries it on the next controller while the answer is UNAVAILABLE.
    fn on_leader<T>(
        &self,
        call: impl AsyncFn(Channel) -> std::result::Result<Response<T>, Status>,
    ) -> Result<T> {
        let started = Instant::now();
        loop {
            let position = self.leader.load(Ordering::Relaxed);
            let answer = self.runtime.block_on(call(self.servers[position].1.clone()));
            match answer.map_err(|status| self.error(&status)) {
                Err(error)
                    if error.code == Code::Unavailable
                        && self.servers.len() > 1
                        && started.elapsed() < TAKEOVER_TIMEOUT =>
                {
                    self.leader.store((position + 1) % self.servers.len(), Ordering::Relaxed);
                    std::thread::sleep(RETRY_INTERVAL);
                }
                answer => return answer.map(Response::into_inner),
            }
        }
    }

    /// Converts a status to an error. A status has a source only if the transport produced it,
    /// which means that the controller was not reached.
    fn error(&self, status: &Status) -> Error {
        let (server, _) = &self.servers[self.leader.load(Ordering::Relaxed)];
        let causes =
            std::iter::successors(std::error::Error::source(status), |cause| cause.source());
        match causes.last() {
            Some(cause) => Error {
                code: Code::Unavailable,
                message: format!("cannot reach the controller at {server}: {cause}"),
            },
            None => Error { code: status.code(), message: status.message().to_owned() },
        }
    }

    pub fn topology(&self) -> Result<v1::GetTopologyResponse> {
        self.call(async |grpc| grpc.get_topology(v1::GetTopologyRequest {}).await)
    }

    pub fn set_topology(&self, topology: v1::Topology) -> Result<()> {
        let request = v1::SetTopologyRequest { topology: Some(topology) };
        self.call(async |grpc| grpc.set_topology(self.noted(request.clone())).await).map(drop)
    }

    /// Sets the topology, or fails with `Aborted` if its `topology_version` is no longer `version`.
    pub fn compare_and_set_topology(&self, topology: v1::Topology, version: &str) -> Result<()> {
        let request = v1::CompareAndSetTopologyRequest {
            topology: Some(topology),
            expected_version: version.into(),
        };
        self.call(async |grpc| grpc.compare_and_set_topology(self.noted(request.clone())).await)
            .map(drop)
    }

    /// Has the agents look for their neighbours for `seconds`, or for the default time if that is
    /// 0.
    pub fn discover(&self, seconds: u32) -> Result<v1::DiscoverResponse> {
        self.on_leader(async |channel| {
            let mut grpc = DiscoveryClient::new(channel).max_decoding_message_size(usize::MAX);
            grpc.discover(v1::DiscoverRequest { seconds }).await
        })
    }

    pub fn embed(&self, request: v1::EmbedRequest) -> Result<Vec<v1::Outcome>> {
        Ok(self.call(async |grpc| grpc.embed(self.noted(request.clone())).await)?.outcomes)
    }

    /// Embeds `networks`, and returns those that were accepted.
    pub fn admit(&self, networks: Vec<v1::NetworkSpec>, dry_run: bool) -> Result<Vec<v1::Network>> {
        let outcomes = self.embed(v1::EmbedRequest { networks, dry_run, ..Default::default() })?;
        let accepted = outcomes.into_iter().filter_map(|outcome| match outcome.result? {
            v1::outcome::Result::Network(network) => Some(network),
            v1::outcome::Result::Rejection(_) => None,
        });
        Ok(accepted.collect())
    }

    /// Releases a network, and returns whether it existed.
    pub fn release(&self, name: &str) -> Result<bool> {
        let request = v1::ReleaseRequest { name: name.into() };
        Ok(self.call(async |grpc| grpc.release(self.noted(request.clone())).await)?.released)
    }

    pub fn network(&self, name: &str) -> Result<v1::Network> {
        self.call(async |grpc| grpc.get_network(v1::GetNetworkRequest { name: name.into() }).await)
    }

    /// Returns all the networks, oldest first.
    pub fn networks(&self) -> Result<Vec<v1::Network>> {
        let (mut networks, mut request) = (Vec::new(), v1::ListNetworksRequest::default());
        loop {
            let page = self.call(async |grpc| grpc.list_networks(request.clone()).await)?;
            networks.extend(page.networks);
            if page.next_page_token.is_empty() {
                return Ok(networks);
            }
            request.page_token = page.next_page_token;
        }
    }

    /// Waits until every switch has confirmed the network.
    pub fn confirmed(&self, name: &str, timeout: Duration) -> Result<v1::Network> {
        let deadline = Instant::now() + timeout;
        loop {
            let network = self.network(name)?;
            // An older controller never sets `confirmed`, and signals it by an empty reason.
            if network.confirmed || network.reason.is_empty() {
                return Ok(network);
            }
            if Instant::now() >= deadline {
                let message =
                    format!("{name} is not in place after {timeout:?}: {}", network.reason);
                return Err(Error { code: Code::DeadlineExceeded, message });
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    pub fn what_if(&self, request: v1::WhatIfRequest) -> Result<v1::WhatIfResponse> {
        self.call(async |grpc| grpc.what_if(request.clone()).await)
    }

    pub fn explain(&self, network: &str) -> Result<v1::ExplainResponse> {
        self.call(async |grpc| grpc.explain(v1::ExplainRequest { network: network.into() }).await)
    }

    pub fn ping(&self, network: &str, count: u32) -> Result<v1::PingResponse> {
        let request = v1::PingRequest { network: network.into(), count };
        self.call(async |grpc| grpc.ping(request.clone()).await)
    }

    pub fn telemetry(&self, network: &str) -> Result<v1::GetTelemetryResponse> {
        let request = v1::GetTelemetryRequest { network: network.into() };
        self.call(async |grpc| grpc.get_telemetry(request.clone()).await)
    }

    /// Returns the addresses that have been learnt at each site of a LAN.
    pub fn addresses(&self, network: &str) -> Result<Vec<v1::SiteAddresses>> {
        let request = v1::ListAddressesRequest { network: network.into() };
        Ok(self.call(async |grpc| grpc.list_addresses(request.clone()).await)?.sites)
    }

    pub fn diagnose(&self) -> Result<Vec<v1::Finding>> {
        Ok(self.call(async |grpc| grpc.diagnose(v1::DiagnoseRequest {}).await)?.findings)
    }

    /// Reports a link as up or down, and returns its resulting state.
    pub fn report(&self, link: &str, state: v1::LinkState) -> Result<v1::LinkState> {
        let request = v1::ReportLinkStateRequest { link: link.into(), state: state.into() };
        Ok(self
            .call(async |grpc| grpc.report_link_state(self.noted(request.clone())).await)?
            .state())
    }

    pub fn drain(&self, request: v1::DrainLinkRequest) -> Result<v1::LinkState> {
        Ok(self.call(async |grpc| grpc.drain_link(self.noted(request.clone())).await)?.state())
    }

    /// Follows the events after `after_sequence`, or only new events if that is `None`.
    pub fn events(&self, after_sequence: Option<u64>) -> Result<Events> {
        let stream = self.call(async |grpc| {
            grpc.watch_events(v1::WatchEventsRequest { after_sequence }).await
        })?;
        Ok(Events { stream, client: self.clone() })
    }
}

/// A stream of the controller's events.
pub struct Events {
    stream: Streaming<v1::Event>,
    client: Client,
}

impl Events {
    /// Returns the next event, or `None` if none arrives within `timeout`.
    pub fn next(&mut self, timeout: Duration) -> Result<Option<v1::Event>> {
        let next = async { tokio::time::timeout(timeout, self.stream.message()).await };
        match self.client.runtime.block_on(next) {
            Err(_) => Ok(None),
            Ok(Ok(Some(event))) => Ok(Some(event)),
            Ok(Ok(None)) => {
                Err(Error { code: Code::Unavailable, message: "the controller has stopped".into() })
            }
            Ok(Err(status)) => Err(self.client.error(&status)),
        }
    }
}
