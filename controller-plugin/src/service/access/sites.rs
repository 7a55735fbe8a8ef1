//! Protects the controller from other sites' pages that are open in an operator's browser.
//!
//! Such a page can send requests from the operator's machine, and the browser adds the operator's
//! certificate to them. But the browser also says which site they come from, and no page can forge
//! that. A script or curl says nothing of the kind.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{Method, header};
use tonic::{Result, Status};

use super::Service;
use super::rules::Rule;

pub(super) fn check(service: &Service, rule: Rule, request: &Request) -> Result<()> {
    let refuse = |problem: &str| Err(Status::permission_denied(problem));
    // A site can point a name of its own at the controller, and the browser then takes the two for
    // one site (DNS rebinding). With TLS, the controller's certificate rules that out.
    let authority = authority(request);
    let address = authority.as_ref().and_then(address);
    if service.loopback_only && !address.is_some_and(|address| address.is_loopback()) {
        return refuse("ask for this page by its loopback address");
    }
    // The browser keeps the answer to a GET from any other site.
    if matches!(*request.method(), Method::GET | Method::HEAD) {
        return Ok(());
    }
    let [site, origin] = ["sec-fetch-site", "origin"].map(|name| request.headers().get(name));
    let is_own_page = match (site, origin) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => authority.is_some_and(|authority| {
            let scheme = if service.tls { "https" } else { "http" };
            origin.as_bytes().eq_ignore_ascii_case(format!("{scheme}://{authority}").as_bytes())
        }),
        (None, None) if may_be_a_form(request) => {
            return refuse(
                "a form on another site could have sent this: send JSON, with `Content-Type: application/json`",
            );
        }
        (None, None) => return Ok(()),
    };
    if !is_own_page {
        return refuse("a page on another site may not call the controller");
    }
    if rule == Rule::Write && !service.tls && address.is_none() {
        return refuse(
            "with no TLS, a page may make changes only if it is opened by the controller's IP address",
        );
    }
    Ok(())
}

/// Returns the host and the port that the request is addressed to.
fn authority(request: &Request) -> Option<Authority> {
    let in_header = || Authority::try_from(request.headers().get(header::HOST)?.as_bytes()).ok();
    request.uri().authority().cloned().or_else(in_header)
}

/// Returns the host's address, unless the host is a name that DNS would have to resolve.
fn address(authority: &Authority) -> Option<IpAddr> {
    match authority.host() {
        "localhost" => Some([127, 0, 0, 1].into()),
        host => host.trim_matches(['[', ']']).parse().ok(),
    }
}

/// Returns whether an HTML form could have made a valid call of this kind, as older browsers do not
/// say where a form comes from. `curl --data` uses a form's default type too. A form escapes the
/// braces of JSON in that type, so only an empty body is suspect there.
fn may_be_a_form(request: &Request) -> bool {
    let text = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let kind = text(header::CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    let is_empty = text(header::CONTENT_LENGTH) == Some("0");
    request.method() == Method::POST
        && (kind.starts_with("text/plain")
            || kind.starts_with("multipart/form-data")
            || kind.starts_with("application/x-www-form-urlencoded") && is_empty)
}
