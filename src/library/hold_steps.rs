//! Steps that several of the transactions which add or change a hold have in common.

use super::error::{Error, Result};
use crate::{
    api::ItemEditRequest,
    catalog::{FileRecord, ImportRecord, Transaction},
    content::{FileName, FileOrTorrentHash, InfoHash, Owner, Visibility},
    torrent::Torrent,
};

/// The most names that a file may have over its life. The number is limited because a torrent is
/// kept for each name.
const MAX_NAMES: usize = 1000;

impl ItemEditRequest {
    /// Applies the edit to a file, and writes the file. A renamed file gets a new torrent. A file
    /// with an imported torrent keeps that torrent until the file is renamed.
    pub(super) async fn apply(
        self,
        tx: &mut Transaction,
        file: &mut FileRecord,
        sha1: &[u8],
    ) -> Result<()> {
        if let Some(name) = self.name.filter(|name| *name != file.name) {
            file.name = name;
            file.torrent = None;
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

/// Stores a torrent. Fails if the infohash is blocked, or already belongs to different content.
pub(super) async fn put_torrent(tx: &mut Transaction, torrent: &Torrent) -> Result<()> {
    let target = FileOrTorrentHash::Torrent(torrent.summary.infohash);
    if tx.is_blocked(target).await? {
        return Err(Error::Blocked(target));
    }
    if tx.put_torrent(torrent).await? { Ok(()) } else { Err(Error::InfohashTaken) }
}

/// Fails if `visibility` is public and the torrent has BitTorrent's private flag.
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

/// Marks an import as finished, in the transaction that creates the import's result. Returns the
/// visibility for that result, which is `stated` unless the import has been changed to unlisted
/// since it began.
pub(super) async fn finish_import(
    tx: &mut Transaction,
    import: &ImportRecord,
    result: FileOrTorrentHash,
    stated: Option<Visibility>,
) -> Result<Option<Visibility>> {
    if !tx.finish_import(import.id, result).await? {
        return Err(Error::NoSuchImport);
    }
    let current = tx.import(import.id).await?.and_then(|import| import.visibility);
    Ok(current.filter(|&current| current == Visibility::Unlisted).or(stated))
}

/// Removes a folder's uploads and the parts that they created, except for parts that another
/// folder's upload also created.
pub(super) async fn release_folder(
    tx: &mut Transaction,
    owner: Owner,
    folder: &FileName,
) -> Result<()> {
    for (id, content) in tx.uploads_of_folder(owner, folder).await? {
        tx.remove_upload(id).await?;
        if let Some(content) = content
            && !tx.has_upload_of_part(owner.of_parts(folder), content).await?
        {
            tx.remove_part(owner.of_parts(folder), content).await?;
        }
    }
    Ok(())
}
