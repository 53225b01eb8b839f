//! The one read path. A piece is checked against its BLAKE3 before anyone sees a byte of it.

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, stream};

use super::{Error, Result, Store, cache::Piece};
use crate::content::{Content, PieceDigest};

impl Store {
    /// The bytes of `range`, which must lie within the content.
    pub fn read(
        self: &Arc<Self>,
        content: Arc<Content>,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes>> + use<> {
        stream::try_unfold(
            (Arc::clone(self), content, range),
            |(store, content, mut range)| async move {
                if range.is_empty() {
                    return Ok(None);
                }
                let bytes = store.read_on(&content, &range).await?;
                range.start += bytes.len() as u64;
                Ok(Some((bytes, (store, content, range))))
            },
        )
    }

    /// The first bytes of a range that is not empty: at least one, and at most to the end of a piece.
    pub async fn read_some(
        self: &Arc<Self>,
        content: &Arc<Content>,
        range: &Range<u64>,
    ) -> Result<Bytes> {
        self.read_part(content, range, true).await
    }

    /// The same for a reader who has read what comes before. It counts as one hit per piece.
    pub async fn read_on(
        self: &Arc<Self>,
        content: &Arc<Content>,
        range: &Range<u64>,
    ) -> Result<Bytes> {
        self.read_part(content, range, false).await
    }

    async fn read_part(
        self: &Arc<Self>,
        content: &Arc<Content>,
        range: &Range<u64>,
        is_first: bool,
    ) -> Result<Bytes> {
        let (index, part) = content.pieces().first_part(range);
        let piece = match self.cache.get(&content.digests[index]).await {
            Some(piece) => {
                if is_first || part.start == 0 {
                    self.cache.count_hit();
                }
                piece
            }
            None => Box::pin(self.fetch(content, index)).await?,
        };
        let bytes = self.cache.lend(&piece, part);
        let next = content.pieces().span(index + 1).start;
        if range.start + bytes.len() as u64 == next && next < range.end {
            self.read_ahead(content, index + 1);
        }
        Ok(bytes)
    }

    fn read_ahead(self: &Arc<Self>, content: &Arc<Content>, index: usize) {
        if self.cache.wants(&content.digests[index]) {
            let (store, content) = (Arc::clone(self), Arc::clone(content));
            // A failure is reported when the piece is really asked for.
            tokio::spawn(async move { store.try_fetch(&content, index).await });
        }
    }

    async fn try_fetch(&self, content: &Content, index: usize) -> Option<Arc<Piece>> {
        self.cache
            .load(content.digests[index], async { self.verified(content, index).await.ok() })
            .await
    }

    async fn fetch(&self, content: &Content, index: usize) -> Result<Arc<Piece>> {
        if let Some(piece) = self.try_fetch(content, index).await {
            return Ok(piece);
        }
        // The content may have been removed, or uploaded again in another layout, or the failed load
        // was someone else's, of another copy of the piece. Only a second try while nothing can be
        // swept tells those from damage.
        let _keep = self.keep.read().await;
        let content = self.catalog.content(content.id).await?.ok_or(Error::Gone)?;
        match self.verified(&content, index).await {
            Ok(bytes) => Ok(Piece::new(bytes)),
            Err(cause) if is_damage(&cause) => {
                let damaged = Error::Damaged { id: content.id, index };
                if self.damage.record(content.locate(index).0, content.id) {
                    tracing::error!("{damaged} ({cause})");
                }
                Err(damaged)
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn verified(&self, content: &Content, index: usize) -> io::Result<Bytes> {
        let (object, offset) = content.locate(index);
        let (digest, length) = (content.digests[index], content.pieces().len_of(index));
        // Allocated here, on one of few threads, the memory of evicted pieces is reused and does not
        // pile up in the allocator's arena for each blocking thread.
        let mut buffer = Vec::with_capacity(length);
        self.on_disk(move |disk| {
            disk.read(&object, offset, length, &mut buffer)?;
            if PieceDigest::of(&buffer) != digest {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "its checksum is wrong"));
            }
            Ok(buffer.into())
        })
        .await
    }
}

/// As opposed to a passing trouble, such as running out of file descriptors.
pub(super) fn is_damage(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::InvalidData | io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
    ) || error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}
