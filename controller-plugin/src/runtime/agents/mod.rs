//! What the controller keeps about agents outside the event loop, because no decision depends on
//! it.

mod links;
pub(super) mod neighbours;
pub(super) mod orders;
pub(super) mod ownership;
pub(super) mod streams;
pub(super) mod telemetry;
mod traffic;
