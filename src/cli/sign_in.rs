//! `seedhead sign-in`.

use anyhow::Result;
use reqwest::Method;

use super::{Options, client::Client, field, note, say};

pub async fn run(options: &Options) -> Result<()> {
    let client = Client::new(options)?;
    let link = client.json(client.challenged(Method::POST, "/api/session/links").await?).await?;
    if options.json {
        return say(link);
    }
    note("Open this in a browser. It works once, for an hour.");
    say(field(&link, "url"))
}
