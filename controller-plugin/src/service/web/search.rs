//! Finds networks, tenants and VLANs for the console, which could not download them all to search.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::{Value, json};
use sidestep_embedding::internal::{Condition, VlanSelector};
use sidestep_proto::json::word;

use crate::control::View;

/// The most items in each list. The rest are only counted.
const LISTED: usize = 200;

pub(super) fn status(view: &View) -> String {
    view.status.map_or("planned".into(), word)
}

/// Returns whether `text` has `wanted` in it, in any case. `wanted` must be in lower case.
pub(super) fn has(text: &str, wanted: &str) -> bool {
    wanted.is_empty() || text.to_lowercase().contains(wanted)
}

/// Lists the networks that `is_wanted` picks, those in the worst state first.
pub(super) fn networks(views: &[Arc<View>], is_wanted: impl Fn(&View) -> bool) -> Value {
    let mut views: Vec<_> = views.iter().filter(|view| is_wanted(view)).collect();
    views.sort_by_key(|view| Reverse::<Condition>(view.status.unwrap_or(view.planned)));
    let listed = views.iter().take(LISTED).map(|view| {
        let name = view.network.name();
        json!({ "name": name, "status": status(view), "planned": word(view.planned) })
    });
    json!({ "networks": listed.collect::<Vec<_>>(), "unlisted": views.len().saturating_sub(LISTED) })
}

/// Lists the tenants whose name has `wanted` in it, and counts those that do not fit in the list.
pub(super) fn tenants(views: &[Arc<View>], wanted: &str) -> (Vec<Value>, usize) {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for tenant in views.iter().filter_map(|view| view.network.request.tenant()) {
        *counts.entry(tenant).or_default() += 1;
    }
    counts.retain(|name, _| has(name, wanted));
    let listed = counts.iter().take(LISTED);
    let listed = listed.map(|(name, networks)| json!({ "name": name, "networks": networks }));
    (listed.collect(), counts.len().saturating_sub(LISTED))
}

/// Lists one tenant's networks, and the links that their primaries take.
pub(super) fn owned_by(views: &[Arc<View>], tenant: &str) -> Value {
    let is_owned = |view: &View| view.network.request.tenant() == Some(tenant);
    let mut links = BTreeSet::new();
    for view in views.iter().filter(|view| is_owned(view)) {
        links.extend(view.network.hops().map(|hop| &view.substrate[hop.link].name));
    }
    let mut owned = networks(views, is_owned);
    owned["links"] = json!(links);
    owned
}

/// Lists the networks whose name or description has `wanted` in it. If that is a VLAN id, as in
/// "100" or "vlan 100", it also lists the attachments that have the id, alone or in a range.
pub(super) fn find(views: &[Arc<View>], wanted: &str) -> Value {
    let mut found = networks(views, |view| {
        let description = view.network.request.spec().description.as_deref();
        has(view.network.name(), wanted) || description.is_some_and(|text| has(text, wanted))
    });
    let id = wanted.strip_prefix("vlan").unwrap_or(wanted).trim().parse();
    let (ports, unlisted) = id.map(|id| attachments_with(views, id)).unwrap_or_default();
    found["ports"] = ports.into();
    found["unlisted_ports"] = unlisted.into();
    found
}

fn attachments_with(views: &[Arc<View>], id: u32) -> (Vec<Value>, usize) {
    let (mut listed, mut unlisted) = (Vec::new(), 0);
    for view in views {
        let ends = view.network.routes.iter().flat_map(|it| it.ends.iter().zip(&it.attachments));
        // All the pseudowires of a LAN's site have the same end.
        let mut seen = Vec::new();
        for end @ (&switch, attachment) in ends {
            let Some(attachment) = attachment else { continue };
            let vlans = attachment.vlans;
            let names_ids = matches!(vlans, VlanSelector::Vlan(_) | VlanSelector::Range(..));
            if !names_ids || !vlans.ids().contains(&id) || seen.contains(&end) {
                continue;
            }
            seen.push(end);
            if listed.len() == LISTED {
                unlisted += 1;
                continue;
            }
            listed.push(json!({
                "network": view.network.name(),
                "switch": view.substrate[switch].name,
                "port": attachment.port,
                "vlans": vlans.to_string(),
            }));
        }
    }
    (listed, unlisted)
}
