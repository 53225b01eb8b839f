//! A client's TCP connection, with the two behaviours that hyper leaves to its user: giving up on a
//! client that takes nothing, and closing in a way that lets the last response arrive.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
    time::{Instant, Sleep, sleep},
};

use super::bad_head;
use crate::limits::PerIpPermit;

/// Closing a socket with unread input resets it, and the reset can destroy a refusal before the
/// client has read it. So input is read and dropped until it pauses, for a bounded time.
const LINGER_PAUSE: Duration = Duration::from_secs(1);
const LINGER_MAX: Duration = Duration::from_secs(15);

/// A connection's place among all, and among its address's.
pub type Pass = (OwnedSemaphorePermit, PerIpPermit);

#[derive(Default)]
pub struct LastResponse {
    /// Set if there is nothing to linger for.
    pub has_finished: AtomicBool,
    /// Set if it has bytes that a user chose, which could look like an answer of hyper's own.
    pub has_content: AtomicBool,
}

pub struct Socket {
    stream: TcpStream,
    idle: Duration,
    /// Runs while writes are blocked.
    stalled: Option<Pin<Box<Sleep>>>,
    /// Once closing: the wait for more input, and the latest that it may end.
    lingering: Option<(Pin<Box<Sleep>>, Instant)>,
    pub last_response: Arc<LastResponse>,
    _pass: Pass,
}

impl Socket {
    pub fn new(stream: TcpStream, idle: Duration, pass: Pass) -> Self {
        Self {
            stream,
            idle,
            stalled: None,
            lingering: None,
            last_response: Arc::default(),
            _pass: pass,
        }
    }

    pub fn idle_timeout(&self) -> Duration {
        self.idle
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [bare] = slices
            && !self.last_response.has_content.load(Relaxed)
            && let Some(answer) = bad_head::explain(bare)
        {
            // The connection ends with this, so a short write is not gone on with.
            let written = Pin::new(&mut self.stream).poll_write(cx, answer.as_bytes());
            return written.map_ok(|_| bare.len());
        }
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write_vectored(cx, slices) {
            self.stalled = None;
            return Poll::Ready(written);
        }
        let idle = self.idle;
        ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(idle))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.last_response.has_finished.load(Relaxed) {
            return Poll::Ready(Ok(()));
        }
        let Self { stream, lingering, .. } = &mut *self;
        if lingering.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
        }
        let (pause, end) = lingering
            .get_or_insert_with(|| (Box::pin(sleep(LINGER_PAUSE)), Instant::now() + LINGER_MAX));
        let mut unwanted = [0; 16 << 10];
        while Instant::now() < *end {
            let mut buffer = ReadBuf::new(&mut unwanted);
            match Pin::new(&mut *stream).poll_read(cx, &mut buffer) {
                Poll::Ready(Ok(())) if !buffer.filled().is_empty() => {
                    pause.as_mut().reset(Instant::now() + LINGER_PAUSE);
                }
                Poll::Ready(_) => break,
                Poll::Pending => return pause.as_mut().poll(cx).map(Ok),
            }
        }
        Poll::Ready(Ok(()))
    }
}
