//! Stores a file whose bytes the client does not send, because the content is already stored or is
//! downloaded from a URL (BUD-04).

use std::{io, sync::Arc};

use futures_util::TryStreamExt;

use super::{
    admission::{UploadAdmission, UploadRequest},
    context::LibraryContext,
    error::{Error, Result, to_download_error},
    options::StoredItem,
    uploads::UploadService,
};
use crate::{
    catalog::FileRecord,
    fetch::{DownloadResumePoint, Fetcher, HttpSource},
};

/// Stores the file at a URL as the caller's own file (Blossom's `PUT /mirror`).
pub struct BlobMirror {
    pub(super) context: Arc<LibraryContext>,
    pub(super) admission: Arc<UploadAdmission>,
    pub(super) uploads: Arc<UploadService>,
    pub(super) fetcher: Fetcher,
}

impl BlobMirror {
    /// Gives the caller a file of the content at a URL. Content that is already stored is not
    /// fetched again. That reveals nothing, because anyone who knows the hash could download the
    /// content anyway.
    pub async fn mirror(
        &self,
        mut request: UploadRequest,
        mut source: HttpSource,
    ) -> Result<StoredItem<FileRecord>> {
        let authorized = request.authorized.clone();
        let is_authorized = |hash: &_| authorized.as_ref().is_none_or(|all| all.contains(hash));
        // The hash in the URL is used as the expected hash only if the token authorises that hash.
        let only_authorized = authorized.as_deref().filter(|all| all.len() == 1).map(|all| all[0]);
        request.hash = request.hash.or(source.hash.filter(is_authorized)).or(only_authorized);
        let url_names_other_hash = source.hash.is_some_and(|named| Some(named) != request.hash);
        source.hash = request.hash;
        // The declared size and media type describe the request's body and not the file, so they
        // are ignored. Admission comes first, so that a key that may not upload causes no fetch.
        let request = UploadRequest { size: None, label: None, ..request };
        let caller = self.admission.admit_file(request.clone()).await?.owner.into();

        if let Some(id) = request.hash.filter(|_| !url_names_other_hash)
            && let Some(content) = self.context.gate.open(caller, id).await?
            && !content.is_known_damaged()
        {
            let admitted = self
                .admission
                .admit_file(UploadRequest { size: Some(content.size), ..request })
                .await?;
            return Ok(StoredItem {
                item: self.uploads.add_file_of_stored(admitted, &content, None, None).await?,
                is_new: false,
            });
        }
        let download = self.fetcher.open(&source, &DownloadResumePoint::default()).await?;
        let head = download.head.clone();
        let admitted = self
            .admission
            .admit_file(UploadRequest { size: head.size, label: head.content_type, ..request })
            .await?;
        let storing =
            self.uploads.upload_file(admitted, download.into_stream().map_err(io::Error::other));
        storing.await.map_err(|error| match (error, authorized.as_deref()) {
            (Error::NotAuthorized(actual), Some(&[wanted, ..])) => {
                Error::WrongSource { wanted, actual }
            }
            (error, _) => to_download_error(error),
        })
    }
}
