//! The answers of the routes: a JSON value, or a gRPC status as JSON.

use axum::body::Bytes;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use sidestep_proto::json::word;
use sidestep_proto::v1;
use tonic::{Code, Status};

pub(super) type Reply = Result<Json, Failure>;

/// The text of a JSON value.
#[derive(Clone)]
pub(super) struct Json(pub Bytes);

impl From<Value> for Json {
    fn from(value: Value) -> Self {
        Self(value.to_string().into())
    }
}

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, "application/json")], self.0).into_response()
    }
}

/// The HTTP status of each gRPC code that the API gives. Any other code is a server error.
pub(super) const STATUSES: [(Code, StatusCode); 11] = [
    (Code::InvalidArgument, StatusCode::BAD_REQUEST),
    (Code::PermissionDenied, StatusCode::FORBIDDEN),
    (Code::Unauthenticated, StatusCode::FORBIDDEN),
    (Code::NotFound, StatusCode::NOT_FOUND),
    (Code::AlreadyExists, StatusCode::CONFLICT),
    (Code::FailedPrecondition, StatusCode::CONFLICT),
    (Code::Aborted, StatusCode::CONFLICT),
    (Code::OutOfRange, StatusCode::PAYLOAD_TOO_LARGE),
    (Code::ResourceExhausted, StatusCode::TOO_MANY_REQUESTS),
    (Code::Unimplemented, StatusCode::NOT_IMPLEMENTED),
    (Code::Unavailable, StatusCode::SERVICE_UNAVAILABLE),
];

/// Spells a code as gRPC does: `NotFound` becomes `NOT_FOUND`.
pub(super) fn code_name(code: Code) -> String {
    word(code).replace('-', "_").to_uppercase()
}

pub(super) struct Failure {
    status: StatusCode,
    code: Code,
    message: String,
    /// The cause, if the failure is a network's rejection.
    cause: Option<v1::rejection::Cause>,
}

impl Failure {
    pub(super) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let (code, message) = (status.code(), status.message().to_owned());
        let known = STATUSES.iter().find(|(known, _)| *known == code);
        let status = known.map_or(StatusCode::INTERNAL_SERVER_ERROR, |&(_, status)| status);
        Self { status, code, message, cause: None }
    }
}

impl From<v1::Rejection> for Failure {
    fn from(rejection: v1::Rejection) -> Self {
        let cause = Some(rejection.cause());
        Self { cause, ..Status::failed_precondition(rejection.message).into() }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut body = json!({ "code": code_name(self.code), "message": self.message });
        if let Some(cause) = self.cause {
            body["cause"] = word(cause).into();
        }
        (self.status, Json::from(body)).into_response()
    }
}
