//! `seedhead channel`: publishes or follows a signed list of magnets, over a gateway's tracker WebSocket.

use std::{
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, anyhow};
use futures_util::SinkExt;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    client, magnet_list,
    options::GlobalOptions,
    output::{print_notice, print_result},
};
use crate::{
    announce::{
        Ed25519Signer,
        channels::{
            client::{ChannelEndpoint, ChannelFollower, receive},
            manifest::ChannelManifest,
        },
    },
    config::{SocksProxy, key_file, text},
    content::{SigningKeyId, printable},
    fetch::websocket::ClientWebSocket,
};

/// The arguments of `seedhead channel`.
#[derive(clap::Args)]
pub struct ChannelArgs {
    #[command(subcommand)]
    action: ChannelCommand,
    /// A SOCKS5 proxy, such as socks5://127.0.0.1:9050 [default: nostr.proxy]
    #[arg(long, global = true, value_name = "URL")]
    proxy: Option<SocksProxy>,
}

/// The subcommands of `seedhead channel`.
#[derive(clap::Subcommand)]
enum ChannelCommand {
    /// Sign a list of magnets and publish it. --key is the channel's key file, made on first use
    /// [default: ~/.config/seedhead/channel.key]
    Publish {
        /// A file with one magnet per line. A line such as [Field recordings] starts a collection
        file: PathBuf,
        /// The title for the magnets that come before the first [title] line [default: the file's name]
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

/// A WebSocket message that this command sends to the gateway.
#[derive(Serialize)]
#[serde(tag = "action", rename_all = "lowercase")]
enum ChannelRequest<'a> {
    Publish { manifest: &'a Value },
    Scrape { info_hash: [&'a str; 0] },
}

/// The fields that this command reads from a WebSocket message of the gateway.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ChannelReply {
    action: Option<String>,
    /// Stays raw JSON, because the signature covers fields that this release may not know.
    manifest: Value,
}

async fn send_request(socket: &mut ClientWebSocket, request: ChannelRequest<'_>) -> Result<()> {
    Ok(socket.send(json!(request).to_string().into()).await?)
}

async fn next_reply(socket: &mut ClientWebSocket) -> Result<ChannelReply> {
    Ok(serde_json::from_value(receive(socket).await?).unwrap_or_default())
}

impl ChannelArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let server = client::server(options)?;
        let proxy = if self.proxy.is_some() { self.proxy } else { options.config()?.nostr.proxy };
        let line = ChannelEndpoint::new(&server, proxy);
        match self.action {
            ChannelCommand::Follow { key } => {
                follow(ChannelFollower::new(line, key), options).await
            }
            ChannelCommand::Publish { file, title, sequence } => {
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
                let manifest = ChannelManifest::sign(&signer, sequence, now, &collections)
                    .map_err(anyhow::Error::msg)?;
                send_request(&mut socket, ChannelRequest::Publish { manifest: &manifest.json })
                    .await?;
                // The gateway sends the manifest to all subscribers, including us, once it has stored it.
                while next_reply(&mut socket).await?.manifest != manifest.json {}
                if options.json {
                    return print_result(&manifest.json);
                }
                print_result(format_args!(
                    "Published update {sequence}. To follow it:\n  seedhead channel follow {} --server {server}",
                    signer.id()
                ))
            }
        }
    }
}

/// Reads the channel's key file, and creates the file first if it does not exist.
fn signer(chosen: Option<&Path>) -> Result<Ed25519Signer> {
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
        print_notice(format_args!(
            "Made the channel's key in {}. Only it can update the channel, so keep a copy.",
            path.display()
        ));
    }
    Ok(Ed25519Signer::channel(&key_file::read(&path)?))
}

/// Returns the sequence number of the manifest that the gateway has, or 0 if it has none. Subscribing to
/// a new channel gets no reply, so this sends a scrape, whose reply marks the end of the wait.
async fn stored_sequence(socket: &mut ClientWebSocket, key: SigningKeyId) -> Result<u64> {
    send_request(socket, ChannelRequest::Scrape { info_hash: [] }).await?;
    let mut sequence = 0;
    loop {
        let message = next_reply(socket).await?;
        if message.action.as_deref() == Some("scrape") {
            return Ok(sequence);
        }
        if let Some(stored) =
            ChannelManifest::verify(message.manifest).ok().filter(|stored| stored.key == key)
        {
            sequence = sequence.max(stored.sequence);
        }
    }
}

async fn follow(mut follower: ChannelFollower, options: &GlobalOptions) -> Result<()> {
    loop {
        match follower.next_manifest().await {
            Ok(manifest) => print(&manifest, options)?,
            Err(trouble) => print_notice(trouble),
        }
    }
}

/// Prints a manifest in the format that `publish` reads.
fn print(manifest: &ChannelManifest, options: &GlobalOptions) -> Result<()> {
    if options.json {
        return print_result(&manifest.json);
    }
    print_result(format_args!("# Update {}", manifest.sequence))?;
    for collection in &manifest.collections {
        print_result(format_args!("[{}]", printable(&collection.title)))?;
        collection.items.iter().try_for_each(|magnet| print_result(printable(magnet)))?;
    }
    Ok(())
}
