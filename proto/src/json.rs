//! The JSON form of the messages, as `sidestep --json` prints it. Other programs depend on this
//! form, so keys may be added but never changed or removed.

use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::v1::{self, event::Kind, outcome};

/// Spells an enum's variant as the files and the JSON do: `OnBypass` becomes `on-bypass`.
pub fn word(variant: impl std::fmt::Debug) -> String {
    let mut word = String::new();
    for letter in format!("{variant:?}").chars() {
        if letter.is_uppercase() && !word.is_empty() {
            word.push('-');
        }
        word.push(letter.to_ascii_lowercase());
    }
    word
}

/// Spells a link's state. That is `maintenance` for a link that is both drained and down, and
/// `degraded` for one that is up and loses too many frames. Only text for people has the latter, as
/// programs take any state but `up` to mean that the link is out of service.
#[doc(hidden)]
pub fn link_state(state: v1::LinkState, maintenance: bool, degraded: bool) -> String {
    match state {
        _ if maintenance => "maintenance".to_owned(),
        v1::LinkState::Up if degraded => "degraded".to_owned(),
        state => word(state),
    }
}

/// Converts the loss and delay of one direction, which are `null` if they are not known.
#[doc(hidden)]
pub fn quality(quality: Option<v1::Quality>) -> Value {
    quality.map(|it| json!({ "loss": it.loss, "delay_ms": delay_ms(it) })).into()
}

fn delay_ms(quality: v1::Quality) -> Option<f64> {
    quality.delay_micros.map(|micros| f64::from(micros) / 1e3)
}

/// A JSON object in which `value` replaces the placeholder at `key` during serialisation. A large
/// plan is mostly hops, and serialising them directly takes a tenth of the time of building a
/// `Value` for each.
struct Spliced<T> {
    object: Value,
    key: &'static str,
    value: T,
}

impl<T: Serialize> Serialize for Spliced<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(None)?;
        for (key, own) in self.object.as_object().into_iter().flatten() {
            if key == self.key {
                map.serialize_entry(key, &self.value)
            } else {
                map.serialize_entry(key, own)
            }?;
        }
        map.end()
    }
}

#[derive(Serialize)]
struct Hop<'a> {
    link: &'a str,
    from: &'a str,
    to: &'a str,
    bypass: Option<&'a [String]>,
    borrowed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    forward: Option<&'a [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reverse: Option<&'a [String]>,
}

/// Converts the results of an `Embed` call.
pub fn outcomes(outcomes: &[v1::Outcome]) -> Value {
    json!({ "networks": outcomes.iter().flat_map(|it| &it.result).map(outcome).collect::<Vec<_>>() })
}

/// Converts one item of [`outcomes`], for a caller that writes them one at a time.
#[doc(hidden)]
pub fn outcome(result: &outcome::Result) -> impl Serialize {
    match result {
        outcome::Result::Network(network) => with_routes(summary(network), Some(network)),
        outcome::Result::Rejection(rejection) => {
            let object = json!({
                "name": rejection.network,
                "accepted": false,
                "cause": word(rejection.cause()),
                "reason": rejection.message,
                "cut_short": rejection.cut_short,
                "links": null,
            });
            with_routes(object, None)
        }
    }
}

fn with_routes(
    object: Value,
    network: Option<&v1::Network>,
) -> Spliced<Vec<Spliced<Vec<Hop<'_>>>>> {
    let routes = network.into_iter().flat_map(|network| &network.links);
    let mut asked = network.into_iter().flat_map(|it| &it.spec).flat_map(|spec| &spec.links);
    Spliced { object, key: "links", value: routes.map(|it| route(it, asked.next())).collect() }
}

/// Converts a network, with its routes.
pub fn network(network: &v1::Network) -> Value {
    json!(with_routes(summary(network), Some(network)))
}

/// Converts a network, with a placeholder for its routes.
fn summary(network: &v1::Network) -> Value {
    let no_spec = v1::NetworkSpec::default();
    let spec = network.spec.as_ref().unwrap_or(&no_spec);
    let mut value = json!({
        "name": network.name(),
        "tenant": unless_empty(&spec.tenant),
        "description": unless_empty(&spec.description),
        "protection": protection(spec.protection(), spec.hitless).unwrap_or("best-effort"),
        "terms": terms(spec.terms.as_ref(), spec.max_failure_probability),
        "accepted": true,
        "status": word(network.status()),
        "planned_status": word(network.planned_status()),
        "reason": unless_empty(&network.reason),
        "faults": network.faults,
        "failure_probability": network.failure_probability,
        "unprotected_links": network.unprotected_links,
        "unprotected_switches": network.unprotected_switches,
        "unprotected_risk_groups": network.unprotected_risk_groups,
        "broken_limits": network.broken_limits,
        "borrowed_links": network.borrowed_links,
        "optimal": network.optimal,
        "nodes": network.nodes.iter().map(|node| json!({ "name": node.name, "at": node.at })).collect::<Vec<_>>(),
        "links": null,
    });
    if let Some(since) = network.unobserved_since_unix_micros {
        value["unobserved_since_unix_micros"] = since.into();
    }
    if spec.lan {
        value["kind"] = "lan".into();
        value["sites"] = network.sites.iter().map(site).collect();
    }
    value
}

fn site(status: &v1::SiteStatus) -> Value {
    let site = status.site.clone().unwrap_or_default();
    json!({
        "name": status.name,
        "at": status.at,
        "port": site.attachment.as_ref().map(|attachment| &attachment.port),
        "vlan": site.attachment.as_ref().and_then(|attachment| attachment.vlan),
        "bandwidth": site.bandwidth_bps,
        "leaf": site.leaf,
        "flood_limit": site.flood_limit_bps,
        "max_addresses": site.max_addresses,
        "status": word(status.status()),
        "reason": unless_empty(&status.reason),
    })
}

fn site_counters(counters: v1::SiteCounters) -> Value {
    json!({
        "sent_frames": counters.sent_frames,
        "sent_bytes": counters.sent_bytes,
        "policed_frames": counters.policed_frames,
        "received_frames": counters.received_frames,
        "received_bytes": counters.received_bytes,
        "receive_policed_frames": counters.receive_policed_frames,
        "flooded_frames": counters.flooded_frames,
        "flood_policed_frames": counters.flood_policed_frames,
        "over_address_limit_frames": counters.over_address_limit_frames,
        "looped_frames": counters.looped_frames,
    })
}

/// Spells a protection level, or returns `None` if the default applies.
fn protection(level: v1::Protection, is_hitless: bool) -> Option<&'static str> {
    match level {
        _ if is_hitless => Some("hitless"),
        v1::Protection::Unspecified => None,
        v1::Protection::BestEffort => Some("best-effort"),
        v1::Protection::Required => Some("required"),
        v1::Protection::None => Some("none"),
    }
}

/// Converts the path constraints that are set.
fn terms(terms: Option<&v1::Terms>, max_failure_probability: Option<f64>) -> Value {
    let mut value = json!({});
    if let Some(limit) = max_failure_probability {
        value["max_failure_probability"] = limit.into();
    }
    let Some(v1::Terms { survives, max_latency_nanos, avoid, diverse_from }) = terms else {
        return value;
    };
    if let Some(survives) = survives {
        let all = [(survives.switch, "switch"), (survives.risk_group, "risk-group")];
        value["survives"] = all.into_iter().filter(|it| it.0).map(|(_, word)| word).collect();
    }
    if let Some(nanos) = max_latency_nanos {
        value["max_latency_ms"] = (*nanos as f64 / 1e6).into();
    }
    if !avoid.is_empty() {
        value["avoid"] = avoid.as_slice().into();
    }
    if !diverse_from.is_empty() {
        value["diverse_from"] = diverse_from.as_str().into();
    }
    value
}

/// Converts a network as [`network`] does, and adds each virtual link's counters and the time at
/// which each path and bypass last passed a probe.
#[doc(hidden)]
pub fn measured_network(network: &v1::Network, telemetry: &v1::GetTelemetryResponse) -> Value {
    let traffic = |traffic: &Option<v1::Traffic>| {
        traffic.as_ref().map(
            |v1::Traffic { frames, bytes, policed_frames, recent_bps, quality }| {
                json!({
                    "frames": frames,
                    "bytes": bytes,
                    "policed_frames": policed_frames,
                    "recent_bps": recent_bps,
                    "loss": quality.map(|it| it.loss),
                    "delay_ms": quality.and_then(delay_ms),
                })
            },
        )
    };
    let mut value = self::network(network);
    // The network may have been updated between the two calls, so the sites are matched by name.
    for (position, site) in network.sites.iter().enumerate() {
        let measured = telemetry.sites.iter().find(|measured| measured.name == site.name);
        value["sites"][position]["counters"] =
            measured.and_then(|measured| measured.counters).map(site_counters).into();
    }
    for (position, (route, measured)) in telemetry.by_route(network).enumerate() {
        let (link, Some(measured)) = (&mut value["links"][position], measured) else { continue };
        link["counters"] =
            json!({ "forward": traffic(&measured.forward), "reverse": traffic(&measured.reverse) });
        link["proved_unix_micros"] = measured.proved_unix_micros.into();
        if !measured.copies.is_empty() {
            link["copies"] = measured.copies.iter().map(copy).collect();
        }
        for (position, hop) in route.hops.iter().enumerate() {
            let (hop, Some(proof)) = (&mut link["hops"][position], measured.proof(hop)) else {
                continue;
            };
            hop["bypass_proved_unix_micros"] = proof.proved_unix_micros.into();
            hop["bypass_stop"] = proof.stop.as_ref().map(stop).into();
        }
    }
    value
}

fn copy(v1::CopyTelemetry { proved_unix_micros, forward, reverse }: &v1::CopyTelemetry) -> Value {
    let counters = |v1::CopyCounters { received_frames, delivered_frames, late_frames }| {
        json!({
            "received_frames": received_frames,
            "delivered_frames": delivered_frames,
            "late_frames": late_frames,
        })
    };
    let [forward, reverse] = [forward, reverse].map(|direction| direction.map(counters));
    json!({ "proved_unix_micros": proved_unix_micros, "forward": forward, "reverse": reverse })
}

#[doc(hidden)]
pub fn stop(v1::Stop { from, to, links }: &v1::Stop) -> Value {
    json!({ "from": from, "to": to, "links": links })
}

#[doc(hidden)]
pub fn ping(network: &str, answer: &v1::PingResponse) -> Value {
    let echoes = |echoes: &Option<v1::Echoes>| {
        let echoes = echoes.clone().unwrap_or_default();
        let v1::Echoes { sent, answered, round_trip_micros, .. } = echoes;
        json!({
            "sent": sent,
            "answered": answered,
            "loss": (sent > 0).then(|| f64::from(sent - answered) / f64::from(sent)),
            "round_trip_ms": round_trip_micros.map(|micros| f64::from(micros) / 1e3),
            "stop": echoes.stop.as_ref().map(stop),
            "not_sent": unless_empty(&echoes.not_sent),
        })
    };
    let bypass = |ping: &v1::BypassPing| {
        let mut value = echoes(&ping.echoes);
        value["link"] = ping.link.as_str().into();
        value["bypass"] = ping.bypass.clone().into();
        value
    };
    let link = |ping: &v1::LinkPing| {
        let mut value = echoes(&ping.path);
        value["link"] = ping.name.as_str().into();
        value["faults"] = ping.faults.clone().into();
        value["bypasses"] = ping.bypasses.iter().map(bypass).collect();
        if ping.second_path.is_some() {
            value["second_path"] = echoes(&ping.second_path);
        }
        value
    };
    json!({ "network": network, "links": answer.links.iter().map(link).collect::<Vec<_>>() })
}

#[doc(hidden)]
pub fn findings(findings: &[v1::Finding]) -> Value {
    let finding = |finding: &v1::Finding| {
        let v1::Finding { subject, problem, cure, .. } = finding;
        json!({ "severity": word(finding.severity()), "subject": subject, "problem": problem, "cure": cure })
    };
    json!({ "findings": findings.iter().map(finding).collect::<Vec<_>>() })
}

fn unless_empty(text: &str) -> Option<&str> {
    (!text.is_empty()).then_some(text)
}

fn hop(hop: &v1::Hop) -> Hop<'_> {
    let has_detours = !hop.forward.is_empty() || !hop.reverse.is_empty();
    Hop {
        link: &hop.link,
        from: &hop.from,
        to: &hop.to,
        bypass: (!hop.bypass.is_empty()).then_some(&hop.bypass),
        borrowed: hop.borrowed,
        forward: has_detours.then_some(&hop.forward),
        reverse: has_detours.then_some(&hop.reverse),
    }
}

/// Converts a route, with what its virtual link has `asked` for beyond what its network has.
fn route<'a>(route: &'a v1::Route, asked: Option<&v1::VirtualLink>) -> Spliced<Vec<Hop<'a>>> {
    let attachment = |end: &Option<v1::Attachment>| {
        let at = end.as_ref()?;
        let mut value = json!({ "port": at.port, "vlan": at.vlan });
        if let Some(selection) = &at.selection {
            value["vlans"] = selection.to_string().into();
        }
        Some(value)
    };
    let mut value = json!({
        "name": route.name,
        "from": route.from,
        "to": route.to,
        "bandwidth": route.bandwidth_bps,
        "latency_ms": route.latency_nanos.map(|nanos| nanos as f64 / 1e6),
        "from_attachment": attachment(&route.from_attachment),
        "to_attachment": attachment(&route.to_attachment),
        "hops": null,
    });
    if let Some(bytes) = route.burst_bytes {
        value["burst"] = bytes.into();
    }
    if let Some(level) = asked.and_then(|link| protection(link.protection(), link.hitless)) {
        value["protection"] = level.into();
    }
    if let Some(link) =
        asked.filter(|it| it.terms.is_some() || it.max_failure_probability.is_some())
    {
        value["terms"] = terms(link.terms.as_ref(), link.max_failure_probability);
    }
    if let Some(link) = asked.filter(|link| !link.via.is_empty()) {
        value["via"] = link.via.as_slice().into();
    }
    if !route.second_hops.is_empty() {
        value["second_hops"] = json!(Vec::from_iter(route.second_hops.iter().map(hop)));
        value["second_latency_ms"] = route.second_latency_nanos.map(|it| it as f64 / 1e6).into();
    }
    // An offline plan has no wire format, because the format depends on the switches.
    if route.wire_format() != v1::WireFormat::Unspecified {
        value["wire_format"] = word(route.wire_format()).into();
        value["wire_format_reason"] = unless_empty(&route.wire_format_reason).into();
    }
    Spliced { object: value, key: "hops", value: route.hops.iter().map(hop).collect() }
}

/// Converts the links' statuses.
pub fn links(links: &[v1::LinkStatus]) -> Value {
    let link = |link: &v1::LinkStatus| {
        let severity = if link.heavily_degraded { "heavy" } else { "light" };
        let v1::QueueDrops { booked, other } = link.queue_drops.unwrap_or_default();
        json!({
            "name": link.name,
            "state": link_state(link.state(), link.maintenance, false),
            "primary_pool": link.primary_pool_bps,
            "primary_booked": link.primary_booked_bps,
            "held": link.held_bps,
            "cabling": word(link.cabling()),
            "mtu": (link.mtu > 0).then_some(link.mtu),
            "suspect": link.suspect,
            "reason": unless_empty(&link.reason),
            "degraded": link.degraded.then_some(severity),
            "forward": quality(link.forward),
            "reverse": quality(link.reverse),
            "queue_drops": { "booked": booked, "other": other },
            "guaranteed": link.guaranteed,
            "guarantee_fault": unless_empty(&link.guarantee_fault),
        })
    };
    json!({ "links": links.iter().map(link).collect::<Vec<_>>() })
}

/// Converts the links' statuses, the topology's version and the switches' faults.
pub fn overview(overview: &v1::GetTopologyResponse) -> Value {
    let faults = |faults: &[v1::SwitchFault]| -> Value {
        faults
            .iter()
            .map(|fault| json!({ "switch": fault.switch, "reason": fault.reason }))
            .collect()
    };
    let mut value = links(&overview.links);
    value["topology_version"] = overview.topology_version.as_str().into();
    value["foreign_switches"] = faults(&overview.foreign_switches);
    value["shunned_switches"] = faults(&overview.shunned_switches);
    value["dead_switches"] = faults(&overview.dead_switches);
    value["contested_switches"] = faults(&overview.contested_switches);
    value
}

pub fn event(event: &v1::Event) -> Value {
    let mut value = match &event.kind {
        Some(Kind::Link(change)) => json!({
            "kind": "link",
            "link": change.link,
            "state": link_state(change.state(), change.maintenance, false),
            "degraded": change.degraded,
            "reporter": unless_empty(&change.reporter),
            "cause": change.cause,
        }),
        Some(Kind::Network(change)) => json!({
            "kind": "network",
            "network": change.network,
            "status": word(change.status()),
            "planned_status": word(change.planned_status()),
            "reason": unless_empty(&change.reason),
            "unprotected_links": change.unprotected_links,
            "borrowed_links": change.borrowed_links,
            "unprotected_switches": change.unprotected_switches,
            "unprotected_risk_groups": change.unprotected_risk_groups,
            "broken_limits": change.broken_limits,
        }),
        Some(Kind::Released(release)) => json!({ "kind": "released", "network": release.network }),
        Some(Kind::Agent(agent)) => {
            json!({ "kind": "agent", "switch": agent.switch, "connected": agent.connected })
        }
        Some(Kind::Missed(missed)) => json!({ "kind": "missed", "count": missed.count }),
        None if event.change.is_some() => json!({ "kind": "change" }),
        None => json!({ "kind": "unknown" }),
    };
    if let Some(v1::Change { author, note, action, differences }) = &event.change {
        let differences = differences.iter().map(|v1::Difference { field, before, after }| {
            json!({ "field": field, "before": unless_empty(before), "after": unless_empty(after) })
        });
        value["change"] = json!({
            "author": unless_empty(author),
            "note": unless_empty(note),
            "action": action,
            "differences": differences.collect::<Vec<_>>(),
        });
    }
    value["sequence"] = event.sequence.into();
    value["time_unix_micros"] = event.time_unix_micros.into();
    value
}

/// Converts the answer to a `WhatIf` call.
pub fn impacts(answer: &v1::WhatIfResponse) -> Value {
    let impact = |impact: &v1::Impact| {
        json!({
            "links": impact.links,
            "nodes": impact.switches,
            "risk_groups": impact.risk_groups,
            "down": impact.down,
            "on_bypass": impact.on_bypass,
            "on_one_copy": impact.on_one_copy,
            "bandwidth_down": impact.bandwidth_down_bps,
            "overloaded_links": impact.overloaded_links,
        })
    };
    json!({ "impacts": answer.impacts.iter().map(impact).collect::<Vec<_>>() })
}

/// Converts the answer to an `Explain` call.
pub fn explanation(answer: &v1::ExplainResponse) -> Value {
    let shortfall = |shortfall: &v1::Shortfall| {
        let v1::Shortfall { link, backup_bps, capacity_bps } = shortfall;
        json!({ "link": link, "backup": backup_bps, "capacity": capacity_bps })
    };
    let link = |unprotected: &v1::BareLink| {
        json!({
            "link": unprotected.link,
            "virtual_links": unprotected.virtual_links,
            "cause": word(unprotected.cause()),
            "message": unprotected.message,
            "bypass": unprotected.bypass,
            "shortfalls": unprotected.shortfalls.iter().map(shortfall).collect::<Vec<_>>(),
        })
    };
    json!({ "links": answer.links.iter().map(link).collect::<Vec<_>>() })
}
