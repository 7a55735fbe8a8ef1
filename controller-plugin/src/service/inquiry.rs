//! What-if and explain, for gRPC and the page alike. Neither takes the owner's time.

use std::sync::Arc;

use sidestep_northbound::{Refusal, analysis};
use sidestep_proto::v1;
use tonic::Status;

use crate::control::{Overview, View};
use crate::runtime::Handle;

pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

pub(super) async fn view(leader: &Handle, name: String) -> Result<Arc<View>, Status> {
    leader.published.caught_up().await;
    Ok(leader.published.network(&name).ok_or(Refusal::NotFound { kind: "network", name })?)
}

/// The links and all the networks, in the same ids.
pub(super) async fn snapshot(leader: &Handle) -> Result<(Arc<Overview>, Vec<Arc<View>>), Status> {
    leader.published.caught_up().await;
    let views = leader.published.networks_after(0);
    let overview = leader.published.overview();
    if views.iter().any(|view| view.numbering != overview.numbering) {
        return Err(Status::unavailable("the topology is changing: try again"));
    }
    Ok((overview, views))
}

pub(super) async fn what_if(
    leader: &Handle,
    request: v1::WhatIfRequest,
) -> Result<v1::WhatIfResponse, Status> {
    let turn = leader.aside().await;
    let (overview, views) = snapshot(leader).await?;
    let work = move || {
        let _turn = turn;
        overview.what_if(&views, request)
    };
    Ok(blocking(work).await??)
}

pub(super) async fn explain(
    leader: &Handle,
    network: String,
) -> Result<v1::ExplainResponse, Status> {
    Ok(leader.inquire(|engine| analysis::explain(&engine, network)).await??)
}
