//! `seedhead add`. A file is read twice, because the gateway checks it against a hash that is sent first.

mod folder;
mod patience;
mod tus;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use reqwest::{Method, RequestBuilder, header};
use serde_json::Value;
use url::Url;

use self::patience::Patience;
use super::{
    Options,
    client::{Client, Passing},
    field,
    local::{self, LocalFile, Source},
    note,
    progress::{self, Share},
    say, size,
};
use crate::{
    config::Size,
    content::{ContentId, Visibility, portable},
};

/// A file of up to this size is sent in one request, and again from its start if that fails.
const SMALL: u64 = 4 << 20;
const GO_ON: &str = "run the same command again to go on where it stopped";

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
        let upload = Upload {
            is_unsigned: !client.has_key() && node["uploads"]["anonymous"] == true,
            can_resume: node["uploads"]["resumable"] == true,
            client,
            node,
            visibility,
        };
        for (path, source) in self.paths.iter().zip(sources) {
            let adding = async {
                match &source {
                    Source::File(file) => upload.file(file).await,
                    Source::Folder { name, files } => upload.folder(path, name, files).await,
                }
            };
            let added = tokio::select! {
                added = adding => added.map_err(|error| match error.downcast_ref() {
                    Some(Passing { cause, .. }) => anyhow!("{cause}; {GO_ON}"),
                    None => error,
                }),
                _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted; {GO_ON}")),
            };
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
    is_unsigned: bool,
    /// False for a gateway of an older release.
    can_resume: bool,
}

impl Upload {
    async fn file(&self, file: &LocalFile) -> Result<Value> {
        self.check_size(file)?;
        let name = file.name();
        let id = file.hash(&progress::bar("Hashing", &name, file.size)).await?;
        if let Ok(held) = self.client.get_signed(&format!("/api/users/me/files/{id}"), &[]).await
            && held["name"] != name
        {
            note(format_args!(
                "you have these bytes already, as {}, and one key has one file of the same bytes",
                field(&held, "name")
            ));
        }
        let sent = Share::of(&progress::bar("Uploading", &name, file.size));
        let mut fields = vec![("name", name)];
        fields.extend(self.visibility.map(|chosen| ("visibility", chosen.as_str().to_owned())));
        if file.size <= SMALL || !self.can_resume {
            return Patience::with(async || self.at_once(file, id, &fields, &sent).await).await;
        }
        // Unsigned uploads are found by their key alone, so theirs must be no one's to guess.
        let key = if self.is_unsigned {
            local::fingerprint(&file.path, &id.to_string())?
        } else {
            id.to_string()
        };
        fields.extend([("sha256", id.to_string()), ("resume", key)]);
        let path = self.resumably(file, &fields, &sent).await?;
        let mut upload =
            Patience::with(async || self.client.json(self.tus(Method::GET, &path)?).await).await?;
        Some(upload["file"].take()).filter(Value::is_object).context("it was removed at once")
    }

    async fn at_once(
        &self,
        file: &LocalFile,
        id: ContentId,
        fields: &[(&str, String)],
        sent: &Share,
    ) -> Result<Value> {
        let request = |method| {
            let request = self.client.unsigned(method, self.client.url("/upload", &[]));
            let request = request.query(fields).header("X-SHA-256", id.to_string());
            anyhow::Ok(if self.is_unsigned {
                request
            } else {
                request.header(header::AUTHORIZATION, self.client.upload_token(id)?)
            })
        };
        self.client.send(request(Method::HEAD)?.header("X-Content-Length", file.size)).await?;
        let request = request(Method::PUT)?.header(header::CONTENT_LENGTH, file.size);
        self.client.json(request.body(file.body(0..file.size, sent).await?)).await
    }

    fn request(&self, method: Method, url: Url) -> Result<RequestBuilder> {
        match self.is_unsigned {
            true => Ok(self.client.unsigned(method, url)),
            false => self.client.signed(method, url, None),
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
        ("Page", field(added, "page")),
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
