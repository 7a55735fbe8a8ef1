//! Rollouts, which keep each pseudowire following the route that the engine plans for it.
//!
//! A virtual link has two state machines. Its rollout, in [`state`], says how the pseudowire's
//! target relates to the plan. The pseudowire itself, in `fabric`, says how far the switches have
//! come towards that target. When a rollout takes its next step is up to `context::Schedule`.

mod attachments;
mod copies;
mod reroutes;
mod state;
mod table;

pub(super) use table::Rollouts;
