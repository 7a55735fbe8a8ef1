//! The controller, which embeds networks over gRPC and keeps each switch's agent in step.
//!
//! ```text
//! service     gRPC, the page and the metrics
//! runtime     threads and clocks: the event loop, the store's writer, leadership, the snapshots
//! history     what is recorded of each network's availability, and the reports from it
//! messages    conversions between the controller's types and protobuf
//! control     joins the three layers below, one small step at a time
//! intent  ->  plan  ->  fabric
//! asked for   routed    confirmed by the switches
//! ```
//!
//! Each folder imports only from those under it or to its right. From `control` down there are no
//! sockets or clocks, only plain functions of commands and time.
//!
//! A virtual link has two state machines. `control/rollout/state.rs` says whether its pseudowire
//! follows the engine's plan, and `fabric/pseudowire/state.rs` says how much of that pseudowire the
//! switches have installed. `control/status.rs` derives the status that clients see.
//!
//! The code says "substrate" for the topology, and "demand" for a requested virtual link. A "term"
//! is one unbroken period in which this controller is the leader. `docs/glossary.md` has the other
//! terms.

mod control;
mod fabric;
#[cfg(test)]
mod fixtures;
mod history;
mod intent;
mod messages;
mod plan;
mod runtime;
mod service;
mod settings;
#[cfg(test)]
mod simulation;

pub use service::serve;
pub use settings::Settings;
pub use sidestep_northbound::{
    EngineSettings, FileSettings, Offline, spec_to_proto, topology_to_proto,
};
pub use sidestep_store::{StateSettings, export, import};
