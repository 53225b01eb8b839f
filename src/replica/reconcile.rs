//! Updates an old catalog with the changes that were made to its files after it was backed up.
//!
//! A restore may run on a catalog from a backup. The replicas then know of renames, visibility
//! changes and deletions that the catalog does not. Nothing is made public here. Nothing is deleted
//! either, because the index also records a file as deleted when no replica rule selects it any
//! more.

use super::{
    inventory::ReplicaInventory,
    manifest::{ContentManifest, FolderManifest, ManifestSubject},
    report::{RestoreError, RestoreFailure},
    service::{ReplicaService, ReplicaState},
};
use crate::{
    catalog::{FileRecord, ReplicaIndexValue, Transaction},
    content::{ContentId, FileName, FileOrTorrentHash, InfoHash, Visibility},
    store::Result,
};

impl ReplicaService {
    /// Applies the manifests and deletion records that are newer than the catalog. Returns the
    /// files and folders that the catalog has but the replicas say were deleted.
    pub(super) async fn reconcile(&self, found: &ReplicaInventory) -> Result<Vec<RestoreFailure>> {
        let manifests = found.newest.iter().map(|(target, entry)| {
            (*target, entry.manifest.version, Some(&entry.manifest.subject))
        });
        let tombstones = found.records.values().filter_map(|record| match record.fact {
            ReplicaIndexValue::Deleted { subject } if !found.newest.contains_key(&subject) => {
                Some((subject, record.version, None))
            }
            _ => None,
        });
        let mut failed = Vec::new();
        for (target, version, subject) in manifests.chain(tombstones) {
            if self.manifest_version(target).await? >= version {
                continue;
            }
            let mut tx = self.catalog.begin().await?;
            let deleted = match (target, subject) {
                (FileOrTorrentHash::Content(id), Some(ManifestSubject::Content(content))) => {
                    self.reconcile_files(&mut tx, id, version, Some(content)).await?
                }
                (FileOrTorrentHash::Content(id), _) => {
                    self.reconcile_files(&mut tx, id, version, None).await?
                }
                (FileOrTorrentHash::Torrent(infohash), Some(ManifestSubject::Folder(folder))) => {
                    self.reconcile_folders(&mut tx, infohash, version, Some(folder)).await?
                }
                (FileOrTorrentHash::Torrent(infohash), _) => {
                    self.reconcile_folders(&mut tx, infohash, version, None).await?
                }
            };
            tx.commit().await?;
            for name in deleted {
                failed.push(RestoreFailure {
                    hash: target,
                    name: Some(name),
                    reason: RestoreError::DeletedSinceBackup.to_string(),
                });
            }
        }
        Ok(failed)
    }

    /// Returns the version of the last manifest that this catalog wrote for `target`, or 0 if it
    /// wrote none.
    pub(super) async fn manifest_version(&self, target: FileOrTorrentHash) -> Result<u64> {
        let replica = self.catalog.replica(target).await?;
        let state: Option<ReplicaState> = replica.map(|replica| replica.state()).transpose()?;
        Ok(state.map_or(0, |state| state.version))
    }

    /// Updates the content's files from `manifest`. Files that the manifest no longer has become
    /// unlisted, and their names are returned. A version is also a Unix time, so a file that was
    /// uploaded after `version` is left alone.
    async fn reconcile_files(
        &self,
        tx: &mut Transaction,
        id: ContentId,
        version: u64,
        manifest: Option<&ContentManifest>,
    ) -> Result<Vec<FileName>> {
        let mut deleted = Vec::new();
        for (mut file, _) in self.catalog.all_files(id).await? {
            let is_selected = self.is_selected(Some(&file.media_type), file.owner, file.visibility);
            if !is_selected || file.uploaded_at.0 > version {
                continue;
            }
            if !self.update_file(tx, &mut file, manifest).await? {
                file.visibility = Visibility::Unlisted;
                deleted.push(file.name.clone());
            }
            tx.put_file(&file).await?;
        }
        Ok(deleted)
    }

    /// Copies the name, type, visibility and torrent from the manifest into `file`. Returns false
    /// if the manifest has no file of the same owner.
    async fn update_file(
        &self,
        tx: &mut Transaction,
        file: &mut FileRecord,
        manifest: Option<&ContentManifest>,
    ) -> Result<bool> {
        let Some(manifest) = manifest else { return Ok(false) };
        let Some(newer) = manifest.files.iter().find(|holder| holder.hold.owner == file.owner)
        else {
            return Ok(false);
        };
        if newer.hold.visibility != Visibility::Public {
            file.visibility = newer.hold.visibility;
        }
        file.name.clone_from(&newer.hold.name);
        file.media_type.clone_from(&newer.media_type);
        let sha1 = self.catalog.sha1_pieces(file.content).await?;
        let torrent = newer
            .infohash
            .and_then(|infohash| manifest.torrents.get(&infohash)?.torrent(infohash, &sha1));
        if let Some(torrent) = torrent {
            tx.put_torrent(&torrent).await?;
            file.torrent = Some(torrent.summary);
        }
        Ok(true)
    }

    /// Does for a folder's collections what `reconcile_files` does for files.
    async fn reconcile_folders(
        &self,
        tx: &mut Transaction,
        infohash: InfoHash,
        version: u64,
        manifest: Option<&FolderManifest>,
    ) -> Result<Vec<FileName>> {
        let mut deleted = Vec::new();
        for mut collection in
            self.selected_collections(FileOrTorrentHash::Torrent(infohash)).await?
        {
            if collection.uploaded_at.0 > version {
                continue;
            }
            let mut holds = manifest.iter().flat_map(|it| &it.holders).map(|holder| &holder.hold);
            match holds.find(|hold| hold.owner == collection.owner) {
                Some(newer) => {
                    collection.name.clone_from(&newer.name);
                    if newer.visibility != Visibility::Public {
                        collection.visibility = newer.visibility;
                    }
                }
                None => {
                    collection.visibility = Visibility::Unlisted;
                    deleted.push(collection.name.clone());
                }
            }
            tx.update_collection(&collection).await?;
        }
        Ok(deleted)
    }
}
