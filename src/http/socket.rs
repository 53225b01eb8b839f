//! Wraps a client's TCP connection to add two behaviours that hyper lacks: a write timeout for
//! clients that stop reading, and a lingering close, which lets the last response reach the client.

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

/// Closing a socket that has unread input resets the connection, and the reset can discard an error
/// response before the client has read it. So a closing socket lingers: it reads and discards input
/// until none has arrived for `LINGER_PAUSE`, but for no longer than `LINGER_MAX`.
const LINGER_PAUSE: Duration = Duration::from_secs(1);
const LINGER_MAX: Duration = Duration::from_secs(15);

/// A connection's permits from the overall limit and from the limit of its IP address.
pub type ConnectionPermits = (OwnedSemaphorePermit, PerIpPermit);

/// What the socket needs to know about the most recent response on its connection.
#[derive(Default)]
pub struct LastResponseState {
    /// Set if the socket can close without lingering.
    pub skip_linger: AtomicBool,
    /// Set if the response contains bytes that a user chose. Those bytes could look like one of
    /// hyper's own error responses, and must not be replaced.
    pub has_content: AtomicBool,
}

pub struct HttpSocket {
    stream: TcpStream,
    idle: Duration,
    /// The timer that runs while writes are blocked.
    write_timeout: Option<Pin<Box<Sleep>>>,
    /// Set while the socket lingers: the timer that waits for more input, and the deadline for
    /// closing.
    lingering: Option<(Pin<Box<Sleep>>, Instant)>,
    pub last_response: Arc<LastResponseState>,
    _permits: ConnectionPermits,
}

impl HttpSocket {
    pub fn new(stream: TcpStream, idle: Duration, permits: ConnectionPermits) -> Self {
        Self {
            stream,
            idle,
            write_timeout: None,
            lingering: None,
            last_response: Arc::default(),
            _permits: permits,
        }
    }

    pub fn idle_timeout(&self) -> Duration {
        self.idle
    }
}

impl AsyncRead for HttpSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for HttpSocket {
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
        if let [bytes] = slices
            && !self.last_response.has_content.load(Relaxed)
            && let Some(replacement) = bad_head::replacement_response(bytes)
        {
            // The connection closes after this response, so a partial write is not continued.
            let written = Pin::new(&mut self.stream).poll_write(cx, replacement.as_bytes());
            return written.map_ok(|_| bytes.len());
        }
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write_vectored(cx, slices) {
            self.write_timeout = None;
            return Poll::Ready(written);
        }
        let idle = self.idle;
        ready!(self.write_timeout.get_or_insert_with(|| Box::pin(sleep(idle))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.last_response.skip_linger.load(Relaxed) {
            return Poll::Ready(Ok(()));
        }
        let Self { stream, lingering, .. } = &mut *self;
        if lingering.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
        }
        let (pause, end) = lingering
            .get_or_insert_with(|| (Box::pin(sleep(LINGER_PAUSE)), Instant::now() + LINGER_MAX));
        let mut discarded = [0; 16 << 10];
        while Instant::now() < *end {
            let mut buffer = ReadBuf::new(&mut discarded);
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
