//! What happens when an owner gets bytes that they have a file of already.
//!
//! An owner has one file of some content, which is what its hash names. A second name or torrent of
//! the same bytes is kept beside that file as a collection of one file, which its infohash names.

use std::str::FromStr;

use super::{
    Library, Offer, Result,
    collections::{Draft, Ending},
    files::put_torrent,
    imports,
};
use crate::{
    catalog::{Collection, File, Import, Transaction},
    content::{RelativePath, Target, Timestamp, Visibility},
    torrent::Torrent,
};

/// What an upload does to the file or the collection that its owner has of the same bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum IfHeld {
    /// It gets the name, the type and the visibility that the upload states.
    #[default]
    Update,
    /// It stays as it is.
    Keep,
}

impl FromStr for IfHeld {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "update" => Ok(Self::Update),
            "keep" => Ok(Self::Keep),
            _ => Err("it is either update or keep"),
        }
    }
}

impl Library {
    /// Ends an import of bytes that its owner has as the file `held`. That file keeps its name and its
    /// torrent, and is never unlisted. `torrent` is the one that was imported, if there was one.
    pub(super) async fn import_beside(
        &self,
        tx: &mut Transaction,
        import: &Import,
        mut held: File,
        offer: Offer,
        torrent: Option<Torrent>,
    ) -> Result<()> {
        let (owner, id) = (held.owner, held.content);
        let held_infohash = held.torrent.as_ref().map(|torrent| torrent.infohash);
        let is_held_private = match held_infohash {
            Some(infohash) => tx.is_private(infohash).await?,
            None => false,
        };
        let name = offer.name.unwrap_or_else(|| held.name.clone());
        let wants_public = offer.visibility == Some(Visibility::Public);
        let torrent = match torrent {
            None if held.size > 0 && (name != held.name || (is_held_private && wants_public)) => {
                Some(Torrent::of_file(&name, id, held.size, &self.catalog.sha1_pieces(id).await?))
            }
            imported => imported,
        };
        match torrent.filter(|torrent| Some(torrent.summary.infohash) != held_infohash) {
            Some(torrent) if import.mirror.is_none() => {
                let paths = vec![RelativePath::of_name(&name)];
                let ending = Ending::Import(import.clone().into());
                let draft = Draft {
                    owner,
                    name,
                    visibility: offer.visibility,
                    if_held: IfHeld::Keep,
                    ending: Some(ending),
                };
                return self.record_collection(tx, draft, &torrent, paths).await.map(drop);
            }
            // A mirror seeds every torrent that is announced, and lists the content once.
            Some(torrent) => {
                put_torrent(tx, &torrent).await?;
                tx.lend_hold(id, Some(owner), torrent.summary.infohash).await?;
            }
            None => {}
        }
        let target = Target::Content(id);
        let visibility = imports::finish(tx, import, target, offer.visibility).await?;
        tx.take_over_part(owner, id).await?;
        tx.renew_holding(owner, target, Timestamp::now()).await?;
        if visibility == Some(Visibility::Public) && import.mirror.is_none() && name == held.name {
            held.visibility = Visibility::Public;
            tx.put_file(&held).await?;
        }
        Ok(())
    }

    /// If an upload is about to displace the imported torrent of a file, that torrent becomes a
    /// collection, so that it can still be listed and removed.
    pub(super) async fn split_off_imported_torrent(
        &self,
        tx: &mut Transaction,
        file: &mut File,
        offer: &Offer,
    ) -> Result<()> {
        let Some(torrent) = file.torrent.clone() else { return Ok(()) };
        let is_renamed = offer.name.as_ref().is_some_and(|name| *name != file.name);
        let is_displaced = match (is_renamed, offer.visibility) {
            (true, _) => tx.is_imported(torrent.infohash).await?,
            (false, Some(Visibility::Public)) => tx.is_private(torrent.infohash).await?,
            _ => false,
        };
        if !is_displaced {
            return Ok(());
        }
        tx.drop_hold(file, torrent.infohash).await?;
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
