//! Writes Sidestep's own files, so that reading them gives back exactly what was written.
//!
//! A file is first built as a JSON value, its document. The document is then printed as JSON or as
//! YAML, or compared with another.

mod networks;
mod printing;
mod topology;

pub use networks::{constraints, network, protection};
pub use printing::{escape, inline, yaml};
pub use topology::{
    substrate_as_json, topology, topology_as_json, write_substrate, write_topology,
};

use serde_json::Map;
pub use serde_json::Value;

/// Returns a mapping of the fields that are not null.
fn mapping<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    let given = fields.into_iter().filter(|(_, value)| !value.is_null());
    Map::from_iter(given.map(|(key, value)| (key.to_owned(), value))).into()
}

/// Returns a list of names, or null if there are none.
fn names(names: &[String]) -> Value {
    if names.is_empty() { Value::Null } else { names.into() }
}

/// Returns a value as its text, or null if there is none.
fn text(value: Option<impl ToString>) -> Value {
    value.map(|value| value.to_string()).into()
}
