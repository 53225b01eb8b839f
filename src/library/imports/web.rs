//! Imports the file at a URL or a `blossom:` URI.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::attempt::{DOWNLOAD_PROGRESS_SHARE, ImportAttempt};
use crate::{
    catalog::ImportRecord,
    fetch::{DownloadResumePoint, HttpSource},
    library::{
        admission::{AdmittedUpload, UploadRequest},
        error::{Error, Result},
    },
    store,
};

/// The point from which a download can resume. In a cluster, `gateway` identifies the gateway whose
/// spool file holds the bytes, because no other gateway can resume from that point.
#[derive(Serialize, Deserialize)]
struct SavedResumePoint {
    #[serde(flatten)]
    resume_point: DownloadResumePoint,
    gateway: Option<i64>,
}

impl ImportAttempt<'_> {
    pub async fn import_url(&mut self, source: HttpSource) -> Result<()> {
        let imports = self.imports;
        let ImportRecord { id, owner, visibility, .. } = self.import.clone();
        let mut source = HttpSource { hash: self.import.sha256.or(source.hash), ..source };
        let mut request = UploadRequest {
            hash: source.hash,
            name: self.import.name.clone(),
            visibility,
            ..UploadRequest::default()
        };
        // The name in a Blossom URL is only the blob's hash. Such a name is not used, because the
        // file may already have a better name.
        let fallback_name = source.name.clone().filter(|name| {
            source.hash.is_none_or(|hash| !name.as_str().starts_with(&hash.to_string()))
        });
        if let Some(hash) = source.hash
            && let Some(content) = imports.context.gate.open(owner.into(), hash).await?
            && !content.is_known_damaged()
        {
            let request = UploadRequest {
                size: Some(content.size),
                name: request.name.or(fallback_name),
                ..request
            };
            let admitted = self.admit(request).await?;
            return imports
                .uploads
                .add_file_of_stored(admitted, &content, None, Some(self.import.clone()))
                .await
                .map(drop);
        }

        self.settings.relays.add_servers_of_authors(&mut source).await;
        if source.urls.is_empty() {
            return Err(Error::Unknown(
                "no relay in nostr.relays knows its author's servers; add xs=HOST to the blossom: URI",
            ));
        }
        let earlier = imports.context.store.spool_dir().existing_spool(id).await;
        let saved = self.import.resume_point.as_deref().filter(|_| earlier.is_some());
        let saved = saved.and_then(|json| serde_json::from_str(json).ok());
        let gateway = imports.context.catalog.member_id();
        let saved = saved.filter(|saved: &SavedResumePoint| saved.gateway == gateway);
        let saved = saved.map(|saved| saved.resume_point).unwrap_or_default();
        let to_json =
            |resume_point| Some(json!(SavedResumePoint { resume_point, gateway }).to_string());
        let download = imports.fetcher.open(&source, &saved).await?;
        if source.is_torrent || (download.head.is_torrent() && source.hash.is_none()) {
            let metainfo = download.into_metainfo().await?;
            self.save_metainfo(&metainfo).await?;
            return self.import_torrent(metainfo).await;
        }
        let head = download.head.clone();
        request.name = request.name.or(head.name).or(fallback_name);
        request.size = head.size.or(source.size);
        request.label = head.content_type;
        self.import.title = request.name.clone().or(self.import.title.take());
        let AdmittedUpload { limit, mut over_limit, .. } = self.admit(request.clone()).await?;
        let limit = request.size.unwrap_or(limit);

        // The resume point is saved before the spool file is replaced, so that the saved point
        // never refers to bytes that the spool file lacks.
        self.import.resume_point = to_json(download.resume_point.clone());
        self.save(&self.import).await?;
        let spool = match earlier.filter(|_| download.resume_point.offset > 0) {
            Some(spool) => spool,
            None => imports.context.store.spool_dir().new_spool(id).await?,
        };
        let this = &*self;
        let size = request.size;
        let on_progress = |offset| {
            size.inspect(|&size| {
                this.attempt
                    .report_progress(DOWNLOAD_PROGRESS_SHARE * offset as f64 / size.max(1) as f64)
            });
            let limit_error = || {
                over_limit
                    .take()
                    .filter(|_| size.is_none())
                    .unwrap_or(Error::Store(store::Error::OverLimit))
            };
            (offset <= limit).then_some(()).ok_or_else(limit_error)
        };
        let save = |resume_point| async move {
            this.save(&ImportRecord { resume_point: to_json(resume_point), ..this.import.clone() })
                .await
        };
        let size = download.write_to(spool.clone(), on_progress, save).await?;
        if request.size != Some(size) {
            self.admit(UploadRequest { size: Some(size), ..request.clone() }).await?;
        }
        let stored = self.store_part(&spool, 0..size, request.clone()).await?;
        let content = self.open_stored(stored.id).await?;
        imports
            .uploads
            .add_file_of_stored(
                AdmittedUpload::already_checked(request, owner),
                &content,
                None,
                Some(self.import.clone()),
            )
            .await
            .map(drop)
    }
}
