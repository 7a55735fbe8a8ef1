//! The server: gRPC and the page, on one port.

mod access;
mod batch;
mod discovery;
mod doctor;
mod drain;
mod footprint;
mod gate;
mod handshakes;
mod inquiry;
mod listener;
mod northbound;
mod ping;
mod reoptimise;
mod southbound;
mod telemetry;
mod topology;
mod updates;
mod web;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::middleware::from_fn_with_state;
use sidestep_proto::v1::controller_server::ControllerServer;
use sidestep_proto::v1::discovery_server::DiscoveryServer;
use sidestep_proto::v1::southbound_server::SouthboundServer;
use sidestep_proto::{DESCRIPTORS, MAX_MESSAGE_BYTES};
use tokio::net::TcpListener;
use tokio_stream::StreamExt;
use tonic::server::NamedService;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;

use self::gate::Service;
use crate::runtime::Candidate;
use crate::settings::Settings;

/// How often to ping a quiet peer, and how long to wait for its answer.
const KEEPALIVE: Duration = Duration::from_secs(10);

impl Service {
    /// Only the leader counts as serving.
    async fn routes(self) -> anyhow::Result<Routes> {
        let ((health, health_service), mut leader) =
            (tonic_health::server::health_reporter(), self.leader.clone());
        let report = async move |leading: bool| {
            for service in ["", ControllerServer::<Self>::NAME, SouthboundServer::<Self>::NAME] {
                health
                    .set_service_status(
                        service,
                        if leading { ServingStatus::Serving } else { ServingStatus::NotServing },
                    )
                    .await;
            }
        };
        report(self.leader().is_ok()).await;
        tokio::spawn(async move {
            while leader.changed().await.is_ok() {
                let leading = leader.borrow().is_some();
                report(leading).await;
            }
        });
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let grpc = Routes::new(health_service)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?)
            .add_service(DiscoveryServer::new(self.clone()))
            .add_service(
                ControllerServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES),
            )
            .add_service(
                SouthboundServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES),
            );
        let schema = Arc::new(footprint::Schema::new(DESCRIPTORS)?);
        let grpc = grpc.into_axum_router().layer(from_fn_with_state(schema, footprint::check));
        Ok(web::routes(grpc, self).into())
    }
}

/// Serves until SIGINT or SIGTERM. The address goes to standard output once calls are answered.
pub async fn serve(settings: Settings) -> anyhow::Result<()> {
    let (address, tls) = (settings.listen, settings.tls.is_some());
    ensure!(
        tls || settings.insecure || address.ip().to_canonical().is_loopback(),
        "with no TLS, anyone who can reach {address} could change the network: use --tls, or else --insecure"
    );
    let mut server = Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE));
    let credentials = sidestep_program::renew_on_hangup(settings.tls.as_deref())?;
    let topology = settings
        .topology
        .as_ref()
        .map(|source| settings.files.read(source))
        .transpose()?
        .map(Arc::new);
    let (stop, listener) = (sidestep_program::stop_signal()?, TcpListener::bind(address).await);
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    let mut candidate =
        Candidate::stand(settings.state.location()?, topology, settings.policy()).await?;

    let service = Service {
        leader: candidate.leader(),
        tls,
        loopback_only: !tls && !settings.insecure,
        credentials: credentials.clone(),
        neighbours: Arc::default(),
    };
    let adoption = discovery::adopt(service.clone(), settings.files.default_capacity);
    let quiet = settings.reoptimise_after_ms.map(|ms| Duration::from_millis(ms.into()));
    let reoptimisation = reoptimise::after_recoveries(service.clone(), quiet.unwrap_or_default());
    let router = server.add_routes(service.routes().await?);
    println!("listening on {}://{}", if tls { "https" } else { "http" }, listener.local_addr()?);
    let incoming = listener::connections(listener);
    let serving = async {
        if tls {
            router.serve_with_incoming(handshakes::secure(incoming, credentials)?).await?;
        } else {
            router.serve_with_incoming(incoming.map(std::io::Result::Ok)).await?;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        served = serving => served?,
        failed = candidate.keep_standing() => failed?,
        () = adoption, if settings.discover => {}
        () = reoptimisation, if quiet.is_some() => {}
        () = stop => {}
    }
    candidate.resign().await;
    Ok(())
}
