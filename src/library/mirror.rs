//! Files whose bytes the client does not send: they are here already, or at a URL (BUD-04).

use std::{io, sync::Arc};

use futures_util::TryStreamExt;

use super::{
    admission::{Admission, UploadRequest},
    backend::Backend,
    error::{Error, Result, as_fetched},
    options::StoredItem,
    uploads::Uploads,
};
use crate::{
    catalog::FileRecord,
    fetch::{Fetcher, HttpSource, ResumePoint},
};

/// Stores the file at a URL as the caller's own file (Blossom's `PUT /mirror`).
pub struct BlobMirror {
    pub(super) backend: Arc<Backend>,
    pub(super) admission: Arc<Admission>,
    pub(super) uploads: Arc<Uploads>,
    pub(super) fetcher: Fetcher,
}

impl BlobMirror {
    /// Content that is here already is not fetched: whoever has its hash could download it anyway.
    pub async fn mirror(
        &self,
        mut offer: UploadRequest,
        mut web: HttpSource,
    ) -> Result<StoredItem<FileRecord>> {
        let authorized = offer.authorized.clone();
        let is_authorized = |hash: &_| authorized.as_ref().is_none_or(|all| all.contains(hash));
        // A URL's hash says what it must be only if the token is for that.
        let only = authorized.as_deref().filter(|all| all.len() == 1).map(|all| all[0]);
        offer.hash = offer.hash.or(web.hash.filter(is_authorized)).or(only);
        let is_other = web.hash.is_some_and(|named| Some(named) != offer.hash);
        web.hash = offer.hash;
        // The body's length and type are the request's own. A key that may not upload causes no fetch.
        let offer = UploadRequest { size: None, label: None, ..offer };
        let caller = self.admission.admit_file(offer.clone()).await?.owner.into();

        if let Some(id) = offer.hash.filter(|_| !is_other)
            && let Some(content) = self.backend.gate.open(caller, id).await?
            && !content.is_known_damaged()
        {
            let admitted = self
                .admission
                .admit_file(UploadRequest { size: Some(content.size), ..offer })
                .await?;
            return Ok(StoredItem {
                item: self.uploads.adopt(admitted, &content, None, None).await?,
                is_new: false,
            });
        }
        let download = self.fetcher.open(&web, &ResumePoint::default()).await?;
        let head = download.head.clone();
        let admitted = self
            .admission
            .admit_file(UploadRequest { size: head.size, label: head.content_type, ..offer })
            .await?;
        let storing =
            self.uploads.upload_file(admitted, download.into_stream().map_err(io::Error::other));
        storing.await.map_err(|error| match (error, authorized.as_deref()) {
            (Error::NotAuthorized(actual), Some(&[wanted, ..])) => {
                Error::WrongSource { wanted, actual }
            }
            (error, _) => as_fetched(error),
        })
    }
}
