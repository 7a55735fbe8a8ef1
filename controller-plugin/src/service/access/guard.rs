//! Applies the rules to each request, before its body is read.

use axum::extract::{Request, State};
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;
use tonic::{Result, Status};

use super::Service;
use super::caller::Caller;
use super::rules::Rule;
use super::sites;

/// The page may load nothing from elsewhere, and may not be framed.
const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'";

/// Guards the gRPC methods.
pub(crate) async fn grpc(
    State(service): State<Service>,
    mut request: Request,
    next: Next,
) -> Response {
    let path = request.uri().path();
    let admitted = match Rule::of_method(path) {
        Some(Rule::Open) => Ok(()),
        Some(rule) => admit(&service, rule, &mut request),
        None => Err(Status::unimplemented(format!("this controller does not offer {path}"))),
    };
    match admitted {
        Ok(()) => next.run(request).await,
        Err(status) => status.into_http(),
    }
}

/// Guards an HTTP route. The error is `UNIMPLEMENTED` if the route has no rule for the request's
/// verb.
pub(crate) fn http(service: &Service, path: &str, request: &mut Request) -> Result<()> {
    let verb = request.method();
    let rule = Rule::of_route(verb, path)
        .ok_or_else(|| Status::unimplemented(format!("{path} does not take {verb}")))?;
    sites::check(service, rule, request)?;
    admit(service, rule, request)
}

/// Checks the caller's role, and notes the caller in the request.
fn admit(service: &Service, rule: Rule, request: &mut Request) -> Result<()> {
    let caller = Caller::identify(&peer(request), service.tls)?;
    rule.check(&caller)?;
    request.extensions_mut().insert(caller);
    Ok(())
}

/// Returns an empty gRPC call from whoever sent an HTTP request.
pub(crate) fn peer(request: &Request) -> tonic::Request<()> {
    tonic::Request::from_parts(Default::default(), request.extensions().clone(), ())
}

/// Adds the headers that keep a browser from caching an answer, or giving it to another site.
pub(crate) async fn restrict(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
    response
}
