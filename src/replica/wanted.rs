//! Works out, from the catalog and the replica rules, what the replica servers should hold.

use std::collections::BTreeMap;

use super::{
    format::{MEDIA_TYPE, ShardScheme},
    manifest::{
        ContentManifest, FolderManifest, ManifestCollectionEntry, ManifestFileEntry,
        ManifestOwnership, ManifestSubject, ManifestTorrentEntry, ReplicaManifest, ShardLocation,
    },
    placement,
    service::{ReplicaService, ReplicaState},
};
use crate::{
    catalog::{Collection, FileRecord, ReplicaBlob, Result},
    content::{ContentId, FileOrTorrentHash, InfoHash, MediaType, Owner, Visibility},
};

impl ReplicaService {
    /// Whether the replica rules select a file or folder for replication. A folder has no media
    /// type.
    pub(super) fn is_selected(
        &self,
        media_type: Option<&MediaType>,
        owner: Owner,
        visibility: Visibility,
    ) -> bool {
        let rules = &self.settings.rules;
        let is_admin = owner.key().is_some_and(|key| self.admins.contains(&key));
        media_type.is_none_or(|media_type| media_type.essence() != MEDIA_TYPE)
            && (rules.is_empty()
                || rules.iter().any(|rule| rule.matches(media_type, owner, is_admin, visibility)))
    }

    pub(super) async fn selected_collections(
        &self,
        target: FileOrTorrentHash,
    ) -> Result<Vec<Collection>> {
        let mut collections = self.catalog.collections_of(target, usize::MAX).await?;
        collections.retain(|it| self.is_selected(None, it.owner, it.visibility));
        Ok(collections)
    }

    /// Returns what the manifest of `target` should contain, apart from the shards' locations, or
    /// `None` if `target` should have no replica. `scheme` is the shard scheme of its existing
    /// replica.
    pub(super) async fn wanted(
        &self,
        target: FileOrTorrentHash,
        scheme: Option<&ShardScheme>,
    ) -> Result<Option<ManifestSubject>> {
        match target {
            FileOrTorrentHash::Content(id) => {
                Ok(self.wanted_content(id, scheme).await?.map(ManifestSubject::Content))
            }
            FileOrTorrentHash::Torrent(infohash) => {
                Ok(self.wanted_folder(infohash).await?.map(ManifestSubject::Folder))
            }
        }
    }

    async fn wanted_content(
        &self,
        id: ContentId,
        scheme: Option<&ShardScheme>,
    ) -> Result<Option<ContentManifest>> {
        let mut held = self.catalog.all_files(id).await?;
        held.retain(|(file, _)| {
            self.is_selected(Some(&file.media_type), file.owner, file.visibility)
        });
        if held.is_empty()
            && self.selected_collections(FileOrTorrentHash::Content(id)).await?.is_empty()
        {
            return Ok(None);
        }
        let Some(content) = self.catalog.content(id).await? else { return Ok(None) };
        let mut files = Vec::new();
        let mut torrents = BTreeMap::new();
        for (FileRecord { owner, name, visibility, uploaded_at, media_type, torrent, .. }, held) in
            held
        {
            for infohash in &held {
                torrents.extend(
                    self.catalog
                        .torrent(*infohash)
                        .await?
                        .map(|it| (*infohash, ManifestTorrentEntry::of(&it))),
                );
            }
            let hold = ManifestOwnership { owner, name, visibility, uploaded: uploaded_at };
            files.push(ManifestFileEntry {
                hold,
                media_type,
                infohash: torrent.map(|it| it.infohash),
                torrents: held,
            });
        }
        let scheme = scheme.filter(|scheme| self.is_current(scheme)).cloned();
        let coding = scheme.unwrap_or_else(|| self.new_scheme(content.size));
        Ok(Some(ContentManifest {
            sha256: id,
            size: content.size,
            media_type: content.media_type,
            files,
            torrents,
            coding,
            stripes: Vec::new(),
        }))
    }

    async fn wanted_folder(&self, infohash: InfoHash) -> Result<Option<FolderManifest>> {
        let mut holders = Vec::new();
        for collection in self.selected_collections(FileOrTorrentHash::Torrent(infohash)).await? {
            let paths = self.catalog.collection_paths(&collection, 0..usize::MAX).await?;
            let Collection { owner, name, visibility, uploaded_at, .. } = collection;
            holders.push(ManifestCollectionEntry {
                hold: ManifestOwnership { owner, name, visibility, uploaded: uploaded_at },
                paths,
            });
        }
        let torrent = self.catalog.torrent(infohash).await?.filter(|_| !holders.is_empty());
        Ok(torrent.map(|torrent| FolderManifest {
            infohash,
            torrent: ManifestTorrentEntry::of(&torrent),
            holders,
        }))
    }
}

impl ManifestSubject {
    /// Returns the number of stripes, which is 0 for a folder.
    pub fn stripe_count(&self) -> usize {
        match self {
            Self::Content(content) => content.stripe_ranges().count(),
            Self::Folder(_) => 0,
        }
    }

    /// Builds the complete manifest, by adding the locations of the shards in `blobs` that are
    /// held.
    pub(super) fn manifest(&self, state: &ReplicaState, blobs: &[ReplicaBlob]) -> ReplicaManifest {
        let mut subject = self.clone();
        if let Self::Content(content) = &mut subject {
            let shard = |(number, blob): (usize, Option<&ReplicaBlob>)| {
                blob.map(|blob| ShardLocation {
                    number,
                    sha256: blob.sha256,
                    server: blob.server.clone(),
                })
            };
            let stripes =
                placement::by_stripe(blobs, self.stripe_count(), state.scheme.coding).into_iter();
            content.stripes = stripes
                .map(|shards| shards.into_iter().enumerate().filter_map(shard).collect())
                .collect();
        }
        ReplicaManifest { version: state.version, is_indexed: true, subject }
    }
}
