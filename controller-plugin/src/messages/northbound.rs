//! Converts views to the messages of the northbound API.

use std::time::SystemTime;

use prost::Message;
use sidestep_embedding::internal::{Condition, LinkId, NodeId, Substrate};
use sidestep_northbound::convert::{self, link_names, status, substrate_to_proto};
use sidestep_proto::v1;
use time::OffsetDateTime;

use super::cabling::Cables;
use super::defects::{defect, faults};
use super::southbound::wire_format;
use crate::control::{Overview, View};
use crate::fabric::{Names, PendingKind, PendingReason, UnobservedSegment, fnv1a};

pub(crate) fn network(view: &View) -> v1::Network {
    let mut network = convert::network(&view.network, &view.substrate, view.planned);
    network.set_status(view.status.map_or(v1::Status::Planned, status));
    network.reason = reason(view);
    network.faults = faults(view.defects.iter().map(|(_, defect)| defect), &view.names);
    network.confirmed = view.pending_reason.is_none();
    network.unobserved_since_unix_micros = view.unobserved.map(|it| unix_micros(it.since));
    network.broken_limits.clone_from(&view.broken_limits);
    if !view.defects.is_empty() {
        let tested = view.without_faulty_protection();
        network.unprotected_links = link_names(tested.unprotected_links(), &view.substrate);
        [network.unprotected_switches, network.unprotected_risk_groups] =
            convert::uncovered_failures(&tested, &view.substrate);
        network.failure_probability = tested.failure_probability(&view.substrate);
    }
    for (position, site) in network.sites.iter_mut().enumerate() {
        site.set_status(view.sites[position].status.map_or(v1::Status::Planned, status));
        site.reason = site_reason(view, position);
    }
    for (route, choice) in network.links.iter_mut().zip(&view.formats) {
        let Some(choice) = choice else { continue };
        route.wire_format = wire_format(Some(choice.format));
        route.wire_format_reason = choice.reason.as_deref().unwrap_or_default().to_owned();
    }
    network
}

pub(crate) fn unix_micros(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

pub(super) fn reason(view: &View) -> String {
    let fault = view.defects.first().map(|(_, first)| defect(first, &view.names));
    let pending = view.pending_reason.as_ref().map(|reason| pending_reason(reason, &view.names));
    let unobserved = view.unobserved.map(|segment| unobserved(segment, &view.names));
    let parts = sites_down(view).into_iter().chain(fault).chain(pending).chain(unobserved);
    Vec::from_iter(parts).join("; ")
}

/// Names the sites of a LAN that are down.
fn sites_down(view: &View) -> Option<String> {
    let sites = view.network.request.spec().nodes.iter().zip(&*view.sites);
    let down = sites.filter(|(_, site)| site.status == Some(Condition::Down));
    match Vec::from_iter(down.map(|(node, _)| &*node.name))[..] {
        [] => None,
        ref all if all.len() == view.sites.len() => {
            Some("every site counts as down, as each has lost some of the others".to_owned())
        }
        [one] => Some(format!("the site {one} is down")),
        ref several => Some(format!("the sites {} are down", several.join(", "))),
    }
}

fn site_reason(view: &View, position: usize) -> String {
    let (site, names) = (&view.sites[position], &view.names);
    let fault = view.site_defects(position).next().map(|(_, first)| defect(first, names));
    let is_down = site.status == Some(Condition::Down);
    let fault = fault.or(is_down.then(|| "it has no working path to some other sites".to_owned()));
    let pending = site.pending_reason.as_ref().map(|reason| pending_reason(reason, names));
    Vec::from_iter(fault.into_iter().chain(pending)).join("; ")
}

fn unobserved(UnobservedSegment { since, switches }: UnobservedSegment, names: &Names) -> String {
    let since = OffsetDateTime::from(since);
    let (date, (hour, minute, second)) = (since.date(), since.to_hms());
    let place = match switches.map(|switch| &names[switch]) {
        [first, second] if first == second => format!("on switch {first}, which has"),
        [first, second] => format!("between switches {first} and {second}, which have"),
    };
    format!(
        "nothing has been seen since {date} {hour:02}:{minute:02}:{second:02} UTC {place} no agent"
    )
}

pub(super) fn pending_reason(
    PendingReason { switch, kind }: &PendingReason,
    names: &Names,
) -> String {
    let switch = &names[*switch];
    match kind {
        PendingKind::Refused(refusal) => format!("switch {switch}: {refusal}"),
        PendingKind::AttachmentClash { attachment, other } => format!(
            "it is not installed, as the stored state also gives {attachment} of switch {switch} to the network {other}"
        ),
        PendingKind::Unconfirmed => format!("switch {switch} has not confirmed"),
        PendingKind::BypassUnverified { protects: link } => {
            format!("the bypass of {} is not proved yet", names[*link])
        }
        PendingKind::PrimaryUnverified => "its new path is not proved yet".to_owned(),
    }
}

/// Returns the response without its sequence number and its foreign and contested switches.
pub(crate) fn overview(overview: &Overview, cables: &Cables) -> v1::GetTopologyResponse {
    let substrate = &overview.substrate;
    let status = |link: LinkId| v1::LinkStatus {
        name: substrate[link].name.clone(),
        primary_pool_bps: substrate[link].primary_pool.0,
        primary_booked_bps: overview.primary[link].0,
        held_bps: overview.reserved[link].0,
        ..cables.status(link)
    };
    let connected = substrate.nodes().filter(|&node| overview.connected[node]);
    let fault =
        |node: NodeId, reason| v1::SwitchFault { switch: substrate[node].name.clone(), reason };
    let excluded =
        substrate.nodes().filter_map(|it| Some(fault(it, overview.faults[it]?.to_string())));
    let dead = overview.dead.iter().map(|&(node, reason)| fault(node, reason.to_owned()));
    v1::GetTopologyResponse {
        topology: Some(substrate_to_proto(substrate)),
        links: substrate.links().map(status).collect(),
        agents: connected.map(|node| substrate[node].name.clone()).collect(),
        topology_version: topology_version(substrate),
        shunned_switches: excluded.collect(),
        dead_switches: dead.collect(),
        ..capabilities()
    }
}

/// Returns a response that says only what this controller supports.
pub(crate) fn capabilities() -> v1::GetTopologyResponse {
    v1::GetTopologyResponse {
        supports_shaping: true,
        supports_tenants: true,
        supports_hitless: true,
        supports_lans: true,
        supports_optimising: true,
        ..Default::default()
    }
}

/// Returns a digest (FNV-1a) of the topology, which means the same on a standby and after a
/// restore.
pub(crate) fn topology_version(substrate: &Substrate) -> String {
    format!("{:016x}", fnv1a(&substrate_to_proto(substrate).encode_to_vec()))
}
