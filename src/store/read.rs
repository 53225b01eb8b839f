//! The read path of every download. Each piece is verified against its BLAKE3 checksum before any
//! byte of it is returned. Reading a cached piece needs no SQL, no disk access and no copy.

use std::{collections::HashSet, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, stream};
use parking_lot::Mutex;

use super::{
    backend::ObjectSource,
    cache::{CachedPiece, PieceCache},
    error::{Error, Result},
    integrity::PieceVerifier,
    lookup::MetadataLookup,
    piece_location::PieceLocation,
    repair::Repairer,
};
use crate::{
    config::Config,
    content::{Content, ContentId},
};

/// Reads verified bytes of content through the piece cache. A damaged piece is served from replicas
/// if it has any.
pub struct ContentReader {
    source: Arc<dyn ObjectSource>,
    lookup: Arc<MetadataLookup>,
    cache: Arc<PieceCache>,
    integrity: Arc<PieceVerifier>,
    repairer: Arc<Repairer>,
    /// How many pieces are loaded ahead of a sequential download.
    read_ahead: usize,
    /// The content that has been read since the last [`Self::take_reads`]. `None` unless a
    /// retention rule depends on when content was last read.
    recent_reads: Option<Mutex<HashSet<ContentId>>>,
}

impl ContentReader {
    pub(super) fn new(
        source: &Arc<dyn ObjectSource>,
        lookup: &Arc<MetadataLookup>,
        cache: &Arc<PieceCache>,
        integrity: &Arc<PieceVerifier>,
        repairer: &Arc<Repairer>,
        config: &Config,
    ) -> Self {
        Self {
            source: Arc::clone(source),
            lookup: Arc::clone(lookup),
            cache: Arc::clone(cache),
            integrity: Arc::clone(integrity),
            repairer: Arc::clone(repairer),
            read_ahead: source.properties().read_ahead,
            recent_reads: config.retention.needs_read_times().then(Mutex::default),
        }
    }

    pub fn cache(&self) -> &Arc<PieceCache> {
        &self.cache
    }

    /// Streams the bytes of `range`, which must lie within the content.
    pub fn read(
        self: &Arc<Self>,
        content: Arc<Content>,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes>> + use<> {
        stream::try_unfold(
            (Arc::clone(self), content, range),
            |(reader, content, mut range)| async move {
                if range.is_empty() {
                    return Ok(None);
                }
                let bytes = reader.read_next(&content, &range).await?;
                range.start += bytes.len() as u64;
                Ok(Some((bytes, (reader, content, range))))
            },
        )
    }

    /// Returns the first bytes of `range`, which must not be empty. The result has at least one
    /// byte, and never crosses a piece boundary.
    pub async fn read_first(
        self: &Arc<Self>,
        content: &Arc<Content>,
        range: &Range<u64>,
    ) -> Result<Bytes> {
        self.read_part(content, range, true).await
    }

    /// Like [`Self::read_first`], for a caller that has just read the bytes before `range`. A cache
    /// hit is counted only at the start of a piece, so that each piece counts once.
    pub async fn read_next(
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
        if let Some(reads) = self.recent_reads.as_ref().filter(|_| is_first || part.start == 0) {
            reads.lock().insert(content.id);
        }
        let piece = match self.cache.get(&content.digests[index]).await {
            Some(piece) => {
                if is_first || part.start == 0 {
                    self.cache.count_hit();
                }
                piece
            }
            None => Box::pin(self.load(content, index)).await?,
        };
        let bytes = self.cache.slice(&piece, part);
        let next = content.pieces().span(index + 1).start;
        if range.start + bytes.len() as u64 == next && next < range.end {
            let coming = content.pieces().covering(&(next..range.end));
            coming.take(self.read_ahead).for_each(|index| self.prefetch(content, index));
        }
        Ok(bytes)
    }

    fn prefetch(self: &Arc<Self>, content: &Arc<Content>, index: usize) {
        if self.cache.should_prefetch(&content.digests[index]) {
            let reader = Arc::clone(self);
            let content = Arc::clone(content);
            // A failure is ignored here. It is reported when a download asks for the piece.
            tokio::spawn(async move { reader.try_load(&content, index).await });
        }
    }

    async fn try_load(&self, content: &Content, index: usize) -> Option<Arc<CachedPiece>> {
        let reading =
            async { self.source.read_piece(PieceLocation::of(content, index)).await.ok() };
        self.cache.load(content.digests[index], reading).await
    }

    /// Handles a cache miss.
    async fn load(&self, content: &Content, index: usize) -> Result<Arc<CachedPiece>> {
        // Removed content must not be served, although its bytes may still be stored: other content
        // may share its chunks, or a backup may be holding off the sweep.
        self.lookup.content(content.id).await?.ok_or(Error::Gone)?;
        if let Some(piece) = self.try_load(content, index).await {
            return Ok(piece);
        }
        match self.integrity.retry_read(content.id, index).await {
            Err(Error::Damaged { .. }) => self.load_from_replicas(content, index).await,
            read => read.map(CachedPiece::new),
        }
    }

    /// Fetches a damaged piece from replicas. The damaged object is repaired in the background, so
    /// that the download does not wait for the repair.
    async fn load_from_replicas(
        &self,
        content: &Content,
        index: usize,
    ) -> Result<Arc<CachedPiece>> {
        let id = content.id;
        let piece = PieceLocation::of(content, index);
        let found = self.repairer.finder.find_in_replicas(id, index, piece).await?;
        let bytes = found.ok_or(Error::Damaged { id, index })?;
        let cached = self.cache.load(piece.digest, async { Some(bytes.clone()) }).await;
        self.repairer.repair_in_background(id, index, piece.object);
        Ok(cached.unwrap_or_else(|| CachedPiece::new(bytes)))
    }

    /// Returns the content that has been read since the last call. The set is always empty unless a
    /// retention rule depends on when content was last read.
    pub fn take_reads(&self) -> HashSet<ContentId> {
        self.recent_reads
            .as_ref()
            .map(|reads| std::mem::take(&mut *reads.lock()))
            .unwrap_or_default()
    }

    /// Gives back reads that the caller of [`Self::take_reads`] failed to save, so that the next
    /// call returns them again.
    pub fn put_back_reads(&self, unsaved: &[ContentId]) {
        self.recent_reads.iter().for_each(|reads| reads.lock().extend(unsaved));
    }
}
