//! The routes under `/v1/networks`. They take a network as a request file has it, and answer as
//! `sidestep --json` does.

use std::path::Path;

use serde::Deserialize;
use serde_json::{Value, json};
use sidestep_formats::Reader;
use sidestep_northbound::{Refusal, convert};
use sidestep_proto::json;
use sidestep_proto::v1::{self, outcome};
use tonic::{Code, Result, Status};

use super::extract::{Body, Name, Noted, Parameters};
use super::gateway::Gateway;
use super::reply::{Json, Reply};
use crate::runtime::in_background;
use crate::service::transport::footprint;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoParameters {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PutParameters {
    #[serde(default)]
    dry_run: bool,
    note: Option<String>,
}

pub(super) async fn list(gateway: Gateway, _: Parameters<NoParameters>) -> Reply {
    // Each page becomes text at once, which takes a fraction of the memory of JSON values.
    let (mut networks, mut page_token) = (Vec::new(), String::new());
    loop {
        let request = gateway.request(v1::ListNetworksRequest { page_size: 0, page_token });
        let page = gateway.controller().list_networks(request).await?.into_inner();
        page_token = page.next_page_token;
        let texts = page.networks.into_iter().map(|network| json::network(&network).to_string());
        networks.extend(in_background(|| texts.collect::<Vec<_>>()).await?);
        if page_token.is_empty() {
            return Ok(Json(format!(r#"{{"networks":[{}]}}"#, networks.join(",")).into()));
        }
    }
}

pub(super) async fn show(gateway: Gateway, Name(name): Name, _: Parameters<NoParameters>) -> Reply {
    let request = gateway.request(v1::GetNetworkRequest { name: name.clone() });
    let network = gateway.controller().get_network(request).await?.into_inner();
    let request = gateway.request(v1::GetTelemetryRequest { network: name });
    let telemetry = gateway.controller().get_telemetry(request).await?.into_inner();
    Ok(in_background(move || json::measured_network(&network, &telemetry).into()).await?)
}

pub(super) async fn put(
    gateway: Gateway,
    Name(name): Name,
    Parameters(PutParameters { dry_run, note }): Parameters<PutParameters>,
    Body(body): Body,
) -> Reply {
    let networks = vec![in_background(move || read(name, &body)).await??];
    let request = v1::EmbedRequest { networks, dry_run, update: true, ..Default::default() };
    let gateway = gateway.with_note(note);
    let answer = gateway.controller().embed(gateway.request(request)).await;
    let answer = answer.map_err(|status| within_network(status.code(), status.message()))?;
    match answer.into_inner().outcomes.pop().and_then(|outcome| outcome.result) {
        Some(outcome::Result::Network(network)) => {
            Ok(in_background(move || json::network(&network).into()).await?)
        }
        Some(outcome::Result::Rejection(rejection)) => Err(rejection.into()),
        None => Err(Status::internal("the network has no outcome").into()),
    }
}

pub(super) async fn delete(
    gateway: Gateway,
    Name(name): Name,
    Parameters(Noted { note }): Parameters<Noted>,
) -> Reply {
    let gateway = gateway.with_note(note);
    let request = gateway.request(v1::ReleaseRequest { name: name.clone() });
    if !gateway.controller().release(request).await?.into_inner().released {
        return Err(Status::from(Refusal::NotFound { kind: "network", name }).into());
    }
    Ok(json!({ "released": [name] }).into())
}

/// Reads one network with the parser of request files.
fn read(name: String, body: &[u8]) -> Result<v1::NetworkSpec> {
    footprint::json::check(body)?;
    let Ok(Value::Object(mut network)) = serde_json::from_slice(body) else {
        return Err(Status::invalid_argument("the body must be one network, as a JSON object"));
    };
    // The parser needs a name, but would trim the one in the path, so that is put in afterwards.
    let given = network.insert("name".to_owned(), "unnamed".into()).filter(|it| !it.is_null());
    let given = given.map(|it| it.as_str().map_or_else(|| it.to_string(), str::to_owned));
    if let Some(given) = given.filter(|given| *given != name) {
        let problem = format!("name: is {given:?} in the body, and {name:?} in the path");
        return Err(Status::invalid_argument(problem));
    }
    let file = format!("networks:\n- {}", as_yaml(&Value::Object(network)));
    let specs = Reader::default().parse_specs(file.as_bytes(), Path::new("body"));
    let spec = specs.map(|mut specs| specs.pop()).map_err(|error| {
        // The error starts with a line of the file above, which the client has not seen.
        let error = error.to_string();
        within_network(Code::InvalidArgument, error.split_once(": ").map_or(&error, |it| it.1))
    })?;
    let spec = spec.ok_or_else(|| Status::internal("the body has no network"))?;
    Ok(v1::NetworkSpec { name, ..convert::spec_to_proto(spec) })
}

/// Writes JSON on one line, and escapes the characters that JSON allows in a string but YAML does not.
fn as_yaml(json: &Value) -> String {
    let mut yaml = String::new();
    for letter in json.to_string().chars() {
        if letter.is_control() || matches!(letter, '\u{feff}' | '\u{fffe}' | '\u{ffff}') {
            yaml += &format!("\\u{:04x}", u32::from(letter));
        } else {
            yaml.push(letter);
        }
    }
    yaml
}

/// Returns an error whose field is named from the network, and not from the list around it.
fn within_network(code: Code, message: &str) -> Status {
    let rest = message.strip_prefix("networks[0]").map(|it| it.trim_start_matches(['.', ':', ' ']));
    Status::new(code, rest.unwrap_or(message))
}
