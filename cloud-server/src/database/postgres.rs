use super::{Cell, Connection, Engine, Mode, Row, Work};
use anyhow::{Context, Result, anyhow};
use parking_lot::{Condvar, Mutex};
use postgres::fallible_iterator::FallibleIterator;
use postgres::types::{ToSql, Type};
use postgres::{Client, Config, Statement};
use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;
use tokio_postgres_rustls::MakeRustlsConnect;

const MAX_CONNECTIONS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);
/// A paused process must not keep a partition's row locked, and so keep its lease.
const SETTINGS: &str = "SET idle_in_transaction_session_timeout = '2s'; SET lock_timeout = '5s'";

pub struct Postgres {
    config: Config,
    tls: MakeRustlsConnect,
    /// The idle connections, and how many are in use.
    pool: Mutex<(Vec<Pooled>, usize)>,
    returned: Condvar,
}

struct Pooled {
    client: Client,
    statements: HashMap<String, Statement>,
}

impl Postgres {
    pub fn new(url: &str, authority: Option<&Path>) -> Result<Self> {
        let mut config: Config =
            url.parse().map_err(|_| anyhow!("the database URL is not a PostgreSQL URL"))?;
        config.connect_timeout(PATIENCE).tcp_user_timeout(2 * PATIENCE).keepalives_idle(PATIENCE);
        let tls = MakeRustlsConnect::new(wedge_server_kit::tls::client_config(authority)?);
        Ok(Self { config, tls, pool: Mutex::default(), returned: Condvar::new() })
    }

    fn connect(&self) -> Result<Pooled> {
        let mut client =
            self.config.connect(self.tls.clone()).context("cannot connect to PostgreSQL")?;
        client.batch_execute(SETTINGS)?;
        Ok(Pooled { client, statements: HashMap::new() })
    }
}

impl Engine for Postgres {
    fn run(&self, mode: Mode, work: &mut Work) -> Result<()> {
        let mut pool = self.pool.lock();
        let waited =
            self.returned.wait_while_for(&mut pool, |pool| pool.1 >= MAX_CONNECTIONS, PATIENCE);
        anyhow::ensure!(!waited.timed_out(), "all connections to PostgreSQL are busy");
        pool.1 += 1;
        let idle = pool.0.pop();
        drop(pool);
        // A connection that failed is closed, which also ends its transaction.
        let outcome = idle
            .map_or_else(|| self.connect(), Ok)
            .and_then(|mut it| it.run(mode, work).map(|()| it));
        let mut pool = self.pool.lock();
        pool.1 -= 1;
        self.returned.notify_one();
        outcome.map(|pooled| pool.0.push(pooled))
    }
}

impl Pooled {
    fn run(&mut self, mode: Mode, work: &mut Work) -> Result<()> {
        self.client.batch_execute(match mode {
            Mode::Plain => return work(self),
            Mode::Durable => "BEGIN",
            Mode::Unsynced => "BEGIN; SET LOCAL synchronous_commit = off",
            Mode::Snapshot => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = 0",
        })?;
        work(self)?;
        Ok(self.client.batch_execute("COMMIT")?)
    }

    fn prepare(&mut self, sql: &str) -> Result<Statement> {
        if !self.statements.contains_key(sql) {
            self.statements.insert(sql.into(), self.client.prepare(sql)?);
        }
        Ok(self.statements[sql].clone())
    }
}

fn bind(cell: &Cell) -> &(dyn ToSql + Sync) {
    match cell {
        Cell::Number(number) => number,
        Cell::Text(text) => text,
        Cell::Blob(bytes) => bytes,
    }
}

impl Connection for Pooled {
    fn execute(&mut self, sql: &str, parameters: &[Cell]) -> Result<u64> {
        let statement = self.prepare(sql)?;
        Ok(self.client.execute(&statement, &parameters.iter().map(bind).collect::<Vec<_>>())?)
    }

    fn for_each(
        &mut self,
        sql: &str,
        parameters: &[Cell],
        take: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let statement = self.prepare(sql)?;
        let mut rows = self.client.query_raw(&statement, parameters.iter().map(bind))?;
        while let Some(row) = rows.next()? {
            let cell = |at: usize| match *row.columns()[at].type_() {
                Type::INT8 => row.try_get(at).map(Cell::Number),
                Type::TEXT => row.try_get(at).map(Cell::Text),
                _ => row.try_get(at).map(Cell::Blob),
            };
            take(Row((0..row.len()).map(cell).collect::<Result<_, _>>()?))?;
        }
        Ok(())
    }
}
