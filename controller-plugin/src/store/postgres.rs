//! The store in PostgreSQL, which also decides the leader.
//!
//! One row holds the leader's epoch and the end of its lease, by the database's clock. Taking the
//! lease raises the epoch, and every write is one statement that does nothing under an older one.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use postgres::config::SslMode;
use postgres::{Client, Config, NoTls};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::lease::Lease;
use super::{Changes, FORMAT, Leader, Records, Store, check_format, checksum, verified};

const LEASE: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(2);

/// The Nth takes a store from format N to the next.
const MIGRATIONS: [&str; FORMAT as usize] = ["
    CREATE TABLE sidestep_records (key text PRIMARY KEY, value bytea NOT NULL, checksum bigint NOT NULL);
    CREATE TABLE sidestep_leader (
        format integer NOT NULL, cluster bigint NOT NULL, epoch bigint NOT NULL,
        until timestamptz NOT NULL
    );
    INSERT INTO sidestep_leader VALUES (0, 1 + floor(random() * 1e15), 0, '-infinity');
"];

const TAKE: &str = "UPDATE sidestep_leader SET epoch = epoch + 1, until = clock_timestamp() + make_interval(secs => $1)
    WHERE until < clock_timestamp() RETURNING cluster, epoch";
const RENEW: &str =
    "UPDATE sidestep_leader SET until = clock_timestamp() + make_interval(secs => $1)
    WHERE epoch = $2 AND until > clock_timestamp()";
/// The lock on the leader's row keeps a new leader from starting until this has committed.
const WRITE: &str = "
    WITH leader AS (SELECT FROM sidestep_leader WHERE epoch = $1 FOR SHARE),
    changes AS (SELECT c.* FROM leader, unnest($2::text[], $3::bytea[], $4::bigint[]) AS c (key, value, checksum)),
    put AS (INSERT INTO sidestep_records SELECT * FROM changes WHERE value IS NOT NULL
        ON CONFLICT (key) DO UPDATE SET value = excluded.value, checksum = excluded.checksum),
    gone AS (DELETE FROM sidestep_records WHERE key IN (SELECT key FROM changes WHERE value IS NULL))
    SELECT FROM leader";

/// Where the database is.
#[derive(Clone)]
pub(crate) struct Database {
    config: Config,
    tls: Option<MakeRustlsConnect>,
}

impl Database {
    pub(super) fn new(url: &str, authority: Option<&Path>) -> Result<Self> {
        let mut config: Config = url.parse().context("--state")?;
        config.connect_timeout(PATIENCE).tcp_user_timeout(5 * PATIENCE).keepalives_idle(PATIENCE);
        config.ssl_mode(if authority.is_some() { SslMode::Require } else { config.get_ssl_mode() });
        let tls = |authority: &Path| {
            let mut roots = rustls::RootCertStore::empty();
            CertificateDer::pem_file_iter(authority)?
                .try_for_each(|root| anyhow::Ok(roots.add(root?)?))?;
            #[allow(
                deprecated,
                reason = "ring is what tonic is built with here, and needs only a C compiler"
            )]
            let client = rustls::ClientConfig::builder_with_provider(Arc::new(
                rustls::crypto::ring::default_provider(),
            ));
            anyhow::Ok(MakeRustlsConnect::new(
                client
                    .with_safe_default_protocol_versions()?
                    .with_root_certificates(roots)
                    .with_no_client_auth(),
            ))
        };
        Ok(Self { config, tls: authority.map(tls).transpose().context("--state-ca")? })
    }

    fn connect(&self) -> Result<Client> {
        let client = self
            .tls
            .clone()
            .map_or_else(|| self.config.connect(NoTls), |tls| self.config.connect(tls));
        let mut client = client.context("cannot reach PostgreSQL")?;
        // A controller that freezes in a transaction must not keep its locks.
        client.batch_execute("SET idle_in_transaction_session_timeout = '2s'")?;
        Ok(client)
    }

    /// Takes the lease, if it is free.
    pub(super) fn take(&self) -> Result<Option<Postgres>> {
        let mut client = self.connect()?;
        migrate(&mut client)?;
        let asked = Instant::now();
        let Some(row) = client.query_opt(TAKE, &[&LEASE.as_secs_f64()])? else { return Ok(None) };
        let (cluster, epoch): (i64, i64) = (row.get(0), row.get(1));
        let lease = Arc::new(Lease::until(asked + LEASE));
        let (database, held) = (self.clone(), Arc::downgrade(&lease));
        std::thread::Builder::new().name("lease".into()).spawn(move || {
            let mut client = None;
            while let Some(lease) = held.upgrade().filter(|lease| lease.is_held()) {
                client = database
                    .renew(client, epoch, &lease)
                    .inspect_err(|e| tracing::warn!("cannot renew the lease: {e:#}"))
                    .ok();
                drop(lease);
                std::thread::sleep(RENEW_EVERY);
            }
        })?;
        Ok(Some(Postgres {
            client,
            leader: Leader { cluster: cluster as u64, epoch: epoch as u64 },
            lease,
        }))
    }

    /// The lease is timed from before the request, so it ends here no later than in the database.
    fn renew(&self, client: Option<Client>, epoch: i64, lease: &Lease) -> Result<Client> {
        let (mut client, asked) = (client.map_or_else(|| self.connect(), Ok)?, Instant::now());
        match client.execute(RENEW, &[&LEASE.as_secs_f64(), &epoch])? {
            0 => lease.end(),
            _ => lease.extend(asked + LEASE),
        }
        Ok(client)
    }

    pub(super) fn read(&self) -> Result<Records> {
        let mut client = self.connect()?;
        check_format(format(&mut client)?, FORMAT)?;
        records(&mut client)
    }
}

fn format(client: &mut impl postgres::GenericClient) -> Result<u32> {
    if client.query_one("SELECT to_regclass('sidestep_leader') IS NULL", &[])?.get(0) {
        return Ok(0);
    }
    Ok(client.query_one("SELECT format FROM sidestep_leader", &[])?.get::<_, i32>(0) as u32)
}

fn migrate(client: &mut Client) -> Result<()> {
    let mut transaction = client.transaction()?;
    transaction.batch_execute("SELECT pg_advisory_xact_lock(hashtext('sidestep'))")?;
    let found = format(&mut transaction)?;
    check_format(found, FORMAT)?;
    for (format, migration) in (1i32..).zip(MIGRATIONS).skip(found as usize) {
        transaction.batch_execute(migration)?;
        transaction.execute("UPDATE sidestep_leader SET format = $1", &[&format])?;
    }
    Ok(transaction.commit()?)
}

fn records(client: &mut Client) -> Result<Records> {
    let rows = client.query("SELECT key, value, checksum FROM sidestep_records", &[])?;
    rows.iter().map(|row| verified((row.get(0), row.get(1), row.get(2)))).collect()
}

pub(super) struct Postgres {
    client: Client,
    leader: Leader,
    lease: Arc<Lease>,
}

impl Store for Postgres {
    fn leader(&self) -> Leader {
        self.leader
    }

    fn lease(&self) -> Arc<Lease> {
        self.lease.clone()
    }

    fn load(&mut self) -> Result<Records> {
        records(&mut self.client)
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        let (keys, values): (Vec<_>, Vec<_>) =
            changes.iter().map(|(key, value)| (key, value)).unzip();
        let sums: Vec<_> = changes
            .iter()
            .map(|(key, value)| checksum(key, value.as_deref().unwrap_or_default()))
            .collect();
        let written =
            self.client.query(WRITE, &[&(self.leader.epoch as i64), &keys, &values, &sums]);
        // With the connection lost it is not known what was stored, and only a new term can tell.
        let term_is_over = match &written {
            Ok(leader) => leader.is_empty(),
            Err(error) => error.as_db_error().is_none() || self.client.is_closed(),
        };
        if term_is_over {
            self.lease.end();
        }
        ensure!(
            !written.context("cannot write to PostgreSQL")?.is_empty(),
            "another controller has taken over"
        );
        Ok(())
    }
}

/// Hands over at once on a clean stop.
impl Drop for Postgres {
    fn drop(&mut self) {
        self.lease.end();
        _ = self.client.execute(RENEW, &[&0f64, &(self.leader.epoch as i64)]);
    }
}
