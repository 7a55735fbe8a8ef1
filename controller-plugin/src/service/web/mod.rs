//! The page and the metrics, which share the gRPC port, its TLS and its roles.

mod assets;
mod guard;
mod metrics;
mod network_metrics;
mod search;
mod state;
mod usage;

use std::collections::HashMap;
use std::convert::Infallible;

use axum::Router;
use axum::extract::{Extension, Query};
use axum::http::header;
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::{Value, json};
use sidestep_program::Renewed;
use sidestep_proto::{json, v1};
use tokio_stream::StreamExt;
use tonic::Result;

use self::assets::ASSETS;
use self::guard::refusal;
use super::access::Service;
use super::access::guard::restrict;
use super::queries::networks;
use crate::messages;
use crate::runtime::{Handle, in_background};

const METRICS_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// The number of past events that a newly opened page shows.
const BACKLOG: u64 = 30;

type Leader = Extension<Result<Handle>>;
type Parameters = Query<HashMap<String, String>>;

pub(crate) fn routes(service: Service, network_metrics: usize) -> Router {
    let assets = ASSETS.iter().fold(Router::new(), |router, &(path, kind, text)| {
        router.route(path, get(([(header::CONTENT_TYPE, kind)], text)))
    });
    let credentials = service.credentials.clone();
    let assets = assets.route_layer(from_fn_with_state(service.clone(), guard::asset));
    let page = Router::new()
        .route("/api/state", get(|leader, query| async { answer(overview(leader, query).await) }))
        .route("/api/network", get(|leader, query| async { answer(network(leader, query).await) }))
        .route("/api/what-if", get(|leader, query| async { answer(what_if(leader, query).await) }))
        .route("/api/events", get(events))
        .route("/metrics", get(move |leader| scrape(leader, credentials, network_metrics)))
        .route_layer(from_fn_with_state(service, guard::page));
    page.merge(assets).route_layer(map_response(restrict))
}

fn answer(result: Result<Value>) -> Response {
    result.map_or_else(refusal, |value| {
        ([(header::CONTENT_TYPE, "application/json")], value.to_string()).into_response()
    })
}

async fn overview(Extension(leader): Leader, Query(query): Parameters) -> Result<Value> {
    let published = leader?.published;
    published.caught_up().await;
    in_background(move || state::describe(&published, &query)).await
}

async fn network(Extension(leader): Leader, Query(mut query): Parameters) -> Result<Value> {
    let (leader, name) = (leader?, query.remove("name").unwrap_or_default());
    let view = networks::view(&leader, name.clone()).await?;
    let telemetry = networks::telemetry(&view, &leader.published);
    let explanation = json::explanation(&networks::explain(&leader, name).await?);
    let network = json::measured_network(&messages::network(&view), &telemetry);
    Ok(json!({ "network": network, "explanation": explanation }))
}

async fn what_if(Extension(leader): Leader, Query(mut query): Parameters) -> Result<Value> {
    let [links, switches, risk_groups] =
        ["link", "switch", "risk_group"].map(|key| Vec::from_iter(query.remove(key)));
    let request = v1::WhatIfRequest { links, switches, risk_groups, every_failure: false };
    Ok(json::impacts(&networks::what_if(&leader?, request).await?))
}

async fn events(Extension(leader): Leader) -> Result<impl IntoResponse, Response> {
    let published = leader.map_err(refusal)?.published;
    let events = &published.events;
    let events = events.watch(Some(events.last_sequence().saturating_sub(BACKLOG)));
    let events = events.map(|event| Event::default().data(json::event(&event).to_string()));
    Ok(Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()))
}

async fn scrape(
    Extension(leader): Leader,
    credentials: Renewed,
    network_metrics: usize,
) -> Result<impl IntoResponse, Response> {
    if let Ok(leader) = &leader {
        leader.published.caught_up().await;
    }
    let render = move || metrics::render(leader.as_ref().ok(), &credentials, network_metrics);
    Ok(([(header::CONTENT_TYPE, METRICS_TYPE)], in_background(render).await.map_err(refusal)?))
}
