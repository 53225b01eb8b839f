//! `seedhead ls`.

use std::{cmp::Reverse, time::SystemTime};

use anyhow::Result;
use serde_json::Value;

use super::{Options, client::Client, field, note, say, size};
use crate::content::Timestamp;

#[derive(clap::Args)]
pub struct Ls {
    /// Show only names that have all these words
    words: Vec<String>,
}

impl Ls {
    pub async fn run(self, options: &Options) -> Result<()> {
        let client = Client::new(options)?;
        let search = self.words.join(" ");
        let mut items = all(&client, "collections", &search).await?;
        items.extend(all(&client, "files", &search).await?);
        items.sort_by_key(|item| Reverse(item["uploaded"].as_u64()));
        if options.json {
            return say(Value::Array(items));
        }
        if items.is_empty() {
            note(if search.is_empty() {
                "Nothing yet; `seedhead add FILE` uploads a file."
            } else {
                "No name has those words."
            });
        }
        items.iter().try_for_each(|item| say(line(item)))
    }
}

async fn all(client: &Client, kind: &str, search: &str) -> Result<Vec<Value>> {
    let (mut items, mut cursor) = (Vec::new(), String::new());
    loop {
        let query = [("q", search), ("limit", "500"), ("cursor", &cursor)];
        let mut page = client.get_signed(&format!("/api/users/me/{kind}"), &query).await?;
        items.append(page[kind].as_array_mut().unwrap_or(&mut Vec::new()));
        cursor = field(&page, "next_cursor");
        if cursor.is_empty() {
            return Ok(items);
        }
    }
}

/// The first column is what `seedhead rm` takes.
fn line(item: &Value) -> String {
    let (id, slash) = if item["sha256"].is_string() { ("sha256", "") } else { ("infohash", "/") };
    // humantime cannot write a year past 9999.
    let uploaded = Timestamp(item["uploaded"].as_u64().unwrap_or_default().min(u32::MAX.into()));
    let date = humantime::format_rfc3339_seconds(SystemTime::from(uploaded)).to_string();
    let (visibility, name) = (field(item, "visibility"), field(item, "name"));
    format!(
        "{:<64}  {:>9}  {date:.10}  {visibility:<8}  {name}{slash}",
        field(item, id),
        size(&item["size"])
    )
}
