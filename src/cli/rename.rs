//! `seedhead rename`.

use anyhow::Result;
use reqwest::Method;
use serde_json::json;

use super::{Options, client::Client, field, rm, say};
use crate::content::FileName;

#[derive(clap::Args)]
pub struct Rename {
    /// A file's SHA-256 or URL, or a collection's infohash
    #[arg(value_name = "HASH")]
    target: String,
    /// Its new name
    name: FileName,
}

impl Rename {
    pub async fn run(self, options: &Options) -> Result<()> {
        let (id, list) = rm::route(&self.target)?;
        let client = Client::new(options)?;
        let body = json!({ "name": self.name });
        let renamed =
            client.json(client.signed_json(Method::PATCH, &format!("{list}/{id}"), &body)?).await?;
        if options.json {
            return say(renamed);
        }
        say(format_args!("Renamed {id} to {}", field(&renamed, "name")))
    }
}
