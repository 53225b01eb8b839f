//! A folder goes up as parts, and then as a list of their paths.

use std::{collections::HashSet, path::Path, time::Duration};

use anyhow::{Context, Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use reqwest::{Method, header};
use serde_json::{Value, json};

use super::{SMALL, Upload, patience::Patience};
use crate::{
    cli::{
        client::Refused,
        local::{self, LocalFile},
        progress::{self, Share},
        size,
    },
    config::Size,
    content::{ContentId, RelativePath},
};

const PARTS_AT_ONCE: usize = 8;

struct Folder<'a> {
    upload: &'a Upload,
    /// What the gateway knows its resumable uploads by. It is the same on the next run.
    word: String,
    /// Parts that an earlier run left there.
    held: HashSet<ContentId>,
    /// Parts that the gateway may have got.
    sent: Mutex<Vec<ContentId>>,
}

impl Upload {
    pub(super) async fn folder(
        &self,
        path: &Path,
        name: &str,
        files: &[(RelativePath, LocalFile)],
    ) -> Result<Value> {
        files
            .iter()
            .try_for_each(|(path, file)| self.check_size(file).context(path.as_str().to_owned()))?;
        let total = files.iter().map(|(_, file)| file.size).sum();
        let mut held = HashSet::new();
        if !self.is_unsigned {
            let me = self.client.get_signed("/api/users/me", &[]).await?;
            if me["quota"].as_u64().is_some_and(|quota| total > quota) {
                bail!("it has {}, and your whole quota is {}", Size(total), size(&me["quota"]));
            }
            if self.can_resume && me["unfinished"] != 0 {
                held = serde_json::from_value(
                    self.client.get_signed("/api/collections/parts", &[]).await?,
                )?;
            }
        }
        let word = local::fingerprint(path, name)?;
        let folder = Folder { upload: self, word, held, sent: Mutex::default() };
        let added = folder.send(name, files, total).await;
        if added.as_ref().is_err_and(|error| error.is::<Refused>()) {
            folder.discard().await;
        }
        added
    }
}

impl Folder<'_> {
    async fn send(
        &self,
        name: &str,
        files: &[(RelativePath, LocalFile)],
        total: u64,
    ) -> Result<Value> {
        let Upload { client, visibility, .. } = self.upload;
        let bar = progress::bar("Uploading", name, total);
        let parts = stream::iter(files).map(|(path, file)| async {
            let id = file.hash(&ProgressBar::hidden()).await?;
            self.part(path, file, id, &Share::of(&bar)).await.context(path.as_str().to_owned())?;
            anyhow::Ok(json!({ "path": *path, "sha256": id }))
        });
        let entries: Vec<Value> = parts.buffer_unordered(PARTS_AT_ONCE).try_collect().await?;
        drop(bar);

        let _spinner = progress::spinner("Finishing", name);
        let mut body = json!({ "name": name, "visibility": visibility, "files": entries });
        if self.upload.can_resume {
            body["folder"] = self.word.as_str().into();
        }
        let request = || match self.upload.is_unsigned {
            true => {
                Ok(client.unsigned(Method::POST, client.url("/api/collections", &[])).json(&body))
            }
            false => client.signed_json(Method::POST, "/api/collections", &body),
        };
        Patience::with(async || client.json(request()?).await).await
    }

    async fn part(
        &self,
        path: &RelativePath,
        file: &LocalFile,
        id: ContentId,
        sent: &Share,
    ) -> Result<()> {
        let (upload, client) = (self.upload, &self.upload.client);
        self.sent.lock().push(id);
        if self.held.contains(&id) {
            sent.set(file.size);
            return Ok(());
        }
        if upload.can_resume && (file.size > SMALL || upload.is_unsigned) {
            // Equal files are on their way at once, so each needs a key of its own.
            let key = ContentId::of(format!("{}/{id}/{}", self.word, path.as_str()).as_bytes());
            let metadata = [
                ("filename", file.name()),
                ("sha256", id.to_string()),
                ("resume", key.to_string()),
                ("folder", self.word.clone()),
            ];
            return upload.resumably(file, &metadata, sent).await.map(drop);
        }
        let url = client.url(&format!("/api/collections/parts/{id}"), &[("name", &file.name())]);
        Patience::with(async || {
            let request = client.signed(Method::PUT, url.clone(), Some(id))?;
            let request = request.header(header::CONTENT_LENGTH, file.size);
            client.send(request.body(file.body(0..file.size, sent).await?)).await.map(drop)
        })
        .await
    }

    /// What was refused would only count against the quota. This may be refused too.
    async fn discard(self) {
        let client = &self.upload.client;
        let uploads = client.url("/api/uploads", &[("folder", &self.word)]);
        let requests = [
            self.upload.request(Method::DELETE, uploads),
            client.signed_json(
                Method::DELETE,
                "/api/collections/parts",
                &json!(self.sent.into_inner()),
            ),
        ];
        for request in requests.into_iter().flatten() {
            let _ = client.send(request.timeout(Duration::from_secs(10))).await;
        }
    }
}
