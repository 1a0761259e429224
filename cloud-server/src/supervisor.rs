//! Runs a machine for each partition whose lease this process can get.

use crate::database::Database;
use crate::lease::{Lease, Sighting};
use crate::machine::{Cloud, Setup};
use crate::store::SqlStore;
use anyhow::Result;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::oneshot::{Receiver, error::TryRecvError};
use wedge_protocol::signing::SecretKey;
use wedge_server_kit::driver::Driver;
use wedge_server_kit::process;

pub const TEND_EVERY: Duration = Duration::from_millis(200);
/// A holder commits at least once a second. One that has not for this long is replaced.
const SILENCE: Duration = Duration::from_secs(3);

/// What the routes need to know of the partitions.
#[derive(Default)]
pub struct Partitions {
    /// `None` for one that this process does not hold.
    pub drivers: BTreeMap<String, Option<Driver<Cloud>>>,
    /// Whether the database answered when it was last asked.
    pub healthy: bool,
}

pub struct Supervisor {
    key: SecretKey,
    database: Database,
    certificate_ms: u64,
    pub partitions: Arc<Mutex<Partitions>>,
    running: BTreeMap<String, (Lease, Receiver<Result<()>>)>,
    /// How each lease that another process holds has looked, and since when.
    watched: BTreeMap<String, (Sighting, Instant)>,
}

impl Supervisor {
    pub fn new(key: SecretKey, database: Database, certificate_ms: u64) -> Self {
        let (partitions, running, watched) = Default::default();
        Self { key, database, certificate_ms, partitions, running, watched }
    }

    /// One round. It blocks, and needs a runtime for the machines that it starts.
    pub fn tend(&mut self) {
        self.reap();
        let sightings = self.database.sightings();
        let was_healthy = std::mem::replace(&mut self.partitions.lock().healthy, sightings.is_ok());
        match sightings {
            Err(error) if was_healthy => tracing::error!("cannot read the database: {error:#}"),
            Err(_) => {}
            Ok(sightings) => {
                for seen in sightings {
                    let _span =
                        tracing::info_span!("partition", partition = seen.partition).entered();
                    let partition = seen.partition.clone();
                    if let Err(error) = self.consider(seen) {
                        tracing::error!("cannot start: {error:#}");
                    }
                    // Only now, so that a new partition never looks like another process's.
                    self.partitions.lock().drivers.entry(partition).or_insert(None);
                }
            }
        }
    }

    fn reap(&mut self) {
        self.running.retain(|partition, (lease, ended)| {
            match ended.try_recv() {
                Err(TryRecvError::Empty) => return true,
                Ok(Ok(())) | Err(TryRecvError::Closed) => {}
                Ok(Err(error)) => tracing::error!(partition, "stopped: {error:#}"),
            }
            self.partitions.lock().drivers.insert(partition.clone(), None);
            let _expires_otherwise = self.database.release(lease);
            false
        });
    }

    fn consider(&mut self, seen: Sighting) -> Result<()> {
        let partition = seen.partition.clone();
        if self.running.contains_key(&partition) {
            return Ok(());
        }
        if self.database.is_shared && seen.held {
            let watched = self.watched.remove(&partition).filter(|it| it.0 == seen);
            let since = watched.map_or_else(Instant::now, |it| it.1);
            if since.elapsed() < SILENCE {
                self.watched.insert(partition, (seen, since));
                return Ok(());
            }
        }
        let Some(lease) = self.database.take_lease(&seen)? else { return Ok(()) };
        let setup = Setup {
            key: self.key.clone(),
            store: Arc::new(SqlStore::new(self.database.clone(), lease.clone())),
            certificate_ms: self.certificate_ms,
            seed: process::random()?,
        };
        let (driver, ended) = Driver::spawn(Cloud::open(setup)?, None);
        tracing::info!(epoch = lease.epoch, "took the lease");
        self.partitions.lock().drivers.insert(partition.clone(), Some(driver));
        self.running.insert(partition, (lease, ended));
        Ok(())
    }

    /// Stops every machine, and gives up its lease, so that another process takes over at once.
    pub fn stop(&mut self) {
        self.partitions.lock().drivers.values().flatten().for_each(Driver::stop);
        for (lease, ended) in std::mem::take(&mut self.running).into_values() {
            let _ended = ended.blocking_recv();
            let _expires_otherwise = self.database.release(&lease);
        }
    }
}
