//! The controller: embeds networks over gRPC, and keeps each switch's agent in step.
//!
//! ```text
//! northbound --requests--> +-------+ --views, events--> published --> readers, watchers, web
//!                          | owner |
//! southbound --failures--> +-------+ --state updates--> southbound --> agents
//!                              |
//!                           control --> engine (what to book)
//!                                   --> fabric (what each switch should hold, and in what order)
//!                                   --> store (what survives a restart)
//! ```
//!
//! `control` and `fabric` are plain functions of commands and time. `owner` is the one thread that
//! runs them. Protobuf types stop at `service`, `convert` and the store's records.

mod analysis;
mod control;
mod convert;
mod fabric;
mod handle;
mod leadership;
mod metrics;
mod offline;
mod owner;
mod published;
mod service;
mod settings;
#[cfg(test)]
mod simulation;
mod store;
mod usage;
mod web;

pub use convert::{spec_to_proto, topology_to_proto};
pub use offline::Offline;
pub use service::serve;
pub use settings::{EngineSettings, FileSettings, Settings, StateSettings};
pub use store::{export, import};
