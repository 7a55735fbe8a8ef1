//! The part of the northbound API that needs only an engine. The controller and the offline planner
//! share it, and so give the same answers.
//!
//! ```text
//! messages --convert--> specs --admission--> engine --analysis, convert--> messages
//! ```
//!
//! The modules are for Sidestep's own programs, and may change in any release.

#[doc(hidden)]
pub mod admission;
#[doc(hidden)]
pub mod analysis;
#[doc(hidden)]
pub mod convert;
#[doc(hidden)]
pub mod follow;
mod offline;
mod refusal;
#[doc(hidden)]
pub mod rules;
mod settings;

pub use convert::{spec_to_proto, topology_to_proto};
pub use offline::Offline;
#[doc(hidden)]
pub use refusal::Refusal;
pub use settings::{EngineSettings, FileSettings};
