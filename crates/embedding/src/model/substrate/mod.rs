//! The physical network. A user states a [`Topology`], and a [`Substrate`] is its checked form.

mod failure;
mod former_names;
mod graph;
mod ids;
pub(super) mod latency;
mod link;
mod risk_groups;
mod topology;

pub use failure::Failure;
pub use graph::Substrate;
pub(crate) use ids::{Adjacency, DirectedLink};
pub use ids::{LinkId, NodeId, RiskGroupId};
pub(crate) use link::PORT_FIELDS;
pub use link::{Link, LinkState, Severity};
pub use topology::{FormerNames, LinkSpec, NodeSpec, Position, TeAttributes, Topology};
