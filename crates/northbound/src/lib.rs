//! The part of the northbound API that needs only an engine. The controller and the offline planner
//! share it, and so give the same answers.
//!
//! ```text
//! messages --convert--> specs --admission--> engine --analysis, convert--> messages
//! ```
//!
//! The items that are documented here are released. The hidden ones are internal to Sidestep, and
//! may change in any release.

#[doc(hidden)]
pub mod admission;
#[doc(hidden)]
pub mod analysis;
mod compat;
#[doc(hidden)]
pub mod convert;
#[doc(hidden)]
pub mod differences;
#[doc(hidden)]
pub mod follow;
#[doc(hidden)]
pub mod optimised;
mod planner;
mod refusal;
#[doc(hidden)]
pub mod rules;
mod settings;

pub use compat::{Offline, spec_to_proto};
pub use convert::topology_to_proto;
pub use settings::{EngineSettings, FileSettings};
#[doc(hidden)]
pub use {planner::Planner, refusal::Refusal};
