//! Where the history is kept, which is beside the state.

use anyhow::Result;

use super::connection::Connection;
use super::sqlite::Sqlite;
use super::tables::History;
use crate::location::{Backend, Location, with_name_redacted};

#[derive(Clone)]
pub struct HistoryLocation(Medium);

#[derive(Clone)]
enum Medium {
    WithState(Location),
    Memory(Sqlite),
}

impl HistoryLocation {
    /// With no state, the history is kept in memory.
    pub fn beside(state: Option<&Location>) -> Result<Self> {
        Ok(Self(match state {
            Some(state) => Medium::WithState(state.clone()),
            None => Medium::Memory(Sqlite::in_memory()?),
        }))
    }

    /// Opens a connection. One may write while any number read.
    pub fn open(&self) -> Result<History> {
        let connection: Box<dyn Connection> = match &self.0 {
            Medium::Memory(shared) => Box::new(shared.clone()),
            Medium::WithState(state) => match state.backend() {
                Backend::Folder(folder) => Box::new(with_name_redacted(folder, Sqlite::open)?),
                Backend::Postgres(database) => Box::new(database.connect()?),
            },
        };
        Ok(History(connection))
    }
}
