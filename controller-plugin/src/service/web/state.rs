//! Builds everything that the page draws as one JSON value. Only the page depends on its shape.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use serde_json::{Value, json};
use sidestep_embedding::internal::{Condition, LinkId, NodeId};
use sidestep_proto::findings;
use sidestep_proto::json::{self, word};

use super::usage::{Bypass, bypasses_in_use, usage};
use crate::control::View;
use crate::messages;
use crate::runtime::Published;

const NETWORKS_LISTED: usize = 200;

/// Lists the networks whose name has `filter` in it, those in the worst state first, and the
/// bypasses of the `picked` link.
pub(super) fn describe(published: &Published, filter: &str, picked: &str) -> Value {
    // The overview is read last, so that it has a name for every key in the views.
    let (mut views, overview) = (published.networks(), published.overview());
    let (substrate, usage) = (&overview.substrate, usage(&overview, &views));
    let (names, cables) = (&overview.names, published.telemetry.cables(&overview));
    let bypasses = bypasses_in_use(&views);
    let failing: BTreeSet<_> =
        bypasses.iter().filter_map(|bypass| bypass.stop.map(|_| bypass.protects)).collect();
    let bypass = |Bypass { labelled, stop, .. }: &Bypass| {
        json!({
            "links": labelled.path.links.iter().map(|&link| &*names[link]).collect::<Vec<_>>(),
            "proved_unix_micros": published.telemetry.verified_at(*labelled),
            "stop": stop.map(|stop| json::stop(&messages::stop(stop, names))),
        })
    };
    let of_picked = substrate.link_named(picked).map(|link| names.link(link));
    let of_picked = bypasses.iter().filter(|bypass| Some(bypass.protects) == of_picked);
    let of_picked: Vec<_> = of_picked.map(bypass).collect();
    let node = |node: NodeId| {
        let dead = overview.node_failure(node).is_some();
        let (name, position) =
            (&substrate[node].name, substrate[node].position.map(|at| [at.longitude, at.latitude]));
        json!({ "name": name, "position": position, "agent": overview.connected[node], "dead": dead })
    };
    let link = |link: LinkId| {
        let seen = cables.status(link);
        json!({
            "name": substrate[link].name,
            "ends": substrate[link].ends.map(|end| end.0),
            "state": json::link_state(seen.state(), seen.maintenance, seen.degraded),
            "pool": substrate[link].primary_pool.0,
            "booked": overview.primary[link].0,
            "networks": usage[link].networks,
            "exposed": usage[link].unprotected,
            "borrowing": usage[link].borrowing,
            "cabling": word(seen.cabling()),
            "mtu": seen.mtu,
            "latency_ms": substrate[link].latency.map(|latency| latency.as_secs_f64() * 1e3),
            "risk_groups": substrate.te_attributes()[link.index()].risk_groups,
            "reason": seen.reason,
            "suspect": seen.suspect,
            "forward": json::quality(seen.forward),
            "reverse": json::quality(seen.reverse),
            "queue_drops": seen.queue_drops.map(|it| [it.booked, it.other]),
            "queue_note": findings::unguaranteed(&seen),
            "failing_bypass": failing.contains(&names.link(link)),
        })
    };
    let status = |view: &View| view.status.map_or("planned".into(), word);
    let mut totals: BTreeMap<String, usize> = BTreeMap::new();
    views.iter().for_each(|view| *totals.entry(status(view)).or_default() += 1);
    views.retain(|view| view.network.name().to_lowercase().contains(&filter.to_lowercase()));
    views.sort_by_key(|view| Reverse::<Condition>(view.status.unwrap_or(view.planned)));
    let listed = views.iter().take(NETWORKS_LISTED).map(|view| {
        let name = view.network.name();
        json!({ "name": name, "status": status(view), "planned": word(view.planned) })
    });
    json!({
        "nodes": substrate.nodes().map(node).collect::<Vec<_>>(),
        "links": substrate.links().map(link).collect::<Vec<_>>(),
        "networks": listed.collect::<Vec<_>>(),
        "unlisted": views.len().saturating_sub(NETWORKS_LISTED),
        "totals": totals,
        "bypasses": of_picked,
        "now_unix_micros": messages::unix_micros(SystemTime::now()),
    })
}
