//! `seedhead quota`.

use anyhow::Result;
use nostr::{PublicKey, nips::nip19::ToBech32};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Options, client::Client, field, note, say, size};
use crate::{
    config::{self, Size},
    content::parse_public_key,
};

#[derive(clap::Args)]
#[command(override_usage = "seedhead quota [OPTIONS] [PUBKEY <SIZE|--undo>]")]
pub struct Quota {
    /// An npub, or a key in hex [default: list those that have one]
    #[arg(value_name = "PUBKEY", value_parser = parse_public_key, requires = "change")]
    pubkey: Option<PublicKey>,
    /// Such as 50GB
    #[arg(value_parser = config::from_text::<Size>, group = "change")]
    size: Option<Size>,
    /// Treat it like any other key again
    #[arg(long, group = "change", requires = "pubkey")]
    undo: bool,
}

impl Quota {
    pub async fn run(self, options: &Options) -> Result<()> {
        let client = Client::new(options)?;
        let line = |key: &Value| {
            let hex = field(key, "pubkey");
            let npub = PublicKey::from_hex(&hex).ok().and_then(|key| key.to_bech32().ok());
            format!(
                "{}  {} used of {}, {} left",
                npub.unwrap_or(hex),
                size(&key["used"]),
                size(&key["quota"]),
                size(&key["left"])
            )
        };
        let Some(pubkey) = self.pubkey else {
            let reply = client.get_signed("/api/admin/quotas", &[]).await?;
            let keys = reply["quotas"].as_array().map(Vec::as_slice).unwrap_or_default();
            if keys.is_empty() {
                note("No key has a quota of its own.");
            }
            return if options.json {
                say(&reply)
            } else {
                keys.iter().map(line).try_for_each(say)
            };
        };
        let path = format!("/api/admin/quotas/{pubkey}");
        let Some(Size(quota)) = self.size else {
            client.send(client.signed(Method::DELETE, client.url(&path, &[]), None)?).await?;
            return say(if options.json { r#"{"removed":true}"# } else { "Removed" });
        };
        let reply = client
            .json(client.signed_json(Method::PUT, &path, &json!({ "quota": quota }))?)
            .await?;
        say(if options.json { reply.to_string() } else { line(&reply) })
    }
}
