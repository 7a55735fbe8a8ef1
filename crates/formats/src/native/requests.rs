//! The native request file.

use serde::Deserialize;
use sidestep_embedding::internal::{
    AttachmentSpec, Bandwidth, Constraints, NetworkKind, NetworkSpec, Protection, SiteSpec,
    Survives, VirtualLinkSpec, VirtualNodeSpec, VlanSelector,
};

use crate::error::ParseError;
use crate::scalar::{
    Bytes, Count, Flag, Latency, Number, Scalar, Timeout, Vlans, count, latency, number,
    small_count, text, texts,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    networks: Vec<Network>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Network {
    name: Scalar<String>,
    kind: Option<Scalar<NetworkKind>>,
    tenant: Option<Scalar<String>>,
    /// Unlike every other value, a description keeps the white space at its ends.
    description: Option<String>,
    protection: Option<Scalar<Protection>>,
    max_failure_probability: Option<Scalar<Number>>,
    survives: Option<Vec<Scalar<SurvivedFailure>>>,
    max_latency: Option<Scalar<Latency>>,
    avoid: Option<Vec<Scalar<String>>>,
    diverse_from: Option<Scalar<String>>,
    address_timeout: Option<Scalar<Timeout>>,
    nodes: Vec<Node>,
    #[serde(default)]
    links: Vec<Link>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Node {
    name: Scalar<String>,
    at: Option<Scalar<String>>,
    #[serde(default)]
    candidates: Vec<Scalar<String>>,
    cpu: Option<Scalar<Count>>,
    port: Option<Scalar<String>>,
    vlan: Option<Scalar<Vlans>>,
    bandwidth: Option<Scalar<Bandwidth>>,
    leaf: Option<Scalar<Flag>>,
    flood_limit: Option<Scalar<Bandwidth>>,
    max_addresses: Option<Scalar<Count>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Link {
    name: Option<Scalar<String>>,
    from: Scalar<String>,
    to: Scalar<String>,
    bandwidth: Scalar<Bandwidth>,
    burst: Option<Scalar<Bytes>>,
    protection: Option<Scalar<Protection>>,
    max_failure_probability: Option<Scalar<Number>>,
    survives: Option<Vec<Scalar<SurvivedFailure>>>,
    max_latency: Option<Scalar<Latency>>,
    avoid: Option<Vec<Scalar<String>>>,
    diverse_from: Option<Scalar<String>>,
    via: Option<Vec<Scalar<String>>>,
    from_port: Option<Scalar<String>>,
    from_vlan: Option<Scalar<Vlans>>,
    to_port: Option<Scalar<String>>,
    to_vlan: Option<Scalar<Vlans>>,
}

/// One item of `survives`: `switch` or `risk-group`.
struct SurvivedFailure(Survives);

impl std::str::FromStr for SurvivedFailure {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        Survives::parse([word]).map(Self)
    }
}

pub(crate) fn requests(source: &str) -> Result<Vec<NetworkSpec>, ParseError> {
    Ok(crate::yaml::parse::<File>(source)?.networks.into_iter().map(Network::spec).collect())
}

fn constraints(
    survives: Option<Vec<Scalar<SurvivedFailure>>>,
    max_latency: Option<Scalar<Latency>>,
    avoid: Option<Vec<Scalar<String>>>,
    diverse_from: Option<Scalar<String>>,
) -> Constraints {
    let survives = survives.map(|failures| Survives {
        switch: failures.iter().any(|Scalar(SurvivedFailure(it))| it.switch),
        risk_group: failures.iter().any(|Scalar(SurvivedFailure(it))| it.risk_group),
    });
    Constraints {
        survives,
        max_latency: latency(max_latency),
        avoid: texts(avoid),
        diverse_from: text(diverse_from),
    }
}

fn vlans(given: Option<Scalar<Vlans>>) -> VlanSelector {
    given.map(|Scalar(Vlans(selector))| selector).unwrap_or_default()
}

impl Network {
    fn spec(self) -> NetworkSpec {
        NetworkSpec {
            name: self.name.0,
            kind: self.kind.map(|kind| kind.0).unwrap_or_default(),
            address_timeout: self.address_timeout.map(|Scalar(Timeout(time))| time),
            tenant: text(self.tenant).filter(|name| !name.is_empty()),
            description: self.description.filter(|text| !text.is_empty()),
            protection: self.protection.map(|level| level.0).unwrap_or_default(),
            max_failure_probability: number(self.max_failure_probability),
            constraints: constraints(
                self.survives,
                self.max_latency,
                self.avoid,
                self.diverse_from,
            ),
            nodes: self.nodes.into_iter().map(Node::spec).collect(),
            links: self.links.into_iter().map(Link::spec).collect(),
        }
    }
}

impl Node {
    fn spec(self) -> VirtualNodeSpec {
        let site = SiteSpec {
            attachment: AttachmentSpec { port: text(self.port), vlans: vlans(self.vlan) },
            bandwidth: self.bandwidth.map(|rate| rate.0).unwrap_or_default(),
            is_leaf: self.leaf.is_some_and(|Scalar(Flag(is_leaf))| is_leaf),
            flood_limit: self.flood_limit.map(|rate| rate.0),
            max_addresses: self.max_addresses.map(|limit| small_count(limit.0)),
        };
        VirtualNodeSpec {
            site: (site != SiteSpec::default()).then(|| site.into()),
            name: self.name.0,
            at: text(self.at),
            candidates: self.candidates.into_iter().map(|name| name.0).collect(),
            cpu: count(self.cpu).unwrap_or_default(),
        }
    }
}

impl Link {
    fn spec(self) -> VirtualLinkSpec {
        VirtualLinkSpec {
            name: text(self.name),
            from: self.from.0,
            to: self.to.0,
            bandwidth: self.bandwidth.0,
            burst: self.burst.map(|Scalar(Bytes(bytes))| bytes),
            protection: self.protection.map(|level| level.0),
            max_failure_probability: number(self.max_failure_probability),
            constraints: constraints(
                self.survives,
                self.max_latency,
                self.avoid,
                self.diverse_from,
            ),
            via: texts(self.via),
            attachments: [
                AttachmentSpec { port: text(self.from_port), vlans: vlans(self.from_vlan) },
                AttachmentSpec { port: text(self.to_port), vlans: vlans(self.to_vlan) },
            ],
        }
    }
}
