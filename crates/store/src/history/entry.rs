//! What the history holds. Every later release must read this, so a tag never changes its meaning.
//!
//! | table | a row is |
//! | --- | --- |
//! | `sidestep_history` | an [`Entry`] |
//! | `sidestep_observed` | an [`Observed`] period |
//! | `sidestep_counters` | [`NetworkCounters`] under the network's name, or [`Totals`] under the empty name |
//!
//! Times are in microseconds of Unix time.

use std::collections::BTreeMap;

use prost::{Enumeration, Message};
use sidestep_proto::v1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// The body is a `sidestep.v1.Event`, which a [`WholeNetwork`] may follow.
    #[default]
    Event = 0,
    /// The body is a [`Transition`].
    Transition = 1,
    /// The body is a [`Sample`], and the entry's time is the sample's end.
    Sample = 2,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Entry {
    pub kind: Kind,
    pub time: u64,
    /// An event's sequence number.
    pub sequence: Option<u64>,
    pub network: Option<String>,
    pub tenant: Option<String>,
    pub link: Option<String>,
    /// The switch of an agent, or the two ends of a link.
    pub switches: [Option<String>; 2],
    pub body: Vec<u8>,
}

/// A network that was created or released, which stands in for the differences of its event. It is
/// smaller than they are, and much quicker to write. An event has no field with either tag.
#[derive(Clone, PartialEq, Message)]
pub struct WholeNetwork {
    #[prost(message, optional, tag = 1000)]
    pub released: Option<v1::NetworkSpec>,
    #[prost(message, optional, tag = 1001)]
    pub created: Option<v1::NetworkSpec>,
}

/// A period in which a controller led, and recorded all that it saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Observed {
    pub since: u64,
    pub until: u64,
    /// The time of the latest snapshot, which is a [`Transition`] for every network that there was.
    /// A report starts from a snapshot, so it need not read all the time before.
    pub snapshot: u64,
}

/// How a network was doing, as far as its availability goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub enum State {
    Unknown = 0,
    Protected = 1,
    Unprotected = 2,
    OnBypass = 3,
    Down = 4,
    /// The network was released, or has passed to another tenant.
    Ended = 5,
}

/// A network's state from a time on.
#[derive(Clone, PartialEq, Message)]
pub struct Transition {
    #[prost(enumeration = "State", tag = 1)]
    pub state: i32,
    /// Why the network is down.
    #[prost(string, tag = 2)]
    pub cause: String,
    /// Whether the network has just been created, or has just passed to this tenant.
    #[prost(bool, tag = 3)]
    pub is_new: bool,
    /// How long before the entry's time the state began. It overrides earlier entries for that long.
    #[prost(uint64, tag = 4)]
    pub backdated_by: u64,
    /// The name of a LAN's site, if this is the state of that site and not of the whole network.
    #[prost(string, tag = 5)]
    pub site: String,
}

impl Transition {
    /// A transition is kept in an index, and PostgreSQL allows an index only about 2,700 bytes a row.
    pub const MAX_CAUSE_BYTES: usize = 1500;
}

/// A network's traffic in a period, as in `sidestep.v1.TrafficSample`.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Sample {
    #[prost(uint64, tag = 1)]
    pub since: u64,
    #[prost(uint64, tag = 2)]
    pub until: u64,
    #[prost(uint64, tag = 3)]
    pub forward_bytes: u64,
    #[prost(uint64, tag = 4)]
    pub reverse_bytes: u64,
    #[prost(uint64, tag = 5)]
    pub frames: u64,
    #[prost(uint64, tag = 6)]
    pub policed_frames: u64,
    /// The frames that crossed while the loss was known, and how many of them that loss stands for.
    #[prost(double, tag = 7)]
    pub measured_frames: f64,
    #[prost(double, tag = 8)]
    pub lost_frames: f64,
}

#[derive(Clone, PartialEq, Message)]
pub struct NetworkCounters {
    #[prost(message, repeated, tag = 1)]
    pub ingresses: Vec<IngressCounters>,
    /// The sample that is still growing, and so is not an entry yet.
    #[prost(message, optional, tag = 2)]
    pub open: Option<Sample>,
    #[prost(string, optional, tag = 3)]
    pub tenant: Option<String>,
}

/// The counters of one direction of one pseudowire.
#[derive(Clone, PartialEq, Message)]
pub struct IngressCounters {
    #[prost(uint64, tag = 1)]
    pub service_id: u64,
    #[prost(uint32, tag = 2)]
    pub end: u32,
    #[prost(message, required, tag = 3)]
    pub total: Counts,
    /// The last reading of each label's policer, newest last. The switches go on counting while no
    /// controller runs, so the next reading adds all that came in between.
    #[prost(message, repeated, tag = 4)]
    pub readings: Vec<Reading>,
    #[prost(uint64, tag = 5)]
    pub shaper_drops: u64,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Reading {
    #[prost(uint32, tag = 1)]
    pub label: u32,
    #[prost(message, required, tag = 2)]
    pub counts: Counts,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Counts {
    #[prost(uint64, tag = 1)]
    pub frames: u64,
    #[prost(uint64, tag = 2)]
    pub bytes: u64,
    #[prost(uint64, tag = 3)]
    pub policed_frames: u64,
}

/// The counters that the metrics show.
#[derive(Clone, PartialEq, Message)]
pub struct Totals {
    /// When these and the networks' counters were read.
    #[prost(uint64, tag = 1)]
    pub time: u64,
    #[prost(btree_map = "string, uint64", tag = 2)]
    pub by_name: BTreeMap<String, u64>,
}
