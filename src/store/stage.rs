//! Receives a body in one pass. While one batch arrives, those before it are hashed and written, so
//! an upload holds a few batches of memory whatever its size.

use std::{collections::HashSet, fs, io, mem, path::PathBuf, sync::Arc};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use super::{
    Error, Result, Store,
    hashers::Hashers,
    sink::{Sink, TempFiles},
    stored_file::StoredFile,
};
use crate::content::{
    Content, ContentId, Layout, MediaType, Object, PieceHashes, Timestamp, UploadId, in_memory,
};

pub(super) const BATCH: usize = 256 << 10;
/// Enough to recognise any format.
pub const HEAD: usize = 8 << 10;

/// How an upload is kept while it is staged.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// As a blob or as chunks, by its size.
    ToStore,
    /// In one file whatever its size, to be worked on and then dropped.
    OneFile,
    /// As chunks whatever its size.
    Chunks,
}

/// A whole upload, hashed and synced but not yet in place. Dropping it removes its files.
pub struct Staged {
    pub id: ContentId,
    pub size: u64,
    pub layout: Layout,
    pub hashes: PieceHashes,
    /// The first bytes.
    pub head: Vec<u8>,
    files: TempFiles,
    /// The resumable upload whose chunks in the bucket it was read from.
    pub(super) resumed: Option<UploadId>,
}

impl Staged {
    pub(super) fn new(
        hashers: Hashers,
        size: u64,
        layout: Layout,
        head: Vec<u8>,
        files: TempFiles,
    ) -> Self {
        Self {
            id: hashers.whole.finish(),
            size,
            layout,
            hashes: hashers.pieces.finish(),
            head,
            files,
            resumed: None,
        }
    }

    pub(super) fn of_upload(self, id: UploadId) -> Self {
        Self { resumed: Some(id), ..self }
    }

    pub fn content(&self, media_type: MediaType) -> Content {
        Content {
            id: self.id,
            size: self.size,
            layout: self.layout,
            media_type,
            created_at: Timestamp::now(),
            digests: self.hashes.digests.clone(),
        }
    }

    /// Each distinct object, and its file.
    pub(super) fn take_objects(&mut self) -> (Vec<Object>, TempFiles) {
        let mut files = mem::take(&mut self.files);
        if self.layout == Layout::Blob {
            return (vec![Object::Blob(self.id)], files);
        }
        let mut seen = HashSet::new();
        let first_of_its_kind: Vec<bool> =
            self.hashes.digests.iter().map(|digest| seen.insert(digest)).collect();
        files.retain(&first_of_its_kind);
        let digests = self.hashes.digests.iter().zip(first_of_its_kind);
        (
            digests.filter_map(|(digest, first)| first.then_some(Object::Chunk(*digest))).collect(),
            files,
        )
    }
}

impl Store {
    /// Gives an upload that was staged as [`Form::OneFile`] a plain file, for another program to read.
    pub async fn unstage(&self, staged: Staged, to: PathBuf) -> Result<()> {
        let moving = self.on_disk(move |disk| {
            let from = staged.files.first().ok_or(io::ErrorKind::NotFound)?;
            let Some(vault) = disk.shelves.sealing.current() else { return fs::rename(from, to) };
            let plain = StoredFile::create(fs::File::create(to)?, None)?;
            StoredFile::open(from, Some(vault))?
                .read_all(u64::MAX, |offset, bytes| plain.write_at(offset, bytes))
        });
        Ok(moving.await?)
    }

    /// Fails with [`Error::OverLimit`] as soon as more than `limit` bytes have come.
    pub async fn stage(
        &self,
        body: impl Stream<Item = io::Result<Bytes>>,
        declared: Option<u64>,
        limit: u64,
        form: Form,
    ) -> Result<Staged> {
        let threshold = match form {
            Form::ToStore => self.chunk_threshold.0,
            Form::OneFile => u64::MAX,
            Form::Chunks => 0,
        };
        let sink = Sink::new(Arc::clone(&self.disk), threshold, declared);
        let (mut head, mut size) = (Vec::new(), 0);
        let batches = batches(body, declared, limit).inspect_ok(|batch| {
            head.extend(&batch[..batch.len().min(HEAD - head.len())]);
            size += batch.len() as u64;
        });
        let (hashers, sink) =
            Hashers::default().absorb(batches, sink, |sink, batch, _| sink.write(batch)).await?;
        let (layout, files) = sink.finish().await?;
        Ok(Staged::new(hashers, size, layout, head, files))
    }
}

/// Gathers a body's frames, of whatever size, into batches.
pub(super) fn batches(
    body: impl Stream<Item = io::Result<Bytes>>,
    declared: Option<u64>,
    limit: u64,
) -> impl Stream<Item = Result<Bytes>> {
    let frames = Box::pin(body.fuse());
    let body = Batches { frames, carried: Bytes::new(), received: 0, declared, limit };
    stream::try_unfold(body, |mut body| async {
        let batch = body.next().await?;
        Ok((!batch.is_empty()).then_some((batch, body)))
    })
}

struct Batches<S> {
    frames: S,
    /// The part of the last frame that did not fit in the last batch.
    carried: Bytes,
    received: u64,
    declared: Option<u64>,
    limit: u64,
}

impl<S: Stream<Item = io::Result<Bytes>> + Unpin> Batches<S> {
    /// Empty at the end of the body.
    async fn next(&mut self) -> Result<Bytes> {
        let to_come =
            self.declared.map_or(BATCH, |length| in_memory(length.saturating_sub(self.received)));
        let mut batch =
            BytesMut::with_capacity(to_come.saturating_add(self.carried.len()).min(BATCH));
        loop {
            let fits = self.carried.len().min(BATCH - batch.len());
            batch.extend_from_slice(&self.carried.split_to(fits));
            if batch.len() == BATCH {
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
