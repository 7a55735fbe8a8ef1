//! Durable state: records under keys, changed in atomic batches.

pub(crate) mod record;
mod sqlite;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};

/// The layout of the tables and of the records in them. A change raises it and adds a migration.
const FORMAT: u32 = 1;

pub(crate) type Records = BTreeMap<String, Vec<u8>>;
/// `None` deletes the record.
pub(crate) type Changes = Vec<(String, Option<Vec<u8>>)>;

pub(crate) trait Store: Send {
    /// Rises each time that a controller takes the store.
    fn epoch(&self) -> u64;
    fn load(&mut self) -> Result<Records>;
    /// Returns once all the changes are on disk. After an error none is.
    fn commit(&mut self, changes: &Changes) -> Result<()>;
}

pub(crate) fn open(folder: &Path) -> Result<Box<dyn Store>> {
    Ok(Box::new(sqlite::Sqlite::open(folder)?))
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
