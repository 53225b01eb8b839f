//! `seedhead takedown` and `seedhead ban`: the admin commands that block content and keys.

use anyhow::Result;
use nostr::PublicKey;
use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};

use super::{client::Client, options::GlobalOptions, output::print_result};
use crate::{
    api::{BanRequest, BanResult, TakedownRequest, TakedownResult},
    content::{FileOrTorrentHash, parse_public_key, printable},
};

/// The arguments of `seedhead takedown`.
#[derive(clap::Args)]
pub struct TakedownArgs {
    /// A SHA-256, an infohash, or a link or magnet that has one
    #[arg(value_name = "HASH")]
    target: FileOrTorrentHash,
    #[command(flatten)]
    flags: ModerationFlags,
}

/// The arguments of `seedhead ban`.
#[derive(clap::Args)]
pub struct BanArgs {
    /// An npub, or a key in hex
    #[arg(value_name = "PUBKEY", value_parser = parse_public_key)]
    pubkey: PublicKey,
    /// Also remove all of the key's files and folders
    #[arg(long, conflicts_with = "undo")]
    remove_files: bool,
    #[command(flatten)]
    flags: ModerationFlags,
}

/// The flags that `seedhead takedown` and `seedhead ban` share.
#[derive(clap::Args)]
struct ModerationFlags {
    /// The reason, which is recorded in the admin log
    #[arg(long, default_value = "", hide_default_value = true, conflicts_with = "undo")]
    reason: String,
    /// Lift the block or the ban. What was removed does not come back
    #[arg(long)]
    undo: bool,
}

impl TakedownArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let request = TakedownRequest { reason: self.flags.reason.clone() };
        let summary = |TakedownResult { hash, files, collections }| {
            format!(
                "Blocked {}, and removed {files} file(s) and {collections} folder(s)",
                printable(&hash)
            )
        };
        self.flags
            .send(&format!("/api/admin/blocks/{}", self.target), &request, summary, options)
            .await
    }
}

impl BanArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let request =
            BanRequest { reason: self.flags.reason.clone(), remove_files: self.remove_files };
        let summary = |BanResult { removed, .. }| {
            format!("Banned {}, and removed {removed} file(s) and folder(s)", self.pubkey)
        };
        self.flags
            .send(&format!("/api/admin/bans/{}", self.pubkey), &request, summary, options)
            .await
    }
}

impl ModerationFlags {
    /// Sends `request` to `path` and prints a summary of the reply. With `--undo`, deletes `path` instead.
    async fn send<T: DeserializeOwned>(
        &self,
        path: &str,
        request: &impl Serialize,
        summary: impl Fn(T) -> String,
        options: &GlobalOptions,
    ) -> Result<()> {
        let client = Client::new(options)?;
        if self.undo {
            client.send(client.signed(Method::DELETE, client.url(path, &[]), None)?).await?;
            return print_result(if options.json { r#"{"lifted":true}"# } else { "Lifted" });
        }
        let reply = client.json(client.signed_json(Method::PUT, path, request)?).await?;
        print_result(if options.json { reply.json.to_string() } else { summary(reply.body) })
    }
}
