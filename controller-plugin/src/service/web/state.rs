//! Sums up the whole network for the console's map and lists, as one JSON value. Only the console
//! depends on its shape.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::SystemTime;

use serde_json::{Value, json};
use sidestep_embedding::internal::{LinkId, NodeId};
use sidestep_proto::findings;
use sidestep_proto::json::{self, word};

use super::search;
use super::usage::{Bypass, bypasses_in_use, usage};
use crate::messages;
use crate::runtime::Published;

/// Describes the switches, the links, the tenants and the networks in the worst state. The `query`
/// may have these keys:
///
/// - `filter` lists only the networks whose name has this text in it.
/// - `link` adds the bypasses of this link.
/// - `tenant` adds this tenant's networks, as `owned`.
/// - `search` adds the matches of this text, as `found`, and lists only the tenants that match.
pub(super) fn describe(published: &Published, query: &HashMap<String, String>) -> Value {
    let given = |key| query.get(key).map_or("", String::as_str);
    // The overview is read last, so that it has a name for every key in the views.
    let (views, overview) = (published.networks(), published.overview());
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
    let of_picked = substrate.link_named(given("link")).map(|link| names.link(link));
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
    let mut totals: BTreeMap<String, usize> = BTreeMap::new();
    views.iter().for_each(|view| *totals.entry(search::status(view)).or_default() += 1);
    let (filter, wanted) = (given("filter").to_lowercase(), given("search").trim().to_lowercase());
    let mut listed = search::networks(&views, |view| search::has(view.network.name(), &filter));
    let (tenants, unlisted_tenants) = search::tenants(&views, &wanted);
    json!({
        "nodes": substrate.nodes().map(node).collect::<Vec<_>>(),
        "links": substrate.links().map(link).collect::<Vec<_>>(),
        "networks": listed["networks"].take(),
        "unlisted": listed["unlisted"],
        "tenants": tenants,
        "unlisted_tenants": unlisted_tenants,
        "owned": query.get("tenant").map(|tenant| search::owned_by(&views, tenant)),
        "found": query.contains_key("search").then(|| search::find(&views, &wanted)),
        "totals": totals,
        "bypasses": of_picked,
        "now_unix_micros": messages::unix_micros(SystemTime::now()),
    })
}
