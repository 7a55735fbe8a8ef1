//! One connection, on which every wait has a deadline.
//!
//! A session leaves no settings or prepared statements on the server between transactions, so that
//! PgBouncer may give each transaction to another backend.

use std::io::ErrorKind::TimedOut;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, Row, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

/// This is a little more than the `statement_timeout` that the server is given.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(35);
/// The settings of every transaction, whatever the server's defaults. The idle timeout takes the
/// locks away from a controller that freezes in the middle of one.
const SETTINGS: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    SET LOCAL statement_timeout = '30s';
    SET LOCAL idle_in_transaction_session_timeout = '2s'";
/// Turns synchronous commits on, unless the server has `remote_apply`, the only stronger setting.
const SYNCHRONOUS: &str = "SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') <> 'remote_apply'";

pub(crate) type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];

pub(crate) struct Session {
    client: Client,
    runtime: Driver,
}

/// A runtime that may be dropped in asynchronous code, as a standby's connection is. Dropping a
/// plain one there would panic.
struct Driver(Option<Runtime>);

impl Driver {
    fn wait<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        let runtime = self.0.as_ref().expect("only a drop takes it");
        let outcome = runtime.block_on(async { tokio::time::timeout(limit, work).await });
        Ok(outcome.map_err(|_| std::io::Error::new(TimedOut, "the server does not answer"))??)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Session {
    pub(super) fn open(config: &Config, tls: MakeRustlsConnect, limit: Duration) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let runtime = Driver(Some(runtime));
        let client = runtime.wait(limit, async {
            let (client, connection) = config.connect(tls).await?;
            tokio::spawn(connection);
            Ok(client)
        })?;
        Ok(Self { client, runtime })
    }

    /// Runs statements as one transaction, unless one is open. Returns the last one's first value.
    pub(super) fn execute(&self, statements: &str) -> Result<Option<String>> {
        let answers = self.runtime.wait(ANSWER_TIMEOUT, self.client.simple_query(statements))?;
        Ok(answers.iter().rev().nth(1).and_then(|answer| match answer {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        }))
    }

    /// Runs a statement as a whole transaction in one round trip, so that it never holds locks
    /// while it waits for this process.
    pub(super) fn execute_at_once(&self, statement: &str) -> Result<Option<String>> {
        self.execute(&format!("{SETTINGS}; {statement}"))
    }

    pub(crate) fn query(&self, statement: &str, parameters: &Parameters) -> Result<Vec<Row>> {
        self.runtime.wait(ANSWER_TIMEOUT, self.client.query_typed(statement, parameters))
    }

    /// Opens a transaction whose commit will wait for the disk.
    pub(super) fn begin(&self) -> Result<()> {
        self.execute(&format!("BEGIN; {SETTINGS}; {SYNCHRONOUS}")).map(drop)
    }

    /// Opens a transaction that waits only briefly for a lock, and not at all for the disk.
    pub(crate) fn begin_asynchronous(&self) -> Result<()> {
        let settings = "SET LOCAL lock_timeout = '500ms'; SET LOCAL synchronous_commit = off";
        self.execute(&format!("BEGIN; {SETTINGS}; {settings}")).map(drop)
    }

    /// Commits the open transaction if `outcome` is `Ok`, and otherwise rolls it back.
    pub(crate) fn end<T>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Ok(value) => self.execute("COMMIT").map(|_| value),
            Err(error) if error.is::<std::io::Error>() => Err(error),
            Err(error) => {
                _ = self.execute("ROLLBACK");
                Err(error)
            }
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.client.is_closed()
    }
}
