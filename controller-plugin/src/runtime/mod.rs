//! The threads and clocks around [`Control`](crate::control::Control).
//!
//! ```text
//!            jobs                   commits
//! handle ----------> event loop <-----------> writer --> store
//!    ^                   |         outcomes
//!    +-- published <-----+-----> updates for the agents
//!              |
//!              +--> recorder --> history
//! ```
//!
//! `leadership` starts an event loop and a writer for each term. What agents measure is kept in
//! `agents`, and reaches the event loop only if it may change a status.

mod agents;
mod event_loop;
mod handle;
mod leadership;
mod published;
mod recorder;
mod startup;
mod writer;

pub(crate) use agents::neighbours::{Neighbours, switch_of};
pub(crate) use agents::orders::Reply;
pub(crate) use handle::{Handle, in_background, stopped};
pub(crate) use leadership::{Candidate, Config};
pub(crate) use published::{EVENTS_KEPT, MetricLabel, Published, SEQUENCES_PER_TERM, missed};
pub(crate) use recorder::HistoryConfig;
