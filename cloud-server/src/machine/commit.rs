//! The partition's clock, and the commit that ends each round with a checkpoint.

use super::Cloud;
use crate::database::{Cell, blob};
use anyhow::Result;
use wedge_protocol::checkpoint::{Checkpoint, Nonce, Time};
use wedge_protocol::signing::{CloudKeyId, Signed};
use wedge_server_kit::machine::Now;

/// An idle partition gets a checkpoint this often. It also renews the lease.
const IDLE_MS: u64 = 1000;

#[derive(Default)]
pub struct Staged {
    statements: Vec<(&'static str, Vec<Cell>)>,
    pub dirty: bool,
    pub docket_dirty: bool,
    /// The log, the levels or the term have changed.
    pub checkpoint_due: bool,
    /// The record holds a checkpoint that is yet to be signed.
    unsigned: bool,
    committed_at_ms: Option<u64>,
    /// The monotonic time at which the partition's clock was last advanced.
    clock_at_ms: Option<u64>,
}

impl Cloud {
    pub(super) fn stage(&mut self, sql: &'static str, parameters: Vec<Cell>) {
        self.staged.statements.push((sql, parameters));
    }

    /// The clock follows the host's forward, and keeps advancing when the host's steps back.
    pub(super) fn advance_clock(&mut self, now: Now) {
        let before_ms =
            self.staged.clock_at_ms.replace(now.monotonic_ms).unwrap_or(now.monotonic_ms);
        let record = &mut self.record;
        let (steady, host) =
            (record.time_ms + (now.monotonic_ms - before_ms), now.wall_ms + record.ahead_ms);
        // Two clocks that are rounded apart must not push each other forward.
        const JITTER_MS: u64 = 5;
        record.time_ms = if host > steady + JITTER_MS { host } else { steady };
        if steady > host + JITTER_MS {
            record.ahead_ms = steady - now.wall_ms;
        }
        self.now = now;
    }

    pub(super) fn time(&self, nonce: Nonce) -> Signed<Time> {
        self.identity
            .sign(Time { signer: CloudKeyId::PINNED, nonce, time_ms: self.record.time_ms })
            .into_signed()
    }

    pub(super) fn commit(&mut self) -> Result<()> {
        let staged = &self.staged;
        let changed = staged.dirty
            || staged.docket_dirty
            || staged.checkpoint_due
            || !staged.statements.is_empty();
        if !changed
            && !self.out.is_due(self.now, staged.committed_at_ms.map_or(0, |at_ms| at_ms + IDLE_MS))
        {
            return Ok(());
        }
        self.draft_checkpoint();
        let checkpoint = self.record.checkpoint.clone().filter(|_| self.staged.unsigned);
        self.database.transaction(|sql| {
            self.lease.store_record(sql, blob(&self.record))?;
            if self.staged.docket_dirty {
                sql.execute(
                    "UPDATE partitions SET docket = $2 WHERE name = $1",
                    &[self.part(), blob(&self.docket)],
                )?;
            }
            self.staged.statements.iter().try_for_each(|it| sql.execute(it.0, &it.1).map(drop))
        })?;
        let (committed_at_ms, clock_at_ms) = (Some(self.now.monotonic_ms), self.staged.clock_at_ms);
        self.staged = Staged { committed_at_ms, clock_at_ms, ..Staged::default() };
        self.out.is_due(self.now, self.now.monotonic_ms + IDLE_MS);
        self.certifier.trim();
        if let Some(checkpoint) = checkpoint {
            self.newest = Some(self.identity.sign(checkpoint).into_signed());
            self.send_checkpoint();
        }
        Ok(())
    }

    pub(super) fn draft_checkpoint(&mut self) {
        let record = &self.record;
        let Some(term) = self.open_term().filter(|_| record.halted_by.is_none()) else { return };
        self.record.checkpoint = Some(Checkpoint {
            signer: CloudKeyId::PINNED,
            term: term.digest(),
            serial: record.checkpoint.as_ref().map_or(0, |last| last.serial).max(record.resumed_at)
                + 1,
            log: record.frontier.root(),
            last: record.last,
            levels: record.levels.clone(),
            time_ms: record.time_ms,
        });
        self.staged.unsigned = true;
    }
}
