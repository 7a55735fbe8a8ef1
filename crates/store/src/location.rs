//! Decides whether `--state` names a folder or a PostgreSQL database, and opens that store.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};

use crate::store::{Records, Store};
use crate::{postgres, sqlite};

#[derive(Clone)]
pub struct Location(Backend);

#[derive(Clone)]
pub(crate) enum Backend {
    Folder(PathBuf),
    Postgres(Arc<postgres::Database>),
}

impl Location {
    pub fn parse(state: &Path, authority: Option<&Path>) -> Result<Self> {
        let text = state.to_str().unwrap_or_default();
        let names_database = postgres::is_url(text) || postgres::has_keyword(text);
        if state.join("state.db").exists() {
            // An existing folder wins, as a state may be kept in one whose name has
            // `keyword=value`.
            if names_database {
                tracing::warn!(
                    "--state names both a database and a folder that has a state, which is used. \
                     To move to the database, export, rename the folder, and import"
                );
            }
        } else if names_database {
            return Ok(Self(Backend::Postgres(Arc::new(postgres::Database::new(
                text, authority,
            )?))));
        } else if text.contains("://") || text.starts_with("postgres") && text.contains(':') {
            bail!("--state: give a folder, a postgres:// URL, or libpq's keyword=value settings");
        }
        ensure!(authority.is_none(), "--state-ca is for PostgreSQL");
        Ok(Self(Backend::Folder(state.to_owned())))
    }

    /// Opens the store for this process alone to write. Returns `None` if another controller holds
    /// the database's lease, or has its tables locked.
    pub fn take(&self) -> Result<Option<Box<dyn Store>>> {
        Ok(match &self.0 {
            Backend::Folder(folder) => {
                Some(Box::new(with_name_redacted(folder, sqlite::Sqlite::open)?))
            }
            Backend::Postgres(database) => database.take()?.map(|store| Box::new(store) as _),
        })
    }

    pub(crate) fn backend(&self) -> &Backend {
        &self.0
    }

    /// Whether this process has led, and knows of no other leader since.
    pub fn was_last_leader(&self) -> bool {
        matches!(&self.0, Backend::Postgres(database) if database.was_last_leader())
    }

    /// Reads a consistent copy of the records, even while a controller is writing.
    pub(crate) fn read(&self) -> Result<Records> {
        match &self.0 {
            Backend::Folder(folder) => with_name_redacted(folder, sqlite::read),
            Backend::Postgres(database) => database.read(),
        }
    }
}

/// Calls `open`, and keeps the folder's name out of its error if the name may hold a password.
pub(crate) fn with_name_redacted<T>(
    folder: &Path,
    open: impl FnOnce(&Path) -> Result<T>,
) -> Result<T> {
    open(folder).map_err(|error| match folder.to_str().filter(|name| postgres::has_keyword(name)) {
        Some(name) => anyhow!(format!("{error:#}").replace(name, "the folder of --state")),
        None => error,
    })
}
