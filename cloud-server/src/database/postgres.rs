//! PostgreSQL, through a pool of connections.
//!
//! Nothing outlasts a transaction: no setting, lock or prepared statement. So a pooler may give each
//! transaction another server connection. Deadlines are kept here, since the server's own do not
//! cover a commit that waits for a replica, or a network that has gone silent.

use super::schema::qualify;
use super::{Cell, Connection, Engine, Mode, Row, Work, trust, url};
use anyhow::{Context, Result, anyhow, ensure};
use futures_util::StreamExt;
use parking_lot::{Condvar, Mutex};
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

const MAX_CONNECTIONS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);
/// For a statement of a backup or a migration, which may read a whole table.
const BULK_PATIENCE: Duration = Duration::from_secs(600);
/// A connection that has been idle for longer is tried before it is used.
const FRESH: Duration = Duration::from_millis(300);
const ROWS_AT_ONCE: usize = 256;
const SCHEMA: &str = "wedgechain";

/// A paused process must not keep a partition's row locked, and so keep its lease.
const BEGIN: &str = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '2s'; \
    SET LOCAL lock_timeout = '4s'";
const BEGIN_BULK: &str = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = 0; \
    SET LOCAL statement_timeout = 0";
/// It keeps a stricter setting.
const DURABLY: &str = "SELECT set_config('synchronous_commit', 'on', true) \
    WHERE current_setting('synchronous_commit') IN ('off', 'local')";

pub struct Postgres {
    config: Config,
    tls: MakeRustlsConnect,
    /// `None` if the tables are on the search path.
    schema: Option<&'static str>,
    pool: Mutex<Pool>,
    returned: Condvar,
}

#[derive(Default)]
struct Pool {
    idle: Vec<Pooled>,
    in_use: usize,
}

struct Pooled {
    client: Client,
    /// It drives the connection, on the thread that waits for it.
    runtime: OwnRuntime,
    schema: Option<&'static str>,
    patience: Duration,
    used_at: Instant,
}

/// Unlike a plain one, it can be dropped within another.
struct OwnRuntime(Option<Runtime>);

impl Postgres {
    pub fn new(url: &str, authority: Option<&Path>) -> Result<Self> {
        let settings = url::parse(url)?;
        let tls = MakeRustlsConnect::new(trust::config(&settings, authority)?);
        let mut config = settings.config;
        config.connect_timeout(PATIENCE).tcp_user_timeout(2 * PATIENCE).keepalives_idle(PATIENCE);
        let mut postgres =
            Self { config, tls, schema: None, pool: Mutex::default(), returned: Condvar::new() };
        postgres.schema = postgres.find_schema()?;
        Ok(postgres)
    }

    /// A cloud of format 1 keeps its tables where they are, and so does one whose URL says where.
    fn find_schema(&self) -> Result<Option<&'static str>> {
        const FIND: &str = "SELECT (to_regclass('barred_operators') IS NOT NULL)::int::bigint,
            (to_regnamespace($1) IS NOT NULL)::int::bigint,
            has_database_privilege(current_database(), 'CREATE')::int::bigint";
        if self.config.get_options().is_some_and(|options| options.contains("search_path")) {
            return Ok(None);
        }
        let mut connection = self.connect()?;
        let found = connection.query(FIND, &[SCHEMA.into()])?.pop().context("there is no row")?;
        if found.number(0)? == 1 {
            return Ok(None);
        } else if found.number(1)? == 1 {
            return Ok(Some(SCHEMA));
        } else if found.number(2)? == 0 {
            tracing::warn!("this role may not create the schema {SCHEMA}, so its default is used");
            return Ok(None);
        }
        connection.execute(&format!("CREATE SCHEMA IF NOT EXISTS {SCHEMA}"), &[])?;
        Ok(Some(SCHEMA))
    }

    fn connect(&self) -> Result<Pooled> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let runtime = OwnRuntime(Some(runtime));
        let patience = PATIENCE * self.config.get_hosts().len().max(1) as u32;
        let connect = async {
            let (client, connection) = self.config.connect(self.tls.clone()).await?;
            tokio::spawn(connection);
            Ok(client)
        };
        let client = runtime.wait(patience, connect).map_err(explain)?;
        Ok(Pooled { client, runtime, schema: self.schema, patience, used_at: Instant::now() })
    }

    /// Nothing has been done yet, so a connection that turns out dead is replaced unseen.
    fn begin(&self, idle: Option<Pooled>, mode: Mode) -> Result<Pooled> {
        if let Some(mut pooled) = idle
            && pooled.begin(mode).is_ok()
        {
            return Ok(pooled);
        }
        let mut pooled = self.connect()?;
        pooled.begin(mode).map(|()| pooled)
    }
}

fn explain(error: anyhow::Error) -> anyhow::Error {
    if format!("{error:#}").contains("invalid peer certificate") {
        return error.context(
            "PostgreSQL's certificate is not trusted. Name its authority, or the certificate itself if \
             it is self-signed, with --database-ca FILE or sslrootcert=FILE. With sslmode=verify-ca \
             its name is not checked, and on a trusted network sslmode=disable turns TLS off",
        );
    }
    error.context("cannot connect to PostgreSQL")
}

impl Engine for Postgres {
    fn run(&self, mode: Mode, work: &mut Work) -> Result<()> {
        let mut pool = self.pool.lock();
        let is_full = |pool: &mut Pool| pool.in_use >= MAX_CONNECTIONS;
        let waited = self.returned.wait_while_for(&mut pool, is_full, PATIENCE);
        ensure!(!waited.timed_out(), "all connections to PostgreSQL are busy");
        pool.in_use += 1;
        let idle = pool.idle.pop();
        drop(pool);

        // A connection that failed is closed, which also ends its transaction.
        let outcome = self.begin(idle, mode).and_then(|mut pooled| {
            work(&mut pooled)?;
            pooled.finish(mode).map(|()| pooled)
        });
        let mut pool = self.pool.lock();
        pool.in_use -= 1;
        self.returned.notify_one();
        outcome.map(|pooled| pool.idle.push(pooled))
    }
}

impl Pooled {
    fn begin(&mut self, mode: Mode) -> Result<()> {
        self.patience = PATIENCE;
        match mode {
            Mode::Plain if self.used_at.elapsed() < FRESH => Ok(()),
            Mode::Plain => self.batch("SELECT 1"),
            Mode::Durable => self.batch(&format!("{BEGIN}; {DURABLY}")),
            Mode::Unsynced => self.batch(&format!("{BEGIN}; SET LOCAL synchronous_commit = off")),
            Mode::Bulk => self.batch(&format!("{BEGIN_BULK}; {DURABLY}")),
            Mode::Snapshot => self.batch(&format!(
                "{BEGIN_BULK}; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"
            )),
        }?;
        if matches!(mode, Mode::Bulk | Mode::Snapshot) {
            self.patience = BULK_PATIENCE;
        }
        Ok(())
    }

    fn finish(&mut self, mode: Mode) -> Result<()> {
        if mode != Mode::Plain {
            self.batch("COMMIT").context("a commit has failed. Is a synchronous replica away?")?;
        }
        self.used_at = Instant::now();
        Ok(())
    }

    fn batch(&self, sql: &str) -> Result<()> {
        self.runtime.wait(self.patience, self.client.batch_execute(sql))
    }
}

impl OwnRuntime {
    fn wait<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        let runtime = self.0.as_ref().context("the connection is closed")?;
        let outcome = runtime.block_on(async { tokio::time::timeout(patience, work).await });
        Ok(outcome.map_err(|_| anyhow!("PostgreSQL has not answered in {patience:?}"))??)
    }
}

impl Drop for OwnRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

fn bind(cell: &Cell) -> (&(dyn ToSql + Sync), Type) {
    match cell {
        Cell::Number(number) => (number, Type::INT8),
        Cell::Text(text) => (text, Type::TEXT),
        Cell::Blob(bytes) => (bytes, Type::BYTEA),
    }
}

fn row_of(row: &tokio_postgres::Row) -> Result<Row, tokio_postgres::Error> {
    let cell = |at: usize| match *row.columns()[at].type_() {
        Type::INT8 => row.try_get(at).map(Cell::Number),
        Type::TEXT => row.try_get(at).map(Cell::Text),
        _ => row.try_get(at).map(Cell::Blob),
    };
    (0..row.len()).map(cell).collect::<Result<_, _>>().map(Row)
}

impl Connection for Pooled {
    fn execute(&mut self, sql: &str, parameters: &[Cell]) -> Result<u64> {
        let sql = qualify(sql, self.schema);
        let parameters: Vec<_> = parameters.iter().map(bind).collect();
        self.runtime.wait(self.patience, self.client.execute_typed(&sql, &parameters))
    }

    fn for_each(
        &mut self,
        sql: &str,
        parameters: &[Cell],
        take: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let sql = qualify(sql, self.schema);
        let query = self.client.query_typed_raw(&sql, parameters.iter().map(bind));
        let mut stream = Box::pin(self.runtime.wait(self.patience, query)?);
        loop {
            let rows = self.runtime.wait(self.patience, async {
                let mut rows = Vec::new();
                while rows.len() < ROWS_AT_ONCE
                    && let Some(row) = stream.next().await
                {
                    rows.push(row_of(&row?)?);
                }
                Ok(rows)
            })?;
            let is_last = rows.len() < ROWS_AT_ONCE;
            rows.into_iter().try_for_each(&mut *take)?;
            if is_last {
                return Ok(());
            }
        }
    }
}
