//! Apps: each runs the real client, makes calls, and records what it is told.

use crate::World;
use crate::history::{Asked, Operation};
use crate::network::{Node, Signal, link_to};
use crate::servers::{EPOCH_MS, PARTITION};
use anyhow::{Result, anyhow};
use std::collections::BTreeMap;
use wedge_protocol::codec::{Bytes, decode};
use wedge_protocol::request::KeyRange;
use wedge_protocol::write::Kind;
use wedge_sdk::call::{CallId, Cursor, Edit, Question, Reserve};
use wedge_sdk::client::{Client, Now, Output, Peer, Setup};
use wedge_sdk::event::{Event, Status};

pub const WINDOW_MS: u64 = 3000;
const HOT_KEYS: u32 = 6;
const COLD_KEYS: u32 = 600;

#[derive(Default)]
pub struct App {
    client: Option<Client>,
    pub storage: BTreeMap<String, Vec<u8>>,
    pub token: String,
    pub life: u32,
    pub status: Option<Status>,
    /// How long its monotonic clock has stood still, and how far its wall clock is off.
    pub frozen_ms: u64,
    pub wall_error_ms: i64,
    pub asleep: bool,
    started: bool,
    wake_ms: u64,
    /// Its last write and its last read have succeeded after the healing.
    pub finished: bool,
}

impl App {
    pub fn describe(&self) -> String {
        format!("{:?}, finished: {}", self.status, self.finished)
    }

    pub fn is_idle(&self) -> bool {
        self.started
            && self.status.as_ref().is_some_and(|it| it.pending_writes + it.uncertified_writes == 0)
    }
}

fn key(number: u32) -> Vec<u8> {
    format!("k{number:03}").into_bytes()
}

impl World {
    fn device_time(&self, app: usize) -> Now {
        let App { frozen_ms, wall_error_ms, .. } = self.apps[app];
        Now {
            monotonic_ms: self.now_ms - frozen_ms,
            wall_ms: (EPOCH_MS + self.now_ms).saturating_add_signed(wall_error_ms),
        }
    }

    /// Opens the app, or closes and opens it, as a tab is.
    pub fn open_app(&mut self, app: usize) -> Result<()> {
        if self.apps[app].asleep {
            return Ok(());
        }
        self.hang_up_all(Node::App(app));
        self.history.abandon(app);
        let (seed, now, own) = (self.seed(), self.device_time(app), &mut self.apps[app]);
        own.life += 1;
        let setup = Setup {
            cloud_urls: vec!["ws://cloud".into()],
            cloud_key: self.cloud.scope.cloud(),
            partition: PARTITION.into(),
            patience_ms: 2000,
            seed,
            owner: format!("tab{:03}", own.life),
            stored: own.storage.clone().into_iter().collect(),
        };
        own.client = Some(Client::new(setup, now).map_err(|error| anyhow!(error.message))?);
        (own.started, own.wake_ms, own.finished) = (false, u64::MAX, false);
        self.with_client(app, |_| {})
    }

    pub fn signal_app(&mut self, app: usize, peer: Peer, signal: Signal) -> Result<()> {
        if self.apps[app].asleep {
            self.hang_up((Node::App(app), link_to(peer)));
        }
        self.with_client(app, |client| match signal {
            Signal::Opened => client.opened(peer),
            Signal::Message(bytes) => client.message(peer, &bytes),
            Signal::Closed => client.closed(peer),
        })
    }

    pub fn with_client(&mut self, app: usize, input: impl FnOnce(&mut Client)) -> Result<()> {
        let (now, own) = (self.device_time(app), &mut self.apps[app]);
        let Some(client) = own.client.as_mut().filter(|_| !own.asleep) else { return Ok(()) };
        client.set_time(now);
        input(client);
        let (outputs, wake_ms) = (client.poll(), self.now_ms + client.wake_in_ms().max(100));
        if wake_ms < own.wake_ms || own.wake_ms <= self.now_ms {
            own.wake_ms = wake_ms;
            self.after(wake_ms - self.now_ms, move |it| it.wake(app, wake_ms));
        }
        for output in outputs {
            match output {
                Output::Dial(peer, url) => self.dial((Node::App(app), link_to(peer)), &url),
                Output::Send(peer, bytes) => self.send((Node::App(app), link_to(peer)), bytes)?,
                Output::Close(peer) => self.hang_up((Node::App(app), link_to(peer))),
                Output::Event(event) => self.take_event(app, event)?,
            }
        }
        Ok(())
    }

    fn wake(&mut self, app: usize, wake_ms: u64) -> Result<()> {
        if self.apps[app].wake_ms == wake_ms { self.with_client(app, |_| {}) } else { Ok(()) }
    }

    fn in_this_tab(
        &mut self,
        app: usize,
        delay_ms: u64,
        step: impl FnOnce(&mut Self) -> Result<()> + 'static,
    ) {
        let life = self.apps[app].life;
        self.after(delay_ms, move |world| match &world.apps[app] {
            own if own.life != life => Ok(()),
            own if own.asleep => {
                world.in_this_tab(app, 500, step);
                Ok(())
            }
            _ => step(world),
        });
    }

    fn take_event(&mut self, app: usize, event: Event) -> Result<()> {
        let own = &mut self.apps[app];
        match event {
            Event::Store { key, value: Some(value) } => {
                _ = own.storage.insert(key, value.into_vec())
            }
            Event::Store { key, value: None } => _ = own.storage.remove(&key),
            Event::Status { status } => own.status = Some(status),
            Event::NeedToken => {
                let token = own.token.clone();
                self.in_this_tab(app, 5, move |world| {
                    world.with_client(app, |client| client.give_token(Ok(&token)))
                });
            }
            Event::Started { error: Some(error) } => {
                tracing::info!(app, error.message, "cannot start");
                self.in_this_tab(app, 500, move |world| world.open_app(app));
            }
            Event::Started { error: None } => {
                own.started = true;
                self.in_this_tab(app, 1, move |world| world.act(app));
                if app == 1 {
                    self.in_this_tab(app, 1, move |world| world.follow(app, None));
                }
            }
            Event::Dispute { kind, reason, block } => {
                tracing::info!(app, kind, reason, block, "dispute");
                self.count("disputes by honest clients");
            }
            Event::Verdict { .. } => {}
            event => self.record(app, event)?,
        }
        Ok(())
    }

    /// Makes one call, and plans the next.
    fn act(&mut self, app: usize) -> Result<()> {
        let pause_ms =
            if self.rng.u8(..3) == 0 { self.rng.u64(..10) } else { self.rng.u64(..2000) };
        self.in_this_tab(app, pause_ms, move |world| world.act(app));
        let hot = key(self.rng.u32(..HOT_KEYS));
        if self.healed {
            return match self.history.has_written_since_healing(app) {
                _ if self.apps[app].finished || !self.apps[app].is_idle() => Ok(()),
                true => {
                    self.ask(app, Question::Get { key: format!("last{app}").as_bytes().into() })
                }
                false => self.write(app, vec![(Kind::Put, format!("last{app}").into())], None),
            };
        }
        match self.rng.u8(..20) {
            0..5 => self.write(app, vec![(Kind::Put, hot)], None),
            5 => self.write(app, vec![(Kind::Delete, hot), (Kind::Add, Vec::new())], None),
            6..8 => {
                let reserve = [None, Some(Reserve::BestEffort), Some(Reserve::Mandatory)]
                    [self.rng.usize(..3)];
                self.write(app, vec![(Kind::Add, Vec::new())], reserve)
            }
            8..11 => {
                let mut edit = || {
                    (
                        if self.rng.u8(..8) == 0 { Kind::Delete } else { Kind::Put },
                        key(self.rng.u32(..COLD_KEYS)),
                    )
                };
                let edits =
                    std::iter::repeat_with(&mut edit).take(70).chain([(Kind::Put, hot)]).collect();
                self.write(app, edits, None)
            }
            11..17 => self.ask(app, Question::Get { key: Bytes::from(hot) }),
            17..19 => {
                let range = KeyRange {
                    from: Bytes::from(hot),
                    until: Some(Bytes::from(key(self.rng.u32(..60)))),
                };
                self.ask(app, Question::Scan { range, limit: 16, pinned: None })
            }
            _ => {
                let block = self.rng.u64(..12);
                self.ask(app, Question::Block(block))
            }
        }
    }

    fn write(
        &mut self,
        app: usize,
        edits: Vec<(Kind, Vec<u8>)>,
        reserve: Option<Reserve>,
    ) -> Result<()> {
        let call = self.history.next_call();
        let operation = |(at, (kind, key)): (usize, (Kind, Vec<u8>))| Operation {
            kind,
            key,
            value: if kind == Kind::Delete {
                Vec::new()
            } else {
                format!("SECRET {call} {at}").into()
            },
        };
        let operations: Vec<_> = edits.into_iter().enumerate().map(operation).collect();
        let edits = operations
            .iter()
            .cloned()
            .map(|Operation { kind, key, value }| Edit {
                kind,
                key: key.into(),
                value: value.into(),
            })
            .collect();
        self.history.begin_write(call, (app, self.apps[app].life), operations, self.healed);
        self.with_client(app, |client| client.write(call, edits, reserve))
    }

    pub fn ask(&mut self, app: usize, question: Question) -> Result<()> {
        let call: CallId = self.history.next_call();
        self.history.begin_read(
            call,
            Asked { app, question: question.clone(), at_ms: self.now_ms, tab: self.apps[app].life },
        );
        self.with_client(app, |client| client.read(call, question, WINDOW_MS as f64))
    }

    fn follow(&mut self, app: usize, after: Option<Cursor>) -> Result<()> {
        let range = KeyRange { from: Bytes::from(key(0)), until: Some(Bytes::from(key(HOT_KEYS))) };
        self.ask(app, Question::Follow { from: 0, after, range: Some(range) })
    }

    /// Goes on with a scan or a watch.
    pub fn continue_stream(
        &mut self,
        app: usize,
        question: Question,
        cursor: &[u8],
        stop: Option<Vec<u8>>,
    ) -> Result<()> {
        let (cursor, pause_ms) = (Some(decode(cursor)?), self.rng.u64(..1500));
        match (question, stop) {
            (Question::Follow { .. }, _) if !self.healed => {
                self.in_this_tab(app, pause_ms, move |it| it.follow(app, cursor))
            }
            (Question::Scan { range, limit, .. }, Some(stop)) => {
                let next = Question::Scan {
                    range: KeyRange { from: Bytes::from(stop), ..range },
                    limit,
                    pinned: cursor,
                };
                self.in_this_tab(app, pause_ms, move |world| world.ask(app, next));
            }
            _ => {}
        }
        Ok(())
    }
}
