//! `GET /v1/events`, which gives `WatchEvents` as server-sent events.

use std::convert::Infallible;

use anyhow::Context;
use axum::http::HeaderMap;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use prost::Message;
use prost_reflect::{DescriptorPool, MessageDescriptor};
use serde::Deserialize;
use sidestep_proto::v1;
use tokio_stream::StreamExt;
use tonic::Status;

use super::extract::Parameters;
use super::gateway::Gateway;
use super::reply::Failure;
use super::transcode;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Start {
    after: Option<u64>,
}

pub(super) fn descriptor(pool: &DescriptorPool) -> anyhow::Result<MessageDescriptor> {
    pool.get_message_by_name("sidestep.v1.Event").context("the descriptors lack Event")
}

/// The stream ends when the controller stops leading, and the client then connects again.
pub(super) async fn watch(
    kind: MessageDescriptor,
    gateway: Gateway,
    Parameters(Start { after }): Parameters<Start>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    // A browser connects again with the same query, so the header has the later position.
    let request = v1::WatchEventsRequest { after_sequence: last_event_id(&headers)?.or(after) };
    let events = gateway.controller().watch_events(gateway.request(request)).await?.into_inner();
    let events = events.map_while(move |event| {
        let event = event.ok()?;
        let json = transcode::to_json(kind.clone(), &event.encode_to_vec()).ok()?;
        Some(Ok::<_, Infallible>(Event::default().id(event.sequence.to_string()).data(json)))
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}

fn last_event_id(headers: &HeaderMap) -> Result<Option<u64>, Status> {
    let Some(id) = headers.get("last-event-id").filter(|id| !id.is_empty()) else {
        return Ok(None);
    };
    let invalid = || Status::invalid_argument("Last-Event-ID: must be an event's sequence number");
    id.to_str().ok().and_then(|id| id.parse().ok()).map(Some).ok_or_else(invalid)
}
