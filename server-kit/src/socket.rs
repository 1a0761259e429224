//! Moves messages between one WebSocket and a machine.

use crate::meter::Meter;
use axum::extract::ws;
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use std::error::Error;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::tungstenite;
use wedge_protocol::handshake::{Denial, DenialCode};

/// The silence after which a peer is pinged. Browsers answer even from a hidden tab.
const PING_AFTER: Duration = Duration::from_secs(10);
/// How long a peer may take over one message, either way.
const PATIENCE: Duration = Duration::from_secs(45);
/// Closing at once on a peer that is still sending would reset the link, and lose the denial.
const LINGER: Duration = Duration::from_millis(250);
const MAX_QUEUED_BYTES: usize = 64 << 20;

pub enum Order {
    Admit(usize),
    Send(Vec<u8>),
    Flush,
}

/// The machine's end of a socket. Dropping it closes the socket, after what was sent.
pub struct Outlet {
    orders: mpsc::UnboundedSender<Order>,
    queued_bytes: Arc<AtomicUsize>,
}

pub struct Orders {
    orders: mpsc::UnboundedReceiver<Order>,
    queued_bytes: Arc<AtomicUsize>,
}

pub fn outlet() -> (Outlet, Orders) {
    let (sender, orders) = mpsc::unbounded_channel();
    let queued_bytes = Arc::<AtomicUsize>::default();
    (Outlet { orders: sender, queued_bytes: queued_bytes.clone() }, Orders { orders, queued_bytes })
}

impl Outlet {
    /// False if the peer has fallen too far behind.
    pub fn give(&self, order: Order) -> bool {
        let bytes = if let Order::Send(message) = &order { message.len() } else { 0 };
        self.queued_bytes.fetch_add(bytes, Relaxed) < MAX_QUEUED_BYTES
            && self.orders.send(order).is_ok()
    }
}

/// Where a socket's messages go.
pub trait Inlet {
    /// Waits until the machine has room for the message.
    async fn deliver(&self, message: Vec<u8>);
    fn flushed(&self);
}

/// A message of either WebSocket library.
pub trait Frame: Sized {
    fn binary(bytes: Vec<u8>) -> Self;
    fn ping() -> Self;
    fn read(self) -> Incoming;
}

pub enum Incoming {
    Binary(Vec<u8>),
    Text,
    Control,
}

macro_rules! frame {
    ($message:ty) => {
        impl Frame for $message {
            fn binary(bytes: Vec<u8>) -> Self {
                Self::Binary(bytes.into())
            }

            fn ping() -> Self {
                Self::Ping(Default::default())
            }

            fn read(self) -> Incoming {
                match self {
                    Self::Binary(bytes) => Incoming::Binary(bytes.to_vec()),
                    Self::Text(_) => Incoming::Text,
                    _ => Incoming::Control,
                }
            }
        }
    };
}
frame!(ws::Message);
frame!(tungstenite::Message);

pub trait Socket<F, E>: Stream<Item = Result<F, E>> + Sink<F> + Unpin {}
impl<F, E, S: Stream<Item = Result<F, E>> + Sink<F> + Unpin> Socket<F, E> for S {}

/// Runs until either side closes. The peer must be admitted by `deadline`.
pub async fn pump<F: Frame, E: Error + 'static>(
    mut socket: impl Socket<F, E>,
    mut orders: Orders,
    inlet: &impl Inlet,
    meter: &Meter,
    deadline: Instant,
) {
    let mut deadline = Some(deadline);
    let (mut heard, mut active, mut pinged) = (Instant::now(), Instant::now(), false);
    let mut checks = tokio::time::interval(Duration::from_secs(1));
    checks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let denial = loop {
        tokio::select! {
            biased;
            order = orders.orders.recv() => {
                let Some(order) = order else { break None };
                let awaited = matches!(order, Order::Flush);
                match order {
                    Order::Admit(message_bytes) => {
                        meter.allow(message_bytes);
                        deadline = None;
                    }
                    Order::Flush => {}
                    Order::Send(message) => {
                        let bytes = message.len();
                        meter.wrote(bytes);
                        if !in_time(socket.feed(F::binary(message))).await {
                            return;
                        }
                        orders.queued_bytes.fetch_sub(bytes, Relaxed);
                        active = Instant::now();
                    }
                }
                // Messages that wait together share a system call.
                if (awaited || orders.orders.is_empty()) && !in_time(socket.flush()).await {
                    return;
                }
                if awaited {
                    inlet.flushed();
                }
            }
            frame = socket.next() => {
                meter.message_ended();
                (heard, pinged) = (Instant::now(), false);
                match frame.map(|frame| frame.map(F::read).map_err(|error| denial_for(&error))) {
                    None => return,
                    Some(Err(denial)) => break denial,
                    Some(Ok(Incoming::Control)) => {}
                    Some(Ok(Incoming::Text)) => {
                        break Some(Denial::new(DenialCode::Malformed, "messages are binary"));
                    }
                    Some(Ok(Incoming::Binary(message))) => {
                        inlet.deliver(message).await;
                        active = heard;
                    }
                }
            }
            now = checks.tick() => {
                if deadline.is_some_and(|deadline| now >= deadline) {
                    break Some(Denial::new(DenialCode::Unavailable, "the handshake took too long"));
                }
                if heard.elapsed() > PATIENCE {
                    return;
                }
                if meter.is_hoarding() && active.elapsed() > Duration::from_secs(2) {
                    break None;
                }
                if heard.elapsed() > PING_AFTER && !std::mem::replace(&mut pinged, true) {
                    in_time(socket.send(F::ping())).await;
                }
            }
        }
    };
    close(socket, denial.map(|denial| denial.to_bytes())).await;
}

pub async fn close<F: Frame, E>(mut socket: impl Socket<F, E>, last: Option<Vec<u8>>) {
    if let Some(last) = last {
        in_time(socket.send(F::binary(last))).await;
    }
    let _ = timeout(LINGER, socket.close()).await;
    sleep(LINGER).await;
}

async fn in_time<E>(writing: impl Future<Output = Result<(), E>>) -> bool {
    matches!(timeout(PATIENCE, writing).await, Ok(Ok(())))
}

/// What to tell a peer whose message could not be read, if it is still there.
fn denial_for(error: &(dyn Error + 'static)) -> Option<Denial> {
    let too_large = || Denial::new(DenialCode::TooLarge, "the message is too large");
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    match causes.find_map(|cause| cause.downcast_ref())? {
        tungstenite::Error::Capacity(_) => Some(too_large()),
        tungstenite::Error::Io(error) => match error.kind() {
            ErrorKind::FileTooLarge => Some(too_large()),
            ErrorKind::OutOfMemory => {
                Some(Denial::new(DenialCode::Unavailable, "too many large messages at once"))
            }
            _ => None,
        },
        _ => Some(Denial::new(DenialCode::Malformed, "the WebSocket frame is malformed")),
    }
}
