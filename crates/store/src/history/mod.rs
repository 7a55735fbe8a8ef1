//! The history: events, each network's transitions and traffic, and the periods that were observed.
//!
//! It is kept beside the state and written apart from it, so neither waits for the other. A release
//! that does not know the history ignores it. `entry.rs` gives the format.

mod connection;
mod entry;
mod location;
mod postgres;
mod reading;
mod sqlite;
mod tables;

pub use entry::{
    Counts, Entry, IngressCounters, Kind, NetworkCounters, Observed, Reading, Sample, State,
    Totals, Transition, WholeNetwork,
};
pub use location::HistoryLocation;
pub use reading::{Cursor, Filter, Found, Order};
pub use tables::{Batch, History};
