//! The threads and clocks around [`Control`](crate::control::Control).
//!
//! ```text
//!            jobs              commits
//! handle ----------> owner <-----------> writer --> store
//!    ^                 |      outcomes
//!    +-- published <---+-----> updates for the agents
//! ```
//!
//! `leadership` starts an owner and a writer for each term. What agents measure goes to `telemetry`
//! and `pings`, and reaches the owner only if it may change a status.

mod allegiance;
mod handle;
mod leadership;
mod metrics;
mod neighbours;
mod owner;
mod pings;
mod published;
mod startup;
mod streams;
mod telemetry;
mod traffic;
mod writer;

pub(crate) use handle::{Handle, stopped};
pub(crate) use leadership::Candidate;
pub(crate) use metrics::Label;
pub(crate) use neighbours::{Neighbours, switch_of};
pub(crate) use owner::Owner;
pub(crate) use pings::PingNews;
pub(crate) use published::Published;
