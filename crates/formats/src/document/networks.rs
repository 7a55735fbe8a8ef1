//! The document of a network. Each spec is taken apart field by field, so that a new field does
//! not compile until it is written too.

use serde_json::Value;
use sidestep_embedding::internal::{
    Constraints, NetworkSpec, Protection, SiteSpec, Survives, VirtualLinkSpec, VirtualNodeSpec,
    VlanSelector,
};

use super::{mapping, names, text};
use crate::scalar::Latency;

/// Returns one item of a request file's `networks`.
pub fn network(spec: &NetworkSpec) -> Value {
    let NetworkSpec {
        name,
        kind: _,
        address_timeout,
        tenant,
        description,
        protection: level,
        max_failure_probability,
        constraints: own,
        nodes,
        links,
    } = spec;
    let heading = [
        ("name", name.as_str().into()),
        ("kind", spec.is_lan().then_some("lan").into()),
        ("tenant", tenant.as_deref().into()),
        ("description", description.as_deref().into()),
        ("protection", protection(*level).into()),
    ];
    let has_links = !spec.is_lan() || !links.is_empty();
    let parts = [
        ("address_timeout", address_timeout.map(|time| format!("{}s", time.as_secs())).into()),
        ("nodes", nodes.iter().map(node).collect()),
        ("links", if has_links { links.iter().map(link).collect() } else { Value::Null }),
    ];
    mapping(heading.into_iter().chain(constraints(own, *max_failure_probability)).chain(parts))
}

fn node(VirtualNodeSpec { name, at, candidates, cpu, site: own }: &VirtualNodeSpec) -> Value {
    let fields = [
        ("name", name.as_str().into()),
        ("at", at.as_deref().into()),
        ("candidates", names(candidates)),
        ("cpu", (*cpu > 0).then_some(*cpu).into()),
    ];
    mapping(fields.into_iter().chain(own.as_deref().into_iter().flat_map(site)))
}

fn site(spec: &SiteSpec) -> [(&'static str, Value); 6] {
    let SiteSpec { attachment, bandwidth, is_leaf, flood_limit, max_addresses } = spec;
    [
        ("port", attachment.port.as_deref().into()),
        ("vlan", vlans(attachment.vlans)),
        ("bandwidth", bandwidth.to_string().into()),
        ("leaf", is_leaf.then_some(true).into()),
        ("flood_limit", text(*flood_limit)),
        ("max_addresses", (*max_addresses).into()),
    ]
}

fn link(spec: &VirtualLinkSpec) -> Value {
    let VirtualLinkSpec {
        name,
        from,
        to,
        bandwidth,
        burst,
        protection: level,
        max_failure_probability,
        constraints: own,
        via,
        attachments: [near, far],
    } = spec;
    let fields = [
        ("name", name.as_deref().into()),
        ("from", from.as_str().into()),
        ("to", to.as_str().into()),
        ("bandwidth", bandwidth.to_string().into()),
        ("burst", (*burst).into()),
        ("from_port", near.port.as_deref().into()),
        ("from_vlan", vlans(near.vlans)),
        ("to_port", far.port.as_deref().into()),
        ("to_vlan", vlans(far.vlans)),
        ("protection", level.map(protection).into()),
        ("via", names(via)),
    ];
    mapping(fields.into_iter().chain(constraints(own, *max_failure_probability)))
}

/// Spells a protection level.
pub fn protection(level: Protection) -> &'static str {
    match level {
        Protection::Hitless => "hitless",
        Protection::Required => "required",
        Protection::BestEffort => "best-effort",
        Protection::None => "none",
    }
}

/// Returns the key and the value of each path constraint that is set.
pub fn constraints(
    Constraints { survives, max_latency, avoid, diverse_from }: &Constraints,
    max_failure_probability: Option<f64>,
) -> impl Iterator<Item = (&'static str, Value)> + use<> {
    // An empty list is written too, because on a virtual link it overrides the network's list.
    let failures = |Survives { switch, risk_group }| -> Value {
        let all = [(switch, "switch"), (risk_group, "risk-group")];
        all.into_iter().filter(|&(is_asked, _)| is_asked).map(|(_, word)| word).collect()
    };
    let fields = [
        ("max_failure_probability", Value::from(max_failure_probability)),
        ("survives", survives.map(failures).into()),
        ("max_latency", text(max_latency.map(Latency))),
        ("avoid", names(avoid)),
        ("diverse_from", diverse_from.as_deref().into()),
    ];
    fields.into_iter().filter(|(_, value)| !value.is_null())
}

fn vlans(selector: VlanSelector) -> Value {
    match selector {
        VlanSelector::WholePort => Value::Null,
        VlanSelector::Vlan(id) => id.into(),
        part => part.to_string().into(),
    }
}
