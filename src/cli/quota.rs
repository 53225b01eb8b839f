//! `seedhead quota`: lists, sets or removes the individual quotas of keys.

use anyhow::Result;
use nostr::{PublicKey, nips::nip19::ToBech32};
use reqwest::Method;

use super::{
    client::Client,
    options::GlobalOptions,
    output::{print_notice, print_result},
};
use crate::{
    api::{QuotaList, QuotaRequest, QuotaUsage},
    config::{self, ByteCount},
    content::{parse_public_key, printable},
};

/// The arguments of `seedhead quota`.
#[derive(clap::Args)]
#[command(override_usage = "seedhead quota [OPTIONS] [PUBKEY <SIZE|--undo>]")]
pub struct QuotaArgs {
    /// An npub, or a key in hex [default: list the keys that have an individual quota]
    #[arg(value_name = "PUBKEY", value_parser = parse_public_key, requires = "change")]
    pubkey: Option<PublicKey>,
    /// The quota, such as 50GB
    #[arg(value_parser = config::parse_option::<ByteCount>, group = "change")]
    size: Option<ByteCount>,
    /// Remove the key's individual quota
    #[arg(long, group = "change", requires = "pubkey")]
    undo: bool,
}

impl QuotaArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let client = Client::new(options)?;
        let line = |usage: &QuotaUsage| {
            let hex = printable(&usage.pubkey);
            let npub = PublicKey::from_hex(&hex).ok().and_then(|key| key.to_bech32().ok());
            format!(
                "{}  {} used of {}, {} left",
                npub.unwrap_or(hex),
                ByteCount(usage.used),
                ByteCount(usage.quota.unwrap_or_default()),
                ByteCount(usage.left.unwrap_or_default())
            )
        };
        let Some(pubkey) = self.pubkey else {
            let reply = client.get_signed::<QuotaList>("/api/admin/quotas", &[]).await?;
            let keys = &reply.body.quotas;
            if keys.is_empty() {
                print_notice("No key has a quota of its own.");
            }
            return if options.json {
                print_result(&reply.json)
            } else {
                keys.iter().map(line).try_for_each(print_result)
            };
        };
        let path = format!("/api/admin/quotas/{pubkey}");
        let Some(ByteCount(quota)) = self.size else {
            client.send(client.signed(Method::DELETE, client.url(&path, &[]), None)?).await?;
            return print_result(if options.json { r#"{"removed":true}"# } else { "Removed" });
        };
        let reply =
            client.json(client.signed_json(Method::PUT, &path, &QuotaRequest { quota })?).await?;
        print_result(if options.json { reply.json.to_string() } else { line(&reply.body) })
    }
}
