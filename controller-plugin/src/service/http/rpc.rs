//! `POST /v1/rpc/METHOD`, which calls any unary method of the northbound API.

use prost_reflect::{DescriptorPool, MethodDescriptor};

use super::extract::{Body, Noted, Parameters};
use super::gateway::Gateway;
use super::reply::{Json, Reply};
use super::transcode;
use crate::runtime::in_background;

const SERVICES: [&str; 2] = ["sidestep.v1.Controller", "sidestep.v1.Discovery"];

/// Returns the methods that have a route.
pub(super) fn methods(pool: &DescriptorPool) -> Vec<MethodDescriptor> {
    let mut methods = Vec::new();
    for service in pool.services().filter(|service| SERVICES.contains(&service.full_name())) {
        let all = service.methods();
        methods.extend(all.filter(|it| !it.is_client_streaming() && !it.is_server_streaming()));
    }
    methods
}

pub(super) fn path(method: &MethodDescriptor) -> String {
    format!("/v1/rpc/{}", method.name())
}

pub(super) async fn call(
    method: MethodDescriptor,
    gateway: Gateway,
    Parameters(Noted { note }): Parameters<Noted>,
    Body(body): Body,
) -> Reply {
    let (input, output) = (method.input(), method.output());
    let request = in_background(move || transcode::from_json(input, &body)).await??;
    let answer = gateway.with_note(note).call(&method, request).await?;
    Ok(Json(in_background(move || transcode::to_json(output, &answer)).await??.into()))
}
