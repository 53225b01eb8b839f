//! Uploads a folder: first each file as a part, and then the list of paths that creates the collection.

use std::{collections::HashSet, path::Path, time::Duration};

use anyhow::{Context, Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use reqwest::{Method, header};

use super::{
    retry::with_retries,
    tus,
    uploader::{MAX_SINGLE_REQUEST_BYTES, Uploader},
};
use crate::{
    api::{
        CollectionDetails, CollectionRequest, CollectionRequestFile, CurrentUser, IfAlreadyOwned,
    },
    cli::{
        client::RequestRefused,
        local::{self, LocalFile},
        progress::{self, FileProgress},
        reply::JsonReply,
    },
    config::ByteCount,
    content::{ContentId, RelativePath},
};

const CONCURRENT_PARTS: usize = 8;

/// The upload of one folder that is in progress.
struct FolderUpload<'a> {
    uploader: &'a Uploader,
    /// Groups this folder's resumable uploads on the gateway. A later run computes the same key.
    folder_key: String,
    /// The parts that the gateway already has from an earlier run.
    held: HashSet<ContentId>,
    /// The parts that may have reached the gateway, and must be discarded if the folder is refused.
    sent: Mutex<Vec<ContentId>>,
}

pub async fn upload(
    uploader: &Uploader,
    path: &Path,
    name: &str,
    files: &[(RelativePath, LocalFile)],
) -> Result<JsonReply<CollectionDetails>> {
    files
        .iter()
        .try_for_each(|(path, file)| uploader.check_size(file).context(path.as_str().to_owned()))?;
    let total = files.iter().map(|(_, file)| file.size).sum();
    let mut held = HashSet::new();
    if !uploader.is_unsigned {
        let client = &uploader.client;
        let me: CurrentUser = client.get_signed("/api/users/me", &[]).await?.body;
        if let Some(quota) = me.quota.filter(|&quota| total > quota) {
            bail!("it has {}, and your whole quota is {}", ByteCount(total), ByteCount(quota));
        }
        if uploader.can_resume && me.unfinished != 0 {
            held = client.get_signed("/api/collections/parts", &[]).await?.body;
        }
    }
    let folder_key = local::fingerprint(path, name)?;
    let folder = FolderUpload { uploader, folder_key, held, sent: Mutex::default() };
    let added = folder.send(name, files, total).await;
    if added.as_ref().is_err_and(|error| error.is::<RequestRefused>()) {
        folder.discard().await;
    }
    added
}

impl FolderUpload<'_> {
    async fn send(
        &self,
        name: &str,
        files: &[(RelativePath, LocalFile)],
        total: u64,
    ) -> Result<JsonReply<CollectionDetails>> {
        let Uploader { client, visibility, .. } = self.uploader;
        let folder_name = name.parse().map_err(anyhow::Error::msg)?;
        let folder_key = self.folder_key.parse().map_err(anyhow::Error::msg)?;
        let bar = progress::bar("Uploading", name, total);
        let parts = stream::iter(files).map(|(path, file)| async {
            let id = file.hash(&ProgressBar::hidden()).await?;
            self.send_part(path, file, id, &FileProgress::of(&bar))
                .await
                .context(path.as_str().to_owned())?;
            anyhow::Ok(CollectionRequestFile { path: path.clone(), sha256: id })
        });
        let files = parts.buffer_unordered(CONCURRENT_PARTS).try_collect().await?;
        drop(bar);

        let _spinner = progress::spinner("Finishing", name);
        let body = CollectionRequest {
            name: folder_name,
            visibility: *visibility,
            files,
            // A gateway without resumable uploads would reject this field as unknown.
            folder: self.uploader.can_resume.then_some(folder_key),
            if_held: IfAlreadyOwned::default(),
        };
        let request = || match self.uploader.is_unsigned {
            true => {
                Ok(client.unsigned(Method::POST, client.url("/api/collections", &[])).json(&body))
            }
            false => client.signed_json(Method::POST, "/api/collections", &body),
        };
        with_retries(async || client.json(request()?).await).await
    }

    async fn send_part(
        &self,
        path: &RelativePath,
        file: &LocalFile,
        id: ContentId,
        sent: &FileProgress,
    ) -> Result<()> {
        let uploader = self.uploader;
        let client = &uploader.client;
        self.sent.lock().push(id);
        if self.held.contains(&id) {
            sent.set(file.size);
            return Ok(());
        }
        if uploader.can_resume && (file.size > MAX_SINGLE_REQUEST_BYTES || uploader.is_unsigned) {
            // Two files with the same content may be uploading at the same time, so the resume key
            // includes the path.
            let key =
                ContentId::of(format!("{}/{id}/{}", self.folder_key, path.as_str()).as_bytes());
            let metadata = [
                ("filename", file.name()),
                ("sha256", id.to_string()),
                ("resume", key.to_string()),
                ("folder", self.folder_key.clone()),
            ];
            return tus::upload(uploader, file, &metadata, sent).await.map(drop);
        }
        let url = client.url(&format!("/api/collections/parts/{id}"), &[("name", &file.name())]);
        with_retries(async || {
            let request = client.signed(Method::PUT, url.clone(), Some(id))?;
            let request = request.header(header::CONTENT_LENGTH, file.size);
            client.send(request.body(file.body(0..file.size, sent).await?)).await.map(drop)
        })
        .await
    }

    /// Removes the uploads and parts of a folder that the gateway has refused, so that they do not count
    /// against the quota. Errors are ignored, because the gateway may refuse these requests too.
    async fn discard(self) {
        let client = &self.uploader.client;
        let uploads = client.url("/api/uploads", &[("folder", &self.folder_key)]);
        let requests = [
            self.uploader.request(Method::DELETE, uploads),
            client.signed_json(Method::DELETE, "/api/collections/parts", &self.sent.into_inner()),
        ];
        for request in requests.into_iter().flatten() {
            let _ = client.send(request.timeout(Duration::from_secs(10))).await;
        }
    }
}
