//! Writes an owner's file or collection into a transaction, and charges the owner's quota.
//!
//! An owner has at most one file of some content, and the content's SHA-256 identifies that file. A
//! second name or torrent for the same content is stored as a collection of one file, which its
//! infohash identifies.

use std::{collections::HashSet, sync::Arc};

use super::{
    admission::{AdmittedUpload, UploadRequest},
    context::LibraryContext,
    error::{Error, Result},
    hold_steps::{check_may_publish, finish_import, put_torrent, release_folder},
    options::StoredItem,
};
use crate::{
    api::{IfAlreadyOwned, ItemEditRequest},
    catalog::{Collection, FileRecord, ImportRecord, Transaction},
    content::{
        Content, ContentId, FileName, FileOrTorrentHash, MediaType, Owner, RelativePath, Timestamp,
        Visibility,
    },
    torrent::Torrent,
};

/// The properties of a collection that is about to be created, except for its files.
pub(super) struct CollectionDraft {
    pub owner: Owner,
    pub name: FileName,
    pub visibility: Option<Visibility>,
    pub if_held: IfAlreadyOwned,
    pub file_source: Option<CollectionSource>,
}

/// The resumable uploads or the import that supplied a collection's files. The transaction that
/// creates the collection also removes those uploads or finishes that import.
pub(super) enum CollectionSource {
    Uploads(Owner, FileName),
    Import(Box<ImportRecord>),
}

/// Writes the catalog rows that give an owner a file or a collection.
pub struct OwnershipRecorder {
    pub(super) context: Arc<LibraryContext>,
}

impl OwnershipRecorder {
    /// Adds `bytes` to the owner's usage, and fails if that exceeds the quota. This is the
    /// authoritative quota check. It runs inside the transaction, so concurrent uploads cannot
    /// exceed the quota together.
    pub(super) async fn charge(
        &self,
        tx: &mut Transaction,
        owner: Owner,
        bytes: u64,
    ) -> Result<()> {
        let used = tx.charge(owner, bytes).await?;
        self.context.policy.check_quota(owner, used - bytes, bytes)
    }

    /// Writes an owner's file. If the owner already has a file of this content, the upload changes
    /// only the properties that it states. See [`IfAlreadyOwned`].
    pub(super) async fn record_file(
        &self,
        tx: &mut Transaction,
        AdmittedUpload { mut request, owner, .. }: AdmittedUpload,
        &StoredItem { item: ref content, is_new }: &StoredItem<Content>,
        sha1: &[u8],
    ) -> Result<FileRecord> {
        // New content has no file and no media yet, and already has this file's type.
        let before = if is_new { None } else { tx.file(owner, content.id).await? };
        let mut file = match before {
            Some(mut file) => {
                tx.renew_owned_item(
                    owner,
                    FileOrTorrentHash::Content(content.id),
                    content.created_at,
                )
                .await?;
                if request.if_held == IfAlreadyOwned::Keep {
                    return Ok(file);
                }
                // If the existing file is public and this upload would be unlisted by default, the
                // upload's name is ignored. Renaming the public file would publish a name that was
                // meant to be private.
                if file.visibility == Visibility::Public
                    && self.context.policy.visibility_or_default(request.visibility)
                        != Visibility::Public
                {
                    request.name.take_if(|_| request.visibility.is_none());
                }
                self.split_off_imported_torrent(tx, &mut file, &request).await?;
                file
            }
            None => {
                self.charge(tx, owner, content.size).await?;
                FileRecord {
                    owner,
                    content: content.id,
                    size: content.size,
                    name: FileName::for_nameless(content.id, &content.media_type),
                    media_type: content.media_type.clone(),
                    visibility: self.context.policy.visibility_or_default(None),
                    uploaded_at: content.created_at,
                    torrent: None,
                    media: if is_new { None } else { tx.media(content.id).await? },
                }
            }
        };
        if request.label.as_deref().and_then(MediaType::from_content_type).is_some()
            || file.media_type.is_generic()
        {
            file.media_type = content.media_type.clone();
        }
        ItemEditRequest { name: request.name, visibility: request.visibility }
            .apply(tx, &mut file, sha1)
            .await?;
        if !is_new {
            tx.update_served_type(content.id).await?;
        }
        Ok(file)
    }

    /// Writes an owner's collection and its torrent, and removes the parts that the collection
    /// replaces.
    pub(super) async fn record_collection(
        &self,
        tx: &mut Transaction,
        CollectionDraft { owner, name, mut visibility, mut if_held, file_source }: CollectionDraft,
        torrent: &Torrent,
        paths: Vec<RelativePath>,
    ) -> Result<StoredItem<Collection>> {
        let contents: HashSet<ContentId> =
            torrent.files().iter().map(|file| file.content).collect();
        let target = FileOrTorrentHash::Torrent(torrent.summary.infohash);
        self.context.policy.check_uploader(owner)?;
        for &id in &contents {
            if !tx.has_content(id).await? {
                return Err(Error::MissingContent(id));
            }
        }
        put_torrent(tx, torrent).await?;
        for &id in &contents {
            tx.remove_part(owner, id).await?;
        }
        let held = tx.collection(owner, torrent.summary.infohash).await?;
        match file_source {
            Some(CollectionSource::Uploads(caller, folder)) => {
                release_folder(tx, caller, &folder).await?
            }
            Some(CollectionSource::Import(import)) => {
                visibility = finish_import(tx, &import, target, visibility).await?;
                // An owner may import a torrent again in order to publish the existing collection.
                if visibility == Some(Visibility::Public) && import.mirror.is_none() {
                    if_held = IfAlreadyOwned::Update;
                }
            }
            None => {}
        }
        if let Some(mut held) = held {
            if let Some(visibility) = visibility.filter(|_| if_held == IfAlreadyOwned::Update) {
                check_may_publish(tx, held.torrent.infohash, visibility).await?;
                held.visibility = visibility;
                tx.update_collection(&held).await?;
            }
            tx.renew_owned_item(owner, target, Timestamp::now()).await?;
            return Ok(StoredItem { item: held, is_new: false });
        }
        let collection = Collection {
            owner,
            name,
            visibility: self.context.policy.visibility_or_default(visibility),
            file_count: paths.len() as u64,
            uploaded_at: Timestamp::now(),
            torrent: torrent.summary.clone(),
        };
        self.charge(tx, owner, torrent.summary.size).await?;
        tx.add_collection(&collection, &paths).await?;
        Ok(StoredItem { item: collection, is_new: true })
    }

    /// Finishes an import of content that the owner already has as the file `held`. That file keeps
    /// its name and its torrent, and is never changed to unlisted. `torrent` is the imported
    /// torrent, if the source was a torrent.
    pub(super) async fn finish_import_of_held_file(
        &self,
        tx: &mut Transaction,
        import: &ImportRecord,
        mut held: FileRecord,
        request: UploadRequest,
        torrent: Option<Torrent>,
    ) -> Result<()> {
        let owner = held.owner;
        let id = held.content;
        let held_infohash = held.torrent.as_ref().map(|torrent| torrent.infohash);
        let is_held_private = match held_infohash {
            Some(infohash) => tx.is_private(infohash).await?,
            None => false,
        };
        let name = request.name.unwrap_or_else(|| held.name.clone());
        let wants_public = request.visibility == Some(Visibility::Public);
        let torrent = match torrent {
            None if held.size > 0 && (name != held.name || (is_held_private && wants_public)) => {
                Some(Torrent::of_file(
                    &name,
                    id,
                    held.size,
                    &self.context.catalog.sha1_pieces(id).await?,
                ))
            }
            imported => imported,
        };
        match torrent.filter(|torrent| Some(torrent.summary.infohash) != held_infohash) {
            Some(torrent) if import.mirror.is_none() => {
                let paths = vec![RelativePath::of_name(&name)];
                let file_source = CollectionSource::Import(import.clone().into());
                let draft = CollectionDraft {
                    owner,
                    name,
                    visibility: request.visibility,
                    if_held: IfAlreadyOwned::Keep,
                    file_source: Some(file_source),
                };
                return self.record_collection(tx, draft, &torrent, paths).await.map(drop);
            }
            // A mirror seeds every torrent that is announced, and lists the content once.
            Some(torrent) => {
                put_torrent(tx, &torrent).await?;
                tx.attach_torrent(id, Some(owner), torrent.summary.infohash).await?;
            }
            None => {}
        }
        let target = FileOrTorrentHash::Content(id);
        let visibility = finish_import(tx, import, target, request.visibility).await?;
        tx.take_over_part(owner, id).await?;
        tx.renew_owned_item(owner, target, Timestamp::now()).await?;
        if visibility == Some(Visibility::Public) && import.mirror.is_none() && name == held.name {
            held.visibility = Visibility::Public;
            tx.put_file(&held).await?;
        }
        Ok(())
    }

    /// If an upload is about to replace the imported torrent of a file, turns that torrent into a
    /// collection, so that the owner can still list and remove the torrent.
    pub(super) async fn split_off_imported_torrent(
        &self,
        tx: &mut Transaction,
        file: &mut FileRecord,
        request: &UploadRequest,
    ) -> Result<()> {
        let Some(torrent) = file.torrent.clone() else { return Ok(()) };
        let is_renamed = request.name.as_ref().is_some_and(|name| *name != file.name);
        let is_displaced = match (is_renamed, request.visibility) {
            (true, _) => tx.is_imported(torrent.infohash).await?,
            (false, Some(Visibility::Public)) => tx.is_private(torrent.infohash).await?,
            _ => false,
        };
        if !is_displaced {
            return Ok(());
        }
        tx.detach_torrent(file, torrent.infohash).await?;
        file.torrent = None;
        if tx.collection(file.owner, torrent.infohash).await?.is_none() {
            self.charge(tx, file.owner, file.size).await?;
            let collection = Collection {
                owner: file.owner,
                name: file.name.clone(),
                visibility: file.visibility,
                file_count: 1,
                uploaded_at: file.uploaded_at,
                torrent,
            };
            tx.add_collection(&collection, &[RelativePath::of_name(&file.name)]).await?;
        }
        Ok(())
    }
}
