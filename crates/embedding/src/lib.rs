//! Embeds virtual networks so that each hop has a local bypass with bandwidth set aside, after Li,
//! Saidi and Chen, Computer Communications 152 (2020). Equations and algorithms are the paper's.
//!
//! ```text
//! Topology    -> Substrate -+
//!                           +-> Engine -> Network (hosts, routes, bypasses) -> audit
//! NetworkSpec -> Request   -+
//! ```
//!
//! There are no sockets, files or clocks here: the same calls give the same result on every
//! machine, in the service, the offline planner and the simulator alike. The one exception is the
//! time limit of [`Strategy::Exact`].

mod advice;
mod attachment;
mod audit;
mod bandwidth;
mod bypass;
mod detour;
mod elastic;
mod engine;
mod error;
mod exact;
mod failure;
mod former_names;
mod hints;
mod latency;
mod ledger;
mod name;
mod network;
mod placement;
mod promise;
mod request;
mod roster;
mod routing;
#[cfg(test)]
mod scaling;
mod search;
mod selection;
mod shape;
mod strategy;
mod substrate;
mod tally;
mod terms;
mod topology;
mod tunnel;
mod what_if;

#[doc(hidden)]
pub use advice::{Advice, Bridge, Upgrade, advise};
pub use attachment::Attachment;
pub use audit::{Violation, audit};
pub use bandwidth::Bandwidth;
pub use detour::Carriage;
pub use engine::{BareLink, Engine, Improvement, Shortfall, Stuck, Why};
pub use error::{EmbedError, Invalid, Obstacle, OutOfService, Rejection};
pub use exact::LpFiles;
pub use failure::{Failure, RiskGroupId};
pub use former_names::FormerNames;
pub use ledger::{Held, LinkState};
pub use network::{Backing, Bypass, Condition, Hop, Network, Route};
pub use request::{
    AttachmentSpec, Demand, NetworkSpec, Protection, Request, VirtualLinkSpec, VirtualNodeSpec,
};
pub use roster::RouteChange;
pub use selection::Selection;
pub use strategy::Strategy;
pub use substrate::{Link, LinkId, NodeId, Substrate};
pub use terms::{Order, Survives, Terms};
pub use topology::{LinkSpec, LinkTraits, NodeSpec, Position, Topology};
pub use tunnel::{Tunnel, tunnels};
pub use what_if::{Impact, WhatIf};
