//! The northbound API as HTTP with JSON, under `/v1`.
//!
//! ```text
//! rpc, events, networks --> gateway --> the gRPC services
//! ```
//!
//! Every route makes gRPC calls within the process, in its caller's name. So it has the roles, the
//! limits and the errors of gRPC, and a new method needs no code here. `openapi` describes the routes.

mod events;
mod extract;
mod gateway;
mod networks;
mod openapi;
mod reply;
mod rpc;
mod transcode;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{any, get, post};
use prost_reflect::DescriptorPool;
use sidestep_proto::{DESCRIPTORS, MAX_MESSAGE_BYTES};
use tonic::{Code, Status};

use self::reply::{Failure, Json};
use super::access::{Service, guard};

/// Returns the routes, which pass their calls on to `grpc`.
pub(super) fn routes(grpc: Router, service: Service) -> anyhow::Result<Router> {
    let pool = DescriptorPool::decode(DESCRIPTORS)?;
    let (methods, event) = (rpc::methods(&pool), events::descriptor(&pool)?);
    let description = Json(openapi::describe(&methods, &event)?.to_string().into());
    let calls = methods.into_iter().fold(Router::new(), |router, method| {
        let path = rpc::path(&method);
        router.route(&path, post(|gateway, query, body| rpc::call(method, gateway, query, body)))
    });
    let unknown = async || {
        Failure::from(Status::not_found("there is no such route: /v1/openapi.json lists them"))
    };
    let routes = calls
        .route("/v1/networks", get(networks::list))
        .route(
            "/v1/networks/{name}",
            get(networks::show).put(networks::put).delete(networks::delete),
        )
        .route("/v1/events", get(|gateway, query, last| events::watch(event, gateway, query, last)))
        .route("/v1/openapi.json", get(description))
        .route_layer(from_fn_with_state(service, admit))
        .route("/v1/{*unknown}", any(unknown))
        .route_layer(DefaultBodyLimit::max(MAX_MESSAGE_BYTES))
        .route_layer(map_response(guard::restrict));
    Ok(routes.with_state(grpc))
}

async fn admit(
    State(service): State<Service>,
    mut request: Request,
    next: Next,
) -> Result<Response, Failure> {
    let uri = request.uri().clone();
    guard::http(&service, uri.path(), &mut request).map_err(|status| match status.code() {
        Code::Unimplemented => Failure::from(status).with_status(StatusCode::METHOD_NOT_ALLOWED),
        _ => status.into(),
    })?;
    Ok(next.run(request).await)
}
