//! Renaming, publishing and removing files, and what a stranger may know of one.

use std::sync::Arc;

use super::{Admin, Error, Library, Result};
use crate::{
    catalog::{File, Transaction},
    content::{Content, ContentId, FileName, InfoHash, Owner, Target, Visibility},
    torrent::Torrent,
};

/// Each name that a file has had keeps a torrent.
const MAX_NAMES: usize = 1000;

/// Changes to a file or a collection. What is left out stays as it is.
#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
}

impl Edit {
    /// Writes the changed file. A new name gives it a new torrent, and until then an imported one stays.
    pub(super) async fn apply(
        self,
        tx: &mut Transaction,
        file: &mut File,
        sha1: &[u8],
    ) -> Result<()> {
        if let Some(name) = self.name.filter(|name| *name != file.name) {
            (file.name, file.torrent) = (name, None);
        }
        file.visibility = self.visibility.unwrap_or(file.visibility);
        if let Some(kept) = &file.torrent {
            check_may_publish(tx, kept.infohash, file.visibility).await?;
        } else if file.size > 0 {
            let torrent = Torrent::of_file(&file.name, file.content, file.size, sha1);
            put_torrent(tx, &torrent).await?;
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

pub(super) async fn put_torrent(tx: &mut Transaction, torrent: &Torrent) -> Result<()> {
    let target = Target::Torrent(torrent.summary.infohash);
    if tx.is_blocked(target).await? {
        return Err(Error::Blocked(target));
    }
    if tx.put_torrent(torrent).await? { Ok(()) } else { Err(Error::InfohashTaken) }
}

pub(super) async fn check_may_publish(
    tx: &mut Transaction,
    infohash: InfoHash,
    visibility: Visibility,
) -> Result<()> {
    if visibility == Visibility::Public && tx.is_private(infohash).await? {
        return Err(Error::Invalid(
            "this is a private torrent, so it cannot be made public".into(),
        ));
    }
    Ok(())
}

impl Library {
    /// A torrent for someone who has only a file's hash. An unlisted file's own would tell its name,
    /// so the one that is named after the hash is made, and kept while the file is.
    pub async fn torrent_by_hash(self: &Arc<Self>, id: ContentId) -> Result<InfoHash> {
        let unknown = || Error::Unknown("no file with this SHA-256 has a torrent here");
        let content = self.store.content(id).await?.filter(|it| it.size > 0).ok_or_else(unknown)?;
        if let Some(open) = self.visible_file(&content, None).await?.and_then(|file| file.torrent) {
            return Ok(open.infohash);
        }
        let name = FileName::for_nameless(id, &content.media_type);
        let torrent =
            Torrent::of_file(&name, id, content.size, &self.catalog.sha1_pieces(id).await?);
        let infohash = torrent.summary.infohash;
        if self.store.standing(infohash).await?.is_some() {
            return Ok(infohash);
        }
        self.change(|library| async move {
            let mut tx = library.catalog.begin().await?;
            if !tx.has_content(id).await? {
                return Err(unknown());
            }
            put_torrent(&mut tx, &torrent).await?;
            if !tx.lend_hold(id, None, infohash).await? {
                return Err(unknown());
            }
            library.commit(tx).await.map(|()| infohash)
        })
        .await
    }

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

    /// Ends the owner's hold. Unsigned uploads have no one else to remove them, so an admin who holds
    /// nothing of the content removes those, unless `only_own` is set.
    pub async fn remove_file(
        self: &Arc<Self>,
        owner: Owner,
        id: ContentId,
        only_own: bool,
    ) -> Result<()> {
        self.change(|library| async move {
            let mut tx = library.begin_removal().await?;
            let mut removed = tx.remove_file(owner, id).await? | tx.remove_part(owner, id).await?;
            if !removed && !only_own && library.policy.is_admin(owner) {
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
