//! Intent: the changes that clients ask for, and the reported state of each link.
//!
//! A client's change is stored before it is answered, and before any switch is told of it.

mod change;
mod link_reports;

pub(crate) use change::{
    Answer, Author, Change, ChangeOutcome, Drain, EmbedBatch, Reply, TopologyChange,
};
pub(crate) use link_reports::{AgentReport, LinkReports, Timing};
