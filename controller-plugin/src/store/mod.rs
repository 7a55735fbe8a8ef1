//! Durable state: records under keys, changed in atomic batches.

mod backup;
mod lease;
mod postgres;
pub(crate) mod record;
mod sqlite;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
pub use backup::{export, import};
pub(crate) use lease::Lease;

/// The layout of the tables and of the records in them. A change raises it and adds a migration.
const FORMAT: u32 = 1;

pub(crate) type Records = BTreeMap<String, Vec<u8>>;
/// `None` deletes the record.
pub(crate) type Changes = Vec<(String, Option<Vec<u8>>)>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Leader {
    /// Tells one shared store from another. 0: the store is not shared.
    pub cluster: u64,
    /// Rises each time that a controller takes the store.
    pub epoch: u64,
}

pub(crate) trait Store: Send {
    fn leader(&self) -> Leader;
    fn lease(&self) -> Arc<Lease> {
        Arc::default()
    }
    fn load(&mut self) -> Result<Records>;
    /// Returns once all the changes are on disk. After an error none is, or the lease has ended.
    fn commit(&mut self, changes: &Changes) -> Result<()>;
}

#[derive(Clone)]
pub(crate) enum Location {
    Folder(PathBuf),
    Postgres(Box<postgres::Database>),
}

impl Location {
    pub(crate) fn parse(state: &Path, authority: Option<&Path>) -> Result<Self> {
        let Some((scheme, url)) =
            state.to_str().and_then(|text| Some((text.split_once("://")?.0, text)))
        else {
            ensure!(authority.is_none(), "--state-ca is for PostgreSQL");
            return Ok(Self::Folder(state.to_owned()));
        };
        ensure!(
            matches!(scheme, "postgres" | "postgresql"),
            "--state: give a folder or a postgres:// URL, not {scheme}://"
        );
        Ok(Self::Postgres(Box::new(postgres::Database::new(url, authority)?)))
    }

    /// The store, for this process alone to write. `None`: another holds its lease.
    pub(crate) fn take(&self) -> Result<Option<Box<dyn Store>>> {
        Ok(match self {
            Self::Folder(folder) => Some(Box::new(sqlite::Sqlite::open(folder)?)),
            Self::Postgres(database) => database.take()?.map(|store| Box::new(store) as _),
        })
    }

    /// The records at one moment, whoever is writing.
    fn read(&self) -> Result<Records> {
        match self {
            Self::Folder(folder) => sqlite::read(folder),
            Self::Postgres(database) => database.read(),
        }
    }
}

fn checksum(key: &str, value: &[u8]) -> i64 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key.as_bytes());
    hasher.update(value);
    hasher.finalize().into()
}

fn verified((key, value, sum): (String, Vec<u8>, i64)) -> Result<(String, Vec<u8>)> {
    ensure!(checksum(&key, &value) == sum, "the record {key:?} fails its checksum");
    Ok((key, value))
}

fn check_format(found: u32, known: u32) -> Result<()> {
    ensure!(
        found <= known,
        "it has format {found}, and this Sidestep knows only up to {known}: run a newer one"
    );
    Ok(())
}
