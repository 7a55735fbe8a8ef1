//! Formats the sites of a LAN.

use sidestep_embedding::internal::Bandwidth;
use sidestep_proto::json::word;
use sidestep_proto::v1;

/// Returns a few lines for each site: what it has, how it is doing, and what it has counted.
pub(super) fn lines(network: &v1::Network, telemetry: &v1::GetTelemetryResponse) -> Vec<String> {
    let mut lines = Vec::new();
    for status in &network.sites {
        let site = status.site.clone().unwrap_or_default();
        let attachment = match &site.attachment {
            Some(v1::Attachment { port, vlan: Some(vlan), .. }) => {
                format!("port {port} VLAN {vlan}")
            }
            Some(v1::Attachment { port, .. }) => format!("port {port}"),
            None => "not attached".to_owned(),
        };
        let (kind, separator) = (
            if site.leaf { "leaf" } else { "site" },
            if status.reason.is_empty() { "" } else { ": " },
        );
        lines.push(format!(
            "  {kind} {} at {}, {attachment}: {}{separator}{}",
            status.name,
            status.at,
            word(status.status()),
            status.reason
        ));
        lines.push(format!(
            "    {}, of which {} may be flooded; up to {} addresses",
            Bandwidth(site.bandwidth_bps),
            Bandwidth(site.flood_limit_bps()),
            site.max_addresses()
        ));
        let measured = telemetry.sites.iter().find(|measured| measured.name == status.name);
        lines.extend(measured.and_then(|it| it.counters).into_iter().flat_map(counters));
    }
    lines
}

fn counters(counted: v1::SiteCounters) -> Vec<String> {
    let mut lines = vec![format!(
        "    sent {} frames ({} flooded), {} bytes; received {} frames, {} bytes",
        counted.sent_frames,
        counted.flooded_frames,
        counted.sent_bytes,
        counted.received_frames,
        counted.received_bytes
    )];
    let drops = [
        (counted.policed_frames, "sent over its rate"),
        (counted.receive_policed_frames, "received over its rate"),
        (counted.flood_policed_frames, "over its flood limit"),
        (counted.over_address_limit_frames, "over its address limit"),
        (counted.looped_frames, "looped"),
    ];
    let drops = drops.into_iter().filter(|&(frames, _)| frames > 0);
    let drops = Vec::from_iter(drops.map(|(frames, why)| format!("{frames} {why}")));
    if !drops.is_empty() {
        lines.push(format!("    frames dropped: {}", drops.join(", ")));
    }
    lines
}
