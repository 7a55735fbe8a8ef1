//! The `sidestep.v1` gRPC contract. The `.proto` files in `sidestep/v1` are its manual.
//!
//! The build script compiles those files into [`v1`], which has the messages, clients and servers
//! of three services:
//!
//! - `Controller` is the northbound API, which operators and host controllers call.
//! - `Southbound` sends each agent the desired state of its switch, and takes its reports.
//! - `Discovery` finds the topology from the agents' hellos.
//!
//! [`json`] turns the messages into the JSON that `sidestep --json` prints. This crate is released
//! API, apart from the items hidden from its documentation. Messages may gain fields.

#[doc(hidden)]
pub mod findings;
pub mod json;

use std::hash::{Hash, Hasher};

/// Messages, clients and servers of `sidestep.v1`.
#[allow(clippy::large_enum_variant, reason = "generated code")]
pub mod v1 {
    tonic::include_proto!("sidestep.v1");
}

/// The encoded `FileDescriptorSet`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The largest message that the controller and the agent accept.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// The key of the metadata that holds a change's note.
pub const NOTE_METADATA: &str = "sidestep-note-bin";

impl v1::Network {
    /// Returns the name in the network's spec.
    pub fn name(&self) -> &str {
        self.spec.as_ref().map_or("", |spec| &spec.name)
    }
}

// `build.rs` needs `Eq` and `Hash` for these two messages. A valid loss is never NaN, and the
// hashes leave the losses out.
impl Eq for v1::Quality {}

impl Hash for v1::Quality {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.delay_micros.hash(state);
    }
}

impl Eq for v1::Degradation {}

impl Hash for v1::Degradation {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.heavy.hash(state);
    }
}

/// Writes a VLAN selector as a request file spells it.
impl std::fmt::Display for v1::Selection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.kind {
            Some(v1::selection::Kind::Range(range)) => write!(f, "{}-{}", range.first, range.last),
            Some(v1::selection::Kind::Untagged(_)) => f.write_str("untagged"),
            Some(v1::selection::Kind::Rest(_)) => f.write_str("rest"),
            None => f.write_str("unknown"),
        }
    }
}

impl std::fmt::Display for v1::Stop {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "between {} and {}, on {}", self.from, self.to, self.links.join(" or "))
    }
}

#[doc(hidden)]
impl v1::GetTelemetryResponse {
    /// Pairs each of the network's routes with its telemetry. The two were read by separate calls,
    /// so a route that an update has changed in between gets `None`.
    pub fn by_route<'a>(
        &'a self,
        network: &'a v1::Network,
    ) -> impl Iterator<Item = (&'a v1::Route, Option<&'a v1::LinkTelemetry>)> {
        let routes = network.links.iter().enumerate();
        routes.map(|(at, route)| (route, self.links.get(at).filter(|link| link.name == route.name)))
    }
}

#[doc(hidden)]
impl v1::LinkTelemetry {
    /// Returns the probe results of this hop's bypass.
    pub fn proof(&self, hop: &v1::Hop) -> Option<&v1::BypassProof> {
        self.bypasses.iter().find(|proof| proof.link == hop.link)
    }
}
