//! The released form of a request, which has no path constraints, VLAN ranges, hitless links or LANs.

use std::sync::{Arc, OnceLock};

use super::protection::Protection;
use crate::model::{self, Bandwidth, Invalid, Substrate, VlanSelector};

/// A virtual network as a user states it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NetworkSpec {
    pub name: String,
    pub protection: Protection,
    /// The most that [`Network::failure_probability`](crate::Network::failure_probability) may be.
    pub max_failure_probability: Option<f64>,
    pub nodes: Vec<VirtualNodeSpec>,
    pub links: Vec<VirtualLinkSpec>,
}

/// A node of a virtual network.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct VirtualNodeSpec {
    pub name: String,
    /// The switch that the node is pinned to. Without one, the engine places the node.
    pub at: Option<String>,
    /// The switches that the engine may choose among. An empty list allows all.
    pub candidates: Vec<String>,
    pub cpu: u64,
}

/// A link of a virtual network.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct VirtualLinkSpec {
    /// The default name is `from-to`.
    pub name: Option<String>,
    pub from: String,
    pub to: String,
    pub bandwidth: Bandwidth,
    /// The default is the network's protection level.
    pub protection: Option<Protection>,
    /// The most that the failure probability of this virtual link alone may be.
    pub max_failure_probability: Option<f64>,
    /// The attachments at `from` and at `to`.
    pub attachments: [AttachmentSpec; 2],
}

/// The port and VLAN at one end of a virtual link. With neither field, the end gets a free VLAN of
/// its switch's access port, if the switch has one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AttachmentSpec {
    /// The default is the switch's access port.
    pub port: Option<String>,
    /// Without a VLAN, the attachment is the whole port.
    pub vlan: Option<u32>,
}

#[doc(hidden)]
impl NetworkSpec {
    pub fn into_internal(self) -> model::NetworkSpec {
        let attachment = |AttachmentSpec { port, vlan }| model::AttachmentSpec {
            port,
            vlans: VlanSelector::from_vlan(vlan),
        };
        let link = |link: VirtualLinkSpec| model::VirtualLinkSpec {
            name: link.name,
            from: link.from,
            to: link.to,
            bandwidth: link.bandwidth,
            protection: link.protection.map(Protection::into_internal),
            max_failure_probability: link.max_failure_probability,
            attachments: link.attachments.map(attachment),
            ..Default::default()
        };
        let Self { name, protection, max_failure_probability, nodes, links } = self;
        let node = |VirtualNodeSpec { name, at, candidates, cpu }| model::VirtualNodeSpec {
            name,
            at,
            candidates,
            cpu,
            site: None,
        };
        let nodes = nodes.into_iter().map(node).collect();
        let links = links.into_iter().map(link).collect();
        model::NetworkSpec {
            name,
            protection: protection.into_internal(),
            max_failure_probability,
            nodes,
            links,
            ..Default::default()
        }
    }

    /// Converts `spec`, and leaves out what the released form cannot express.
    pub fn from_internal(spec: model::NetworkSpec) -> Self {
        let attachment =
            |it: model::AttachmentSpec| AttachmentSpec { port: it.port, vlan: it.vlans.vlan() };
        let link = |link: model::VirtualLinkSpec| VirtualLinkSpec {
            name: link.name,
            from: link.from,
            to: link.to,
            bandwidth: link.bandwidth,
            protection: link.protection.map(Protection::from_internal),
            max_failure_probability: link.max_failure_probability,
            attachments: link.attachments.map(attachment),
        };
        let model::NetworkSpec { name, protection, max_failure_probability, nodes, links, .. } =
            spec;
        let node = |model::VirtualNodeSpec { name, at, candidates, cpu, .. }| VirtualNodeSpec {
            name,
            at,
            candidates,
            cpu,
        };
        Self {
            name,
            protection: Protection::from_internal(protection),
            max_failure_probability,
            nodes: nodes.into_iter().map(node).collect(),
            links: links.into_iter().map(link).collect(),
        }
    }
}

/// A virtual link with its names resolved and its defaults filled in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Demand {
    pub name: String,
    /// The positions of its two virtual nodes in the network's list of nodes.
    pub ends: [usize; 2],
    pub bandwidth: Bandwidth,
    pub protection: Protection,
    pub max_failure_probability: Option<f64>,
}

/// A well-formed [`NetworkSpec`]. It is valid only for the substrate that it was checked against.
#[derive(Clone, Debug)]
pub struct Request {
    inner: Arc<model::Request>,
    spec: OnceLock<NetworkSpec>,
    demands: OnceLock<Vec<Demand>>,
}

impl Request {
    pub fn new(spec: NetworkSpec, substrate: &Substrate) -> Result<Self, Invalid> {
        Ok(Self::from_internal(Arc::new(model::Request::new(spec.into_internal(), substrate)?)))
    }

    pub fn name(&self) -> &str {
        self.inner.name()
    }

    pub fn spec(&self) -> &NetworkSpec {
        self.spec.get_or_init(|| NetworkSpec::from_internal(self.inner.spec().clone()))
    }

    /// Returns the virtual links, in the order of [`NetworkSpec::links`].
    pub fn demands(&self) -> &[Demand] {
        let released = |demand: &model::Demand| Demand {
            name: demand.name.clone(),
            ends: demand.ends,
            bandwidth: demand.bandwidth,
            protection: Protection::from_internal(demand.protection),
            max_failure_probability: demand.max_failure_probability,
        };
        self.demands.get_or_init(|| self.inner.demands().iter().map(released).collect())
    }

    #[doc(hidden)]
    pub fn from_internal(inner: Arc<model::Request>) -> Self {
        Self { inner, spec: OnceLock::new(), demands: OnceLock::new() }
    }

    #[doc(hidden)]
    pub fn internal(&self) -> &Arc<model::Request> {
        &self.inner
    }
}
