//! Formats networks, links and events as text for people.

use std::time::{Duration, SystemTime};

use sidestep_embedding::internal::{Bandwidth, NetworkSpec};
use sidestep_proto::findings::{percent, unguaranteed};
use sidestep_proto::json::{link_state, word};
use sidestep_proto::v1::{self, outcome};

use super::{asked, sites, table};

/// A LAN with more pseudowires than this is shown without their paths.
const PSEUDOWIRES_SHOWN: usize = 15;

pub(crate) fn outcome(result: &outcome::Result) -> String {
    match result {
        outcome::Result::Network(embedded) => network(embedded) + "\n",
        outcome::Result::Rejection(rejection) => {
            format!("{}: rejected\n  {}\n\n", rejection.network, rejection.message)
        }
    }
}

/// Formats a network's status, with its planned status, borrowed links and reason where it has
/// them.
pub(super) fn status(
    status: v1::Status,
    planned: v1::Status,
    borrowed: &[String],
    reason: &str,
) -> String {
    let planned =
        if status == planned { String::new() } else { format!(" (to be {})", word(planned)) };
    let borrowed = if borrowed.is_empty() {
        String::new()
    } else {
        format!(", borrowing for {}", borrowed.join(", "))
    };
    format!(
        "{}{planned}{borrowed}{}{reason}",
        word(status),
        if reason.is_empty() { "" } else { ": " }
    )
}

/// Lists the path constraints that a network does not meet, as a suffix for its status.
pub(super) fn unmet_constraints(
    switches: &[String],
    risk_groups: &[String],
    broken_limits: &[String],
) -> String {
    let unprotected = [switches, risk_groups].concat();
    let mut suffix = String::new();
    if !unprotected.is_empty() {
        suffix += &format!("; may not survive {}", unprotected.join(", "));
    }
    if let Some(limit) = broken_limits.first() {
        suffix += &format!("; {limit}");
    }
    suffix
}

fn probability(probability: f64) -> String {
    if probability == 0.0 { "0".into() } else { format!("{probability:.2e}") }
}

pub(crate) fn network(network: &v1::Network) -> String {
    describe(network, None, &Default::default())
}

/// Formats a network as [`network`] does, with what it asks for and whatever telemetry there is.
pub(crate) fn measured_network(
    network: &v1::Network,
    telemetry: &v1::GetTelemetryResponse,
) -> String {
    describe(network, asked::spec(network).as_ref(), telemetry)
}

/// Formats a network with its paths and bypasses.
fn describe(
    network: &v1::Network,
    spec: Option<&NetworkSpec>,
    telemetry: &v1::GetTelemetryResponse,
) -> String {
    let status = status(
        network.status(),
        network.planned_status(),
        &network.borrowed_links,
        &network.reason,
    );
    let hosts: Vec<_> =
        network.nodes.iter().map(|node| format!("{} at {}", node.name, node.at)).collect();
    let (is_lan, mut lines) =
        (!network.sites.is_empty(), vec![format!("{}: {status}", network.name())]);
    if !is_lan {
        lines.push(format!("  nodes: {}", hosts.join(", ")));
    }
    lines.extend(spec.into_iter().flat_map(asked::of_network).map(|line| format!("  {line}")));
    match network.optimal {
        Some(true) => lines.push("  proved optimal".into()),
        Some(false) => lines.push("  the best found, not proved optimal".into()),
        None => {}
    }
    // The status line already has the first fault, as its reason.
    lines.extend(network.faults.iter().skip(1).map(|fault| format!("  also: {fault}")));
    lines.extend(network.broken_limits.iter().map(|limit| format!("  broken: {limit}")));
    for (kind, names) in [
        ("switches", &network.unprotected_switches),
        ("risk groups", &network.unprotected_risk_groups),
    ] {
        if !names.is_empty() {
            lines.push(format!("  may not survive the {kind}: {}", names.join(", ")));
        }
    }
    lines.extend(sites::lines(network, telemetry));
    let is_too_long = is_lan && network.links.len() > PSEUDOWIRES_SHOWN;
    if is_too_long {
        lines.push(format!(
            "  {} pseudowires join the sites: --json lists them",
            network.links.len()
        ));
    }
    for (position, (link, measured)) in
        telemetry.by_route(network).enumerate().filter(|_| !is_too_long)
    {
        let burst = link.burst_bytes.map(|bytes| format!(", burst {bytes} bytes"));
        lines.push(format!(
            "  {}, {}{}{}",
            link.name,
            Bandwidth(link.bandwidth_bps),
            burst.unwrap_or_default(),
            if is_lan { String::new() } else { attachments(link) }
        ));
        if let Some(own) = spec.and_then(|spec| spec.links.get(position)) {
            lines.extend(asked::of_link(own).map(|line| format!("    {line}")));
        }
        let paths = if link.second_hops.is_empty() { hops } else { copies };
        lines.extend(paths(link, measured));
        if let Some(measured) = measured {
            lines.extend(measurements(link, measured));
        }
        if !link.wire_format_reason.is_empty() {
            lines.push(format!("    kept in MPLS: {}", link.wire_format_reason));
        }
    }
    let unprotected = if network.unprotected_links.is_empty() {
        "none".into()
    } else {
        network.unprotected_links.join(", ")
    };
    lines.push(format!(
        "  unprotected links: {unprotected}; failure probability {}\n",
        probability(network.failure_probability)
    ));
    lines.join("\n")
}

/// Returns a line for each hop, with its bypass.
fn hops(route: &v1::Route, measured: Option<&v1::LinkTelemetry>) -> Vec<String> {
    let line = |step: &v1::Hop| {
        let proof = measured.and_then(|measured| measured.proof(step));
        let proof = proof.map(|proof| match &proof.stop {
            Some(stop) => format!(" (fails its probes {stop})"),
            None => format!(" ({})", proved(proof.proved_unix_micros)),
        });
        format!("    {}{}", hop(step), proof.unwrap_or_default())
    };
    route.hops.iter().map(line).collect()
}

/// Returns the path of each copy of a hitless link, with what has come over it.
fn copies(route: &v1::Route, measured: Option<&v1::LinkTelemetry>) -> Vec<String> {
    let mut lines = Vec::new();
    for (copy, (name, hops)) in
        [("first", &route.hops), ("second", &route.second_hops)].into_iter().enumerate()
    {
        let links = Vec::from_iter(hops.iter().map(|hop| &*hop.link)).join(", ");
        let Some(copy) = measured.and_then(|measured| measured.copies.get(copy)) else {
            lines.push(format!("    {name} copy: {links}"));
            continue;
        };
        lines.push(format!("    {name} copy: {links} ({})", proved(copy.proved_unix_micros)));
        for (end, counters) in [(&route.to, copy.forward), (&route.from, copy.reverse)] {
            if let Some(v1::CopyCounters { received_frames, delivered_frames, late_frames }) =
                counters
            {
                lines.push(format!(
                    "      at {end}: {received_frames} frames arrived, {delivered_frames} of them first and {late_frames} too late"
                ));
            }
        }
    }
    lines
}

/// Says how long ago a path or a bypass last passed a probe.
fn proved(unix_micros: Option<u64>) -> String {
    let Some(micros) = unix_micros else { return "not proved".to_owned() };
    let age = (SystemTime::UNIX_EPOCH + Duration::from_micros(micros)).elapsed();
    format!("proved {} s ago", age.unwrap_or_default().as_secs())
}

fn measurements(route: &v1::Route, measured: &v1::LinkTelemetry) -> Vec<String> {
    let mut lines = Vec::new();
    if measured.proved_unix_micros.is_some() && measured.copies.is_empty() {
        lines.push(format!("    path {}", proved(measured.proved_unix_micros)));
    }
    for (from, traffic) in [(&route.from, &measured.forward), (&route.to, &measured.reverse)] {
        if let Some(v1::Traffic { frames, bytes, policed_frames, quality, .. }) = traffic {
            let quality = quality
                .map(|it| format!("; loss {}, delay {}", percent(it.loss), delay(it.delay_micros)));
            lines.push(format!(
                "    from {from}: {frames} frames, {bytes} bytes, {policed_frames} dropped by policing{}",
                quality.unwrap_or_default()
            ));
        }
    }
    lines
}

fn delay(micros: Option<u32>) -> String {
    micros.map_or("-".to_owned(), |micros| format!("{:.2}ms", f64::from(micros) / 1e3))
}

/// Formats a figure for both directions of a link, as `forward/reverse`.
fn both_directions(link: &v1::LinkStatus, figure: fn(v1::Quality) -> String) -> String {
    match [link.forward, link.reverse] {
        [None, None] => "-".to_owned(),
        directions => directions.map(|it| it.map_or("-".to_owned(), figure)).join("/"),
    }
}

fn attachments(route: &v1::Route) -> String {
    let end = |end: &Option<v1::Attachment>| match end {
        Some(v1::Attachment { port, selection: Some(vlans), .. }) => {
            format!("port {port} ({vlans})")
        }
        Some(v1::Attachment { port, vlan: Some(vlan), .. }) => format!("port {port} VLAN {vlan}"),
        Some(v1::Attachment { port, .. }) => format!("port {port}"),
        None => "nowhere".to_owned(),
    };
    match (&route.from_attachment, &route.to_attachment) {
        (None, None) => ", not attached".to_owned(),
        (from, to) => format!(", from {} to {}", end(from), end(to)),
    }
}

/// Formats a hop with its bypass, or with both bypasses if the two directions differ.
pub(crate) fn hop(hop: &v1::Hop) -> String {
    let path =
        |links: &[String]| if links.is_empty() { "none".to_owned() } else { links.join(", ") };
    let bypass = if !hop.forward.iter().eq(hop.reverse.iter().rev()) {
        format!("bypass {}; back {}", path(&hop.forward), path(&hop.reverse))
    } else if hop.bypass.is_empty() {
        "no bypass".into()
    } else {
        format!("{}bypass {}", if hop.borrowed { "borrowed " } else { "" }, hop.bypass.join(", "))
    };
    format!("{} > {} on {}: {bypass}", hop.from, hop.to, hop.link)
}

pub(crate) fn list(networks: &[v1::Network]) -> String {
    let row = |network: &v1::Network| {
        let [protection, tenant, terms, description] = asked::cells(network);
        [
            network.name().to_owned(),
            network.links.len().to_string(),
            network.unprotected_links.len().to_string(),
            probability(network.failure_probability),
            status(
                network.status(),
                network.planned_status(),
                &network.borrowed_links,
                &network.reason,
            ) + &unmet_constraints(
                &network.unprotected_switches,
                &network.unprotected_risk_groups,
                &network.broken_limits,
            ),
            protection,
            tenant,
            terms,
            description,
        ]
    };
    table(
        [
            "NETWORK",
            "LINKS",
            "UNPROTECTED",
            "P(FAILURE)",
            "STATUS",
            "PROTECTION",
            "TENANT",
            "TERMS",
            "DESCRIPTION",
        ],
        networks.iter().map(row),
    )
}

pub(crate) fn links(links: &[v1::LinkStatus]) -> String {
    let row = |link: &v1::LinkStatus| {
        let [booked, pool] =
            [link.primary_booked_bps, link.primary_pool_bps].map(|bps| Bandwidth(bps).to_string());
        let mtu = if link.mtu == 0 { "-".to_owned() } else { link.mtu.to_string() };
        let state = link_state(link.state(), link.maintenance, link.degraded);
        let loss = both_directions(link, |quality| percent(quality.loss));
        let delay = both_directions(link, |quality| delay(quality.delay_micros));
        let reason = Some(link.reason.clone()).filter(|reason| !reason.is_empty());
        let note = Vec::from_iter(reason.into_iter().chain(unguaranteed(link))).join("; ");
        [link.name.clone(), state, booked, pool, word(link.cabling()), mtu, loss, delay, note]
    };
    table(
        ["LINK", "STATE", "BOOKED", "PRIMARY POOL", "CABLING", "MTU", "LOSS", "DELAY", "NOTE"],
        links.iter().map(row),
    )
}
