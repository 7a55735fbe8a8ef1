//! What an agent reports about its switch. The controller keeps each report after the agent's
//! stream ends, as a lost stream says nothing about the switch.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use sidestep_northbound::rules::RuleLimit;
use sidestep_proto::v1;

use crate::fabric::model::ServiceId;

/// The reason why a switch whose agent does not know of hitless lines or LANs cannot have one.
pub(crate) const AGENT_TOO_OLD: &str = "its agent is too old: upgrade it";

/// The features that an agent announces as it connects.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capabilities {
    pub vxlan: bool,
    pub probes: bool,
}

/// A switch's ports and limits, from the `Survey` message of the southbound API.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SwitchInventory {
    /// Each port's MTU under every name of the port, or `None` if the agent cannot tell it.
    pub mtus: HashMap<String, Option<u32>>,
    /// The names that each port goes by.
    pub port_names: Vec<Vec<String>>,
    /// Why the switch cannot be a VXLAN tunnel endpoint (VTEP), if it cannot.
    pub vtep_fault: Option<String>,
    /// Why a hitless line cannot end on the switch, if it cannot.
    pub hitless_fault: Option<String>,
    /// Why the switch cannot have a site of a LAN, if it cannot.
    pub lan_fault: Option<String>,
    pub kernel_datapath: bool,
    pub rule_limit: Option<RuleLimit>,
}

/// What is known of the MTU of a link's port.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PortMtu {
    /// The switch has sent no inventory, or its inventory lacks the port.
    Unlisted,
    /// The port exists, but the agent cannot tell its MTU.
    Unknown,
    Known(u32),
}

impl PortMtu {
    pub(crate) fn known(self) -> Option<u32> {
        if let Self::Known(mtu) = self { Some(mtu) } else { None }
    }
}

/// The faults that an agent currently sees.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Observations {
    /// The MTU of each link on which hellos have measured less than the port's.
    pub reduced_mtus: HashMap<String, u32>,
    /// The links that the agent holds down because their hellos fail, though their ports are up.
    pub held_down: HashSet<String>,
    /// The loss of each link that the agent judges to be degraded.
    pub degraded: HashMap<String, ObservedLoss>,
    /// Why each dead port carries nothing.
    pub dead_ports: HashMap<String, Arc<str>>,
    /// For each pseudowire that a foreign rule takes frames from, that rule.
    pub shadowing_rules: HashMap<ServiceId, Arc<str>>,
    /// What the tenant is doing wrong at each site, by the site's id.
    pub site_faults: HashMap<u64, v1::SiteFault>,
    /// Whether the agent cannot reach its switch.
    pub switch_lost: bool,
}

/// What one end reports of a degraded link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ObservedLoss {
    pub is_heavy: bool,
    /// The share of frames that are lost on the way from this end, and on the way to it.
    pub outgoing: f64,
    pub incoming: f64,
}

/// Whether a switch's agent knows of VXLAN. Only one that does sends an inventory.
#[derive(Default, PartialEq)]
pub(super) enum VxlanSupport {
    /// No agent has connected yet, or the agent offers VXLAN and its inventory is still to come.
    #[default]
    Unknown,
    MplsOnly,
    Supported(SwitchInventory),
}

impl VxlanSupport {
    pub(super) fn port_mtu(&self, port: &str) -> PortMtu {
        let Self::Supported(inventory) = self else { return PortMtu::Unlisted };
        match inventory.mtus.get(port) {
            None => PortMtu::Unlisted,
            Some(mtu) => mtu.map_or(PortMtu::Unknown, PortMtu::Known),
        }
    }
}
