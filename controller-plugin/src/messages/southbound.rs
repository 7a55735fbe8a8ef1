//! Converts updates for a switch, and the reports of its agent, to and from the southbound API.

use sidestep_embedding::internal::Attachment;
use sidestep_northbound::convert::{self, given};
use sidestep_northbound::rules::RuleLimit;
use sidestep_proto::v1::{self, entry::Kind};

use crate::control::Probe;
use crate::fabric::{
    AGENT_TOO_OLD, CopyId, Encapsulation, Entry, Forward, Label, Names, Next, Observations,
    ObservedLoss, SwitchInventory, Update, WireFormat,
};

/// Returns the update without the identity of its sender, which the caller adds.
pub(crate) fn update(update: Update) -> v1::StateUpdate {
    let Update { version, whole, entries, removed, names, tenant_mtu } = update;
    let entries = entries.iter().map(|entry| v1::Entry {
        id: entry.id(),
        kind: Some(kind(entry, &names)),
        wire_format: wire_format(entry.format()),
        lan: entry.lan_path(),
    });
    let entries = entries.collect();
    v1::StateUpdate { version, whole, entries, removed, tenant_mtu, ..Default::default() }
}

pub(super) fn wire_format(format: Option<WireFormat>) -> i32 {
    i32::from(match format {
        None => v1::WireFormat::Unspecified,
        Some(WireFormat::Mpls) => v1::WireFormat::Mpls,
        Some(WireFormat::Vxlan) => v1::WireFormat::Vxlan,
    })
}

pub(crate) fn rule_limit(survey: &v1::Survey) -> Option<RuleLimit> {
    Some(RuleLimit { max_rules: survey.max_rules?, setting: survey.max_rules_setting.clone() })
}

pub(crate) fn inventory(survey: v1::Survey) -> SwitchInventory {
    let rule_limit = rule_limit(&survey);
    let port_names = survey.ports.iter().map(|port| port.names.clone()).collect();
    let mtus = survey.ports.into_iter().flat_map(|v1::Port { names, mtu }| {
        names.into_iter().map(move |name| (name, (mtu > 0).then_some(mtu)))
    });
    SwitchInventory {
        mtus: mtus.collect(),
        port_names,
        vtep_fault: given(survey.edge_fault),
        hitless_fault: given(survey.hitless_fault.unwrap_or_else(|| AGENT_TOO_OLD.to_owned())),
        lan_fault: given(survey.lan_fault.unwrap_or_else(|| AGENT_TOO_OLD.to_owned())),
        kernel_datapath: survey.kernel_datapath,
        rule_limit,
    }
}

pub(crate) fn observations(seen: &v1::Observations) -> Observations {
    let narrowed = seen.cables.iter().filter(|cable| cable.narrowed);
    let is_held_down = |cable: &&v1::Cable| {
        use v1::Cabling::{Miscabled, OneWay, Silent, TooSmall};
        cable.port_fault.is_empty()
            && matches!(cable.cabling(), Miscabled | OneWay | Silent | TooSmall)
    };
    let degraded = seen.cables.iter().filter_map(|cable| {
        let v1::Degradation { heavy, outgoing_loss, incoming_loss } = cable.degradation?;
        let [outgoing, incoming] =
            [outgoing_loss, incoming_loss].map(|it| share(it).unwrap_or(0.0));
        Some((cable.link.clone(), ObservedLoss { is_heavy: heavy, outgoing, incoming }))
    });
    let (ports, obstructions) = (seen.ports.iter(), seen.obstructions.iter());
    Observations {
        held_down: seen.cables.iter().filter(is_held_down).map(|it| it.link.clone()).collect(),
        reduced_mtus: narrowed.map(|cable| (cable.link.clone(), cable.mtu)).collect(),
        degraded: degraded.collect(),
        dead_ports: ports.map(|it| (it.port.clone(), it.fault.as_str().into())).collect(),
        shadowing_rules: obstructions.map(|it| (it.owner, it.rule.as_str().into())).collect(),
        site_faults: seen.sites.iter().map(|&fault| (fault.site, fault)).collect(),
        switch_lost: seen.switch_lost,
    }
}

/// Returns the quality that an agent has measured, unless its loss is not a share.
pub(crate) fn incoming_quality(measured: &v1::LinkMeasurement) -> Option<v1::Quality> {
    measured.incoming.filter(|quality| share(quality.loss).is_some())
}

fn share(reported: f64) -> Option<f64> {
    (0.0..=1.0).contains(&reported).then_some(reported)
}

/// Returns the probe reports that may change a status. A ping's losses are left out, because its
/// probes go out together and so may all be lost to one brief fault.
pub(crate) fn probes(measured: &v1::Measurements) -> Vec<Probe> {
    let results = measured.results.iter().filter_map(|result| match result.round_trip_micros {
        Some(_) => (!result.as_before).then_some(Probe::Answered(Label(result.label))),
        None => (result.ping == 0).then_some(Probe::Lost(Label(result.label))),
    });
    let sightings = measured.sightings.iter().filter(|sighting| sighting.ping == 0);
    let seen = sightings.map(|it| Probe::Seen { label: Label(it.label), returning: it.returning });
    seen.chain(results).collect()
}

fn kind(entry: &Entry, names: &Names) -> Kind {
    match entry {
        Entry::Link { link, port, avoid, avoid_may_lapse, stamps, far_end_echoes, line_rate } => {
            Kind::Link(v1::LinkEnd {
                link: link.to_string(),
                port: port.to_string(),
                avoid: *avoid,
                avoid_may_lapse: *avoid_may_lapse,
                stamp: stamps[0],
                far_stamp: stamps[1],
                far_end_echoes: *far_end_echoes,
                line_rate_bps: line_rate.unwrap_or_default().0,
            })
        }
        Entry::TunnelHead { label, protects, link, last, .. } => Kind::TunnelHead(v1::TunnelHead {
            label: label.0,
            protects: names[*protects].to_string(),
            link: names[*link].to_string(),
            last: *last,
        }),
        Entry::TunnelHop { label, link, last, .. } => Kind::TunnelHop(v1::TunnelHop {
            label: label.0,
            link: names[*link].to_string(),
            last: *last,
        }),
        Entry::PathHead { path: own, bandwidth, burst, forward: onward, copy, .. } => {
            Kind::PathHead(v1::PathHead {
                path: Some(path(own)),
                bandwidth_bps: bandwidth.0,
                burst_bytes: *burst,
                forward: Some(forward(onward, names)),
                copy: hitless_copy(*copy),
            })
        }
        Entry::PathHop { path: own, next, .. } => {
            Kind::PathHop(v1::PathHop { path: Some(path(own)), next: Some(next_step(next, names)) })
        }
        Entry::Ingress { path: own, attachment: from, bandwidth, burst, next, copy, sites } => {
            Kind::Ingress(v1::Ingress {
                path: Some(path(own)),
                attachment: sites.is_none().then(|| attachment(from)),
                site_attachment: sites.is_some().then(|| attachment(from)),
                bandwidth_bps: bandwidth.0,
                burst_bytes: *burst,
                next: Some(next_step(next, names)),
                copy: hitless_copy(*copy),
            })
        }
    }
}

fn hitless_copy(copy: Option<CopyId>) -> i32 {
    i32::from(match copy {
        None => v1::HitlessCopy::Unspecified,
        Some(CopyId::First) => v1::HitlessCopy::First,
        Some(CopyId::Second) => v1::HitlessCopy::Second,
    })
}

/// An attachment that is a range, `untagged` or `rest` is sent with VLAN 0, so that an older agent
/// refuses it rather than mistaking it for the whole port.
fn attachment(attachment: &Attachment) -> v1::Attachment {
    let sent = convert::attachment(attachment);
    v1::Attachment { vlan: sent.vlan.or(sent.selection.map(|_| 0)), ..sent }
}

fn path(path: &Encapsulation) -> v1::Path {
    v1::Path { label: path.label.0, owner: path.service_id, tagged: path.tagged }
}

fn forward(Forward { link, tunnel }: &Forward, names: &Names) -> v1::Forward {
    v1::Forward { link: names[*link].to_string(), tunnel: tunnel.map(|label| label.0) }
}

fn next_step(next: &Next, names: &Names) -> v1::Next {
    let kind = match next {
        Next::Forward(onward) => v1::next::Kind::Forward(forward(onward, names)),
        Next::Deliver(to) => v1::next::Kind::Deliver(attachment(to)),
    };
    v1::Next { kind: Some(kind) }
}
