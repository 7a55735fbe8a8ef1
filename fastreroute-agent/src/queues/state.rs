//! What the agent and the task that sets up the qdiscs tell each other.

use std::collections::BTreeMap;

use sidestep_forwarding::ShaperId;
use sidestep_proto::v1;

use super::shapers::Shaper;

/// What the kernel is to have.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Wanted {
    /// The queues of each link's interfaces, by the interface's name.
    pub links: BTreeMap<String, WantedLink>,
    /// The interface that holds the shapers, if the data plane has one.
    pub shaper_device: Option<String>,
    pub shapers: BTreeMap<ShaperId, Shaper>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct WantedLink {
    pub line_rate_bps: u64,
    /// The Ethernet address that the interface must have, if it might be mistaken for another.
    pub address: Option<u64>,
    /// Whether the root qdisc may be replaced now. The kernel drops frames while it does that.
    pub may_interrupt: bool,
}

/// What the kernel has.
#[derive(Default)]
pub(super) struct Status {
    pub links: BTreeMap<String, LinkStatus>,
    pub shaper_fault: Option<String>,
    pub shaper_readings: Vec<v1::ShaperReading>,
}

#[derive(Clone, PartialEq)]
pub(super) struct LinkStatus {
    /// The interface's ifindex, if it exists.
    pub index: Option<u32>,
    pub state: QueueState,
}

#[derive(Clone, PartialEq)]
pub(super) enum QueueState {
    /// The queues will be set up once the interface may be interrupted.
    Waiting,
    Working,
    /// Bookings are not guaranteed, for this reason.
    Unavailable(String),
}
