//! Where the history is, and how much of it is kept.

use std::sync::{Arc, Mutex};

use sidestep_store::history::{Entry, HistoryLocation};

#[derive(Clone)]
pub(crate) struct HistoryConfig {
    pub location: HistoryLocation,
    /// The age in microseconds beyond which entries are deleted.
    pub max_age: u64,
    pub max_bytes: u64,
    /// The events that a term could not store before it ended, for this process's next term.
    pub unstored: Arc<Mutex<Vec<Entry>>>,
}
