//! `seedhead takedown` and `seedhead ban`.

use anyhow::Result;
use nostr::PublicKey;
use reqwest::Method;
use serde_json::{Value, json};

use super::{Options, client::Client, field, say};
use crate::content::{Target, parse_public_key};

#[derive(clap::Args)]
pub struct Takedown {
    /// A SHA-256, an infohash, or a link or magnet that has one
    #[arg(value_name = "HASH")]
    target: Target,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Ban {
    /// An npub, or a key in hex
    #[arg(value_name = "PUBKEY", value_parser = parse_public_key)]
    pubkey: PublicKey,
    /// Also remove all of its files and folders
    #[arg(long, conflicts_with = "undo")]
    remove_files: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// Why, for the admins' log
    #[arg(long, default_value = "", hide_default_value = true, conflicts_with = "undo")]
    reason: String,
    /// Lift it. What was removed does not come back
    #[arg(long)]
    undo: bool,
}

impl Takedown {
    pub async fn run(self, options: &Options) -> Result<()> {
        let done = |reply: &Value| {
            format!(
                "Blocked {}, and removed {} file(s) and {} folder(s)",
                field(reply, "hash"),
                reply["files"],
                reply["collections"]
            )
        };
        self.common
            .send(&format!("/api/admin/blocks/{}", self.target), json!({}), done, options)
            .await
    }
}

impl Ban {
    pub async fn run(self, options: &Options) -> Result<()> {
        let done = |reply: &Value| {
            format!(
                "Banned {}, and removed {} file(s) and folder(s)",
                self.pubkey, reply["removed"]
            )
        };
        let body = json!({ "remove_files": self.remove_files });
        self.common.send(&format!("/api/admin/bans/{}", self.pubkey), body, done, options).await
    }
}

impl Common {
    async fn send(
        &self,
        path: &str,
        mut body: Value,
        done: impl Fn(&Value) -> String,
        options: &Options,
    ) -> Result<()> {
        let client = Client::new(options)?;
        if self.undo {
            client.send(client.signed(Method::DELETE, client.url(path, &[]), None)?).await?;
            return say(if options.json { r#"{"lifted":true}"# } else { "Lifted" });
        }
        body["reason"] = self.reason.as_str().into();
        let reply = client.json(client.signed_json(Method::PUT, path, &body)?).await?;
        say(if options.json { reply.to_string() } else { done(&reply) })
    }
}
