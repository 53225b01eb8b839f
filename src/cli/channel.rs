//! `seedhead channel`.

use std::{
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, anyhow};
use futures_util::SinkExt;
use serde_json::json;

use super::{Options, client, magnet_list, note, say};
use crate::{
    announce::{
        Signer,
        channels::{
            manifest::Manifest,
            remote::{Follower, Line, receive},
        },
    },
    config::{Proxy, key_file, text},
    content::{SigningKeyId, printable},
    fetch::websocket::Socket,
};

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

impl Channel {
    pub async fn run(self, options: &Options) -> Result<()> {
        let server = client::server(options)?;
        let proxy = if self.proxy.is_some() { self.proxy } else { options.config()?.nostr.proxy };
        let line = Line::to(&server, proxy);
        match self.action {
            Action::Follow { key } => follow(Follower::new(line, key), options).await,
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

async fn follow(mut follower: Follower, options: &Options) -> Result<()> {
    loop {
        match follower.next().await {
            Ok(manifest) => print(&manifest, options)?,
            Err(trouble) => note(trouble),
        }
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
