//! Files whose bytes the client does not send: they are here already, or at a URL (BUD-04).

use std::{io, sync::Arc};

use futures_util::TryStreamExt;

use super::{Added, Error, Library, Offer, Result, files::put_torrent, imports, upload::Admitted};
use crate::{
    catalog::{File, Import},
    content::{Content, MediaType, Target, Timestamp},
    fetch::{Bookmark, Fault, Web},
    store::{self, HEAD},
    torrent::Torrent,
};

/// The refusals of an upload, in the words for bytes that we fetched.
pub(super) fn as_fetched(error: Error) -> Error {
    match error {
        Error::WrongHash { declared, actual } => Error::WrongSource { wanted: declared, actual },
        Error::Store(store::Error::CutOff { cause, .. }) => match cause.downcast::<Fault>() {
            Ok(fault) => fault.into(),
            Err(cause) => store::Error::from(cause).into(),
        },
        other => other,
    }
}

impl Library {
    /// Content that is here already is not fetched: whoever has its hash could download it anyway.
    pub async fn mirror(self: &Arc<Self>, mut offer: Offer, mut web: Web) -> Result<Added<File>> {
        let authorized = offer.authorized.clone();
        let is_authorized = |hash: &_| authorized.as_ref().is_none_or(|all| all.contains(hash));
        // A URL's hash says what it must be only if the token is for that.
        let only = authorized.as_deref().filter(|all| all.len() == 1).map(|all| all[0]);
        offer.hash = offer.hash.or(web.hash.filter(is_authorized)).or(only);
        let is_other = web.hash.is_some_and(|named| Some(named) != offer.hash);
        web.hash = offer.hash;
        // The body's length and type are the request's own. A key that may not upload causes no fetch.
        let offer = Offer { size: None, label: None, ..offer };
        self.admit_file(offer.clone()).await?;

        if let Some(id) = offer.hash.filter(|&id| !is_other && !self.store.damage.has(id))
            && let Some(content) = self.store.content(id).await?
        {
            let admitted = self.admit_file(Offer { size: Some(content.size), ..offer }).await?;
            return Ok(Added {
                item: self.adopt(admitted, &content, None, None).await?,
                is_new: false,
            });
        }
        let download = self.fetcher.open(&web, &Bookmark::default()).await?;
        let head = download.head.clone();
        let admitted =
            self.admit_file(Offer { size: head.size, label: head.label, ..offer }).await?;
        let storing = self.upload_file(admitted, download.into_stream().map_err(io::Error::other));
        storing.await.map_err(|error| match (error, authorized.as_deref()) {
            (Error::NotAuthorized(actual), Some(&[wanted, ..])) => {
                Error::WrongSource { wanted, actual }
            }
            (error, _) => as_fetched(error),
        })
    }

    /// Gives stored content one more file, which may come with someone else's torrent of it.
    pub(super) async fn adopt(
        self: &Arc<Self>,
        mut admitted: Admitted,
        content: &Arc<Content>,
        torrent: Option<Torrent>,
        import: Option<Import>,
    ) -> Result<File> {
        let (id, owner, start) = (content.id, admitted.owner, 0..content.size.min(HEAD as u64));
        let head: Vec<_> = self.store.read(Arc::clone(content), start).try_collect().await?;
        let head = head.concat();
        let label = admitted.offer.label.as_deref().and_then(MediaType::from_label);
        let media_type = label.unwrap_or_else(|| content.media_type.clone());
        let item = Content { created_at: Timestamp::now(), media_type, ..Content::clone(content) };
        self.check_types(owner, &item, &head)?;
        self.change(|library| async move {
            let mut tx = library.catalog.begin().await?;
            library.policy.check_uploader(owner)?;
            if !tx.has_content(id).await? {
                return Err(store::Error::Gone.into());
            }
            tx.fill_in_type(&item).await?;
            if let Some(import) = import {
                if let Some(held) = tx.file(owner, id).await? {
                    let offer = admitted.offer;
                    library.import_beside(&mut tx, &import, held.clone(), offer, torrent).await?;
                    return library.commit(tx).await.map(|()| held);
                }
                let stated = admitted.offer.visibility;
                admitted.offer.visibility =
                    imports::finish(&mut tx, &import, Target::Content(id), stated).await?;
            }
            tx.take_over_part(owner, id).await?;
            library.media.enqueue(&mut tx, &item, &head).await?;
            let sha1 = library.catalog.sha1_pieces(id).await?;
            let mut file = library
                .record_file(&mut tx, admitted, &Added { item, is_new: false }, &sha1)
                .await?;
            if let Some(torrent) = torrent {
                put_torrent(&mut tx, &torrent).await?;
                file.torrent = Some(torrent.summary);
                tx.put_file(&file).await?;
            }
            library.commit(tx).await.map(|()| file)
        })
        .await
    }
}
