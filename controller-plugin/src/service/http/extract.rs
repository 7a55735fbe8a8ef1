//! Reads the parts of a request as axum's own extractors do, but fails with the API's JSON errors.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Query, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use sidestep_proto::MAX_MESSAGE_BYTES;
use tonic::Status;

use super::reply::Failure;

/// The parameters of the query. Each route's type refuses the ones that it does not know, so that a
/// misspelt `dry_run` changes nothing.
pub(super) struct Parameters<T>(pub T);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Noted {
    pub note: Option<String>,
}

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Parameters<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        let query = Query::try_from_uri(&parts.uri).map_err(|error| invalid(error.body_text()))?;
        Ok(Self(query.0))
    }
}

/// The network's name in the path.
pub(super) struct Name(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let path = Path::from_request_parts(parts, state).await;
        Ok(Self(path.map_err(|error| invalid(error.body_text()))?.0))
    }
}

pub(super) struct Body(pub Bytes);

impl<S: Send + Sync> FromRequest<S> for Body {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Result<Self, Failure> {
        Bytes::from_request(request, state).await.map(Self).map_err(|error| {
            if error.status() != StatusCode::PAYLOAD_TOO_LARGE {
                return invalid(error.body_text());
            }
            let limit = MAX_MESSAGE_BYTES >> 20;
            Status::out_of_range(format!("the body is larger than the limit of {limit} MiB")).into()
        })
    }
}

fn invalid(problem: String) -> Failure {
    Status::invalid_argument(problem).into()
}
