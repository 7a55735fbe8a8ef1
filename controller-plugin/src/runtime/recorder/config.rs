//! Where the history is, and how much of it is kept.

use sidestep_store::history::HistoryLocation;

#[derive(Clone)]
pub(crate) struct HistoryConfig {
    pub location: HistoryLocation,
    /// The age in microseconds beyond which entries are deleted.
    pub max_age: u64,
    pub max_bytes: u64,
}
