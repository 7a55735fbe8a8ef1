//! Graph searches over a [`Substrate`](crate::Substrate). All but [`Tree`] own their scratch space, and so
//! allocate nothing. [`Small`] goes over its whole graph, and the others cost only what they visit.

mod cheapest;
mod cost;
mod flow;
mod landmarks;
mod shortest;
mod small;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use cheapest::Cheapest;
pub(crate) use cost::Cost;
pub(crate) use flow::MaxFlow;
pub(crate) use landmarks::Landmarks;
pub(crate) use shortest::Shortest;
pub(crate) use small::Small;
pub(crate) use tree::Tree;
