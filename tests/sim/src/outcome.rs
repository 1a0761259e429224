//! Holds what the apps were told to the log that a run ends with.

use crate::World;
use crate::history::{History, Operation, call_of};
use crate::servers::PARTITION;
use anyhow::{Context, Result, ensure};
use std::collections::{BTreeMap, BTreeSet};
use wedge_edge::storage::log::Log;
use wedge_protocol::term::{Term, TermNumber};
use wedge_protocol::write::Kind;
use wedge_rogue::Lie;
use wedge_sdk::error::Code;

struct FinalBlock {
    valid: Vec<Vec<Operation>>,
    /// For a block that failed its audit: the first term that says so, and the keys of all its writes.
    void: Option<(TermNumber, BTreeSet<Vec<u8>>)>,
}

impl World {
    /// The certified blocks, from the disk of the edge that serves.
    fn final_log(&self) -> Result<Vec<FinalBlock>> {
        let database = &self.cloud.database;
        let terms: Vec<Term> = database.terms(PARTITION)?.into_iter().map(|it| it.body).collect();
        let term = terms.last().context("no term")?;
        let disk = &self
            .edges
            .iter()
            .find(|edge| edge.key.public() == term.edge.key)
            .context("no edge")?
            .disk;
        let log = Log::open(self.cloud.scope.clone(), disk, std::sync::Arc::new(disk.clone()))?;
        let tip = database.record(PARTITION)?.0.tip();
        ensure!(log.holds(tip)?, "phase II: the edge does not hold the certified log");
        let read = |block| {
            let writes = if term.is_lost(block) { Vec::new() } else { log.read(block)?.1 };
            let voided = terms.iter().find(|term| term.void_writes(block).is_some());
            let keys = || writes.iter().flat_map(|it| &it.operations).map(|it| it.key.to_vec());
            let void = voided.map(|term| (term.number, keys().collect()));
            let valid =
                (0..).zip(writes).filter(|it| !term.is_void(block, it.0)).map(|it| it.1.operations);
            let plain = |it: wedge_protocol::write::Operation| Operation {
                kind: it.kind,
                key: it.key.into_vec(),
                value: it.value.bytes.into_vec(),
            };
            let valid = valid.map(|write| write.into_iter().map(plain).collect()).collect();
            Ok(FinalBlock { valid, void })
        };
        (0..tip.size).map(read).collect()
    }

    pub fn check_history(&mut self) -> Result<()> {
        let database = self.cloud.database.clone();
        let convictions = database.verdicts(PARTITION, "convicted", 100)?;
        for verdict in convictions.iter().map(|verdict| &verdict.body) {
            let edge = self
                .edges
                .iter()
                .find(|edge| edge.key.public() == verdict.edge)
                .context("no edge")?;
            ensure!(edge.lie.is_some(), "an honest edge was convicted: {}", verdict.reason);
            self.count("convictions");
        }
        ensure!(
            self.history.bad_proofs == 0 || !convictions.is_empty(),
            "a proof failed, and nobody was convicted"
        );
        let suspensions = database.verdicts(PARTITION, "suspended", 100)?.len();
        self.tally.insert("suspensions", suspensions as u64);
        self.tally.insert("terms", database.terms(PARTITION)?.len() as u64);
        self.tally.insert(
            "runs that reached level 3",
            (database.record(PARTITION)?.0.levels.len() >= 3).into(),
        );
        // Declared losses are outside the guarantees.
        if self.history.has_losses {
            return Ok(());
        }
        let log = self.final_log()?;
        let replays = self.edges.iter().any(|edge| edge.lie == Some(Lie::ReplayWrite));
        self.history.check_writes(&log, !convictions.is_empty() || suspensions > 0, replays)?;
        self.history.check_observations(&log)
    }
}

impl History {
    fn check_writes(&self, log: &[FinalBlock], punished: bool, replays: bool) -> Result<()> {
        let (mut places, mut last) = (BTreeMap::new(), BTreeMap::new());
        for (block, operations) in
            (0u64..).zip(log).flat_map(|(block, it)| it.valid.iter().map(move |it| (block, it)))
        {
            let call = operations.iter().find_map(|it| call_of(&it.value));
            let Some((call, write)) = call.and_then(|call| Some((call, self.writes.get(&call)?)))
            else {
                // A forged write is void once it is audited, which the last blocks may not be yet.
                ensure!(
                    operations[0].value == b"forged",
                    "validity: block {block} holds {operations:?}"
                );
                continue;
            };
            ensure!(write.operations == *operations, "validity: write {call} was changed");
            if *places.entry(call).or_insert(block) != block {
                ensure!(replays, "session: write {call} was applied twice");
                continue;
            }
            // One that failed may still commit, in its own session.
            let before = write.failed.is_none().then(|| last.insert(write.by, call)).flatten();
            let failures_between =
                |before| self.writes.range(call..=before).any(|it| it.1.failed.is_some());
            ensure!(
                before.is_none_or(|before| before <= call || failures_between(before)),
                "session: write {call} is out of order"
            );
        }
        for (call, write) in &self.writes {
            let place = places.get(call).copied();
            ensure!(
                write.certified.is_none_or(|it| Some(it.0) == place),
                "phase II: write {call} is not where it was certified"
            );
            ensure!(
                write.promised.is_none() || place.is_some() || punished,
                "phase I: write {call} is gone, and nobody is punished"
            );
            let refused =
                matches!(write.failed, Some(Code::Backlog | Code::Storage | Code::EdgeSuspended));
            // A liar holds the signed write that it refused, and may replay that one.
            ensure!(
                !refused || place.is_none() || replays,
                "write {call} was refused, and applied"
            );
        }
        Ok(())
    }

    /// Phase II: every certified answer is the one that the final log gives.
    fn check_observations(&self, log: &[FinalBlock]) -> Result<()> {
        let sizes: BTreeSet<_> = self.certified.iter().map(|it| it.size).collect();
        ensure!(
            sizes.last().is_none_or(|size| *size <= log.len() as u64),
            "phase II: a read is from past the log"
        );
        for seen in &self.certified {
            let blocks = &log
                [if seen.changes_only { seen.size as usize - 1 } else { 0 }..seen.size as usize];
            let edits = blocks
                .iter()
                .flat_map(|block| &block.valid)
                .flatten()
                .filter(|it| it.kind != Kind::Add && seen.range.selection().contains(&it.key));
            let state: BTreeMap<_, _> = edits
                .map(|it| (it.key.clone(), (it.kind == Kind::Put).then(|| it.value.clone())))
                .collect();
            // Certification fixes a block's bytes, not their honesty. Until a term lists it as
            // void, its keys read as its page has them.
            let void = || blocks.iter().filter_map(|it| it.void.as_ref());
            let is_sound = |pair: &(Vec<u8>, _)| {
                !void().any(|(from, keys)| seen.term < *from && keys.contains(&pair.0))
            };
            let expected = state.into_iter().filter(|it| seen.changes_only || it.1.is_some());
            ensure!(
                expected.filter(is_sound).eq(seen.pairs.iter().filter(|it| is_sound(it)).cloned()),
                "phase II: a read of {:?} after {} blocks differs from the log",
                seen.range,
                seen.size
            );
        }
        Ok(())
    }
}
