//! Bounds the memory that peers can make a server hold.
//!
//! A WebSocket library buffers a whole message before anyone sees it, and keeps that buffer for
//! as long as the socket lives. So bytes are counted below it, as they are read, and a connection
//! stays charged for its largest message.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What each connection may buffer without being charged. It holds an HTTP head and a handshake.
const FREE_BYTES: usize = 32 << 10;
const BUDGET_BYTES: usize = 96 << 20;

/// One connection's share of a budget that all of a listener's connections draw on.
pub struct Meter {
    charged_to: Arc<AtomicUsize>,
    allowed: AtomicUsize,
    /// Read since the last whole message.
    pending: AtomicUsize,
    largest_read: AtomicUsize,
    largest_written: AtomicUsize,
}

impl Meter {
    pub fn new(charged_to: Arc<AtomicUsize>) -> Self {
        let free = || AtomicUsize::new(FREE_BYTES);
        let pending = AtomicUsize::new(0);
        Self { charged_to, allowed: free(), pending, largest_read: free(), largest_written: free() }
    }

    pub fn allow(&self, message_bytes: usize) {
        self.allowed.store(message_bytes + FREE_BYTES, Relaxed);
    }

    pub fn message_ended(&self) {
        self.pending.store(0, Relaxed);
    }

    pub fn wrote(&self, message_bytes: usize) {
        self.grow(&self.largest_written, message_bytes);
    }

    /// Whether closing this connection, once it is idle, would give back memory that others need.
    pub fn is_hoarding(&self) -> bool {
        self.charge() > 8 * FREE_BYTES && self.charged_to.load(Relaxed) > BUDGET_BYTES / 2
    }

    fn read(&self, bytes: usize) -> io::Result<()> {
        let pending = self.pending.fetch_add(bytes, Relaxed) + bytes;
        if pending > self.allowed.load(Relaxed) {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        if self.grow(&self.largest_read, pending) > BUDGET_BYTES {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(())
    }

    /// Returns the whole budget's use if this connection's share grew, and otherwise 0.
    fn grow(&self, largest: &AtomicUsize, bytes: usize) -> usize {
        match bytes.saturating_sub(largest.fetch_max(bytes, Relaxed)) {
            0 => 0,
            growth => self.charged_to.fetch_add(growth, Relaxed) + growth,
        }
    }

    fn charge(&self) -> usize {
        self.largest_read.load(Relaxed) + self.largest_written.load(Relaxed) - 2 * FREE_BYTES
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.charged_to.fetch_sub(self.charge(), Relaxed);
    }
}

/// A stream whose reads fail once its meter runs out.
pub struct Metered<S>(pub S, pub Arc<Meter>);

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(cx, buffer))?;
        let metered = self.1.read(buffer.filled().len() - before);
        Poll::Ready(metered.inspect_err(|_| buffer.set_filled(before)))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
