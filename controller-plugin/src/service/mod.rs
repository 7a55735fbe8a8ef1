//! The gRPC server.

mod batch;
mod northbound;
mod southbound;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use sidestep_proto::v1::controller_server::ControllerServer;
use sidestep_proto::v1::southbound_server::SouthboundServer;
use sidestep_proto::{DESCRIPTORS, MAX_MESSAGE_BYTES};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::handle::Handle;
use crate::{Settings, startup, store};

/// How often to ping a quiet peer, and how long to wait for its answer.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// Serves until SIGINT or SIGTERM. The address goes to standard output once it is bound.
pub async fn serve(settings: Settings) -> anyhow::Result<()> {
    let topology =
        settings.topology.as_ref().map(|source| settings.files.read(source)).transpose()?;
    let store = settings.state.as_deref().map(store::open).transpose()?;
    let (handle, ended) =
        Handle::spawn(startup::start(store, topology.map(Arc::new), settings.policy())?)?;
    let listener = TcpListener::bind(settings.listen).await;
    let listener = listener.with_context(|| format!("cannot listen on {}", settings.listen))?;
    let mut terminate = signal(SignalKind::terminate())?;
    println!("listening on http://{}", listener.local_addr()?);

    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_serving::<ControllerServer<Handle>>().await;
    health.set_serving::<SouthboundServer<Handle>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let server = Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .add_service(health_service)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .add_service(
            ControllerServer::new(handle.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES),
        )
        .add_service(
            SouthboundServer::new(handle.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES),
        )
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
    tokio::select! {
            served = server => served?,
            ended = ended => ended.context("the controller failed")??,
    _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
    Ok(())
}
