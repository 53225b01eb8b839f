//! The one read path. A piece is checked against its BLAKE3 before anyone sees a byte of it.

use std::{collections::HashSet, io, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, stream};

use super::{Error, Result, Store, cache::Piece, shelves::PieceAt};
use crate::content::{Content, ContentId};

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
        if let Some(reads) = self.reads.as_ref().filter(|_| is_first || part.start == 0) {
            reads.lock().insert(content.id);
        }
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
            // Each piece in a bucket is a round trip away.
            let ahead = if self.bucket.is_some() { 4 } else { 1 };
            let coming = content.pieces().covering(&(next..range.end));
            coming.take(ahead).for_each(|index| self.read_ahead(content, index));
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
        let reading = async { self.read_stored(PieceAt::of(content, index)).await.ok() };
        self.cache.load(content.digests[index], reading).await
    }

    async fn fetch(self: &Arc<Self>, content: &Content, index: usize) -> Result<Arc<Piece>> {
        // The bytes of removed content can linger, as other content's chunks or for a backup.
        self.content(content.id).await?.ok_or(Error::Gone)?;
        if let Some(piece) = self.try_fetch(content, index).await {
            return Ok(piece);
        }
        match self.read_again(content.id, index).await {
            Err(Error::Damaged { .. }) => self.rescue(content, index).await,
            read => read.map(Piece::new),
        }
    }

    /// After a read has failed, the content may have been removed, or uploaded again in another layout,
    /// or the failed load was someone else's, of another copy of the piece. Only a second try while
    /// nothing can be swept tells those from damage.
    pub(super) async fn read_again(&self, id: ContentId, index: usize) -> Result<Bytes> {
        let _keep = self.keep.read().await;
        let content = self.catalog.content(id).await?.ok_or(Error::Gone)?;
        let mut piece = PieceAt::of(&content, index);
        let mut read = self.read_stored(piece).await;
        // Other gateways' sweeps do not wait for us.
        if self.bucket.is_some() && read.as_ref().is_err_and(is_damage) {
            piece = PieceAt::of(&self.catalog.content(id).await?.ok_or(Error::Gone)?, index);
            read = self.read_stored(piece).await;
        }
        match read {
            Err(cause) if is_damage(&cause) => {
                let damaged = Error::Damaged { id, index };
                if self.damage.record(piece.object, id) {
                    tracing::error!("{damaged} ({cause})");
                }
                Err(damaged)
            }
            read => Ok(read?),
        }
    }

    pub(super) async fn read_stored(&self, piece: PieceAt) -> io::Result<Bytes> {
        if let Some(bucket) = &self.bucket {
            return Box::pin(bucket.read_piece(&self.shelves().sealing, piece)).await;
        }
        // Allocated here, on one of few threads, the memory of evicted pieces is reused and does not
        // pile up in the allocator's arena for each blocking thread.
        let mut buffer = Vec::with_capacity(piece.length);
        self.on_disk(move |disk| {
            disk.shelves.read_piece(&piece, &mut buffer).map(|()| buffer.into())
        })
        .await
    }

    /// The content that has been read since the last call. Empty unless a retention rule asks for it.
    pub fn take_reads(&self) -> HashSet<ContentId> {
        self.reads.as_ref().map(|reads| std::mem::take(&mut *reads.lock())).unwrap_or_default()
    }

    pub fn put_back_reads(&self, unsaved: &[ContentId]) {
        self.reads.iter().for_each(|reads| reads.lock().extend(unsaved));
    }
}

/// As opposed to a passing trouble, such as running out of file descriptors.
pub(super) fn is_damage(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::InvalidData | io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
    ) || error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}
