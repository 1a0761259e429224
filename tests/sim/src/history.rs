//! Records what each app was told, and holds that to the guarantees.

use crate::World;
use crate::apps::{App, WINDOW_MS};
use crate::network::Node;
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeMap;
use wedge_protocol::answer::Answer;
use wedge_protocol::block::Placed;
use wedge_protocol::codec::{decode, take};
use wedge_protocol::request::{KeyRange, Request};
use wedge_protocol::signing::Signed;
use wedge_protocol::term::{Term, TermNumber};
use wedge_protocol::wire::{ClientToCloud, EdgeToCloud};
use wedge_protocol::write::Kind;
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

pub struct Written {
    /// The app, and which of its tabs.
    pub by: (usize, u32),
    pub operations: Vec<Operation>,
    after_healing: bool,
    pub promised: Option<(TermNumber, u64)>,
    /// Its block, and when its writer heard that it was certified.
    pub certified: Option<(u64, u64)>,
    pub failed: Option<Code>,
}

type Pairs = Vec<(Vec<u8>, Option<Vec<u8>>)>;

/// What an app was told of a range of keys: their values after `blocks.end` blocks, or, for a
/// watch, their changes in one block.
pub struct Observation {
    pub term: TermNumber,
    pub range: KeyRange,
    pub size: u64,
    pub changes_only: bool,
    pub pairs: Pairs,
}

#[derive(Default)]
pub struct History {
    last_call: CallId,
    pub writes: BTreeMap<CallId, Written>,
    reads: BTreeMap<CallId, Asked>,
    uncertified: BTreeMap<(usize, Ticket), Vec<Observation>>,
    pub certified: Vec<Observation>,
    /// The newest log that each tab has read, in each term, and when that read ended.
    seen: BTreeMap<(usize, u32, TermNumber), (u64, u64)>,
    pub bad_proofs: u32,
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

pub fn call_of(value: &[u8]) -> Option<CallId> {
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
                    Observation { term: term.body.number, range, size, changes_only: false, pairs },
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
                        term: at.term,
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
                let term = decode::<Cursor>(&cursor)?.term;
                for block in blocks {
                    let (pairs, size) = (pairs_of(block.entries), block.block + 1);
                    match &asked.question {
                        Question::Follow { range: Some(range), .. } => history.observe(
                            app,
                            block.ticket,
                            Observation {
                                term,
                                range: range.clone(),
                                size,
                                changes_only: true,
                                pairs,
                            },
                        )?,
                        // Ticket 0 is never settled, so this checks validity alone.
                        _ => history.observe(
                            app,
                            Some(0),
                            Observation {
                                term,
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
}
