//! The store in PostgreSQL, which also decides the leader.
//!
//! One row holds the leader's epoch and the end of its lease, by the database's clock. Taking the
//! lease raises the epoch, and every write is one statement that fails under an older one. A write
//! is also undone if the records are not at the [`revision`] that the leader last wrote.

mod conninfo;
mod passfile;
mod renewal;
mod revision;
mod servers;
mod session;
mod tls;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

pub(crate) use self::conninfo::{has_keyword, is_url};
use self::renewal::{Backlog, LEASE, Renewer, renew};
use self::revision::{Confirmed, History, LastLeader, Progress, Revision};
pub use self::servers::Unreachable;
use self::servers::{Access, Servers};
use self::session::Parameters;
pub(crate) use self::session::Session;
use crate::lease::Lease;
use crate::record::REVISION;
use crate::store::{
    Changes, FORMAT, Records, Store, Term, WENT_BACK, check_format, checksum, verified,
};

/// The migration at index N takes a store from format N to the next.
const MIGRATIONS: [&str; FORMAT as usize] = ["
    CREATE TABLE sidestep_records (key text PRIMARY KEY, value bytea NOT NULL, checksum bigint NOT NULL);
    CREATE TABLE sidestep_leader (
        format integer NOT NULL, cluster bigint NOT NULL, epoch bigint NOT NULL,
        until timestamptz NOT NULL
    );
    INSERT INTO sidestep_leader VALUES (0, 1 + floor(random() * 1e15), 0, '-infinity');
    ",
    "ALTER TABLE sidestep_leader ADD COLUMN fence bigint NOT NULL DEFAULT 0",
];

/// Takes the lease if it has expired. The column `epoch` is [`Term::number`], and `fence` is
/// [`Term::epoch`]. The fence follows the clock, which no restore sets back. `$2` and `$3` are the
/// newest term that this process knows of, which a replica may never have seen.
const TAKE: &str = "UPDATE sidestep_leader SET
        epoch = greatest(epoch, $2) + 1,
        fence = greatest(fence + 1, $3 + 1, (1000 * extract(epoch FROM clock_timestamp()))::bigint),
        until = clock_timestamp() + make_interval(secs => $1)
    WHERE until < clock_timestamp() RETURNING cluster, epoch, fence";
/// This statement changes nothing, but needs the same locks and rights as a write.
const TRY_WRITING: &str = "INSERT INTO sidestep_records SELECT * FROM sidestep_records WHERE false";
const FIRST_REVISION: &str = "INSERT INTO sidestep_records VALUES ('revision', $1, $2)
    ON CONFLICT (key) DO UPDATE SET value = excluded.value, checksum = excluded.checksum";
/// The leader's row is locked last, so that a write that hangs keeps no standby out. The lock then
/// keeps a new leader from starting until this has committed. Under another epoch the last line
/// divides by zero, which undoes the rest. The result has the revision from before the write.
const WRITE: &str = "
    WITH changes AS (SELECT * FROM unnest($2::text[], $3::bytea[], $4::bigint[]) AS c (key, value, checksum)),
    put AS (INSERT INTO sidestep_records SELECT * FROM changes WHERE value IS NOT NULL
        ON CONFLICT (key) DO UPDATE SET value = excluded.value, checksum = excluded.checksum RETURNING 1),
    gone AS (DELETE FROM sidestep_records WHERE key IN (SELECT key FROM changes WHERE value IS NULL)
        RETURNING 1),
    leader AS (UPDATE sidestep_leader SET until = clock_timestamp() + make_interval(secs => $5)
        WHERE epoch = $1 AND fence = $6
        AND (SELECT count(*) FROM put) + (SELECT count(*) FROM gone) >= 0 RETURNING 1),
    revision AS (INSERT INTO sidestep_records SELECT 'revision', $7, $8 FROM leader
        ON CONFLICT (key) DO UPDATE SET value = excluded.value, checksum = excluded.checksum)
    SELECT 1 / count(*), (SELECT value FROM sidestep_records WHERE key = 'revision') FROM leader";

/// A database that this process may come to lead, and what the process has seen of it.
pub(crate) struct Database {
    servers: Arc<Servers>,
    /// The connection that a standby keeps between its attempts to take the lease.
    idle: Mutex<Option<Session>>,
    history: Mutex<History>,
}

impl Database {
    /// `text` is a connection string in either of libpq's forms.
    pub(crate) fn new(text: &str, authority: Option<&Path>) -> Result<Self> {
        let servers = Servers::new(text, authority).context("--state")?;
        Ok(Self { servers: Arc::new(servers), idle: Mutex::default(), history: Mutex::default() })
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn was_last_leader(&self) -> bool {
        self.history().own_term().is_some()
    }

    /// Takes the lease, if it is free and the records can be written.
    pub(crate) fn take(&self) -> Result<Option<Postgres>> {
        let mut history = self.history();
        self.take_with(&mut history).inspect_err(|_| history.note_lost_contact())
    }

    fn take_with(&self, history: &mut History) -> Result<Option<Postgres>> {
        let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let session = idle.take().map_or_else(|| self.servers.connect(Access::Write), Ok)?;
        let asked = Instant::now();
        let begun = session.begin().and_then(|()| session.end(begin_term(&session, history)));
        let (term, confirmed) = match begun {
            Ok(Some(begun)) => begun,
            Err(error) if session.is_closed() => bail!(Unreachable(format!("{error:#}"))),
            Err(error) if code(&error) != Some(&SqlState::LOCK_NOT_AVAILABLE) => return Err(error),
            Ok(None) | Err(_) => {
                *idle = Some(session);
                return Ok(None);
            }
        };
        let lease = Arc::new(Lease::until(asked + LEASE));
        let backlog = Arc::new(Backlog::default());
        let progress = Arc::new(Progress::new(confirmed));
        history.note_own_term(term, progress.clone());
        let renewer = Renewer {
            servers: self.servers.clone(),
            term,
            progress: progress.clone(),
            lease: Arc::downgrade(&lease),
            backlog: backlog.clone(),
        };
        std::thread::Builder::new().name("lease".into()).spawn(move || renewer.run())?;
        Ok(Some(Postgres {
            servers: self.servers.clone(),
            session,
            term,
            progress,
            lease,
            backlog,
        }))
    }

    /// Opens a new connection to the server that takes writes.
    pub(crate) fn connect(&self) -> Result<Session> {
        self.servers.connect(Access::Write)
    }

    pub(crate) fn read(&self) -> Result<Records> {
        let session = self.servers.connect(Access::Read)?;
        check_format(format(&session)?, FORMAT)?;
        Ok(records(&session)?.0)
    }
}

fn code(error: &anyhow::Error) -> Option<&SqlState> {
    error.downcast_ref().and_then(tokio_postgres::Error::code)
}

fn format(session: &Session) -> Result<u32> {
    if session.execute("SELECT to_regclass('sidestep_leader')")?.is_none() {
        return Ok(0);
    }
    let format = session.execute("SELECT format FROM sidestep_leader")?;
    Ok(format.context("the table sidestep_leader is empty")?.parse()?)
}

/// Reads the leader's row and the revision from tables of the given format.
fn read_leader(session: &Session, format: u32) -> Result<Option<LastLeader>> {
    if format == 0 {
        return Ok(None);
    }
    let fence = if format == 1 { "0::bigint" } else { "fence" };
    let query = format!(
        "SELECT cluster, epoch, {fence}, until >= clock_timestamp(), ({}) FROM sidestep_leader",
        revision::SELECT
    );
    Ok(session.query(&query, &[])?.first().map(|row| {
        let term = term_of(row);
        LastLeader {
            term,
            revision: Revision::stored(term.epoch, row.get(4)),
            is_leased: row.get(3),
        }
    }))
}

fn term_of(row: &Row) -> Term {
    let [cluster, number, epoch] = [0, 1, 2].map(|column| row.get::<_, i64>(column) as u64);
    Term { cluster, number, epoch }
}

/// The tables are migrated only by the controller that comes to lead, so that an earlier release
/// can go on leading beside a newer standby.
fn begin_term(session: &Session, history: &mut History) -> Result<Option<(Term, Confirmed)>> {
    session.execute("SET LOCAL lock_timeout = '500ms'")?;
    session.execute("SELECT pg_advisory_xact_lock(hashtext('sidestep'))")?;
    let stored_format = format(session)?;
    check_format(stored_format, FORMAT)?;
    let found = read_leader(session, stored_format)?;
    if !history.may_lead(found, Instant::now()) {
        return Ok(None);
    }
    for (format, migration) in (1..).zip(MIGRATIONS).skip(stored_format as usize) {
        session.execute(migration)?;
        session.execute(&format!("UPDATE sidestep_leader SET format = {format}"))?;
    }
    if let (None, Some(own)) = (found, history.own_term()) {
        session.execute(&format!("UPDATE sidestep_leader SET cluster = {}", own.cluster))?;
    }
    session.execute(TRY_WRITING)?;
    let [number, epoch] =
        history.newest_term().map_or([0, 0], |term| [term.number as i64, term.epoch as i64]);
    let parameters: &Parameters =
        &[(&LEASE.as_secs_f64(), Type::FLOAT8), (&number, Type::INT8), (&epoch, Type::INT8)];
    let Some(term) = session.query(TAKE, parameters)?.first().map(term_of) else { return Ok(None) };
    let revision = Revision { epoch: term.epoch, writes: 1 };
    let record = revision.encode();
    let sum = checksum(REVISION, &record);
    session.query(FIRST_REVISION, &[(&record, Type::BYTEA), (&sum, Type::INT8)])?;
    Ok(Some((term, Confirmed { revision, went_back: history.has_lost_commits(found) })))
}

/// Reads the records of the state, and apart from them the record of its revision.
fn records(session: &Session) -> Result<(Records, Option<Vec<u8>>)> {
    session.execute("BEGIN; SET LOCAL statement_timeout = '30s'")?;
    let rows =
        session.end(session.query("SELECT key, value, checksum FROM sidestep_records", &[]))?;
    let records = rows.iter().map(|row| verified((row.get(0), row.get(1), row.get(2))));
    let mut records = records.collect::<Result<Records>>()?;
    let revision = records.remove(REVISION);
    Ok((records, revision))
}

/// The store, for one term of this process as the leader.
pub(crate) struct Postgres {
    servers: Arc<Servers>,
    session: Session,
    term: Term,
    progress: Arc<Progress>,
    lease: Arc<Lease>,
    backlog: Arc<Backlog>,
}

impl Postgres {
    /// Begins a transaction, on a new connection if a server or a pooler has closed the idle one.
    fn begin(&mut self) -> Result<()> {
        self.session.begin().or_else(|_| {
            self.session = self.servers.connect(Access::Write)?;
            self.session.begin()
        })
    }

    /// Writes the values of `keys`. With `is_whole`, every other record is deleted.
    fn write(&mut self, keys: &[&String], values: &[Option<&[u8]>], is_whole: bool) -> Result<()> {
        let sums = keys.iter().zip(values).map(|(key, it)| checksum(key, it.unwrap_or_default()));
        let sums: Vec<_> = sums.collect();
        let expected = self.progress.lock().revision;
        let record = expected.next().encode();
        let parameters: &Parameters = &[
            (&(self.term.number as i64), Type::INT8),
            (&keys, Type::TEXT_ARRAY),
            (&values, Type::BYTEA_ARRAY),
            (&sums, Type::INT8_ARRAY),
            (&LEASE.as_secs_f64(), Type::FLOAT8),
            (&(self.term.epoch as i64), Type::INT8),
            (&record, Type::BYTEA),
            (&checksum(REVISION, &record), Type::INT8),
        ];
        self.backlog.since().get_or_insert_with(Instant::now);
        self.begin().context("cannot write to PostgreSQL")?;
        let transaction = || {
            if is_whole {
                self.session.execute("DELETE FROM sidestep_records WHERE key <> 'revision'")?;
            }
            let rows = self.session.query(WRITE, parameters)?;
            let before: Option<Vec<u8>> = rows.first().and_then(|row| row.get(1));
            Ok(is_whole || before == Some(expected.encode()))
        };
        let outcome = match transaction() {
            Ok(false) => {
                self.progress.lock().went_back = true;
                return self.session.end(Err(anyhow!(WENT_BACK)));
            }
            outcome => self.session.end(outcome),
        };
        let Err(error) = outcome else {
            *self.backlog.since() = None;
            let mut confirmed = self.progress.lock();
            confirmed.revision = expected.next();
            confirmed.went_back &= !is_whole;
            return Ok(());
        };
        if code(&error) == Some(&SqlState::DIVISION_BY_ZERO) {
            self.lease.end();
            bail!("the database no longer has this controller as its leader");
        }
        // With the connection lost it is not known what was stored, and only a new term can tell.
        if code(&error).is_none_or(|code| code.code().starts_with("08")) || self.session.is_closed()
        {
            self.lease.end();
        }
        Err(error.context("cannot write to PostgreSQL"))
    }
}

impl Store for Postgres {
    fn term(&self) -> Term {
        self.term
    }

    fn lease(&self) -> Arc<Lease> {
        self.lease.clone()
    }

    fn load(&mut self) -> Result<Records> {
        let (records, revision) = records(&self.session)?;
        ensure!(revision == Some(self.progress.lock().revision.encode()), WENT_BACK);
        Ok(records)
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        ensure!(!self.has_gone_back(), WENT_BACK);
        let (keys, values): (Vec<_>, Vec<_>) =
            changes.iter().map(|(key, value)| (key, value.as_deref())).unzip();
        self.write(&keys, &values, false)
    }

    fn has_gone_back(&mut self) -> bool {
        self.progress.lock().went_back
    }

    fn rewrite(&mut self, records: &Records) -> Result<()> {
        let (keys, values): (Vec<_>, Vec<_>) =
            records.iter().map(|(key, value)| (key, Some(&value[..]))).unzip();
        self.write(&keys, &values, true)
    }
}

/// Ends the lease on a clean stop, so that a standby can take over at once.
impl Drop for Postgres {
    fn drop(&mut self) {
        self.lease.end();
        _ = renew(&self.session, self.term, std::time::Duration::ZERO);
    }
}
