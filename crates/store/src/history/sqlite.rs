//! The history in SQLite. It has a file of its own, so that the state's commits never wait for its
//! lock, and the state's check at each start does not read it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, ensure};
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{ToSql, params_from_iter};

use super::connection::{Connection, Row, Transaction, Types, Value};

/// Only a checkpoint waits for the disk, so a loss of power may undo the last commits.
const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
    PRAGMA wal_autocheckpoint = 8000; PRAGMA journal_size_limit = 40000000";

/// Clones share one connection.
#[derive(Clone)]
pub(super) struct Sqlite {
    connection: Arc<Mutex<rusqlite::Connection>>,
    /// The file and its inode. SQLite itself would go on writing to a file that has been deleted.
    file: Option<(PathBuf, u64)>,
}

impl Sqlite {
    pub(super) fn open(folder: &Path) -> Result<Self> {
        let path = folder.join("history.db");
        let connection = rusqlite::Connection::open(&path)?;
        connection.execute_batch(SETTINGS)?;
        let inode = path.metadata()?.ino();
        Ok(Self { connection: Arc::new(connection.into()), file: Some((path, inode)) })
    }

    pub(super) fn in_memory() -> Result<Self> {
        let connection = rusqlite::Connection::open_in_memory()?;
        Ok(Self { connection: Arc::new(connection.into()), file: None })
    }
}

impl Connection for Sqlite {
    fn types(&self) -> Types {
        Types { integer: "INTEGER", text: "TEXT", bytes: "BLOB" }
    }

    fn transaction(&self, work: &mut dyn FnMut(&dyn Transaction) -> Result<()>) -> Result<()> {
        if let Some((path, inode)) = &self.file {
            let is_in_place = path.metadata().is_ok_and(|file| file.ino() == *inode);
            ensure!(is_in_place, "history.db has been deleted or replaced");
        }
        let mut connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        let transaction = connection.transaction()?;
        work(&*transaction)?;
        Ok(transaction.commit()?)
    }
}

impl Transaction for rusqlite::Connection {
    fn query(&self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        let mut statement = self.prepare_cached(&statement.replace('$', "?"))?;
        let columns = statement.column_count();
        let rows = statement.query_map(params_from_iter(parameters), |row| {
            (0..columns).map(|column| row.get_ref(column).map(value)).collect()
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn insert(&self, table: &str, rows: &[Row], on_conflict: &str) -> Result<()> {
        let Some(first) = rows.first() else { return Ok(()) };
        let marks = vec!["?"; first.len()].join(", ");
        let mut statement =
            self.prepare_cached(&format!("INSERT INTO {table} VALUES ({marks}) {on_conflict}"))?;
        Ok(rows.iter().try_for_each(|row| statement.execute(params_from_iter(row)).map(drop))?)
    }
}

fn value(stored: ValueRef<'_>) -> Value {
    match stored {
        ValueRef::Integer(number) => Value::Integer(Some(number)),
        ValueRef::Text(text) => Value::Text(Some(String::from_utf8_lossy(text).into())),
        ValueRef::Blob(bytes) => Value::Bytes(bytes.into()),
        ValueRef::Null | ValueRef::Real(_) => Value::Integer(None),
    }
}

impl ToSql for Value {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Integer(number) => number.to_sql(slot),
            Self::Text(text) => text.to_sql(slot),
            Self::Bytes(bytes) => bytes.to_sql(slot),
        }
    }
}
