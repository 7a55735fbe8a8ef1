//! Moves the primary paths of embedded networks.
//!
//! | file | its job |
//! | --- | --- |
//! | `rerouting` | Decides which virtual links must move after a failure or a drain, and when. |
//! | `degraded` | Moves primaries and bypasses off links with light loss, where there is room. |
//! | `moves` | Finds the new path, and relaxes protection and path constraints only if it must. |
//! | `copies` | Does the same for one copy of a hitless link, and moves the other only if it must. |
//! | `reoptimise` | Moves a virtual link that works to a better path. |

mod copies;
mod degraded;
mod moves;
mod reoptimise;
mod rerouting;

pub(super) use degraded::DegradedMoves;
pub use reoptimise::Improvement;
pub(super) use reoptimise::reoptimise;
pub use rerouting::Blocked;
pub(super) use rerouting::Rerouting;
