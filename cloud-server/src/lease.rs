//! The lease that lets one process at a time write a partition.
//!
//! Taking it raises the partition's epoch, and every commit is conditional on that epoch. So a
//! process that was paused, and wakes after another has taken over, can store and sign nothing.
//! No clock is trusted for that: time only decides when a silent holder is replaced.

use crate::database::{Cell, Connection, Database};
use anyhow::{Result, ensure};

/// What a partition's row says of its lease.
#[derive(Clone, PartialEq, Eq)]
pub struct Sighting {
    pub partition: String,
    pub held: bool,
    epoch: u64,
    beat: u64,
}

#[derive(Clone)]
pub struct Lease {
    pub partition: String,
    pub epoch: u64,
}

impl Database {
    pub fn sightings(&self) -> Result<Vec<Sighting>> {
        let rows =
            self.query("SELECT name, held, epoch, beat FROM partitions ORDER BY name", &[])?;
        let sighting = |row: &crate::database::Row| {
            Ok(Sighting {
                partition: row.text(0)?.into(),
                held: row.number(1)? == 1,
                epoch: row.number(2)?,
                beat: row.number(3)?,
            })
        };
        rows.iter().map(sighting).collect()
    }

    /// Takes the lease, unless anything has happened to it since it was seen.
    pub fn take_lease(&self, seen: &Sighting) -> Result<Option<Lease>> {
        const TAKE: &str = "UPDATE partitions SET epoch = epoch + 1, held = 1 WHERE name = $1 AND epoch = $2 AND beat = $3";
        let taken = self.transaction(|sql| {
            sql.execute(
                TAKE,
                &[seen.partition.as_str().into(), seen.epoch.into(), seen.beat.into()],
            )
        })?;
        Ok((taken == 1).then(|| Lease { partition: seen.partition.clone(), epoch: seen.epoch + 1 }))
    }

    pub fn release(&self, lease: &Lease) -> Result<()> {
        const RELEASE: &str = "UPDATE partitions SET held = 0 WHERE name = $1 AND epoch = $2";
        self.transaction(|sql| {
            sql.execute(RELEASE, &[lease.partition.as_str().into(), lease.epoch.into()]).map(drop)
        })
    }
}

impl Lease {
    /// The first statement of every commit. It locks the row until the commit ends.
    pub fn store_record(&self, sql: &mut dyn Connection, record: Cell) -> Result<()> {
        const STORE: &str =
            "UPDATE partitions SET record = $1, beat = beat + 1 WHERE name = $2 AND epoch = $3";
        let stored =
            sql.execute(STORE, &[record, self.partition.as_str().into(), self.epoch.into()])?;
        ensure!(stored == 1, "another process has taken the lease");
        Ok(())
    }
}
