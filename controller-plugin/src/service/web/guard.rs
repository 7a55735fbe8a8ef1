//! Puts the page's routes under access control, and words their errors as plain text.

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tonic::{Code, Status};

use crate::service::access::{Service, guard};

/// Guards the page's files, which all have the rule of `/`.
pub(super) async fn asset(
    State(service): State<Service>,
    mut request: Request,
    next: Next,
) -> Response {
    match guard::http(&service, "/", &mut request) {
        Ok(()) => next.run(request).await,
        Err(status) => refusal(status),
    }
}

/// Guards a route that reads the state, and passes the leader's handle on to it.
pub(super) async fn page(
    State(service): State<Service>,
    mut request: Request,
    next: Next,
) -> Response {
    let uri = request.uri().clone();
    if let Err(status) = guard::http(&service, uri.path(), &mut request) {
        return refusal(status);
    }
    let leader = service.reader(&guard::peer(&request));
    request.extensions_mut().insert(leader);
    next.run(request).await
}

pub(super) fn refusal(status: Status) -> Response {
    let code = match status.code() {
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::PermissionDenied | Code::Unauthenticated => StatusCode::FORBIDDEN,
        Code::Unimplemented => StatusCode::METHOD_NOT_ALLOWED,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    (code, status.message().to_owned()).into_response()
}
