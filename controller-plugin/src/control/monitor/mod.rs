//! Takes what agents and operators report, and passes its consequences on to the plan and the
//! fabric.
//!
//! The reports about links are kept here. The fabric keeps those about switches and probes.

pub(super) mod agents;
mod links;
mod outages;
pub(super) mod switches;

pub(super) use links::LinkMonitor;
