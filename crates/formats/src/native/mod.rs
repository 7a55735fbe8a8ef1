//! Sidestep's own files, in YAML or JSON.

mod requests;
mod topology;

pub(crate) use requests::requests;
pub(crate) use topology::substrate;
pub use topology::{substrate_as_json, topology_as_json, write_substrate, write_topology};
