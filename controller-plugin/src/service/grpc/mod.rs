//! The three gRPC services, with health checks and reflection.

pub(super) mod discovery;
mod northbound;
mod southbound;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::{StatusCode, Version, header};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use sidestep_proto::v1::controller_server::ControllerServer;
use sidestep_proto::v1::discovery_server::DiscoveryServer;
use sidestep_proto::v1::southbound_server::SouthboundServer;
use sidestep_proto::{DESCRIPTORS, MAX_MESSAGE_BYTES};
use tonic::server::NamedService;
use tonic::service::Routes;
use tonic_health::ServingStatus::{NotServing, Serving};

use super::access::{Service, guard};
use super::transport::footprint;

pub(super) async fn routes(service: &Service) -> anyhow::Result<Router> {
    // Only the leader reports itself as serving.
    let (health, health_service) = tonic_health::server::health_reporter();
    let report = async move |leading: bool| {
        for name in ["", ControllerServer::<Service>::NAME, SouthboundServer::<Service>::NAME] {
            health.set_service_status(name, if leading { Serving } else { NotServing }).await;
        }
    };
    let mut leader = service.leader.clone();
    report(service.leader().is_ok()).await;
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
    let (northbound, southbound) =
        (ControllerServer::new(service.clone()), SouthboundServer::new(service.clone()));
    let routes = Routes::new(health_service)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .add_service(DiscoveryServer::new(service.clone()))
        .add_service(northbound.max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(southbound.max_decoding_message_size(MAX_MESSAGE_BYTES));
    let schema = Arc::new(footprint::Schema::new(DESCRIPTORS)?);
    let routes = routes
        .into_axum_router()
        .layer(from_fn_with_state(schema, footprint::check))
        .layer(from_fn_with_state(service.clone(), guard::grpc))
        .layer(from_fn(only_grpc));
    Ok(routes)
}

/// Admits only HTTP/2 requests with a gRPC content type. A page in a browser can post to any
/// address, but cannot use that content type unless the server allows it through CORS.
async fn only_grpc(request: Request, next: Next) -> Response {
    let kind = request.headers().get(header::CONTENT_TYPE);
    if request.version() == Version::HTTP_2
        && kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
    {
        return next.run(request).await;
    }
    StatusCode::NOT_FOUND.into_response()
}
