//! Collections, which are uploaded folders. The client uploads each file as a part, and then sends
//! a list of paths that turns the parts into a collection.

use std::{collections::HashSet, io, pin::pin, sync::Arc};

use futures_util::TryStreamExt;

use super::{
    context::LibraryContext,
    error::{Error, Result},
    hold_steps::check_may_publish,
    options::StoredItem,
    ownership::{CollectionDraft, CollectionSource, OwnershipRecorder},
};
use crate::{
    api::{CollectionRequest, CollectionRequestFile, ItemEditRequest},
    catalog::Collection,
    content::{
        Content, ContentId, FileName, InfoHash, Owner, RelativePath, Sha1PieceHasher, Timestamp,
        portable,
    },
    gate::{Caller, Readable},
    store,
    torrent::{MAX_FILES, Torrent, TorrentFile, folder_piece_length},
};

/// The largest info dictionary of a collection. By default, libtorrent does not open a larger
/// .torrent file.
const MAX_INFO_BYTES: usize = 9_900_000;

/// A file of a collection, with the path that the owner gave and the portable path that the torrent
/// uses.
struct CollectionMember {
    path: RelativePath,
    portable: String,
    content: Readable<Content>,
}

/// Creates, changes and removes collections, which are owners' folders.
pub struct CollectionService {
    pub(super) context: Arc<LibraryContext>,
    pub(super) recorder: Arc<OwnershipRecorder>,
}

impl CollectionService {
    pub async fn create(
        self: &Arc<Self>,
        caller: Owner,
        new: CollectionRequest,
    ) -> Result<StoredItem<Collection>> {
        let CollectionRequest { name, visibility, files, folder, if_held } = new;
        let file_source = folder.map(|folder| CollectionSource::Uploads(caller, folder));
        self.create_from_files(
            CollectionDraft { owner: caller, name, visibility, if_held, file_source },
            files,
        )
        .await
    }

    /// Checks a list of stored files, builds their torrent, and creates the collection.
    pub(super) async fn create_from_files(
        self: &Arc<Self>,
        draft: CollectionDraft,
        files: Vec<CollectionRequestFile>,
    ) -> Result<StoredItem<Collection>> {
        let caller = draft.owner;
        self.context.policy.check_uploader(caller)?;
        let owner = caller.of_named(
            Some(&draft.name),
            self.context.policy.visibility_or_default(draft.visibility),
        );
        let members = self.members(caller.into(), files).await?;
        members.iter().try_for_each(|member| {
            self.context.policy.check_type(caller, &member.content.media_type)
        })?;
        let size = members.iter().map(|member| member.content.size).sum();
        if size == 0 {
            return Err(Error::Invalid(
                "a collection needs a file that is not empty, to have a torrent".into(),
            ));
        }
        // The quota is checked before the content is read for hashing. A list that names one large
        // file many times could otherwise cause almost unlimited reading.
        self.context.policy.check_quota(owner, 0, size)?;
        let torrent = self.torrent_of(&draft.name, &members, size).await?;
        check_info_size(torrent.info.len())?;
        let paths = members.into_iter().map(|member| member.path).collect();
        self.commit_collection(CollectionDraft { owner, ..draft }, torrent, paths).await
    }

    /// Records a collection and its torrent in one transaction. `paths` must be in the order of the
    /// torrent's files.
    pub(super) async fn commit_collection(
        self: &Arc<Self>,
        draft: CollectionDraft,
        torrent: Torrent,
        paths: Vec<RelativePath>,
    ) -> Result<StoredItem<Collection>> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.catalog.begin().await?;
                let added =
                    this.recorder.record_collection(&mut tx, draft, &torrent, paths).await?;
                tx.commit().await?;
                Ok(added)
            })
            .await
    }

    /// Validates the paths and opens each file's content. The result is in the torrent's order,
    /// which is sorted by the bytes of the portable path, as in mktorrent.
    async fn members(
        &self,
        caller: Caller,
        mut files: Vec<CollectionRequestFile>,
    ) -> Result<Vec<CollectionMember>> {
        if files.len() > MAX_FILES {
            return Err(Error::Invalid(format!(
                "a collection has at most {MAX_FILES} files, not {}",
                files.len()
            )));
        }
        check_info_size(files.iter().map(|file| min_info_size(&file.path)).sum())?;
        let naming = tokio::task::spawn_blocking(move || {
            files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
            check_distinct(&files)?;
            let portable = portable::paths(files.iter().map(|file| &file.path));
            Result::Ok((files, portable))
        });
        let (files, portable) =
            naming.await.map_err(|panic| store::Error::from(io::Error::from(panic)))??;
        let mut members = Vec::with_capacity(files.len());
        for (CollectionRequestFile { path, sha256 }, portable) in files.into_iter().zip(portable) {
            let content = self
                .context
                .gate
                .open(caller, sha256)
                .await?
                .ok_or(Error::MissingContent(sha256))?;
            members.push(CollectionMember { path, portable, content });
        }
        members.sort_unstable_by(|a, b| a.portable.cmp(&b.portable));
        Ok(members)
    }

    async fn torrent_of(
        &self,
        name: &FileName,
        members: &[CollectionMember],
        size: u64,
    ) -> Result<Torrent> {
        // A folder with one file gets a single-file torrent, because WebTorrent cannot use the web
        // seed of a multi-file torrent that has only one file.
        if let [CollectionMember { portable, content, .. }] = members {
            let sha1 = content.sha1_pieces().await?;
            if sha1.is_empty() {
                return Err(Error::MissingContent(content.id));
            }
            let name = portable.rsplit('/').next().unwrap_or_default();
            return Ok(Torrent::single(name.to_owned(), content.id, size, &sha1));
        }
        // Pieces span file boundaries, so the stored piece hashes of each file cannot be reused.
        let piece_length = folder_piece_length(size);
        let mut hasher = Sha1PieceHasher::new(piece_length);
        let mut files = Vec::with_capacity(members.len());
        for CollectionMember { portable, content, .. } in members {
            let mut parts = pin!(content.read(0..content.size));
            while let Some(bytes) = parts.try_next().await? {
                let hashing = tokio::task::spawn_blocking(move || {
                    hasher.update(&bytes);
                    hasher
                });
                hasher =
                    hashing.await.map_err(|panic| store::Error::from(io::Error::from(panic)))?;
            }
            files.push(TorrentFile {
                path: portable.clone(),
                content: content.id,
                size: content.size,
            });
        }
        Ok(Torrent::folder(
            portable::folder_name(name.as_str()),
            piece_length,
            files,
            &hasher.finish(),
        ))
    }

    /// Changes a collection's name or visibility. A new name is shown in lists, pages,
    /// announcements and the ZIP archive. The torrent does not change, so all links stay the same.
    pub async fn edit_collection(
        self: &Arc<Self>,
        owner: Owner,
        infohash: InfoHash,
        edit: ItemEditRequest,
    ) -> Result<Collection> {
        self.context.policy.check_not_banned(owner)?;
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.catalog.begin().await?;
                let mut collection =
                    tx.collection(owner, infohash).await?.ok_or(Error::NoSuchCollection)?;
                collection.name = edit.name.unwrap_or(collection.name);
                collection.visibility = edit.visibility.unwrap_or(collection.visibility);
                check_may_publish(&mut tx, infohash, collection.visibility).await?;
                tx.update_collection(&collection).await?;
                tx.commit().await?;
                Ok(collection)
            })
            .await
    }

    /// Removes an owner's collection. As with files, an admin who has no such collection removes
    /// the anonymous uploads of it instead, unless `only_own` is set.
    pub async fn remove_collection(
        self: &Arc<Self>,
        owner: Owner,
        infohash: InfoHash,
        only_own: bool,
    ) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                let mut removed = tx.remove_collection(owner, infohash).await?;
                if !removed
                    && !only_own
                    && let Some(admin) = this.context.policy.admin(owner)
                {
                    for anonymous in tx.anonymous_collection_owners(infohash).await? {
                        removed |= tx.remove_collection(anonymous, infohash).await?;
                        admin.log(&mut tx, "remove unsigned", infohash, "").await?;
                    }
                }
                if removed { Ok(tx.commit().await?) } else { Err(Error::NoSuchCollection) }
            })
            .await
    }

    /// The content that an owner has uploaded for collections that have not been created yet.
    pub async fn parts(&self, owner: Owner) -> Result<Vec<ContentId>> {
        Ok(self.context.catalog.parts(owner).await?)
    }

    /// Removes the owner's parts that are in `named`, or all of the owner's parts if `named` is
    /// `None`.
    pub async fn discard_parts(
        self: &Arc<Self>,
        owner: Owner,
        named: Option<HashSet<ContentId>>,
    ) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                let parts = this.context.catalog.parts(owner).await?;
                for id in parts
                    .into_iter()
                    .filter(|id| named.as_ref().is_none_or(|named| named.contains(id)))
                {
                    tx.remove_part(owner, id).await?;
                }
                Ok(tx.commit().await?)
            })
            .await
    }

    /// Removes the parts of abandoned folder uploads.
    pub async fn expire_parts(self: &Arc<Self>, now: Timestamp) -> Result<()> {
        for owner in self
            .context
            .catalog
            .idle_part_owners(now.minus(self.context.policy.uploads().expiry))
            .await?
        {
            self.discard_parts(owner, None).await?;
        }
        Ok(())
    }
}

/// The fewest bytes that a file's entry takes in an info dictionary, unless the file's path has to
/// be sanitised.
fn min_info_size(path: &RelativePath) -> usize {
    let names =
        path.as_str().split('/').map(|name| "1:".len() + name.len().min(portable::MAX_BYTES));
    "d6:lengthi0e4:pathlee".len() + names.sum::<usize>()
}

fn check_info_size(size: usize) -> Result<()> {
    if size > MAX_INFO_BYTES {
        let reason = "this folder's torrent would be over 9.9 MB; split the folder";
        return Err(Error::Invalid(reason.into()));
    }
    Ok(())
}

fn check_distinct(files: &[CollectionRequestFile]) -> Result<()> {
    let mut paths = HashSet::new();
    if let Some(twice) =
        files.iter().map(|file| file.path.as_str()).find(|path| !paths.insert(*path))
    {
        return Err(Error::Invalid(format!("the path {twice:?} is listed twice")));
    }
    let folders =
        RelativePath::all_folders(files.iter().map(|file| &file.path)).map_err(Error::Invalid)?;
    match files.iter().map(|file| file.path.as_str()).find(|path| folders.contains(path)) {
        Some(both) => Err(Error::Invalid(format!("the path {both:?} is both a file and a folder"))),
        None => Ok(()),
    }
}
