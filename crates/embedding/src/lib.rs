//! Embeds virtual networks so that each hop has a local bypass with bandwidth set aside. The method
//! is that of Li, Saidi and Chen, Computer Communications 152 (2020), and the numbers of equations
//! and algorithms refer to that paper.
//!
//! ```text
//! Topology    -> Substrate -+
//!                           +-> Engine -> Network (hosts, routes, bypasses) -> audit
//! NetworkSpec -> Request   -+
//! ```
//!
//! There are no sockets, files or clocks here: the same calls give the same result on every
//! machine, in the service, the offline planner and the simulator alike. The exceptions are the
//! time limits of [`Strategy::Exact`] and of an optimised plan.
//!
//! # The source
//!
//! Each folder is a layer, and imports only from the layers above it in this table. To follow the
//! paper's Algorithm 3, read `routing/link_mapping.rs` and then `strategies/mf_vf.rs`.
//!
//! | folder | what it holds |
//! | --- | --- |
//! | `model` | The substrate, requests and embedded networks. |
//! | `search` | Shortest paths and max-flow. |
//! | `ledger` | What is booked on each link, switch and port. |
//! | `routing` | The routing of virtual links, with the loop of Algorithms 1 and 3. |
//! | `strategies` | `basic`, `sp-vf`, `mf-vf`, `exact` and `elastic`, behind one trait. |
//! | `engine` | Admission, and repair after failures. |
//! | `analysis` | The audit, what-if, explain, advice and optimised plans. |
//! | `compat` | The released API, which is what this page documents. |

mod analysis;
mod compat;
mod engine;
mod ledger;
mod model;
mod routing;
#[cfg(test)]
mod scaling_tests;
mod search;
mod strategies;

pub use analysis::{BareLink, Shortfall, Why};
pub use compat::*;
pub use model::{
    Backing, Bandwidth, Condition, EmbedError, Invalid, Link, LinkId, LinkSpec, LinkState, NodeId,
    NodeSpec, Obstacle, OutOfService, PairObstacle, Position, Rejection, Strategy, Substrate,
    Topology, Violation,
};
pub use search::Tunnel;
pub use strategies::{LpFiles, tunnels};

/// The engine itself, for Sidestep's own programs. Anything here may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::analysis::*;
    pub use crate::engine::{Blocked, Engine, Improvement, RouteChange};
    pub use crate::ledger::TransientLoad;
    pub use crate::model::*;
    pub use crate::search::Tunnel;
    pub use crate::strategies::{LpFiles, tunnels};
}
