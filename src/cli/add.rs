//! `seedhead add`. A file is read twice, because the token must name its hash before it is sent.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use reqwest::{Method, header};
use serde_json::{Value, json};

use super::{
    Options,
    client::Client,
    field,
    local::{LocalFile, Source},
    note, progress, say, size,
};
use crate::{
    config::Size,
    content::{ContentId, RelativePath, Visibility, portable},
};

const PARTS_AT_ONCE: usize = 8;

#[derive(clap::Args)]
pub struct Add {
    /// Files, or folders; a folder becomes a collection with one torrent
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// List and announce them
    #[arg(long)]
    public: bool,
    /// Share them only with those who get a link, whatever the gateway's default
    #[arg(long, conflicts_with = "public")]
    unlisted: bool,
}

impl Add {
    pub async fn run(self, options: &Options) -> Result<()> {
        // A mistyped last path should not come to light after an hour of uploading.
        let sources =
            self.paths.iter().map(|path| Source::find(path)).collect::<Result<Vec<_>>>()?;
        let client = Client::new(options)?;
        let node = client.get("/api/node").await?;
        let visibility = self
            .public
            .then_some(Visibility::Public)
            .or(self.unlisted.then_some(Visibility::Unlisted));
        let upload = Upload { client, node, visibility };
        for (path, source) in self.paths.iter().zip(sources) {
            let sent = Mutex::default();
            let adding = async {
                match &source {
                    Source::File(file) => upload.file(file).await,
                    Source::Folder { name, files } => upload.folder(name, files, &sent).await,
                }
            };
            let added = tokio::select! {
                added = adding => added,
                _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
            };
            if added.is_err() {
                upload.discard(sent.into_inner()).await;
            }
            let added = added.with_context(|| format!("cannot add {}", path.display()))?;
            if options.json { say(added)? } else { print(&added, &upload.node)? }
        }
        Ok(())
    }
}

struct Upload {
    client: Client,
    node: Value,
    visibility: Option<Visibility>,
}

impl Upload {
    async fn file(&self, file: &LocalFile) -> Result<Value> {
        self.check_size(file)?;
        let name = file.name();
        let id = file.hash(&progress::bar("Hashing", &name, file.size)).await?;
        let mut query = vec![("name", name.as_str())];
        query.extend(self.visibility.map(|visibility| ("visibility", visibility.as_str())));
        let unsigned = !self.client.has_key() && self.node["uploads"]["anonymous"] == true;
        let request = |method| {
            let request = self.client.unsigned(method, self.client.url("/upload", &query));
            let request = request.header("X-SHA-256", id.to_string());
            anyhow::Ok(if unsigned {
                request
            } else {
                request.header(header::AUTHORIZATION, self.client.upload_token(id)?)
            })
        };
        self.client.send(request(Method::HEAD)?.header("X-Content-Length", file.size)).await?;
        if let Ok(held) = self.client.get_signed(&format!("/api/users/me/files/{id}"), &[]).await
            && held["name"] != name
        {
            note(format_args!(
                "you have these bytes already, as {}; the two are one file",
                field(&held, "name")
            ));
        }
        let bar = progress::bar("Uploading", &name, file.size);
        self.client
            .json(
                request(Method::PUT)?
                    .header(header::CONTENT_LENGTH, file.size)
                    .body(file.body(&bar).await?),
            )
            .await
    }

    /// Notes in `sent` each part that the gateway may have got.
    async fn folder(
        &self,
        name: &str,
        files: &[(RelativePath, LocalFile)],
        sent: &Mutex<Vec<ContentId>>,
    ) -> Result<Value> {
        files
            .iter()
            .try_for_each(|(path, file)| self.check_size(file).context(path.as_str().to_owned()))?;
        let total = files.iter().map(|(_, file)| file.size).sum();
        let me = self.client.get_signed("/api/users/me", &[]).await?;
        if me["quota"].as_u64().is_some_and(|quota| total > quota) {
            bail!("it has {}, and your whole quota is {}", Size(total), size(&me["quota"]));
        }
        let bar = progress::bar("Uploading", name, total);
        let parts = stream::iter(files).map(|(path, file)| async {
            let id = file.hash(&ProgressBar::hidden()).await?;
            sent.lock().push(id);
            self.part(file, id, &bar).await.context(path.as_str().to_owned())?;
            anyhow::Ok(json!({ "path": *path, "sha256": id }))
        });
        let entries: Vec<Value> = parts.buffer_unordered(PARTS_AT_ONCE).try_collect().await?;
        drop(bar);

        let _spinner = progress::spinner("Finishing", name);
        let body = json!({ "name": name, "visibility": self.visibility, "files": entries });
        self.client.json(self.client.signed_json(Method::POST, "/api/collections", &body)?).await
    }

    async fn part(&self, file: &LocalFile, id: ContentId, bar: &ProgressBar) -> Result<Value> {
        let url =
            self.client.url(&format!("/api/collections/parts/{id}"), &[("name", &file.name())]);
        let request = self
            .client
            .signed(Method::PUT, url, Some(id))?
            .header(header::CONTENT_LENGTH, file.size);
        self.client.json(request.body(file.body(bar).await?)).await
    }

    /// Parts would count against the quota for a day. The gateway may be what failed, so this may too.
    async fn discard(&self, parts: Vec<ContentId>) {
        if !parts.is_empty()
            && let Ok(request) =
                self.client.signed_json(Method::DELETE, "/api/collections/parts", &json!(parts))
        {
            let _ = self.client.send(request.timeout(Duration::from_secs(10))).await;
        }
    }

    /// The gateway would refuse it too, but only after all of it had been hashed.
    fn check_size(&self, file: &LocalFile) -> Result<()> {
        match self.node["limits"]["max_size"].as_u64() {
            Some(max) if file.size > max => {
                bail!(
                    "it is too large: this gateway takes files of up to {} (uploads.max_size)",
                    Size(max)
                )
            }
            _ => Ok(()),
        }
    }
}

fn print(added: &Value, node: &Value) -> Result<()> {
    for file in added["files"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|file| file["torrent_path"].is_string())
    {
        note(format_args!(
            "in the torrent, {} is named {}",
            field(file, "path"),
            field(file, "torrent_path")
        ));
    }
    let name = field(added, "name");
    if added["sha256"].is_string() && added["webseed"].is_string() && portable::name(&name) != name
    {
        note(format_args!("in the torrent, {name} is named {}", portable::name(&name)));
    }
    let count = match added["file_count"].as_u64() {
        None => String::new(),
        Some(1) => "1 file, ".to_owned(),
        Some(count) => format!("{count} files, "),
    };
    say(format_args!(
        "{} ({count}{}, {})",
        field(added, "name"),
        size(&added["size"]),
        field(added, "visibility")
    ))?;
    let (url, by_name) = match added["sha256"].is_string() {
        true => (field(added, "url"), field(added, "webseed")),
        false => (
            format!("{}/api/collections/{}", field(node, "url"), field(added, "infohash")),
            String::new(),
        ),
    };
    let links = [
        ("URL", url),
        ("By name", by_name),
        ("Stream", field(added, "stream")),
        ("Torrent", field(added, "torrent")),
        ("Magnet", field(added, "magnet")),
    ];
    links
        .iter()
        .filter(|(_, link)| !link.is_empty())
        .try_for_each(|(label, link)| say(format_args!("  {label:<8} {link}")))
}
