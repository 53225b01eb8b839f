//! Renaming, publishing and removing files, and what a stranger may know of one.

use std::sync::Arc;

use super::{Admin, Error, Library, Result};
use crate::{
    catalog::{File, Transaction},
    content::{Content, ContentId, FileName, Owner, Target, Visibility, portable},
    torrent::Torrent,
};

/// Each name that a file has had keeps a torrent.
const MAX_NAMES: usize = 1000;

/// Changes to a file. What is left out stays as it is.
#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
}

impl Edit {
    /// Writes the changed file, with the torrent that its name gives it.
    pub(super) async fn apply(
        self,
        tx: &mut Transaction,
        file: &mut File,
        sha1: &[u8],
    ) -> Result<()> {
        if let Some(name) = self.name {
            file.name = name;
        }
        file.visibility = self.visibility.unwrap_or(file.visibility);
        if file.size > 0 {
            let torrent =
                Torrent::single(portable::name(file.name.as_str()), file.content, file.size, sha1);
            let target = Target::Torrent(torrent.summary.infohash);
            if tx.is_blocked(target).await? {
                return Err(Error::Blocked(target));
            }
            if !tx.put_torrent(&torrent).await? {
                return Err(Error::InfohashTaken);
            }
            file.torrent = Some(torrent.summary);
        }
        if tx.put_file(file).await? > MAX_NAMES {
            let reason = format!(
                "a file can have {MAX_NAMES} names over its life; remove it and upload it again"
            );
            return Err(Error::Invalid(reason));
        }
        Ok(())
    }
}

impl Library {
    pub async fn edit_file(
        self: &Arc<Self>,
        owner: Owner,
        id: ContentId,
        edit: Edit,
    ) -> Result<File> {
        self.policy.check_not_banned(owner)?;
        self.change(|library| async move {
            let mut tx = library.catalog.begin().await?;
            let mut file = tx.file(owner, id).await?.ok_or(Error::NoSuchFile)?;
            edit.apply(&mut tx, &mut file, &library.catalog.sha1_pieces(id).await?).await?;
            library.commit(tx).await?;
            Ok(file)
        })
        .await
    }

    /// Ends the owner's hold. Unsigned uploads have no one else to remove them, so an admin's
    /// removal ends those too.
    pub async fn remove_file(self: &Arc<Self>, owner: Owner, id: ContentId) -> Result<()> {
        self.change(|library| async move {
            let mut tx = library.begin_removal().await?;
            let mut removed = tx.remove_file(owner, id).await? | tx.remove_part(owner, id).await?;
            if library.policy.is_admin(owner) {
                for anonymous in tx.anonymous_owners(id).await? {
                    removed |= tx.remove_file(anonymous, id).await?;
                    Admin(owner).log(&mut tx, "remove unsigned", id, "").await?;
                }
            }
            if removed { library.commit(tx).await } else { Err(Error::NoSuchFile) }
        })
        .await
    }

    /// The file that `viewer` is shown for some content. Having the hash is not enough to learn the
    /// name that someone gave to an unlisted file, or its infohash, which leads to the name.
    pub async fn visible_file(
        &self,
        content: &Content,
        viewer: Option<Owner>,
    ) -> Result<Option<File>> {
        if let Some(viewer) = viewer
            && let Some(own) = self.catalog.file(viewer, content.id).await?
        {
            return Ok(Some(own));
        }
        Ok(self
            .catalog
            .open_file(content.id, &FileName::for_nameless(content.id, &content.media_type))
            .await?)
    }
}
