//! Graph searches over a substrate. They know nothing of bookings: the caller gives each link's
//! cost or capacity as a function, which is asked only about the links that a search reaches.
//!
//! | search | what it finds | what it is used for |
//! | --- | --- | --- |
//! | [`Dijkstra`] | the path of least [`Cost`] | primaries |
//! | [`Bfs`] | the path of fewest links | bypasses |
//! | [`MaxFlow`] | the maximum flow and a minimum cut | the tunnels of Algorithm 2 |
//! | [`disjoint_paths`] | the cheapest two disjoint paths | hitless lines |
//! | [`ShortestPathTree`] | each switch's least cost to a root | placement and latency limits |
//!
//! The first three keep their working memory between calls, so that a call costs only what it
//! visits. The engine's tuning for the processor is all in this folder, behind [`Dijkstra::find`].

mod bfs;
mod connectivity;
mod cost;
mod dijkstra;
mod disjoint;
mod max_flow;
mod tree;

pub(crate) use bfs::Bfs;
pub(crate) use cost::Cost;
pub(crate) use dijkstra::Dijkstra;
pub(crate) use disjoint::disjoint_paths;
pub(crate) use max_flow::MaxFlow;
pub use max_flow::Tunnel;
pub(crate) use tree::ShortestPathTree;
