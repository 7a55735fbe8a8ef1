//! `sidestep.v1.Controller`.

use std::sync::Arc;
use std::time::Instant;

use prost::Message;
use sidestep_embedding::Substrate;
use sidestep_proto::json::word;
use sidestep_proto::v1;
use tokio_stream::StreamExt;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

use super::Service;
use crate::control::Refusal;
use crate::handle::stopped;
use crate::{analysis, convert};

const MAX_PAGE: usize = 1000;
/// Under the 4 MiB that most gRPC clients take by default.
const PAGE_BYTES: usize = 3 << 20;

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl v1::controller_server::Controller for Service {
    async fn set_topology(
        &self,
        request: Request<v1::SetTopologyRequest>,
    ) -> Answer<v1::SetTopologyResponse> {
        let leader = self.writer(&request)?;
        let topology = request
            .into_inner()
            .topology
            .ok_or_else(|| Status::invalid_argument("topology: is missing"))?;
        let substrate =
            Substrate::new(convert::topology_from_proto(topology)).map_err(Refusal::Invalid)?;
        let _place = leader.admit()?;
        leader.change(|control| control.set_topology(Arc::new(substrate))).await??;
        Ok(Response::new(v1::SetTopologyResponse {}))
    }

    async fn get_topology(
        &self,
        request: Request<v1::GetTopologyRequest>,
    ) -> Answer<v1::GetTopologyResponse> {
        let leader = self.reader(&request)?;
        let last_sequence = leader.published.last_sequence();
        Ok(Response::new(convert::overview(&leader.published.overview(), last_sequence)))
    }

    async fn embed(&self, request: Request<v1::EmbedRequest>) -> Answer<v1::EmbedResponse> {
        let leader = self.writer(&request)?;
        let _place = leader.admit()?;
        let v1::EmbedRequest { networks, dry_run, update } = request.into_inner();
        let specs = networks.into_iter().enumerate().map(|(position, spec)| {
            convert::spec_from_proto(spec)
                .map_err(|f| Refusal::Invalid(f.within("networks", position)))
        });
        let specs = specs.collect::<Result<_, _>>()?;
        let (started, metrics) = (Instant::now(), &leader.published.metrics);
        let outcomes = if dry_run {
            leader.rehearse(specs, update).await?
        } else {
            leader.embed_all(specs, update).await?
        };
        let outcomes: Vec<_> = outcomes.into_iter().map(convert::outcome).collect();
        if !dry_run {
            metrics.embed_seconds.observe(started.elapsed().as_secs_f64());
            for outcome in &outcomes {
                if let Some(v1::outcome::Result::Rejection(rejection)) = &outcome.result {
                    metrics.rejections.get_or_create(&[("cause", word(rejection.cause()))]).inc();
                }
            }
        }
        Ok(Response::new(v1::EmbedResponse { outcomes }))
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> Answer<v1::ReleaseResponse> {
        let leader = self.writer(&request)?;
        let _place = leader.admit()?;
        let released = leader.change(|control| control.release(&request.into_inner().name)).await?;
        Ok(Response::new(v1::ReleaseResponse { released }))
    }

    async fn get_network(&self, request: Request<v1::GetNetworkRequest>) -> Answer<v1::Network> {
        let leader = self.reader(&request)?;
        let name = request.into_inner().name;
        let view =
            leader.published.network(&name).ok_or(Refusal::NotFound { kind: "network", name })?;
        Ok(Response::new(convert::network(&view)))
    }

    async fn list_networks(
        &self,
        request: Request<v1::ListNetworksRequest>,
    ) -> Answer<v1::ListNetworksResponse> {
        let leader = self.reader(&request)?;
        let v1::ListNetworksRequest { page_size, page_token } = request.into_inner();
        let after = if page_token.is_empty() { Ok(0) } else { page_token.parse() };
        let after = after
            .map_err(|_| Status::invalid_argument("page_token: is not one that this call gave"))?;
        let size = if page_size == 0 { MAX_PAGE } else { MAX_PAGE.min(page_size as usize) };
        let views = leader.published.networks_after(after);
        let (mut page, mut bytes) = (v1::ListNetworksResponse::default(), 0);
        for (position, view) in views.iter().enumerate() {
            let network = convert::network(view);
            bytes += network.encoded_len();
            if position == size || (position > 0 && bytes > PAGE_BYTES) {
                page.next_page_token = views[position - 1].serial.to_string();
                break;
            }
            page.networks.push(network);
        }
        Ok(Response::new(page))
    }

    async fn what_if(&self, request: Request<v1::WhatIfRequest>) -> Answer<v1::WhatIfResponse> {
        let leader = self.reader(&request)?;
        let _place = leader.admit()?;
        Ok(Response::new(
            leader.on_copy(|engine| analysis::what_if(&engine, request.into_inner())).await??,
        ))
    }

    async fn explain(&self, request: Request<v1::ExplainRequest>) -> Answer<v1::ExplainResponse> {
        let leader = self.reader(&request)?;
        let _place = leader.admit()?;
        Ok(Response::new(
            leader
                .inspect(|engine| analysis::explain(engine, request.into_inner().network))
                .await??,
        ))
    }

    async fn report_link_state(
        &self,
        request: Request<v1::ReportLinkStateRequest>,
    ) -> Answer<v1::ReportLinkStateResponse> {
        let leader = self.writer(&request)?;
        let request = request.into_inner();
        let up = match request.state() {
            v1::LinkState::Up => true,
            v1::LinkState::Down => false,
            _ => return Err(Status::invalid_argument("state: must be UP or DOWN")),
        };
        let (state, stored) =
            leader.urgent(move |owner| owner.control.report(&request.link, up)).await?;
        let state = convert::link_state(state?);
        stored.map(|()| Response::new(v1::ReportLinkStateResponse { state }))
    }

    async fn drain_link(
        &self,
        request: Request<v1::DrainLinkRequest>,
    ) -> Answer<v1::DrainLinkResponse> {
        let leader = self.writer(&request)?;
        let (_place, v1::DrainLinkRequest { link, undo, force }) =
            (leader.admit()?, request.into_inner());
        let state = leader.change(move |control| control.drain(&link, !undo, force)).await??;
        Ok(Response::new(v1::DrainLinkResponse { state: convert::link_state(state) }))
    }

    type WatchEventsStream = BoxStream<v1::Event>;

    async fn watch_events(
        &self,
        request: Request<v1::WatchEventsRequest>,
    ) -> Answer<Self::WatchEventsStream> {
        let leader = self.reader(&request)?;
        let events = leader.published.watch(request.into_inner().after_sequence).into_stream();
        Ok(Response::new(Box::pin(events.map(Ok).chain(tokio_stream::once(Err(stopped()))))))
    }
}
