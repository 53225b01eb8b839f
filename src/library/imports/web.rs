//! Importing what a URL or a `blossom:` URI names.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::attempt::{FETCHING, Run};
use crate::{
    catalog::ImportRecord,
    fetch::{HttpSource, ResumePoint},
    library::{
        admission::{AdmittedUpload, UploadRequest},
        error::{Error, Result},
    },
    store,
};

/// With the gateway whose spool it speaks of, where there are several.
#[derive(Serialize, Deserialize)]
struct Saved {
    #[serde(flatten)]
    bookmark: ResumePoint,
    gateway: Option<i64>,
}

impl Run<'_> {
    pub async fn web(&mut self, web: HttpSource) -> Result<()> {
        let (imports, ImportRecord { id, owner, visibility, .. }) =
            (self.imports, self.import.clone());
        let mut web = HttpSource { hash: self.import.sha256.or(web.hash), ..web };
        let mut offer = UploadRequest {
            hash: web.hash,
            name: self.import.name.clone(),
            visibility,
            ..UploadRequest::default()
        };
        // A blob's URL has its hash for a name, and the file may have a better one already.
        let fallback = web.name.clone().filter(|name| {
            web.hash.is_none_or(|hash| !name.as_str().starts_with(&hash.to_string()))
        });
        if let Some(hash) = web.hash
            && let Some(content) = imports.backend.gate.open(owner.into(), hash).await?
            && !content.is_known_damaged()
        {
            let offer =
                UploadRequest { size: Some(content.size), name: offer.name.or(fallback), ..offer };
            let admitted = self.admit(offer).await?;
            return imports
                .uploads
                .adopt(admitted, &content, None, Some(self.import.clone()))
                .await
                .map(drop);
        }

        self.settings.relays.add_servers_of_authors(&mut web).await;
        if web.urls.is_empty() {
            return Err(Error::Unknown(
                "no relay in nostr.relays knows its author's servers; add xs=HOST to the blossom: URI",
            ));
        }
        let earlier = imports.backend.store.spool_dir().existing_spool(id).await;
        let saved = self.import.resume_point.as_deref().filter(|_| earlier.is_some());
        let (saved, gateway) = (
            saved.and_then(|json| serde_json::from_str(json).ok()),
            imports.backend.catalog.member_id(),
        );
        let saved = saved.filter(|saved: &Saved| saved.gateway == gateway);
        let saved = saved.map(|saved| saved.bookmark).unwrap_or_default();
        let written = |bookmark| Some(json!(Saved { bookmark, gateway }).to_string());
        let download = imports.fetcher.open(&web, &saved).await?;
        if web.is_torrent || (download.head.is_torrent() && web.hash.is_none()) {
            let metainfo = download.into_metainfo().await?;
            self.remember(&metainfo).await?;
            return self.torrent(metainfo).await;
        }
        let head = download.head.clone();
        offer.name = offer.name.or(head.name).or(fallback);
        (offer.size, offer.label) = (head.size.or(web.size), head.content_type);
        self.import.title = offer.name.clone().or(self.import.title.take());
        let AdmittedUpload { limit, mut over_limit, .. } = self.admit(offer.clone()).await?;
        let limit = offer.size.unwrap_or(limit);

        // The bookmark goes first, so that it never speaks of bytes that the spool lacks.
        self.import.resume_point = written(download.resume_point.clone());
        self.save(&self.import).await?;
        let spool = match earlier.filter(|_| download.resume_point.offset > 0) {
            Some(spool) => spool,
            None => imports.backend.store.spool_dir().new_spool(id).await?,
        };
        let (run, size) = (&*self, offer.size);
        let arrived = |offset| {
            size.inspect(|&size| {
                run.attempt.report_progress(FETCHING * offset as f64 / size.max(1) as f64)
            });
            let over = || {
                over_limit
                    .take()
                    .filter(|_| size.is_none())
                    .unwrap_or(Error::Store(store::Error::OverLimit))
            };
            (offset <= limit).then_some(()).ok_or_else(over)
        };
        let save = |bookmark| async move {
            run.save(&ImportRecord { resume_point: written(bookmark), ..run.import.clone() }).await
        };
        let size = download.write_to(spool.clone(), arrived, save).await?;
        if offer.size != Some(size) {
            self.admit(UploadRequest { size: Some(size), ..offer.clone() }).await?;
        }
        let stored = self.store(&spool, 0..size, offer.clone()).await?;
        let content = self.open_stored(stored.id).await?;
        imports
            .uploads
            .adopt(AdmittedUpload::earlier(offer, owner), &content, None, Some(self.import.clone()))
            .await
            .map(drop)
    }
}
