//! Runs a machine on a thread of its own, behind real sockets and clocks.

use crate::listener::Peer;
use crate::machine::{Action, Event, Job, Link, Machine, Now};
use crate::meter::Meter;
use crate::metrics::Report;
use crate::process::{now, yield_to_others};
use crate::socket::{self, Inlet, Order, Orders, Outlet};
use anyhow::{Context, bail};
use axum::extract::ws::WebSocketUpgrade;
use axum::response::Response;
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_tungstenite::Connector;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use wedge_protocol::wire::MAX_REPLY_BYTES;

/// Messages wait for the machine within this many bytes. Beyond it, sockets are not read.
const INBOX_BYTES: usize = 32 << 20;
/// The most events that are handled between two polls.
const BATCH: usize = 256;
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
const WIND_DOWN_MS: u64 = 3000;

pub struct Driver<M: Machine>(Arc<Shared<M>>);

struct Shared<M: Machine> {
    inputs: mpsc::Sender<Input<M>>,
    room: Arc<Semaphore>,
    next_link: AtomicU64,
    runtime: tokio::runtime::Handle,
    tls: Option<Arc<rustls::ClientConfig>>,
}

enum Input<M: Machine> {
    Accepted(Link, Outlet),
    Event(Event<M::Done>, Option<OwnedSemaphorePermit>),
    Report(oneshot::Sender<Report>),
    JobPanicked,
    Stop,
}

impl<M: Machine> Clone for Driver<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Machine> Driver<M> {
    /// The receiver learns how the machine ended. `tls` is for the links that it dials.
    pub fn spawn(
        machine: M,
        tls: Option<Arc<rustls::ClientConfig>>,
    ) -> anyhow::Result<(Self, oneshot::Receiver<anyhow::Result<()>>)> {
        let (inputs, inbox) = mpsc::channel();
        let (ended, outcome) = oneshot::channel();
        let driver = Self(Arc::new(Shared {
            inputs,
            room: Arc::new(Semaphore::new(INBOX_BYTES)),
            next_link: AtomicU64::new(0),
            runtime: tokio::runtime::Handle::current(),
            tls,
        }));
        let own = driver.clone();
        let span = tracing::Span::current();
        let thread = std::thread::Builder::new().name("machine".into());
        thread.spawn(move || ended.send(span.in_scope(|| own.run(machine, &inbox))))?;
        Ok((driver, outcome))
    }

    /// Hands a WebSocket to the machine.
    pub fn accept(&self, upgrade: WebSocketUpgrade, peer: Peer, message_bytes: usize) -> Response {
        let driver = self.clone();
        peer.upgrade(upgrade, message_bytes, async move |socket, meter, deadline| {
            let link = Link(driver.0.next_link.fetch_add(1, Relaxed));
            let (outlet, orders) = socket::outlet();
            driver.input(Input::Accepted(link, outlet));
            let end = End { driver, link };
            socket::pump(socket, orders, &end, &meter, deadline).await;
        })
    }

    /// `None` once the machine has ended.
    pub async fn report(&self) -> Option<Report> {
        let (sender, report) = oneshot::channel();
        self.input(Input::Report(sender));
        report.await.ok()
    }

    pub fn stop(&self) {
        self.input(Input::Stop);
    }

    fn input(&self, input: Input<M>) {
        // A machine that has ended needs no input.
        let _ = self.0.inputs.send(input);
    }

    fn run(&self, mut machine: M, inbox: &mpsc::Receiver<Input<M>>) -> anyhow::Result<()> {
        let mut outlets = HashMap::new();
        let mut stop_at_ms = None;
        loop {
            let polled = now();
            let outbox = machine.poll(polled)?;
            for action in outbox.actions {
                self.perform(action, &mut outlets)?;
            }
            if stop_at_ms.is_some_and(|at_ms| machine.wind_down() || polled.monotonic_ms > at_ms) {
                return Ok(());
            }
            let wait_ms = outbox.wake_ms.saturating_sub(polled.monotonic_ms).min(1000);
            let first = inbox.recv_timeout(Duration::from_millis(wait_ms)).ok();
            let now: Now = now();
            for input in first.into_iter().chain(inbox.try_iter()).take(BATCH) {
                match input {
                    Input::Accepted(link, outlet) => {
                        outlets.insert(link, outlet);
                        machine.handle(now, Event::Opened(link))?;
                    }
                    Input::Event(event, _room) => {
                        if let Event::Closed(link) = &event {
                            outlets.remove(link);
                        }
                        machine.handle(now, event)?;
                    }
                    Input::Report(sender) => drop(sender.send(machine.report())),
                    Input::JobPanicked => bail!("a job panicked"),
                    Input::Stop => stop_at_ms = Some(now.monotonic_ms + WIND_DOWN_MS),
                }
            }
        }
    }

    fn perform(
        &self,
        action: Action<M::Done>,
        outlets: &mut HashMap<Link, Outlet>,
    ) -> anyhow::Result<()> {
        let mut give = |link, order| {
            if outlets.get(&link).is_some_and(|outlet| !outlet.give(order)) {
                outlets.remove(&link);
            }
        };
        match action {
            Action::Admit(link, message_bytes) => give(link, Order::Admit(message_bytes)),
            Action::Send(link, message) => give(link, Order::Send(message)),
            Action::Flush(link) => give(link, Order::Flush),
            Action::Close(link) => drop(outlets.remove(&link)),
            Action::Dial(link, url) => {
                let (outlet, orders) = socket::outlet();
                outlets.insert(link, outlet);
                self.0.runtime.spawn(End { driver: self.clone(), link }.dial(url, orders));
            }
            Action::Run(job) => drop(self.0.runtime.spawn_blocking(self.reporting(job))),
            Action::Background(job) => {
                let job = self.reporting(job);
                let thread = std::thread::Builder::new().name("background".into());
                let spawned = thread.spawn(|| {
                    yield_to_others();
                    job();
                });
                spawned.context("cannot start a thread")?;
            }
        }
        Ok(())
    }

    fn reporting(&self, job: Job<M::Done>) -> impl FnOnce() + Send + use<M> {
        let driver = self.clone();
        move || {
            let done = catch_unwind(AssertUnwindSafe(job));
            driver.input(done.map_or(Input::JobPanicked, |it| Input::Event(Event::Done(it), None)));
        }
    }
}

/// A socket's way to its machine. Dropping it reports the link as closed.
struct End<M: Machine> {
    driver: Driver<M>,
    link: Link,
}

impl<M: Machine> End<M> {
    fn tell(&self, event: Event<M::Done>) {
        self.driver.input(Input::Event(event, None));
    }

    async fn dial(self, url: String, orders: Orders) {
        let config = WebSocketConfig::default()
            .read_buffer_size(32 << 10)
            .max_message_size(Some(MAX_REPLY_BYTES));
        let tls = self.driver.0.tls.clone().map(Connector::Rustls);
        let connect =
            tokio_tungstenite::connect_async_tls_with_config(&url, Some(config), true, tls);
        match timeout_at(Instant::now() + DIAL_TIMEOUT, connect).await {
            Ok(Ok((socket, _))) => {
                self.tell(Event::Opened(self.link));
                let meter = Meter::new(Arc::default());
                socket::pump(socket, orders, &self, &meter, Instant::now() + DIAL_TIMEOUT).await;
            }
            Ok(Err(error)) => tracing::warn!(?url, %error, "cannot connect"),
            Err(_) => tracing::warn!(?url, "cannot connect: timed out"),
        }
    }
}

impl<M: Machine> Inlet for End<M> {
    async fn deliver(&self, message: Vec<u8>) {
        let cost = (message.len() + 4096).min(INBOX_BYTES) as u32;
        let room = self.driver.0.room.clone().acquire_many_owned(cost).await.ok();
        self.driver.input(Input::Event(Event::Message(self.link, message), room));
    }

    fn flushed(&self) {
        self.tell(Event::Flushed(self.link));
    }
}

impl<M: Machine> Drop for End<M> {
    fn drop(&mut self) {
        self.tell(Event::Closed(self.link));
    }
}
