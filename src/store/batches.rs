//! Regroups a request body's frames, which may have any size, into batches of a fixed size.

use std::io;

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};

use super::error::{Error, Result};
use crate::content::to_usize;

/// How many bytes are hashed and written at a time.
pub const BATCH_SIZE: usize = 256 << 10;

/// Regroups `body` into batches. Fails with [`Error::OverLimit`] once more than `limit` bytes have
/// arrived, and with [`Error::CutOff`] if the body breaks off or does not have the `declared`
/// length.
pub fn batches(
    body: impl Stream<Item = io::Result<Bytes>>,
    declared: Option<u64>,
    limit: u64,
) -> impl Stream<Item = Result<Bytes>> {
    let frames = Box::pin(body.fuse());
    let body = BodyBatcher { frames, carried: Bytes::new(), received: 0, declared, limit };
    stream::try_unfold(body, |mut body| async {
        let batch = body.next().await?;
        Ok((!batch.is_empty()).then_some((batch, body)))
    })
}

/// The state of regrouping one request body into batches.
struct BodyBatcher<S> {
    frames: S,
    /// The part of the last frame that did not fit in the last batch.
    carried: Bytes,
    received: u64,
    declared: Option<u64>,
    limit: u64,
}

impl<S: Stream<Item = io::Result<Bytes>> + Unpin> BodyBatcher<S> {
    /// Returns the next batch, or an empty batch at the end of the body.
    async fn next(&mut self) -> Result<Bytes> {
        let to_come = self
            .declared
            .map_or(BATCH_SIZE, |length| to_usize(length.saturating_sub(self.received)));
        let mut batch =
            BytesMut::with_capacity(to_come.saturating_add(self.carried.len()).min(BATCH_SIZE));
        loop {
            let fits = self.carried.len().min(BATCH_SIZE - batch.len());
            batch.extend_from_slice(&self.carried.split_to(fits));
            if batch.len() == BATCH_SIZE {
                return Ok(batch.freeze());
            }
            let Some(frame) = self.frames.next().await else { break };
            self.carried =
                frame.map_err(|cause| Error::CutOff { received: self.received, cause })?;
            self.received += self.carried.len() as u64;
            if self.received > self.limit {
                return Err(Error::OverLimit);
            }
        }
        match self.declared {
            Some(length) if length != self.received => {
                let cause = io::Error::other(format!("{length} were declared"));
                Err(Error::CutOff { received: self.received, cause })
            }
            _ => Ok(batch.freeze()),
        }
    }
}
