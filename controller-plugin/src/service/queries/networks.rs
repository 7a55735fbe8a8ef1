//! The queries about networks: their views, their telemetry, what-if and explain.

use std::collections::HashMap;
use std::sync::Arc;

use prost::Message;
use sidestep_northbound::{Refusal, analysis};
use sidestep_proto::v1;
use tonic::{Result, Status};

use crate::control::{Overview, View};
use crate::fabric::{Defect, LabelledPath, LinkKey};
use crate::messages;
use crate::runtime::{Handle, Published, in_background};

const MAX_PAGE: usize = 1000;
/// A page stays under the 4 MiB that most gRPC clients accept by default.
const PAGE_BYTES: usize = 3 << 20;

pub(crate) async fn list(
    leader: &Handle,
    v1::ListNetworksRequest { page_size, page_token }: v1::ListNetworksRequest,
) -> Result<v1::ListNetworksResponse> {
    let size = if page_size == 0 { MAX_PAGE } else { MAX_PAGE.min(page_size as usize) };
    leader.published.caught_up().await;
    let views = after_token(leader, &page_token)?;
    let (mut page, mut bytes) = (v1::ListNetworksResponse::default(), 0);
    for (position, view) in views.iter().enumerate() {
        let network = describe(leader, view);
        bytes += network.encoded_len();
        if position == size || (position > 0 && bytes > PAGE_BYTES) {
            page.next_page_token = token(leader, &views[position - 1]);
            break;
        }
        page.networks.push(network);
    }
    Ok(page)
}

/// Returns the token of the page that follows a network. A serial number would tell a tenant how
/// many networks the others have had, so a tenant's pages go by name.
fn token(leader: &Handle, last: &View) -> String {
    if leader.tenant.is_some() { last.network.name().to_owned() } else { last.serial.to_string() }
}

/// Returns the networks that the caller may read, from the page that has this [`token`] on.
fn after_token(leader: &Handle, token: &str) -> Result<Vec<Arc<View>>> {
    if leader.tenant.is_some() {
        let mut views = leader.published.networks();
        views.retain(|view| may_read(leader, view) && view.network.name() > token);
        views.sort_unstable_by(|a, b| a.network.name().cmp(b.network.name()));
        return Ok(views);
    }
    let invalid = |_| Status::invalid_argument("page_token: is not one that this call gave");
    let serial = if token.is_empty() { 0 } else { token.parse().map_err(invalid)? };
    Ok(leader.published.networks_after(serial))
}

/// Returns a network's view. To a tenant, another's network is one that does not exist.
pub(crate) async fn view(leader: &Handle, name: String) -> Result<Arc<View>> {
    leader.published.caught_up().await;
    Ok(readable(leader, &name).ok_or(Refusal::NotFound { kind: "network", name })?)
}

fn readable(leader: &Handle, name: &str) -> Option<Arc<View>> {
    leader.published.network(name).filter(|view| may_read(leader, view))
}

fn may_read(leader: &Handle, view: &View) -> bool {
    leader.tenant.as_deref().is_none_or(|tenant| view.network.request.tenant() == Some(tenant))
}

/// Describes a network, with only what the caller may know.
pub(crate) fn describe(leader: &Handle, view: &View) -> v1::Network {
    let mut network = messages::network(view);
    if leader.tenant.is_some() {
        messages::redact_network(&mut network, |name| readable(leader, name).is_some());
    }
    network
}

/// Returns the overview and the views of all the networks, with ids that agree.
pub(crate) async fn snapshot(leader: &Handle) -> Result<(Arc<Overview>, Vec<Arc<View>>)> {
    leader.published.caught_up().await;
    let views = leader.published.networks();
    let overview = leader.published.overview();
    if views.iter().any(|view| view.numbering != overview.numbering) {
        return Err(Status::unavailable("the topology is changing: try again"));
    }
    Ok((overview, views))
}

pub(crate) async fn what_if(
    leader: &Handle,
    request: v1::WhatIfRequest,
) -> Result<v1::WhatIfResponse> {
    let permit = leader.query_permit().await;
    let (overview, views) = snapshot(leader).await?;
    let work = move || {
        let _permit = permit;
        overview.what_if(&views, request)
    };
    Ok(in_background(work).await??)
}

pub(crate) async fn explain(leader: &Handle, network: String) -> Result<v1::ExplainResponse> {
    Ok(leader.query_on_copy(|engine| analysis::explain(&engine, network)).await??)
}

/// Reports a network's traffic counters, and when probes last verified its paths.
pub(crate) fn telemetry(view: &View, published: &Published) -> v1::GetTelemetryResponse {
    let (telemetry, overview) = (&published.telemetry, published.overview());
    let stops = view.defects.iter().filter_map(|(position, defect)| match defect {
        Defect::FailingBypass { protects, location } => Some(((*position, *protects), location)),
        _ => None,
    });
    let stops: HashMap<_, _> = stops.collect();
    let links = view.network.virtual_links().zip(&view.lsps).zip(view.lsps_by_link()).enumerate();
    let links = links.map(|(position, (((demand, route), lsp), carriers))| {
        let name = demand.name.clone();
        let Some(lsp) = lsp else { return v1::LinkTelemetry { name, ..Default::default() } };
        let [forward, reverse] = [0, 1].map(|end| {
            let is_counted = route.attachments[end].is_some()
                && overview.echoes_probes(lsp.primary().path.end(end));
            is_counted.then(|| v1::Traffic {
                quality: telemetry.quality(&carriers, end, &overview),
                ..telemetry.traffic(lsp, end)
            })
        });
        // A bypass counts as verified at the earlier of the times of its two directions.
        let tunnels: Vec<_> = lsp.bypasses().collect();
        let bypass = |directions: &[(LinkKey, LabelledPath)]| {
            let protects = directions[0].0;
            let times = directions.iter().map(|&(_, tunnel)| telemetry.verified_at(tunnel));
            v1::BypassProof {
                link: view.names[protects].to_string(),
                proved_unix_micros: times.min().flatten(),
                stop: stops.get(&(position, protects)).map(|it| messages::stop(it, &view.names)),
            }
        };
        let bypasses = tunnels.chunk_by(|a, b| a.0 == b.0).map(bypass).collect();
        let proved_unix_micros = telemetry.verified_at(lsp.primary());
        let second = demand.other_copy().filter(|_| !route.hops.is_empty());
        let copies = second.map(|second| {
            telemetry.copies(lsp, [position, second].map(|it| view.lsp_as_planned(it)))
        });
        let copies = copies.map(Vec::from).unwrap_or_default();
        v1::LinkTelemetry { name, forward, reverse, proved_unix_micros, bypasses, copies }
    });
    let sites = view.network.request.spec().nodes[..view.sites.len()].iter().enumerate();
    let sites = sites.map(|(position, node)| v1::SiteTelemetry {
        name: node.name.clone(),
        counters: telemetry.site(view, position),
    });
    v1::GetTelemetryResponse { links: links.collect(), sites: sites.collect() }
}
