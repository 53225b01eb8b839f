//! What can be read of a torrent that the gate has opened: its files, and the rows that hold it.

use std::ops::Range;

use super::readable::{Readable, TorrentVisibilityOf};
use crate::{
    catalog::{Collection, FileRecord},
    content::{Content, ContentId, RelativePath, Timestamp, Visibility},
    store::{Error, Result},
    torrent::Torrent,
};

impl Readable<Torrent> {
    /// Opens the content of one of the torrent's files, by its index in [`Torrent::files`].
    pub async fn open_file(&self, index: usize) -> Result<Readable<Content>> {
        self.open_related(self.files()[index].content).await?.ok_or(Error::Gone)
    }

    /// The torrent's visibility now. `None` if it has been removed since it was opened.
    pub async fn visibility(&self) -> Result<Option<Visibility>> {
        Ok(self.open_related(TorrentVisibilityOf(self.summary.infohash)).await?.map(|swarm| *swarm))
    }

    /// The file whose current torrent this is. `None` if the torrent belongs to an earlier name of
    /// a file.
    pub async fn file(&self) -> Result<Option<FileRecord>> {
        Ok(self.storage().catalog.file_of_torrent(self.summary.infohash).await?)
    }

    /// The collection that holds this torrent. The caller's own collection is preferred to another
    /// owner's.
    pub async fn collection(&self) -> Result<Option<Collection>> {
        let viewer = self.caller().owner();
        Ok(self.storage().catalog.collection(self.summary.infohash, viewer).await?)
    }

    /// The paths that a collection's owner gave to a range of this torrent's files.
    pub async fn paths_in(
        &self,
        collection: &Collection,
        files: Range<usize>,
    ) -> Result<Vec<RelativePath>> {
        Ok(self.storage().catalog.collection_paths(collection, files).await?)
    }

    /// Each file's date and CRC-32, as a ZIP needs them. Older content has no stored CRC.
    pub async fn dates_and_crcs(&self) -> Result<Vec<(Timestamp, Option<u32>)>> {
        Ok(self.storage().catalog.dates_and_crcs(self.summary.infohash).await?)
    }

    /// Stores the CRC-32s that a ZIP download had to compute, so that the next download need not.
    pub async fn save_crcs(&self, crcs: &[(ContentId, u32)]) -> Result<()> {
        Ok(self.storage().catalog.save_crcs(crcs).await?)
    }
}
