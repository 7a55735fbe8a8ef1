//! Where a store is.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};

use crate::store::{Records, Store};
use crate::{postgres, sqlite};

#[derive(Clone)]
pub struct Location(Place);

#[derive(Clone)]
enum Place {
    Folder(PathBuf),
    Postgres(Arc<postgres::Database>),
}

impl Location {
    pub fn parse(state: &Path, authority: Option<&Path>) -> Result<Self> {
        let text = state.to_str().unwrap_or_default();
        let names_database = postgres::is_url(text) || postgres::has_keyword(text);
        if state.join("state.db").exists() {
            // The first release took `keyword=value` for the name of a folder.
            if names_database {
                tracing::warn!(
                    "--state names both a database and a folder that has a state, which is used. \
                     To move to the database, export, rename the folder, and import"
                );
            }
        } else if names_database {
            return Ok(Self(Place::Postgres(Arc::new(postgres::Database::new(text, authority)?))));
        } else if text.contains("://") || text.starts_with("postgres") && text.contains(':') {
            bail!("--state: give a folder, a postgres:// URL, or libpq's keyword=value settings");
        }
        ensure!(authority.is_none(), "--state-ca is for PostgreSQL");
        Ok(Self(Place::Folder(state.to_owned())))
    }

    /// The store, for this process alone to write. `None`: another holds its lease, or has it locked.
    pub fn take(&self) -> Result<Option<Box<dyn Store>>> {
        Ok(match &self.0 {
            Place::Folder(folder) => Some(Box::new(discreetly(folder, sqlite::Sqlite::open)?)),
            Place::Postgres(database) => database.take()?.map(|store| Box::new(store) as _),
        })
    }

    /// Whether this process has led, and knows of no other leader since.
    pub fn was_last_leader(&self) -> bool {
        matches!(&self.0, Place::Postgres(database) if database.was_last_leader())
    }

    /// The records at one moment, whoever is writing.
    pub(crate) fn read(&self) -> Result<Records> {
        match &self.0 {
            Place::Folder(folder) => discreetly(folder, sqlite::read),
            Place::Postgres(database) => database.read(),
        }
    }
}

/// Keeps the name of a folder out of errors, if it may hold a password.
fn discreetly<T>(folder: &Path, open: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    open(folder).map_err(|error| match folder.to_str().filter(|name| postgres::has_keyword(name)) {
        Some(name) => anyhow!(format!("{error:#}").replace(name, "the folder of --state")),
        None => error,
    })
}
