//! The stored records. Every later release must read these, so a tag never changes its meaning.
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
//! Format 2 added the last two, as well as path constraints, the latency and SRLGs of links, and
//! node protection. A link's line rate and cost, and a virtual link's burst, `via` and second copy,
//! came later. A release that does not know them ignores them.
//!
//! PostgreSQL also has the record `revision`, which counts the leader's writes. It is not part of
//! the state, and a release that does not know it ignores it.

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

/// A random number that tells this state from any other, and that a backup keeps.
#[derive(Clone, Message)]
pub struct Identity {
    #[prost(uint64, tag = 1)]
    pub number: u64,
}

impl Identity {
    /// Returns a new identity of 48 bits, which is never zero.
    pub fn random() -> Self {
        Self { number: fastrand::u64(1..1 << 48) }
    }
}

/// The last network serial, pseudowire service id (`owner`) and label pair that were handed out.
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
    /// The switches whose agents report the link as down.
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
    /// The route that the engine has booked for each virtual link, and then for the second copy of
    /// each hitless one.
    #[prost(message, repeated, tag = 3)]
    pub routes: Vec<Route>,
    /// The pseudowire of each route, as an encoded [`Wire`] that is decoded when needed.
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
    /// The virtual link's pseudowire, as an encoded [`Wire`].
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
    /// The links of the bypass, from the protected link's `from` to its `to`.
    #[prost(string, repeated, tag = 2)]
    pub bypass: Vec<String>,
    /// How the bypass's bandwidth is booked: 0 for no bypass, 1 firm, 2 pooled, 3 borrowed.
    #[prost(uint32, tag = 3)]
    pub backing: u32,
    /// Where the two directions have different bypasses, this and `reverse` replace `bypass`. This
    /// one is for traffic from the route's first end.
    #[prost(string, repeated, tag = 4)]
    pub forward: Vec<String>,
    #[prost(string, repeated, tag = 5)]
    pub reverse: Vec<String>,
}

/// A pseudowire. `serving` is its active LSP and `target` its next one, and a pseudowire with
/// neither is not installed. `owner` is its service id.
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
    /// A rate above the active LSP's, which an ingress may still allow.
    #[prost(uint64, tag = 5)]
    pub policed_bps: u64,
}

/// An LSP: a labelled primary, with the tunnels that protect its hops.
#[derive(Clone, Message)]
pub struct Circuit {
    #[prost(message, required, tag = 1)]
    pub path: Trail,
    /// The tunnel of each hop. An unprotected hop has an empty one.
    #[prost(message, repeated, tag = 2)]
    pub tunnels: Vec<Trail>,
    #[prost(uint64, tag = 3)]
    pub bandwidth_bps: u64,
    /// Whether the primary and its tunnels are in VXLAN, and not in MPLS.
    #[prost(bool, tag = 4)]
    pub vxlan: bool,
    /// The tunnel of each hop for traffic from the primary's last switch. This is empty if
    /// `tunnels` serves both directions.
    #[prost(message, repeated, tag = 5)]
    pub reverse_tunnels: Vec<Trail>,
    /// The virtual link's burst, or 0 for the default.
    #[prost(uint64, tag = 6)]
    pub burst_bytes: u64,
    /// Which copy of a hitless link the LSP is for: 1 or 2, or else 0.
    #[prost(uint32, tag = 7)]
    pub copy: u32,
    /// Whether that copy's frames are numbered.
    #[prost(bool, tag = 8)]
    pub numbered: bool,
    /// The sites at the primary's first switch and at its last, if it is a LAN's.
    #[prost(message, repeated, tag = 9)]
    pub sites: Vec<v1::LanSite>,
}

/// A labelled path, which is a primary or a tunnel.
#[derive(Clone, PartialEq, Message)]
pub struct Trail {
    /// The label pair `n`, which stands for the labels `2n` and `2n + 1` of the two directions.
    #[prost(uint32, tag = 1)]
    pub labels: u32,
    #[prost(string, repeated, tag = 2)]
    pub switches: Vec<String>,
    #[prost(string, repeated, tag = 3)]
    pub links: Vec<String>,
}
