//! Converts embedded networks and rejections.

use sidestep_embedding::internal::{
    Attachment, Backing, Condition, Demand, Failure, Hop, LinkId, Network, NodeId, Rejection,
    Route, Substrate,
};
use sidestep_proto::v1::{self, rejection::Cause};

use super::scalars::nanos;
use super::spec::{attachment_to_proto, spec_to_proto};
use crate::refusal::Declined;

/// Describes a network as it is planned, whatever the switches have confirmed.
pub fn network(network: &Network, substrate: &Substrate, planned: Condition) -> v1::Network {
    let spec = network.request.spec();
    let hop = |demand: &Demand, from: NodeId, hop: &Hop| {
        let to = substrate[hop.link].across(from);
        let detour = |start| link_names(hop.bypass_from(start, substrate), substrate);
        let [forward, reverse] =
            if demand.survives().any() { [from, to].map(detour) } else { Default::default() };
        v1::Hop {
            link: substrate[hop.link].name.clone(),
            from: substrate[from].name.clone(),
            to: substrate[to].name.clone(),
            bypass: if hop.is_protected() { detour(from) } else { Vec::new() },
            borrowed: hop.backing() == Some(Backing::Borrowed),
            forward,
            reverse,
        }
    };
    let hops = |demand: &Demand, route: &Route| {
        route.walk(substrate).map(|(from, own)| hop(demand, from, own)).collect()
    };
    let latency =
        |route: &Route| substrate.latency(route.hops.iter().map(|hop| hop.link)).map(nanos);
    let second = |demand: &Demand| Some(&network.routes[demand.other_copy()?]);
    let route = |(position, (demand, route)): (usize, (&Demand, &Route))| v1::Route {
        name: demand.name.clone(),
        from: spec.nodes[demand.ends[0]].name.clone(),
        to: spec.nodes[demand.ends[1]].name.clone(),
        bandwidth_bps: demand.bandwidth.0,
        burst_bytes: network.request.burst(position),
        hops: hops(demand, route),
        latency_nanos: latency(route),
        second_hops: second(demand).map(|route| hops(demand, route)).unwrap_or_default(),
        second_latency_nanos: second(demand).and_then(latency),
        from_attachment: route.attachments[0].as_ref().map(attachment),
        to_attachment: route.attachments[1].as_ref().map(attachment),
        ..Default::default()
    };
    let hosts = spec.nodes.iter().zip(&network.hosts);
    let [unprotected_switches, unprotected_risk_groups] = uncovered_failures(network, substrate);
    v1::Network {
        spec: Some(spec_to_proto(network.request.spec().clone())),
        status: v1::Status::Planned.into(),
        planned_status: status(planned).into(),
        reason: String::new(),
        nodes: hosts
            .map(|(node, &at)| v1::Placement {
                name: node.name.clone(),
                at: substrate[at].name.clone(),
            })
            .collect(),
        links: network.virtual_links().enumerate().map(route).collect(),
        sites: sites(network, substrate),
        failure_probability: network.failure_probability(substrate),
        unprotected_links: link_names(network.unprotected_links(), substrate),
        borrowed_links: link_names(network.borrowed_links(), substrate),
        optimal: network.optimal,
        faults: Vec::new(),
        confirmed: false,
        unprotected_switches,
        unprotected_risk_groups,
        broken_limits: Vec::new(),
        unobserved_since_unix_micros: None,
    }
}

/// Describes the sites of a LAN as they are planned.
fn sites(network: &Network, substrate: &Substrate) -> Vec<v1::SiteStatus> {
    let sites = network.request.sites().iter().zip(&network.request.spec().nodes).enumerate();
    let described = sites.map(|(position, (site, node))| v1::SiteStatus {
        name: node.name.clone(),
        at: substrate[network.hosts[position]].name.clone(),
        site: Some(v1::Site {
            attachment: network.site_attachment(position).map(attachment),
            bandwidth_bps: site.bandwidth.0,
            leaf: node.site.as_ref().is_some_and(|asked| asked.is_leaf),
            flood_limit_bps: Some(site.flood_limit.0),
            max_addresses: Some(site.max_addresses),
        }),
        status: v1::Status::Planned.into(),
        reason: String::new(),
    });
    described.collect()
}

/// Returns the names of the switches, and of the risk groups, that a network has asked to survive
/// and that its bypasses do not cover.
pub fn uncovered_failures(network: &Network, substrate: &Substrate) -> [Vec<String>; 2] {
    let mut names = [Vec::new(), Vec::new()];
    for failure in network.uncovered_failures(substrate) {
        names[usize::from(matches!(failure, Failure::RiskGroup(_)))]
            .push(failure.name(substrate).to_owned());
    }
    names
}

pub fn link_names(links: Vec<LinkId>, substrate: &Substrate) -> Vec<String> {
    links.into_iter().map(|link| substrate[link].name.clone()).collect()
}

pub fn status(condition: Condition) -> v1::Status {
    match condition {
        Condition::Protected => v1::Status::Protected,
        Condition::PartlyProtected => v1::Status::PartlyProtected,
        Condition::Unprotected => v1::Status::Unprotected,
        Condition::OnBypass => v1::Status::OnBypass,
        Condition::Down => v1::Status::Down,
    }
}

pub fn attachment(attachment: &Attachment) -> v1::Attachment {
    attachment_to_proto(attachment.port.clone(), attachment.vlans)
}

pub fn outcome(name: &str, result: Result<v1::Network, Declined>) -> v1::Outcome {
    let result = match result {
        Ok(network) => v1::outcome::Result::Network(network),
        Err(why) => v1::outcome::Result::Rejection(v1::Rejection {
            network: name.to_owned(),
            cause: cause(&why).into(),
            message: why.to_string(),
            cut_short: matches!(why, Declined::Rejected(Rejection::CutShort(_))),
        }),
    };
    v1::Outcome { result: Some(result) }
}

pub fn cause(why: &Declined) -> Cause {
    match why {
        Declined::Rejected(rejection) => cause_of(rejection),
        Declined::Conflict(_) => Cause::Conflict,
        Declined::Limit | Declined::SwitchFull { .. } => Cause::Limit,
        Declined::Batch(_) | Declined::LeftOut => Cause::Batch,
    }
}

fn cause_of(rejection: &Rejection) -> Cause {
    match rejection {
        Rejection::Placement { .. } => Cause::Placement,
        Rejection::Disconnected { .. } => Cause::Disconnected,
        Rejection::Bandwidth { .. } => Cause::Bandwidth,
        Rejection::Protection { .. } | Rejection::Cover { .. } | Rejection::NoPair { .. } => {
            Cause::Protection
        }
        Rejection::Attachment { .. } => Cause::Attachment,
        Rejection::Unproved(_) => Cause::Unproved,
        Rejection::FailureProbability { .. } => Cause::FailureProbability,
        Rejection::Limit { .. } => Cause::Terms,
        Rejection::Unsupported { .. }
        | Rejection::UnfitEnd { .. }
        | Rejection::UnfitSite { .. } => Cause::Unsupported,
        Rejection::CutShort(rejection) | Rejection::Outage { rejection, .. } => cause_of(rejection),
        _ => Cause::Unspecified,
    }
}
