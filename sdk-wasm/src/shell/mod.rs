//! The wasm-bindgen face of the client. It owns the two WebSockets, and passes events to `ts/`.

pub mod functions;
mod socket;

use crate::call::{Basis, Listener, Question, Reserve, WriteCall};
use crate::client::{Client, Now, Output, Peer, Records, Setup};
use crate::error::{Code, Error};
use crate::event::{GrantsInfo, Marks};
use crate::receipts::{self, CheckpointInfo};
use js_sys::{Array, Date, Function, Uint8Array};
use serde::Serialize;
use socket::{Signal, Socket};
use std::cell::RefCell;
use std::rc::{Rc, Weak};
use wasm_bindgen::prelude::*;
use wedge_protocol::block::Tip;
use wedge_protocol::checkpoint::Stamp;
use wedge_protocol::codec::{Bytes, decode};
use wedge_protocol::search_tree::Position;
use wedge_protocol::signing::Signed;

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_namespace = performance, js_name = now)]
    fn monotonic_ms() -> f64;
}

fn now() -> Now {
    Now { monotonic_ms: monotonic_ms() as u64, wall_ms: Date::now() as u64 }
}

fn to_js(value: &impl Serialize) -> JsValue {
    serde_wasm_bindgen::to_value(value).unwrap_or_default()
}

fn thrown<T>(outcome: Result<T, Error>) -> Result<T, JsValue> {
    outcome.map_err(|error| to_js(&error))
}

#[wasm_bindgen]
pub struct Engine(Rc<Shared>);

struct Shared {
    state: RefCell<State>,
    socket_class: Function,
    /// Called with the events of one step, how long the step took, and when to call `tick`.
    deliver: Function,
    /// Called with a URL and what its socket failed with. It gives a sentence for the app.
    explain: Function,
}

struct State {
    client: Client,
    /// To the cloud, and to the edge.
    sockets: [Option<Socket>; 2],
}

impl Shared {
    /// No borrow is held while JavaScript runs, so a listener may call straight back in.
    fn step(self: &Rc<Self>, input: impl FnOnce(&mut Client)) {
        let mut input = Some(input);
        self.run(&mut |client| input.take().into_iter().for_each(|input| input(client)));
    }

    /// One copy for every kind of input keeps the wasm small.
    fn run(self: &Rc<Self>, input: &mut dyn FnMut(&mut Client)) {
        let (started_ms, mut events) = (monotonic_ms(), Vec::new());
        let mut state = self.state.borrow_mut();
        let State { client, sockets } = &mut *state;
        client.set_time(now());
        input(client);
        let took_ms = monotonic_ms() - started_ms;
        for output in client.poll() {
            match output {
                Output::Event(event) => events.push(event),
                Output::Send(peer, bytes) => {
                    if let Some(socket) = &sockets[peer as usize] {
                        socket.send(&bytes);
                    }
                }
                Output::Close(peer) => sockets[peer as usize] = None,
                Output::Dial(peer, url) => {
                    let listener = Self::listener(Rc::downgrade(self), peer, url.clone());
                    sockets[peer as usize] = Socket::open(&self.socket_class, &url, listener)
                        .inspect_err(|thrown| client.failed(peer, &self.explain(&url, thrown)))
                        .ok();
                }
            }
        }
        // Only now, so that the peers work on what was sent meanwhile.
        let (events, wake_in_ms) = (to_js(&events), client.wake_in_ms() as f64);
        drop(state);
        let _never_throws =
            self.deliver.call3(&JsValue::NULL, &events, &took_ms.into(), &wake_in_ms.into());
    }

    fn explain(&self, url: &str, failure: &JsValue) -> String {
        let sentence = self.explain.call2(&JsValue::NULL, &url.into(), failure);
        sentence.ok().and_then(|sentence| sentence.as_string()).unwrap_or_default()
    }

    fn listener(shared: Weak<Self>, peer: Peer, url: String) -> impl Fn(Signal) + Clone + 'static {
        move |signal| {
            let Some(shared) = shared.upgrade() else { return };
            shared.step(|client| match signal {
                Signal::Opened => client.opened(peer),
                Signal::Message(bytes) => client.message(peer, bytes),
                Signal::Failed(event) => client.failed(peer, &shared.explain(&url, &event)),
                Signal::Closed => {
                    client.failed(peer, "the connection was closed. Check the network.")
                }
            });
            if shared.state.borrow().client.has_previewed() {
                shared.step(Client::resume);
            }
        }
    }
}

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(
        typescript_type = "{ cloudUrls: string[], cloudKey: string, partition: string, subject: string | undefined, patienceMs: number, renewableToken: boolean, queueWhileSuspended: boolean, owner: string, seed: Uint8Array, stored: [string, Uint8Array][] }"
    )]
    pub type Options;
    #[wasm_bindgen(method, getter, js_name = cloudUrls)]
    fn cloud_urls(this: &Options) -> Vec<String>;
    #[wasm_bindgen(method, getter, js_name = cloudKey)]
    fn cloud_key(this: &Options) -> String;
    #[wasm_bindgen(method, getter)]
    fn partition(this: &Options) -> String;
    #[wasm_bindgen(method, getter)]
    fn subject(this: &Options) -> Option<String>;
    #[wasm_bindgen(method, getter, js_name = patienceMs)]
    fn patience_ms(this: &Options) -> u32;
    #[wasm_bindgen(method, getter)]
    fn owner(this: &Options) -> String;
    #[wasm_bindgen(method, getter)]
    fn seed(this: &Options) -> Vec<u8>;
    #[wasm_bindgen(method, getter, js_name = renewableToken)]
    fn renewable_token(this: &Options) -> bool;
    #[wasm_bindgen(method, getter, js_name = queueWhileSuspended)]
    fn queue_while_suspended(this: &Options) -> bool;
    #[wasm_bindgen(method, getter)]
    fn stored(this: &Options) -> Array;
}

/// Of an array of keys with their values.
fn entries(pairs: &Array) -> Vec<(String, Vec<u8>)> {
    let entry = |pair: JsValue| {
        let pair: Array = pair.unchecked_into();
        (pair.get(0).as_string().unwrap_or_default(), Uint8Array::new(&pair.get(1)).to_vec())
    };
    pairs.iter().map(entry).collect()
}

#[wasm_bindgen]
impl Engine {
    #[wasm_bindgen(constructor)]
    pub fn new(
        options: &Options,
        socket_class: Function,
        deliver: Function,
        explain: Function,
    ) -> Result<Self, JsValue> {
        let setup = Setup {
            cloud_urls: options.cloud_urls(),
            cloud_key: thrown(receipts::cloud_key(&options.cloud_key()))?,
            partition: options.partition(),
            subject: options.subject(),
            patience_ms: options.patience_ms().into(),
            seed: thrown(
                options
                    .seed()
                    .try_into()
                    .map_err(|_| Error::new(Code::InvalidInput, "a seed is 32 bytes")),
            )?,
            owner: options.owner(),
            renewable_token: options.renewable_token(),
            queue_while_suspended: options.queue_while_suspended(),
            stored: entries(&options.stored()),
        };
        let state = State { client: thrown(Client::new(setup, now()))?, sockets: [None, None] };
        Ok(Self(Rc::new(Shared { state: RefCell::new(state), socket_class, deliver, explain })))
    }

    pub fn tick(&self) {
        self.0.step(|_| {});
    }

    pub fn nudge(&self) {
        self.0.step(Client::nudge);
    }

    pub fn hurry(&self) {
        self.0.step(Client::hurry);
    }

    /// With a token, or with why there is none.
    #[wasm_bindgen(js_name = giveToken)]
    pub fn give_token(&self, token: Option<String>, failure: &str) {
        self.0.step(|client| {
            client
                .give_token(token.as_deref().ok_or_else(|| Error::new(Code::Unavailable, failure)))
        });
    }

    /// `edits` is a borsh list of [`Edit`](crate::call::Edit). `reserve` is 1 for best-effort, and 2
    /// for mandatory. `listener` is the number of a [`Listener`].
    pub fn write(
        &self,
        call: f64,
        edits: &[u8],
        salts: &[u8],
        reserve: u8,
        listener: u8,
        time_us: f64,
    ) {
        let reserve = [Reserve::BestEffort, Reserve::Mandatory]
            .get(usize::from(reserve).wrapping_sub(1))
            .copied();
        let call = WriteCall {
            id: call as u64,
            edits: decode(edits).unwrap_or_default(),
            salts: salts.as_chunks().0.to_vec(),
            reserve,
            listener: decode(&[listener]).unwrap_or(Listener::Nobody),
            time_us: time_us as u64,
        };
        self.0.step(|client| client.write(call));
    }

    pub fn abandon(&self, call: f64) {
        self.0.state.borrow_mut().client.abandon(call as u64);
    }

    pub fn rejoin(&self, stored: &Array) -> Result<bool, JsValue> {
        let mut outcome = Ok(false);
        self.0.step(|client| outcome = client.rejoin(entries(stored)));
        thrown(outcome)
    }

    pub fn grants(&self) -> JsValue {
        to_js(&self.0.state.borrow().client.role().map(GrantsInfo::from))
    }

    #[wasm_bindgen(js_name = mirrorOutbox)]
    pub fn mirror_outbox(&self) {
        self.0.step(Client::mirror_outbox);
    }

    /// Whether the grants allow an operation of this kind, by its number, on `key`.
    pub fn allows(&self, kind: u8, key: &[u8]) -> bool {
        decode(&[kind]).is_ok_and(|kind| self.0.state.borrow_mut().client.allows(kind, key))
    }

    /// Without `others`, storage has failed.
    pub fn looked(
        &self,
        adopted: &Array,
        others: Option<Array>,
        has_company: bool,
        may_discard: bool,
    ) {
        let records = others.map(|others| Records {
            adopted: entries(adopted),
            others: entries(&others),
            has_company,
            may_discard,
        });
        self.0.step(|client| client.looked(records));
    }

    pub fn unlocked(&self, is_saved: bool) {
        self.0.step(|client| client.unlocked(is_saved));
    }

    pub fn outbox(&self, refresh: bool) -> JsValue {
        to_js(&self.0.state.borrow_mut().client.list_outbox(refresh))
    }

    pub fn discard(&self, call: f64, id: &str) {
        self.0.step(|client| client.discard(call as u64, id));
    }

    #[wasm_bindgen(js_name = sentCalls)]
    pub fn sent_calls(&self) -> Vec<f64> {
        self.0.state.borrow().client.sent_calls().into_iter().map(|call| call as f64).collect()
    }

    pub fn get(&self, call: f64, key: Vec<u8>, window_ms: f64) {
        self.ask(call, Question::Get { key: Bytes::from(key) }, window_ms);
    }

    /// `keys` is a borsh list, and `basis` a borsh [`Basis`].
    #[wasm_bindgen(js_name = getMany)]
    pub fn get_many(&self, call: f64, keys: &[u8], basis: &[u8], window_ms: f64) {
        let keys = decode(keys).unwrap_or_default();
        let basis = decode(basis).unwrap_or(Basis::Newest);
        self.ask(call, Question::GetMany { keys, basis }, window_ms);
    }

    pub fn moment(&self, call: f64, time_ms: f64) {
        self.0.step(|client| client.fetch_moment(call as u64, time_ms as u64));
    }

    /// `mark` is that of a certified version of `key`, and `stamp` that of its block.
    pub fn author(&self, call: f64, key: Vec<u8>, mark: &[u8], stamp: &[u8]) {
        let position = Marks::read(mark).map_or(Position::END, |mark| mark.1);
        self.ask(
            call,
            Question::Author { key: key.into(), position, certified: tip_of(stamp) },
            f64::INFINITY,
        );
    }

    pub fn stamp(&self, call: f64, block: f64) {
        self.0.step(|client| client.fetch_stamp(call as u64, block as u64));
    }

    /// `stamp` is that of the block that wrote `key`.
    pub fn origin(&self, call: f64, key: Vec<u8>, stamp: &[u8]) {
        self.ask(
            call,
            Question::Origin { key: key.into(), certified: tip_of(stamp) },
            f64::INFINITY,
        );
    }

    /// `contested` is a borsh [`Contested`](wedge_protocol::wire::Contested).
    pub fn turn(&self, call: f64, contested: &[u8]) {
        let contested = decode(contested).unwrap_or_default();
        self.0.step(|client| client.ask_turn(call as u64, contested));
    }

    /// `range` is a borsh [`KeyRange`](wedge_protocol::request::KeyRange).
    #[expect(clippy::too_many_arguments, reason = "an object would cost a call for each field")]
    pub fn scan(
        &self,
        call: f64,
        range: &[u8],
        limit: u16,
        reverse: bool,
        basis: &[u8],
        for_receipt: bool,
        window_ms: f64,
    ) {
        let (range, basis) =
            (decode(range).unwrap_or_default(), decode(basis).unwrap_or(Basis::Newest));
        self.ask(call, Question::Scan { range, limit, reverse, basis, for_receipt }, window_ms);
    }

    /// `before` is the last part's stop, or empty.
    #[expect(clippy::too_many_arguments, reason = "an object would cost a call for each field")]
    pub fn history(
        &self,
        call: f64,
        key: Vec<u8>,
        limit: u16,
        size: Option<f64>,
        before: &[u8],
        for_receipt: bool,
        window_ms: f64,
    ) {
        let (key, size, before) = (key.into(), size.map(|it| it as u64), decode(before).ok());
        self.ask(call, Question::History { key, limit, size, before, for_receipt }, window_ms);
    }

    pub fn block(&self, call: f64, block: f64, window_ms: f64) {
        self.ask(call, Question::Block(block as u64), window_ms);
    }

    pub fn head(&self, call: f64) {
        self.ask(call, Question::Head, f64::INFINITY);
    }

    /// `cursor` and `range` may be empty. Without a range, it follows whole blocks.
    pub fn follow(&self, call: f64, from: f64, cursor: &[u8], range: &[u8], quiet_ms: u32) {
        let (after, range) = (decode(cursor).ok(), decode(range).ok());
        let question =
            Question::Follow { from: from as u64, after, range, quiet_ms: quiet_ms.into() };
        self.ask(call, question, f64::INFINITY);
    }

    /// The block from which the change index is complete, if the partition has one.
    #[wasm_bindgen(js_name = historyFrom)]
    pub fn history_from(&self) -> Option<f64> {
        self.0.state.borrow().client.history_from().map(|block| block as f64)
    }

    pub fn horizon(&self) -> f64 {
        self.0.state.borrow().client.horizon() as f64
    }

    pub fn conviction(&self, call: f64, serial: f64) {
        self.0.step(|client| client.fetch_conviction(call as u64, serial as u64));
    }

    pub fn cancel(&self, call: f64) {
        self.0.step(|client| client.cancel(call as u64));
    }

    #[wasm_bindgen(js_name = publicKey)]
    pub fn public_key(&self) -> String {
        self.0.state.borrow().client.public_key().to_string()
    }

    pub fn checkpoint(&self) -> JsValue {
        to_js(&self.0.state.borrow().client.newest_checkpoint().map(CheckpointInfo::from))
    }

    fn ask(&self, call: f64, question: Question, window_ms: f64) {
        self.0.step(|client| client.read(call as u64, question, window_ms));
    }
}

fn tip_of(stamp: &[u8]) -> Tip {
    decode::<Signed<Stamp>>(stamp).map(|it| it.body.tip()).unwrap_or_default()
}
