//! Renames, publishes and removes files, and provides a torrent to a caller who knows only a file's
//! hash.

use std::sync::Arc;

use super::{
    context::LibraryContext,
    error::{Error, Result},
    hold_steps::put_torrent,
};
use crate::{
    api::ItemEditRequest,
    catalog::FileRecord,
    content::{ContentId, FileName, InfoHash, Owner},
    gate::{Caller, TorrentVisibilityOf},
    torrent::Torrent,
};

/// Renames, publishes and removes an owner's files.
pub struct FileService {
    pub(super) context: Arc<LibraryContext>,
}

impl FileService {
    /// Returns a torrent for a caller who knows only a file's hash. The torrent of an unlisted file
    /// would reveal the file's name, so a second torrent is created that is named after the hash.
    /// That torrent is kept for as long as the file exists.
    pub async fn torrent_by_hash(self: &Arc<Self>, id: ContentId) -> Result<InfoHash> {
        let unknown = || Error::Unknown("no file with this SHA-256 has a torrent here");
        let content = self
            .context
            .gate
            .open(Caller::Anyone, id)
            .await?
            .filter(|it| it.size > 0)
            .ok_or_else(unknown)?;
        if let Some(visible) = content.visible_file().await?.and_then(|file| file.torrent) {
            return Ok(visible.infohash);
        }
        let name = FileName::for_nameless(id, &content.media_type);
        let torrent = Torrent::of_file(&name, id, content.size, &content.sha1_pieces().await?);
        let infohash = torrent.summary.infohash;
        if content.open_related(TorrentVisibilityOf(infohash)).await?.is_some() {
            return Ok(infohash);
        }
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.catalog.begin().await?;
                if !tx.has_content(id).await? {
                    return Err(unknown());
                }
                put_torrent(&mut tx, &torrent).await?;
                if !tx.attach_torrent(id, None, infohash).await? {
                    return Err(unknown());
                }
                tx.commit().await?;
                Ok(infohash)
            })
            .await
    }

    /// An owner's file of some content.
    pub async fn file(&self, owner: Owner, id: ContentId) -> Result<Option<FileRecord>> {
        Ok(self.context.catalog.file(owner, id).await?)
    }

    pub async fn edit_file(
        self: &Arc<Self>,
        owner: Owner,
        id: ContentId,
        edit: ItemEditRequest,
    ) -> Result<FileRecord> {
        self.context.policy.check_not_banned(owner)?;
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.catalog.begin().await?;
                let mut file = tx.file(owner, id).await?.ok_or(Error::NoSuchFile)?;
                edit.apply(&mut tx, &mut file, &this.context.catalog.sha1_pieces(id).await?)
                    .await?;
                tx.commit().await?;
                Ok(file)
            })
            .await
    }

    /// Removes the owner's file or part of some content. Anonymous uploads have no owner who could
    /// remove them, so an admin who has no such file or part removes the anonymous files of the
    /// content instead, unless `only_own` is set.
    pub async fn remove_file(
        self: &Arc<Self>,
        owner: Owner,
        id: ContentId,
        only_own: bool,
    ) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                let mut removed =
                    tx.remove_file(owner, id).await? | tx.remove_part(owner, id).await?;
                if !removed
                    && !only_own
                    && let Some(admin) = this.context.policy.admin(owner)
                {
                    for anonymous in tx.anonymous_owners(id).await? {
                        removed |= tx.remove_file(anonymous, id).await?;
                        admin.log(&mut tx, "remove unsigned", id, "").await?;
                    }
                }
                if removed { Ok(tx.commit().await?) } else { Err(Error::NoSuchFile) }
            })
            .await
    }
}
