//! What the store holds. Every later release must read these, so a tag never changes its meaning.
//!
//! | key | record |
//! | --- | --- |
//! | `topology` | `sidestep.v1.Topology` |
//! | `topology-option` | the same, as `--topology` last gave it |
//! | `counters` | [`Counters`] |
//! | `link/NAME` | [`Link`], for a link that is down or drained |
//! | `network/SERIAL` | [`Network`], with the serial in 20 digits |
//! | `route/SERIAL/POSITION` | [`Amendment`], which prevails over that part of the network's record |
//! | `identity` | [`Identity`] |
//!
//! The last two came with format 2, as did terms, link traits and bypasses that go round a switch.
//!
//! PostgreSQL also has the record `revision`, which counts the leader's writes. It is not part of the
//! state, and a release that does not know it ignores it.

use prost::Message;
use sidestep_proto::v1;

pub const TOPOLOGY: &str = "topology";
pub const TOPOLOGY_OPTION: &str = "topology-option";
pub const COUNTERS: &str = "counters";
pub const IDENTITY: &str = "identity";
pub(crate) const REVISION: &str = "revision";

pub fn link_key(name: &str) -> String {
    format!("link/{name}")
}

pub fn network_key(serial: u64) -> String {
    format!("network/{serial:020}")
}

pub fn amendment_key(serial: u64, position: usize) -> String {
    format!("route/{serial:020}/{position}")
}

/// Tells this state from any other, wherever it is copied to.
#[derive(Clone, Message)]
pub struct Identity {
    #[prost(uint64, tag = 1)]
    pub number: u64,
}

impl Identity {
    /// 48 bits, not all zero.
    pub fn random() -> Self {
        Self { number: fastrand::u64(1..1 << 48) }
    }
}

#[derive(Clone, Message)]
pub struct Counters {
    #[prost(uint64, tag = 1)]
    pub last_serial: u64,
    #[prost(uint64, tag = 2)]
    pub last_owner: u64,
    #[prost(uint32, tag = 3)]
    pub last_labels: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Link {
    /// The switches whose agents say that it is down.
    #[prost(string, repeated, tag = 1)]
    pub agents: Vec<String>,
    #[prost(bool, tag = 2)]
    pub reported_down: bool,
    #[prost(bool, tag = 3)]
    pub drained: bool,
}

#[derive(Clone, Message)]
pub struct Network {
    #[prost(message, required, tag = 1)]
    pub spec: v1::NetworkSpec,
    #[prost(string, repeated, tag = 2)]
    pub hosts: Vec<String>,
    /// What the engine has booked, by virtual link.
    #[prost(message, repeated, tag = 3)]
    pub routes: Vec<Route>,
    /// What the switches are to hold, by virtual link. Each is a [`Wire`], decoded when it is needed.
    #[prost(bytes = "vec", repeated, tag = 4)]
    pub wires: Vec<Vec<u8>>,
    #[prost(bool, optional, tag = 5)]
    pub optimal: Option<bool>,
}

/// One virtual link, as it has changed since its network was last written whole.
#[derive(Clone, Message)]
pub struct Amendment {
    #[prost(message, required, tag = 1)]
    pub route: Route,
    /// A [`Wire`].
    #[prost(bytes = "vec", tag = 2)]
    pub wire: Vec<u8>,
}

#[derive(Clone, Message)]
pub struct Route {
    #[prost(message, repeated, tag = 1)]
    pub hops: Vec<Hop>,
    #[prost(message, optional, tag = 2)]
    pub from: Option<v1::Attachment>,
    #[prost(message, optional, tag = 3)]
    pub to: Option<v1::Attachment>,
}

#[derive(Clone, Message)]
pub struct Hop {
    #[prost(string, tag = 1)]
    pub link: String,
    /// From the link's `from` to its `to`.
    #[prost(string, repeated, tag = 2)]
    pub bypass: Vec<String>,
    /// 0 for no bypass, 1 firm, 2 pooled, 3 borrowed.
    #[prost(uint32, tag = 3)]
    pub backing: u32,
    /// In place of `bypass` where its two directions differ: the links that traffic from the route's
    /// first end takes, and from its second.
    #[prost(string, repeated, tag = 4)]
    pub forward: Vec<String>,
    #[prost(string, repeated, tag = 5)]
    pub reverse: Vec<String>,
}

/// With no circuit, no switch has heard of it.
#[derive(Clone, Message)]
pub struct Wire {
    #[prost(uint64, tag = 1)]
    pub owner: u64,
    #[prost(message, optional, tag = 2)]
    pub target: Option<Circuit>,
    #[prost(message, optional, tag = 3)]
    pub serving: Option<Circuit>,
    #[prost(message, repeated, tag = 4)]
    pub retiring: Vec<Circuit>,
    /// A higher rate than the serving circuit's, which an ingress may still allow.
    #[prost(uint64, tag = 5)]
    pub policed_bps: u64,
}

#[derive(Clone, Message)]
pub struct Circuit {
    #[prost(message, required, tag = 1)]
    pub path: Trail,
    /// By hop. A bare hop's has no links.
    #[prost(message, repeated, tag = 2)]
    pub tunnels: Vec<Trail>,
    #[prost(uint64, tag = 3)]
    pub bandwidth_bps: u64,
    /// Otherwise it is in MPLS, as are its tunnels.
    #[prost(bool, tag = 4)]
    pub vxlan: bool,
    /// By hop, if any has another tunnel or none for traffic from the path's last switch.
    #[prost(message, repeated, tag = 5)]
    pub reverse_tunnels: Vec<Trail>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Trail {
    /// The labels are twice this, and one more.
    #[prost(uint32, tag = 1)]
    pub labels: u32,
    #[prost(string, repeated, tag = 2)]
    pub switches: Vec<String>,
    #[prost(string, repeated, tag = 3)]
    pub links: Vec<String>,
}
