//! Availability: what is recorded of each network's state, and the reports that are made from it.
//!
//! ```text
//! views, link events --> timeline --> transitions --+
//! traffic counters ----> samples -------------------+--> the store --> report
//! ```
//!
//! These are plain functions. `runtime/recorder` runs the first two, and adds the events and the
//! periods that were observed.

pub(crate) mod report;
pub(crate) mod samples;
mod state;
#[cfg(test)]
mod tests;
mod timeline;

pub(crate) use state::LinkStates;
pub(crate) use timeline::Timeline;

/// A second, in the unit of all times here.
pub(crate) const SECOND: u64 = 1_000_000;
/// The time after the start of a term by which the agents should have connected and reported.
pub(crate) const RECONNECTION_TIME: u64 = 30 * SECOND;
/// The most by which a transition may be backdated, which is more than the wait to restore of a
/// link that flaps. A report reads this far beyond its period.
pub(crate) const MAX_BACKDATING: u64 = 600 * SECOND;
