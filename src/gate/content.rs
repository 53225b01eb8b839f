//! What can be read of content that the gate has opened: its bytes, its file and its renditions.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};

use super::readable::Readable;
use crate::{
    catalog::{FileRecord, MediaInfo, Rendition},
    content::{Content, FileName, MediaType},
    store::Result,
};

impl Readable<Content> {
    /// Streams the verified bytes of `range`, which must lie within the content.
    pub fn read(&self, range: Range<u64>) -> impl Stream<Item = Result<Bytes>> + use<> {
        self.storage().store.reader().read(Arc::clone(self.metadata()), range)
    }

    /// Reads the start of a range that is not empty: at least one byte, and at most to the end of a
    /// piece.
    pub async fn read_first(&self, range: &Range<u64>) -> Result<Bytes> {
        self.storage().store.reader().read_first(self.metadata(), range).await
    }

    /// The same as [`Self::read_first`], for a reader that has just read the bytes before `range`.
    /// The cache statistics count such reads once per piece.
    pub async fn read_next(&self, range: &Range<u64>) -> Result<Bytes> {
        self.storage().store.reader().read_next(self.metadata(), range).await
    }

    /// Reads the first `limit` bytes into memory, or all of the content if it is shorter.
    pub async fn read_start(&self, limit: u64) -> Result<Vec<u8>> {
        self.read(0..self.size.min(limit)).map_ok(Vec::from).try_concat().await
    }

    /// Whether a stored piece of this content has failed its hash check and is not repaired yet.
    pub fn is_known_damaged(&self) -> bool {
        self.storage().store.integrity().damage().contains(self.id)
    }

    /// The same content under another media type, for a URL that has a type of its own.
    pub fn with_media_type(mut self, media_type: &MediaType) -> Self {
        if self.media_type != *media_type {
            Arc::make_mut(self.metadata_mut()).media_type = media_type.clone();
        }
        self
    }

    /// The caller's own file of this content, if the caller has one.
    pub async fn own_file(&self) -> Result<Option<FileRecord>> {
        let Some(owner) = self.caller().owner() else { return Ok(None) };
        Ok(self.storage().catalog.file(owner, self.id).await?)
    }

    /// The file that the caller is shown: their own, or else one that is public or has no name.
    ///
    /// Knowing the hash is not enough to learn the name that someone gave to an unlisted file. The
    /// same goes for that file's infohash, which leads to the name.
    pub async fn visible_file(&self) -> Result<Option<FileRecord>> {
        if let Some(own) = self.own_file().await? {
            return Ok(Some(own));
        }
        let nameless = FileName::for_nameless(self.id, &self.media_type);
        Ok(self.storage().catalog.file_with_public_name(self.id, &nameless).await?)
    }

    /// The dimensions, thumbnail and conversions of an image or a video.
    pub async fn media(&self) -> Result<Option<MediaInfo>> {
        Ok(self.storage().catalog.media(self.id).await?)
    }

    /// The renditions of a video that are complete videos themselves.
    pub async fn playable_renditions(&self) -> Result<Vec<Rendition>> {
        Ok(self.storage().catalog.playable_renditions(self.id).await?)
    }

    /// The SHA-1 of each piece, concatenated as in an info dictionary. The result is empty if the
    /// content has been removed since it was opened.
    pub async fn sha1_pieces(&self) -> Result<Vec<u8>> {
        Ok(self.storage().catalog.sha1_pieces(self.id).await?)
    }
}
