//! `seedhead channel`.

use std::{
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use url::Url;

use super::{Options, client, field, magnet_list, note, say};
use crate::{
    announce::{Signer, channels::manifest::Manifest},
    config::{Proxy, key_file, text},
    content::{SigningKeyId, printable},
    fetch::{
        Guard,
        websocket::{self, Socket},
    },
};

/// A gateway pings every 30 seconds.
const MAX_SILENCE: Duration = Duration::from_secs(100);
const MAX_PAUSE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Channel {
    #[command(subcommand)]
    action: Action,
    /// A SOCKS5 proxy, such as socks5://127.0.0.1:9050 [default: nostr.proxy]
    #[arg(long, global = true, value_name = "URL")]
    proxy: Option<Proxy>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Sign a list of magnets and publish it. --key is the channel's key file, made on first use
    /// [default: ~/.config/seedhead/channel.key]
    Publish {
        /// One magnet a line; a line such as [Field recordings] starts a collection
        file: PathBuf,
        /// The title of the magnets before any such line [default: the file's name]
        #[arg(long)]
        title: Option<String>,
        /// The update's number [default: one above the gateway's]
        #[arg(long)]
        sequence: Option<u64>,
    },
    /// Print each verified update of a channel, until stopped
    Follow {
        /// The channel's public key
        #[arg(id = "channel", value_name = "KEY")]
        key: SigningKeyId,
    },
}

struct Line {
    url: Url,
    proxy: Option<Proxy>,
}

impl Channel {
    pub async fn run(self, options: &Options) -> Result<()> {
        let server = client::server(options)?;
        let url = Url::parse(&server.as_str().replacen("http", "ws", 1))?.join("/announce")?;
        let line = Line {
            url,
            proxy: if self.proxy.is_some() { self.proxy } else { options.config()?.nostr.proxy },
        };
        match self.action {
            Action::Follow { key } => follow(&line, key, options).await,
            Action::Publish { file, title, sequence } => {
                let title = title.unwrap_or_else(|| {
                    file.file_stem().unwrap_or_default().to_string_lossy().into_owned()
                });
                let collections = magnet_list::parse(&text::read(&file)?, &title)
                    .map_err(|reason| anyhow!("{}: {reason}", file.display()))?;
                let signer = signer(options.key.as_deref())?;
                let mut socket = line.subscribe(signer.id()).await?;
                let sequence =
                    sequence.unwrap_or(stored_sequence(&mut socket, signer.id()).await? + 1);
                let now = SystemTime::UNIX_EPOCH.elapsed()?.as_millis().try_into()?;
                let manifest = Manifest::sign(&signer, sequence, now, &collections)
                    .map_err(anyhow::Error::msg)?;
                socket
                    .send(
                        json!({ "action": "publish", "manifest": manifest.json })
                            .to_string()
                            .into(),
                    )
                    .await?;
                // It comes back to us as a subscriber once it is stored.
                while receive(&mut socket).await?["manifest"] != manifest.json {}
                if options.json {
                    return say(&manifest.json);
                }
                say(format_args!(
                    "Published update {sequence}. To follow it:\n  seedhead channel follow {} --server {server}",
                    signer.id()
                ))
            }
        }
    }
}

fn signer(chosen: Option<&Path>) -> Result<Signer> {
    let folder = std::env::var_os("XDG_CONFIG_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".config")));
    let path = chosen
        .map(Path::to_owned)
        .or(folder.map(|folder| folder.join("seedhead/channel.key")))
        .context("give the channel's --key FILE")?;
    if !path.exists() {
        path.parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .with_context(|| format!("cannot write {}", path.display()))?;
        key_file::create(&path, &nostr::Keys::generate())?;
        note(format_args!(
            "Made the channel's key in {}. Only it can update the channel, so keep a copy.",
            path.display()
        ));
    }
    Ok(Signer::channel(&key_file::read(&path)?))
}

impl Line {
    async fn subscribe(&self, key: SigningKeyId) -> Result<Socket> {
        let connecting = websocket::connect(&self.url, self.proxy.as_ref(), Guard::TRUSTING).await;
        let mut socket = connecting.map_err(|error| {
            anyhow!("cannot reach a gateway at {} ({error:#}); check --server", self.url)
        })?;
        socket.send(json!({ "action": "subscribe", "key": key }).to_string().into()).await?;
        Ok(socket)
    }
}

/// The next message. A refusal of a channel's action is an error.
async fn receive(socket: &mut Socket) -> Result<Value> {
    loop {
        let message = tokio::time::timeout(MAX_SILENCE, socket.next())
            .await
            .context("the gateway went silent")?;
        let message = message
            .context("the gateway closed the connection")?
            .map_err(|error| anyhow!("the connection broke ({error})"))?;
        match serde_json::from_slice::<Value>(&message.into_data()) {
            Ok(reply) if reply["failure reason"].is_string() && reply["action"] != "scrape" => {
                bail!("the gateway refused: {}", field(&reply, "failure reason"));
            }
            Ok(reply) if reply.is_object() => return Ok(reply),
            _ => {}
        }
    }
}

/// A new channel's subscription gets no answer, so a scrape is sent after it, which always does.
async fn stored_sequence(socket: &mut Socket, key: SigningKeyId) -> Result<u64> {
    socket.send(json!({ "action": "scrape", "info_hash": [] }).to_string().into()).await?;
    let mut sequence = 0;
    loop {
        let mut message = receive(socket).await?;
        if message["action"] == "scrape" {
            return Ok(sequence);
        }
        if let Some(stored) =
            Manifest::check(message["manifest"].take()).ok().filter(|stored| stored.key == key)
        {
            sequence = sequence.max(stored.sequence);
        }
    }
}

/// The gateway is not trusted: each update is checked here, and must be newer than the last.
async fn follow(line: &Line, key: SigningKeyId, options: &Options) -> Result<()> {
    let (mut latest, mut pause) = (None, Duration::from_secs(1));
    loop {
        let lost = match line.subscribe(key).await {
            Err(error) => error,
            Ok(mut socket) => loop {
                let manifest = match receive(&mut socket).await {
                    Ok(mut message) => Manifest::check(message["manifest"].take()),
                    Err(error) => break error,
                };
                match manifest {
                    Err(reason) => note(format_args!("refused an update: {reason}")),
                    Ok(manifest) if manifest.key != key => {
                        note("refused an update: it is of another channel")
                    }
                    Ok(manifest) if Some(manifest.sequence) < latest => {
                        note("refused an update: it is older than the last")
                    }
                    Ok(manifest) => {
                        pause = Duration::from_secs(1);
                        if latest.replace(manifest.sequence) != latest {
                            print(&manifest, options)?;
                        }
                    }
                }
            },
        };
        note(format_args!("{}; trying again in {pause:?}", printable(&format!("{lost:#}"))));
        tokio::time::sleep(pause).await;
        pause = (2 * pause).min(MAX_PAUSE);
    }
}

/// In the form that `publish` reads.
fn print(manifest: &Manifest, options: &Options) -> Result<()> {
    if options.json {
        return say(&manifest.json);
    }
    say(format_args!("# Update {}", manifest.sequence))?;
    for collection in &manifest.collections {
        say(format_args!("[{}]", printable(&collection.title)))?;
        collection.items.iter().try_for_each(|magnet| say(printable(magnet)))?;
    }
    Ok(())
}
