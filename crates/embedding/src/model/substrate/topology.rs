//! The physical network as a user states it, before any check.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::model::Bandwidth;

/// The switches and links of a physical network.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    /// The primary pool's share of each link, in (0, 1]. The default is 0.75.
    pub tau: Option<f64>,
    pub nodes: Vec<NodeSpec>,
    pub links: Vec<LinkSpec>,
}

/// A switch.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeSpec {
    pub name: String,
    /// The CPU that virtual nodes may book on the switch, or `None` for no limit.
    pub cpu: Option<u64>,
    /// The port whose VLANs are given to virtual links that name no port.
    pub access_port: Option<String>,
    /// The OpenFlow datapath id, by which an agent can find its switch without being told the name.
    pub datapath_id: Option<u64>,
    pub position: Option<Position>,
}

/// Where a switch is, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub longitude: f64,
    pub latitude: f64,
}

/// A link between two switches, with the same capacity in both directions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkSpec {
    /// The default name is `from-to`.
    pub name: Option<String>,
    pub from: String,
    pub to: String,
    pub capacity: Bandwidth,
    /// The primary pool's share of this link. The default is the topology's `tau`.
    pub tau: Option<f64>,
    /// The probability that the link fails, in [0, 1). The default is 0.0001.
    pub failure_probability: Option<f64>,
    /// The ports at `from` and at `to`. By default, each has the link's name.
    pub ports: [Option<String>; 2],
}

/// The traffic engineering attributes of a link, which path constraints and queues depend on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TeAttributes {
    /// The one-way delay. By default it is estimated from the positions of the link's switches.
    pub latency: Option<Duration>,
    /// The link's shared risk link groups (SRLGs). The links of a group fail together, as the
    /// fibres of one duct do.
    pub risk_groups: Vec<String>,
    /// What the link really carries, if that is less than the speed of its ports.
    pub line_rate: Option<Bandwidth>,
    /// The administrative weight, which primaries keep low. It counts as 1 if it is not set.
    pub cost: Option<u32>,
}

impl TeAttributes {
    /// The costs that a link may have, which are those of OSPF.
    pub const COSTS: RangeInclusive<u32> = 1..=65_535;
}

/// The names that each switch and each link had before it was renamed, oldest first. A list may be
/// shorter than the topology's, and the entries that it lacks have no former names.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FormerNames {
    pub switches: Vec<Vec<String>>,
    pub links: Vec<Vec<String>>,
}
