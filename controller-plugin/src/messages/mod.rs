//! Converts between the controller's own types and protobuf messages.

mod cabling;
mod defects;
mod events;
mod northbound;
mod redaction;
mod southbound;

pub(crate) use cabling::{Cables, EndReport};
pub(crate) use defects::{defect, faults, remedy, stop};
pub(crate) use events::{decode_event, encode_event};
pub(crate) use northbound::{capabilities, network, overview, topology_version, unix_micros};
pub(crate) use redaction::{redact_limits, redact_network, redact_reason};
pub(crate) use southbound::{
    incoming_quality, inventory, observations, probes, rule_limit, update,
};
