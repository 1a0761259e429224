//! Records what each app was told, and holds that to the guarantees.

use crate::World;
use crate::apps::{App, WINDOW_MS};
use crate::network::Node;
use crate::servers::PARTITION;
use anyhow::{Context, Result, bail, ensure};
use std::collections::{BTreeMap, BTreeSet};
use wedge_edge::storage::log::Log;
use wedge_protocol::answer::Answer;
use wedge_protocol::block::Placed;
use wedge_protocol::codec::{decode, take};
use wedge_protocol::request::{KeyRange, Request};
use wedge_protocol::signing::Signed;
use wedge_protocol::term::{Term, TermNumber};
use wedge_protocol::wire::{ClientToCloud, EdgeToCloud};
use wedge_protocol::write::Kind;
use wedge_rogue::Lie;
use wedge_sdk::call::{CallId, Cursor, Question};
use wedge_sdk::error::Code;
use wedge_sdk::event::{Event, Item, Ticket};

/// The clocks of a device may disagree by this much before its client notices.
const CLOCK_SLACK_MS: u64 = 110;

#[derive(Clone, Debug, PartialEq)]
pub struct Operation {
    pub kind: Kind,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

pub struct Asked {
    pub app: usize,
    pub tab: u32,
    pub question: Question,
    pub at_ms: u64,
}

struct Written {
    /// The app, and which of its tabs.
    by: (usize, u32),
    operations: Vec<Operation>,
    after_healing: bool,
    promised: Option<(TermNumber, u64)>,
    /// Its block, and when its writer heard that it was certified.
    certified: Option<(u64, u64)>,
    failed: Option<Code>,
}

type Pairs = Vec<(Vec<u8>, Option<Vec<u8>>)>;

/// What an app was told of a range of keys: their values after `blocks.end` blocks, or, for a
/// watch, their changes in one block.
struct Observation {
    range: KeyRange,
    size: u64,
    changes_only: bool,
    pairs: Pairs,
}

#[derive(Default)]
pub struct History {
    last_call: CallId,
    writes: BTreeMap<CallId, Written>,
    reads: BTreeMap<CallId, Asked>,
    uncertified: BTreeMap<(usize, Ticket), Vec<Observation>>,
    certified: Vec<Observation>,
    /// The newest log that each tab has read, in each term, and when that read ended.
    seen: BTreeMap<(usize, u32, TermNumber), (u64, u64)>,
    bad_proofs: u32,
    pub has_losses: bool,
    pub restored_from_best: Option<usize>,
}

impl History {
    pub fn next_call(&mut self) -> CallId {
        self.last_call += 1;
        self.last_call
    }

    pub fn begin_write(
        &mut self,
        call: CallId,
        by: (usize, u32),
        operations: Vec<Operation>,
        after_healing: bool,
    ) {
        self.writes.insert(
            call,
            Written {
                by,
                operations,
                after_healing,
                promised: None,
                certified: None,
                failed: None,
            },
        );
    }

    pub fn begin_read(&mut self, call: CallId, asked: Asked) {
        self.reads.insert(call, asked);
    }

    /// The app's tab has closed, so its tickets mean nothing any more.
    pub fn abandon(&mut self, app: usize) {
        self.uncertified.retain(|key, _| key.0 != app);
    }

    pub fn has_written_since_healing(&self, app: usize) -> bool {
        self.writes.values().any(|it| it.by.0 == app && it.after_healing && it.certified.is_some())
    }

    /// Validity: only what a client wrote is ever handed out.
    fn observe(
        &mut self,
        app: usize,
        ticket: Option<Ticket>,
        observation: Observation,
    ) -> Result<()> {
        for (key, value) in observation.pairs.iter().filter_map(|it| Some((&it.0, it.1.as_ref()?)))
        {
            let write = call_of(value).and_then(|call| self.writes.get(&call));
            let valid = write.is_some_and(|it| {
                it.operations.iter().any(|it| (&it.key, &it.value) == (key, value))
            });
            ensure!(valid, "validity: nobody wrote {:?}", String::from_utf8_lossy(value));
        }
        match ticket {
            Some(ticket) => self.uncertified.entry((app, ticket)).or_default().push(observation),
            None => self.certified.push(observation),
        }
        Ok(())
    }

    fn check_read(
        &mut self,
        call: CallId,
        asked: &Asked,
        (term, size): (TermNumber, u64),
        now_ms: u64,
    ) -> Result<()> {
        for (number, write) in &self.writes {
            let old = write.certified.filter(|it| it.1 + WINDOW_MS + CLOCK_SLACK_MS < now_ms);
            ensure!(
                old.is_none_or(|it| it.0 < size),
                "freshness: read {call} misses write {number}"
            );
            let own = write
                .promised
                .filter(|it| write.by == (asked.app, asked.tab) && *number < call && it.0 == term);
            ensure!(
                own.is_none_or(|it| it.1 < size),
                "session: read {call} misses its own write {number}"
            );
        }
        let seen = self.seen.entry((asked.app, asked.tab, term)).or_default();
        ensure!(size >= seen.0 || asked.at_ms <= seen.1, "session: read {call} went back");
        *seen = if size > seen.0 { (size, now_ms) } else { *seen };
        Ok(())
    }
}

fn call_of(value: &[u8]) -> Option<CallId> {
    std::str::from_utf8(value).ok()?.split(' ').nth(1)?.parse().ok()
}

fn pairs_of(items: Vec<Item>) -> Pairs {
    items
        .into_iter()
        .map(|it| (it.key.unwrap_or_default().into_vec(), it.value.map(|it| it.into_vec())))
        .collect()
}

/// Values reach the cloud only as the subject of a dispute.
pub fn check_data_free(from: Node, to: Node, message: &[u8]) -> Result<()> {
    if to == Node::Cloud && message.windows(6).any(|window| window == b"SECRET") {
        let disputed = match from {
            Node::App(_) => matches!(decode(message), Ok(ClientToCloud::Dispute(..))),
            _ => matches!(decode(message), Ok(EdgeToCloud::Reply(..) | EdgeToCloud::Dispute(_))),
        };
        ensure!(disputed, "data-free: {from:?} sent the cloud a value");
    }
    Ok(())
}

impl World {
    pub fn record(&mut self, app: usize, event: Event) -> Result<()> {
        let (history, now_ms) = (&mut self.history, self.now_ms);
        let term = TermNumber(self.apps[app].status.as_ref().map_or(0, |status| status.term));
        match event {
            Event::Promised { call, block } => {
                history.writes.get_mut(&call).context("no such write")?.promised =
                    Some((term, block))
            }
            Event::Certified { call, material } => {
                let (_, placed): (String, Placed) = take(&mut &material[..])?;
                history.writes.get_mut(&call).context("no such write")?.certified =
                    Some((placed.block(), now_ms));
                self.count("writes certified");
            }
            Event::Failed { call, error } => {
                tracing::info!(app, call, error.message, "failed");
                history.bad_proofs += u32::from(error.code == Code::BadProof);
                history.writes.entry(call).and_modify(|write| write.failed = Some(error.code));
                let last = history
                    .reads
                    .remove(&call)
                    .filter(|it| matches!(it.question, Question::Get { .. }) && self.healed);
                self.apps[app].finished |= last.is_some()
                    && error.code == Code::Lost
                    && history.has_written_since_healing(app);
                self.count(if error.code == Code::Stale {
                    "reads refused as stale"
                } else {
                    "calls failed otherwise"
                });
            }
            Event::Settled { ticket, proof: Some(_), .. } => history
                .certified
                .extend(history.uncertified.remove(&(app, ticket)).unwrap_or_default()),
            Event::Got { call, value, ticket, material, .. } => {
                let (_, term, _, answer): (String, Signed<Term>, Request, Answer) =
                    decode(&material)?;
                let size = answer
                    .headers
                    .last()
                    .map_or(answer.checkpoint.body.log.count, |it| it.body.block + 1);
                let asked = history.reads.remove(&call).context("no such read")?;
                history.check_read(call, &asked, (term.body.number, size), now_ms)?;
                let Question::Get { key } = asked.question else {
                    bail!("an answer to another question")
                };
                self.apps[app].finished |= key.starts_with(b"last") && value.is_some();
                let pairs =
                    value.map(|value| (key.to_vec(), Some(value.into_vec()))).into_iter().collect();
                let range =
                    KeyRange { until: Some([&key[..], &[0]].concat()[..].into()), from: key };
                history.observe(
                    app,
                    ticket,
                    Observation { range, size, changes_only: false, pairs },
                )?;
                self.count("gets");
            }
            Event::Scanned { call, entries, stop, cursor, ticket } => {
                let (asked, at) = (
                    history.reads.remove(&call).context("no such read")?,
                    decode::<Cursor>(&cursor)?,
                );
                let Question::Scan { range, pinned, .. } = &asked.question else {
                    bail!("an answer to another question")
                };
                match pinned {
                    None => history.check_read(call, &asked, (at.term, at.tip.size), now_ms)?,
                    Some(first) => ensure!(*first == at, "a scan moved to another state"),
                }
                let range = KeyRange {
                    from: range.from.clone(),
                    until: stop.as_ref().map(|it| it[..].into()).or(range.until.clone()),
                };
                history.observe(
                    app,
                    ticket,
                    Observation {
                        range,
                        size: at.tip.size,
                        changes_only: false,
                        pairs: pairs_of(entries),
                    },
                )?;
                self.continue_stream(app, asked.question, &cursor, stop.map(|it| it.into_vec()))?;
                self.count("parts of scans");
            }
            Event::Blocks { call, blocks, cursor } => {
                let asked = history.reads.remove(&call).context("no such read")?;
                for block in blocks {
                    let (pairs, size) = (pairs_of(block.entries), block.block + 1);
                    match &asked.question {
                        Question::Follow { range: Some(range), .. } => history.observe(
                            app,
                            block.ticket,
                            Observation { range: range.clone(), size, changes_only: true, pairs },
                        )?,
                        // Ticket 0 is never settled, so this checks validity alone.
                        _ => history.observe(
                            app,
                            Some(0),
                            Observation {
                                range: KeyRange::default(),
                                size,
                                changes_only: true,
                                pairs,
                            },
                        )?,
                    }
                }
                self.continue_stream(app, asked.question, &cursor, None)?;
                self.count("reads of the log");
            }
            _ => {}
        }
        Ok(())
    }

    pub fn is_finished(&self) -> bool {
        let no_dispute = |app: &App| app.storage.keys().all(|key| !key.contains('/'));
        self.apps.iter().all(|app| app.finished && app.is_idle() && no_dispute(app))
    }

    /// The valid operations of each certified block, from the disk of the edge that serves.
    fn final_log(&self) -> Result<Vec<Vec<Vec<Operation>>>> {
        let database = &self.cloud.database;
        let term = database.terms(PARTITION)?.pop().context("no term")?.body;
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
            let valid =
                (0..).zip(writes).filter(|it| !term.is_void(block, it.0)).map(|it| it.1.operations);
            let plain = |it: wedge_protocol::write::Operation| Operation {
                kind: it.kind,
                key: it.key.into_vec(),
                value: it.value.bytes.into_vec(),
            };
            Ok(valid.map(|write| write.into_iter().map(plain).collect()).collect())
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
        // A replayed put can be read until the next merge convicts the edge.
        if replays { Ok(()) } else { self.history.check_observations(&log) }
    }
}

impl History {
    fn check_writes(
        &self,
        log: &[Vec<Vec<Operation>>],
        punished: bool,
        replays: bool,
    ) -> Result<()> {
        let (mut places, mut last) = (BTreeMap::new(), BTreeMap::new());
        for (block, operations) in
            (0u64..).zip(log).flat_map(|(block, writes)| writes.iter().map(move |it| (block, it)))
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
            ensure!(!refused || place.is_none(), "write {call} was refused, and applied");
        }
        Ok(())
    }

    /// Phase II: every certified answer is the one that the final log gives.
    fn check_observations(&self, log: &[Vec<Vec<Operation>>]) -> Result<()> {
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
                .flatten()
                .flatten()
                .filter(|it| it.kind != Kind::Add && seen.range.selection().contains(&it.key));
            let state: BTreeMap<_, _> = edits
                .map(|it| (it.key.clone(), (it.kind == Kind::Put).then(|| it.value.clone())))
                .collect();
            let expected: Pairs =
                state.into_iter().filter(|it| seen.changes_only || it.1.is_some()).collect();
            ensure!(
                expected == seen.pairs,
                "phase II: a read of {:?} after {} blocks differs from the log",
                seen.range,
                seen.size
            );
        }
        Ok(())
    }
}
