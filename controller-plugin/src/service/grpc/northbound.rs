//! `sidestep.v1.Controller`, the API for clients. Each method passes on a call that access control
//! has admitted.

use std::time::Duration;

use sidestep_northbound::{Refusal, convert};
use sidestep_proto::v1::*;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

use crate::control::Action;
use crate::intent::Change;
use crate::messages;
use crate::plan::drain::Target;
use crate::runtime::{Handle, in_background};
use crate::service::access::{self, Rpc, Service};
use crate::service::changes::drain::{Drained, drain, preview};
use crate::service::changes::{embed, reoptimise, topology};
use crate::service::queries::{addresses, availability, doctor, events, networks, ping};

/// The longest that a link report waits for the store, so that it does not hold up the caller's
/// next report.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
const DEFAULT_PINGS: u32 = 3;
const MAX_PINGS: u32 = 100;

#[tonic::async_trait]
impl controller_server::Controller for Service {
    async fn set_topology(&self, call: Request<SetTopologyRequest>) -> Rpc<SetTopologyResponse> {
        let (leader, _place) = self.writer(&call)?.admit()?;
        topology::set(&leader, call.into_inner().topology, None).await?;
        Ok(Response::new(SetTopologyResponse {}))
    }

    async fn compare_and_set_topology(
        &self,
        call: Request<CompareAndSetTopologyRequest>,
    ) -> Rpc<SetTopologyResponse> {
        let (leader, _place) = self.writer(&call)?.admit()?;
        let CompareAndSetTopologyRequest { topology, expected_version } = call.into_inner();
        if expected_version.is_empty() {
            return Err(Status::invalid_argument("expected_version: is missing"));
        }
        topology::set(&leader, topology, Some(expected_version)).await?;
        Ok(Response::new(SetTopologyResponse {}))
    }

    async fn get_topology(&self, call: Request<GetTopologyRequest>) -> Rpc<GetTopologyResponse> {
        let leader = self.reader(&call)?;
        let last_sequence = leader.published.last_sequence();
        if leader.tenant.is_some() {
            let last_sequence = events::last_of_tenant(&leader).await.unwrap_or(0);
            // The links' bookings, counters and faults all tell of other tenants' networks.
            return Ok(Response::new(GetTopologyResponse {
                last_sequence,
                ..messages::capabilities()
            }));
        }
        let overview = leader.published.overview();
        Ok(Response::new(GetTopologyResponse {
            last_sequence,
            foreign_switches: leader.ownership.foreign(),
            contested_switches: leader.published.streams.contested(&overview),
            ..messages::overview(&overview, &leader.published.telemetry.cables(&overview))
        }))
    }

    async fn embed(&self, call: Request<EmbedRequest>) -> Rpc<EmbedResponse> {
        let (leader, _place) = self.writer(&call)?.admit()?;
        let outcomes = embed::embed(&leader, call.into_inner()).await?;
        Ok(Response::new(EmbedResponse { outcomes }))
    }

    async fn release(&self, call: Request<ReleaseRequest>) -> Rpc<ReleaseResponse> {
        let (leader, _place) = self.writer(&call)?.admit()?;
        let _shared = leader.changing.read().await;
        let name = call.into_inner().name;
        let released = leader.change(|reply| Change::Release(name, reply)).await?;
        Ok(Response::new(ReleaseResponse { released }))
    }

    async fn get_network(&self, call: Request<GetNetworkRequest>) -> Rpc<Network> {
        let leader = self.reader(&call)?;
        let view = networks::view(&leader, call.into_inner().name).await?;
        Ok(Response::new(networks::describe(&leader, &view)))
    }

    async fn list_networks(&self, call: Request<ListNetworksRequest>) -> Rpc<ListNetworksResponse> {
        let leader = self.reader(&call)?;
        Ok(Response::new(networks::list(&leader, call.into_inner()).await?))
    }

    async fn what_if(&self, call: Request<WhatIfRequest>) -> Rpc<WhatIfResponse> {
        let (leader, _place) = self.reader(&call)?.admit()?;
        Ok(Response::new(networks::what_if(&leader, call.into_inner()).await?))
    }

    async fn explain(&self, call: Request<ExplainRequest>) -> Rpc<ExplainResponse> {
        let (leader, _place) = self.reader(&call)?.admit()?;
        Ok(Response::new(networks::explain(&leader, call.into_inner().network).await?))
    }

    async fn ping(&self, call: Request<PingRequest>) -> Rpc<PingResponse> {
        let (leader, _place) = self.reader(&call)?.admit()?;
        let PingRequest { network, count } = call.into_inner();
        if count > MAX_PINGS {
            return Err(Status::invalid_argument(format!("count: must be at most {MAX_PINGS}")));
        }
        let view = networks::view(&leader, network).await?;
        let count = if count == 0 { DEFAULT_PINGS } else { count };
        Ok(Response::new(ping::ping(&leader.published, &view, count).await))
    }

    async fn get_telemetry(&self, call: Request<GetTelemetryRequest>) -> Rpc<GetTelemetryResponse> {
        let leader = self.reader(&call)?;
        let view = networks::view(&leader, call.into_inner().network).await?;
        Ok(Response::new(networks::telemetry(&view, &leader.published)))
    }

    async fn list_addresses(
        &self,
        call: Request<ListAddressesRequest>,
    ) -> Rpc<ListAddressesResponse> {
        let (leader, _place) = self.reader(&call)?.admit()?;
        let view = networks::view(&leader, call.into_inner().network).await?;
        Ok(Response::new(addresses::list(&leader.published, &view).await?))
    }

    async fn diagnose(&self, call: Request<DiagnoseRequest>) -> Rpc<DiagnoseResponse> {
        let leader = self.reader(&call)?;
        leader.published.caught_up().await;
        let findings = in_background(move || doctor::diagnose(&leader)).await?;
        Ok(Response::new(DiagnoseResponse { findings }))
    }

    async fn report_link_state(
        &self,
        call: Request<ReportLinkStateRequest>,
    ) -> Rpc<ReportLinkStateResponse> {
        let leader = self.writer(&call)?;
        let report = call.into_inner();
        let up = match report.state() {
            LinkState::Up => true,
            LinkState::Down => false,
            _ => return Err(Status::invalid_argument("state: must be UP or DOWN")),
        };
        let late = |_| Refusal::NotStored("the store does not answer".to_owned());
        let stored =
            tokio::time::timeout(REPORT_TIMEOUT, leader.report_link(report.link.clone(), up));
        let state = convert::link_state(stored.await.map_err(late)??);
        leader.await_audit().await;
        let degraded = is_degraded(&leader, &report.link);
        Ok(Response::new(ReportLinkStateResponse { state, degraded }))
    }

    async fn drain_link(&self, call: Request<DrainLinkRequest>) -> Rpc<DrainLinkResponse> {
        let (leader, _place) = self.writer(&call)?.admit()?;
        let DrainLinkRequest { link, undo, force } = call.into_inner();
        let Drained { states, still_carrying, .. } =
            drain(&leader, Target::Link(link.clone()), undo, force).await?;
        let state = states.into_iter().next().map_or(0, convert::link_state);
        let degraded = is_degraded(&leader, &link);
        Ok(Response::new(DrainLinkResponse { state, still_carrying, degraded }))
    }

    async fn drain_switch(&self, call: Request<DrainSwitchRequest>) -> Rpc<DrainSwitchResponse> {
        let (leader, _place) = self.writer(&call)?.admit()?;
        let DrainSwitchRequest { switch, undo, force } = call.into_inner();
        let Drained { links, still_carrying, .. } =
            drain(&leader, Target::Switch(switch), undo, force).await?;
        Ok(Response::new(DrainSwitchResponse { links, still_carrying }))
    }

    async fn preview_drain(&self, call: Request<PreviewDrainRequest>) -> Rpc<PreviewDrainResponse> {
        let (leader, _place) = self.writer(&call)?.admit()?;
        Ok(Response::new(preview(&leader, call.into_inner()).await?))
    }

    async fn reoptimise(&self, call: Request<ReoptimiseRequest>) -> Rpc<ReoptimiseResponse> {
        let (leader, _place) = self.writer(&call)?.admit()?;
        Ok(Response::new(reoptimise::reoptimise(&leader, call.into_inner()).await?))
    }

    async fn adopt_switches(
        &self,
        call: Request<AdoptSwitchesRequest>,
    ) -> Rpc<AdoptSwitchesResponse> {
        let leader = self.writer(&call)?;
        let switches = leader.ownership.adopt();
        if !switches.is_empty() {
            leader.note_change(Action::Adopt(switches.clone())).await?;
        }
        Ok(Response::new(AdoptSwitchesResponse { switches }))
    }

    async fn get_caller(&self, call: Request<GetCallerRequest>) -> Rpc<Caller> {
        Ok(Response::new(access::Caller::of(&call)?.describe()))
    }

    type WatchEventsStream = BoxStream<Event>;

    async fn watch_events(
        &self,
        call: Request<WatchEventsRequest>,
    ) -> Rpc<Self::WatchEventsStream> {
        let leader = self.reader(&call)?;
        Ok(Response::new(Box::pin(events::watch(leader, call.into_inner().after_sequence).await?)))
    }

    async fn list_history(&self, call: Request<ListHistoryRequest>) -> Rpc<ListHistoryResponse> {
        let (leader, _place) = self.reader(&call)?.admit()?;
        Ok(Response::new(events::list(&leader, call.into_inner()).await?))
    }

    async fn get_availability(
        &self,
        call: Request<GetAvailabilityRequest>,
    ) -> Rpc<GetAvailabilityResponse> {
        let (leader, _place) = self.reader(&call)?.admit()?;
        Ok(Response::new(availability::availability(&leader, call.into_inner()).await?))
    }

    async fn get_traffic_history(
        &self,
        call: Request<GetTrafficHistoryRequest>,
    ) -> Rpc<GetTrafficHistoryResponse> {
        let (leader, _place) = self.reader(&call)?.admit()?;
        Ok(Response::new(availability::traffic(&leader, call.into_inner()).await?))
    }
}

fn is_degraded(leader: &Handle, link: &str) -> bool {
    let overview = leader.published.overview();
    overview.substrate.link_named(link).is_some_and(|link| overview.degradation(link).is_some())
}
