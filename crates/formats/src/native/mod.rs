//! Reads Sidestep's own files, in YAML or JSON.

mod requests;
mod topology;

pub(crate) use requests::requests;
pub(crate) use topology::substrate;
