//! Converts between protobuf messages and the engine's types.

mod network;
mod scalars;
mod spec;
mod topology;

pub use network::{attachment, cause, link_names, network, outcome, status, uncovered_failures};
pub use scalars::given;
pub use spec::{spec_from_proto, spec_to_proto};
pub use topology::{
    edited_to_proto, link_state, substrate_from_proto, substrate_to_proto, topology_document,
    topology_from_proto, topology_to_proto,
};
