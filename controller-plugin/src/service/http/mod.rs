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
use axum::body::{Body, HttpBody};
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state, map_request, map_response};
use axum::response::Response;
use axum::routing::{any, get, post};
use prost_reflect::DescriptorPool;
use sidestep_proto::{DESCRIPTORS, MAX_MESSAGE_BYTES};
use tonic::{Code, Status};

use self::reply::{Failure, Json};
use super::access::{Service, guard};

const SMALL_BODY_BYTES: u64 = 1 << 16;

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
        .route_layer(map_request(read_small_body))
        .route_layer(map_response(guard::restrict));
    Ok(routes.with_state(grpc))
}

/// Reads a small body before anything can refuse the request. An HTTP/2 answer that comes while the
/// client is still sending resets the stream, and some versions of curl then discard that answer.
async fn read_small_body(request: Request) -> Request {
    if request.body().size_hint().upper().is_none_or(|bytes| bytes > SMALL_BODY_BYTES) {
        return request;
    }
    let (parts, body) = request.into_parts();
    let read = axum::body::to_bytes(body, usize::MAX).await;
    Request::from_parts(parts, Body::from_stream(tokio_stream::once(read)))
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
