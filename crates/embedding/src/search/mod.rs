//! Graph searches over a [`Substrate`](crate::Substrate). Each owns its scratch space and clears
//! only what it used, so a search allocates nothing and costs only what it visits.

mod cheapest;
mod flow;
mod shortest;

pub(crate) use cheapest::{Cheapest, Cost};
pub(crate) use flow::MaxFlow;
pub(crate) use shortest::Shortest;
