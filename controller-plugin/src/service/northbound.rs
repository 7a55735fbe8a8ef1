//! `sidestep.v1.Controller`.

use std::time::{Duration, Instant};

use prost::Message;
use sidestep_northbound::admission::Mode;
use sidestep_northbound::{Refusal, convert};
use sidestep_proto::json::word;
use sidestep_proto::v1;
use tokio_stream::StreamExt;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

use super::drain::Drained;
use super::gate::Service;
use super::{batch, doctor, drain, inquiry, ping, reoptimise, telemetry, topology, updates};
use crate::intent::{self, Change};
use crate::messages;
use crate::plan::drain::Target;
use crate::runtime::stopped;

/// How long a failure report's answer waits for the store, lest it hold up the caller's next.
const REPORT_PATIENCE: Duration = Duration::from_secs(2);
const DEFAULT_PINGS: u32 = 3;
const MAX_PINGS: u32 = 100;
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
        let _place = leader.admit()?;
        topology::set(&leader, request.into_inner().topology, None).await?;
        Ok(Response::new(v1::SetTopologyResponse {}))
    }

    async fn compare_and_set_topology(
        &self,
        request: Request<v1::CompareAndSetTopologyRequest>,
    ) -> Answer<v1::SetTopologyResponse> {
        let leader = self.writer(&request)?;
        let _place = leader.admit()?;
        let v1::CompareAndSetTopologyRequest { topology, expected_version } = request.into_inner();
        if expected_version.is_empty() {
            return Err(Status::invalid_argument("expected_version: is missing"));
        }
        topology::set(&leader, topology, Some(expected_version)).await?;
        Ok(Response::new(v1::SetTopologyResponse {}))
    }

    async fn get_topology(
        &self,
        request: Request<v1::GetTopologyRequest>,
    ) -> Answer<v1::GetTopologyResponse> {
        let leader = self.reader(&request)?;
        let last_sequence = leader.published.last_sequence();
        let overview = leader.published.overview();
        Ok(Response::new(v1::GetTopologyResponse {
            last_sequence,
            foreign_switches: leader.allegiance.foreign(),
            contested_switches: leader.published.streams.contested(&overview),
            ..messages::overview(&overview, &leader.published.telemetry.cables(&overview))
        }))
    }

    async fn embed(&self, request: Request<v1::EmbedRequest>) -> Answer<v1::EmbedResponse> {
        let leader = self.writer(&request)?;
        let _place = leader.admit()?;
        let v1::EmbedRequest { networks, dry_run, update, all_or_nothing } = request.into_inner();
        let mode = Mode { update, all_or_nothing };
        let specs = networks.into_iter().enumerate().map(|(position, spec)| {
            convert::order_from_proto(spec)
                .map_err(|f| Refusal::Invalid(f.within("networks", position)))
        });
        let specs: Vec<_> = specs.collect::<Result<_, _>>()?;
        if update {
            updates::check(&leader.published, &specs)?;
        }
        let (started, metrics) = (Instant::now(), &leader.published.metrics);
        let outcomes = if dry_run {
            batch::rehearse(&leader, specs, mode).await?
        } else {
            batch::embed(&leader, specs, mode).await?
        };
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
        let _shared = leader.changing.read().await;
        let answer = leader.change(Change::Release(request.into_inner().name)).await?;
        let released = matches!(answer, intent::Answer::Released(true));
        Ok(Response::new(v1::ReleaseResponse { released }))
    }

    async fn get_network(&self, request: Request<v1::GetNetworkRequest>) -> Answer<v1::Network> {
        let leader = self.reader(&request)?;
        let view = inquiry::view(&leader, request.into_inner().name).await?;
        Ok(Response::new(messages::network(&view)))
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
        leader.published.caught_up().await;
        let views = leader.published.networks_after(after);
        let (mut page, mut bytes) = (v1::ListNetworksResponse::default(), 0);
        for (position, view) in views.iter().enumerate() {
            let network = messages::network(view);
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
        Ok(Response::new(inquiry::what_if(&leader, request.into_inner()).await?))
    }

    async fn explain(&self, request: Request<v1::ExplainRequest>) -> Answer<v1::ExplainResponse> {
        let leader = self.reader(&request)?;
        let _place = leader.admit()?;
        Ok(Response::new(inquiry::explain(&leader, request.into_inner().network).await?))
    }

    async fn ping(&self, request: Request<v1::PingRequest>) -> Answer<v1::PingResponse> {
        let leader = self.reader(&request)?;
        let _place = leader.admit()?;
        let v1::PingRequest { network, count } = request.into_inner();
        if count > MAX_PINGS {
            return Err(Status::invalid_argument(format!("count: must be at most {MAX_PINGS}")));
        }
        let view = inquiry::view(&leader, network).await?;
        let count = if count == 0 { DEFAULT_PINGS } else { count };
        Ok(Response::new(ping::ping(&leader.published, &view, count).await))
    }

    async fn get_telemetry(
        &self,
        request: Request<v1::GetTelemetryRequest>,
    ) -> Answer<v1::GetTelemetryResponse> {
        let leader = self.reader(&request)?;
        let view = inquiry::view(&leader, request.into_inner().network).await?;
        Ok(Response::new(telemetry::of(&view, &leader.published)))
    }

    async fn diagnose(
        &self,
        request: Request<v1::DiagnoseRequest>,
    ) -> Answer<v1::DiagnoseResponse> {
        let leader = self.reader(&request)?;
        leader.published.caught_up().await;
        let findings = inquiry::blocking(move || doctor::diagnose(&leader)).await?;
        Ok(Response::new(v1::DiagnoseResponse { findings }))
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
        let late = |_| Refusal::NotStored("the store does not answer".to_owned());
        let answer = tokio::time::timeout(REPORT_PATIENCE, leader.report(request.link, up)).await;
        let intent::Answer::Link(state) = answer.map_err(late)?? else {
            return Err(Status::internal("the report got another change's answer"));
        };
        Ok(Response::new(v1::ReportLinkStateResponse { state: convert::link_state(state) }))
    }

    async fn drain_link(
        &self,
        request: Request<v1::DrainLinkRequest>,
    ) -> Answer<v1::DrainLinkResponse> {
        let leader = self.writer(&request)?;
        let _place = leader.admit()?;
        let v1::DrainLinkRequest { link, undo, force } = request.into_inner();
        let Drained { states, still_carrying, .. } =
            drain::drain(&leader, Target::Link(link), undo, force).await?;
        let state = states.into_iter().next().map_or(0, convert::link_state);
        Ok(Response::new(v1::DrainLinkResponse { state, still_carrying }))
    }

    async fn drain_switch(
        &self,
        request: Request<v1::DrainSwitchRequest>,
    ) -> Answer<v1::DrainSwitchResponse> {
        let leader = self.writer(&request)?;
        let _place = leader.admit()?;
        let v1::DrainSwitchRequest { switch, undo, force } = request.into_inner();
        let Drained { links, still_carrying, .. } =
            drain::drain(&leader, Target::Switch(switch), undo, force).await?;
        Ok(Response::new(v1::DrainSwitchResponse { links, still_carrying }))
    }

    async fn reoptimise(
        &self,
        request: Request<v1::ReoptimiseRequest>,
    ) -> Answer<v1::ReoptimiseResponse> {
        let leader = self.writer(&request)?;
        let _place = leader.admit()?;
        Ok(Response::new(reoptimise::reoptimise(&leader, request.into_inner()).await?))
    }

    async fn adopt_switches(
        &self,
        request: Request<v1::AdoptSwitchesRequest>,
    ) -> Answer<v1::AdoptSwitchesResponse> {
        let switches = self.writer(&request)?.allegiance.adopt();
        Ok(Response::new(v1::AdoptSwitchesResponse { switches }))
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
