//! Converts networks as they are asked for.

use std::time::Duration;

use sidestep_embedding::internal::{
    AttachmentSpec, Bandwidth, Constraints, Invalid, NetworkKind, NetworkSpec, Protection,
    SiteSpec, Survives, VirtualLinkSpec, VirtualNodeSpec, VlanSelector,
};
use sidestep_proto::v1::{self, selection::Kind};

use super::scalars::{given, nanos};

pub fn spec_from_proto(spec: v1::NetworkSpec) -> Result<NetworkSpec, Invalid> {
    let node = |(position, node)| node_from_proto(node).map_err(|it| it.within("nodes", position));
    let link = |(position, link)| link_from_proto(link).map_err(|it| it.within("links", position));
    Ok(NetworkSpec {
        name: spec.name,
        kind: if spec.lan { NetworkKind::Lan } else { NetworkKind::Lines },
        address_timeout: spec.address_timeout_seconds.map(|it| Duration::from_secs(it.into())),
        tenant: given(spec.tenant),
        description: given(spec.description),
        protection: protection_from_proto(spec.protection, spec.hitless)?.unwrap_or_default(),
        max_failure_probability: spec.max_failure_probability,
        constraints: constraints_from_proto(spec.terms),
        nodes: spec.nodes.into_iter().enumerate().map(node).collect::<Result<_, _>>()?,
        links: spec.links.into_iter().enumerate().map(link).collect::<Result<_, _>>()?,
    })
}

pub fn spec_to_proto(spec: NetworkSpec) -> v1::NetworkSpec {
    let node = |node: VirtualNodeSpec| v1::VirtualNode {
        name: node.name,
        at: node.at.unwrap_or_default(),
        candidates: node.candidates,
        cpu: node.cpu,
        site: node.site.map(|site| site_to_proto(*site)),
    };
    v1::NetworkSpec {
        lan: spec.is_lan(),
        address_timeout_seconds: (spec.address_timeout)
            .map(|time| time.as_secs().try_into().unwrap_or(u32::MAX)),
        name: spec.name,
        tenant: spec.tenant.unwrap_or_default(),
        description: spec.description.unwrap_or_default(),
        protection: protection_to_proto(Some(spec.protection)),
        hitless: spec.protection == Protection::Hitless,
        max_failure_probability: spec.max_failure_probability,
        terms: constraints_to_proto(spec.constraints),
        nodes: spec.nodes.into_iter().map(node).collect(),
        links: spec.links.into_iter().map(link_to_proto).collect(),
    }
}

fn node_from_proto(node: v1::VirtualNode) -> Result<VirtualNodeSpec, Invalid> {
    let site = |site: v1::Site| {
        Ok(Box::new(SiteSpec {
            attachment: attachment_from_proto("", site.attachment)?,
            bandwidth: Bandwidth(site.bandwidth_bps),
            is_leaf: site.leaf,
            flood_limit: site.flood_limit_bps.map(Bandwidth),
            max_addresses: site.max_addresses,
        }))
    };
    Ok(VirtualNodeSpec {
        name: node.name,
        at: given(node.at),
        candidates: node.candidates,
        cpu: node.cpu,
        site: node.site.map(site).transpose()?,
    })
}

fn site_to_proto(site: SiteSpec) -> v1::Site {
    v1::Site {
        attachment: attachment_spec_to_proto(site.attachment),
        bandwidth_bps: site.bandwidth.0,
        leaf: site.is_leaf,
        flood_limit_bps: site.flood_limit.map(|rate| rate.0),
        max_addresses: site.max_addresses,
    }
}

fn attachment_spec_to_proto(spec: AttachmentSpec) -> Option<v1::Attachment> {
    let is_given = spec != AttachmentSpec::default();
    is_given.then(|| attachment_to_proto(spec.port.unwrap_or_default(), spec.vlans))
}

fn link_from_proto(link: v1::VirtualLink) -> Result<VirtualLinkSpec, Invalid> {
    Ok(VirtualLinkSpec {
        name: given(link.name),
        from: link.from,
        to: link.to,
        bandwidth: Bandwidth(link.bandwidth_bps),
        burst: link.burst_bytes,
        attachments: [
            attachment_from_proto("from_", link.from_attachment)?,
            attachment_from_proto("to_", link.to_attachment)?,
        ],
        protection: protection_from_proto(link.protection, link.hitless)?,
        max_failure_probability: link.max_failure_probability,
        constraints: constraints_from_proto(link.terms),
        via: link.via,
    })
}

fn link_to_proto(link: VirtualLinkSpec) -> v1::VirtualLink {
    let [from_attachment, to_attachment] = link.attachments.map(attachment_spec_to_proto);
    v1::VirtualLink {
        name: link.name.unwrap_or_default(),
        from: link.from,
        to: link.to,
        bandwidth_bps: link.bandwidth.0,
        burst_bytes: link.burst,
        protection: protection_to_proto(link.protection),
        hitless: link.protection == Some(Protection::Hitless),
        via: link.via,
        max_failure_probability: link.max_failure_probability,
        from_attachment,
        to_attachment,
        terms: constraints_to_proto(link.constraints),
    }
}

/// Converts an attachment. The fields that an error names start with `prefix`.
fn attachment_from_proto(
    prefix: &str,
    attachment: Option<v1::Attachment>,
) -> Result<AttachmentSpec, Invalid> {
    let v1::Attachment { port, vlan, selection } = attachment.unwrap_or_default();
    let vlans = match selection.map(|selection| selection.kind) {
        None => VlanSelector::from_vlan(vlan),
        Some(Some(Kind::Range(range))) => VlanSelector::Range(range.first, range.last),
        Some(Some(Kind::Untagged(true))) => VlanSelector::Untagged,
        Some(Some(Kind::Rest(true))) => VlanSelector::Rest,
        Some(_) => {
            return Err(Invalid::new(
                format!("{prefix}attachment"),
                "its selection selects nothing",
            ));
        }
    };
    if vlan.is_some() && selection.is_some() {
        return Err(Invalid::new(format!("{prefix}vlan"), format!("is both one VLAN and {vlans}")));
    }
    Ok(AttachmentSpec { port: given(port), vlans })
}

pub(super) fn attachment_to_proto(port: String, vlans: VlanSelector) -> v1::Attachment {
    let kind = match vlans {
        VlanSelector::WholePort | VlanSelector::Vlan(_) => None,
        VlanSelector::Range(first, last) => Some(Kind::Range(v1::VlanRange { first, last })),
        VlanSelector::Untagged => Some(Kind::Untagged(true)),
        VlanSelector::Rest => Some(Kind::Rest(true)),
    };
    let selection = kind.is_some().then_some(v1::Selection { kind });
    v1::Attachment { port, vlan: vlans.vlan(), selection }
}

fn constraints_from_proto(terms: Option<v1::Terms>) -> Constraints {
    let v1::Terms { survives, max_latency_nanos, avoid, diverse_from } = terms.unwrap_or_default();
    Constraints {
        survives: survives.map(|it| Survives { switch: it.switch, risk_group: it.risk_group }),
        max_latency: max_latency_nanos.map(Duration::from_nanos),
        avoid,
        diverse_from: given(diverse_from),
    }
}

fn constraints_to_proto(constraints: Constraints) -> Option<v1::Terms> {
    let survives = |Survives { switch, risk_group }| v1::Survives { switch, risk_group };
    (!constraints.is_empty()).then(|| v1::Terms {
        survives: constraints.survives.map(survives),
        max_latency_nanos: constraints.max_latency.map(nanos),
        avoid: constraints.avoid,
        diverse_from: constraints.diverse_from.unwrap_or_default(),
    })
}

fn protection_from_proto(level: i32, is_hitless: bool) -> Result<Option<Protection>, Invalid> {
    match v1::Protection::try_from(level) {
        Ok(v1::Protection::Unspecified | v1::Protection::Required) if is_hitless => {
            Ok(Some(Protection::Hitless))
        }
        Ok(_) if is_hitless => {
            Err(Invalid::new("protection", "must be unset or required if `hitless` is set"))
        }
        Ok(v1::Protection::Unspecified) => Ok(None),
        Ok(v1::Protection::BestEffort) => Ok(Some(Protection::BestEffort)),
        Ok(v1::Protection::Required) => Ok(Some(Protection::Required)),
        Ok(v1::Protection::None) => Ok(Some(Protection::None)),
        Err(_) => Err(Invalid::new("protection", format!("{level} is not a known level"))),
    }
}

fn protection_to_proto(level: Option<Protection>) -> i32 {
    i32::from(match level {
        Some(Protection::BestEffort) => v1::Protection::BestEffort,
        Some(Protection::Hitless | Protection::Required) => v1::Protection::Required,
        Some(Protection::None) => v1::Protection::None,
        None => v1::Protection::Unspecified,
    })
}
