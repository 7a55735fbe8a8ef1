//! The controller's own types as protobuf messages.

mod cabling;
mod defects;
mod northbound;
mod southbound;

pub(crate) use cabling::Cables;
pub(crate) use defects::{defect, faults, remedy, stop};
pub(crate) use northbound::{event, network, overview, topology_version};
pub(crate) use southbound::{observations, probes, rule_limit, survey, update};
