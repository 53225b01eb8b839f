//! `seedhead ls`: lists the caller's files and collections together, newest first.

use std::{cmp::Reverse, time::SystemTime};

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    client::Client,
    options::GlobalOptions,
    output::{print_notice, print_result},
};
use crate::{
    api::{CollectionPage, FilePage},
    config::ByteCount,
    content::{Timestamp, printable},
};

/// The arguments of `seedhead ls`.
#[derive(clap::Args)]
pub struct LsArgs {
    /// Show only names that contain all of these words
    words: Vec<String>,
}

/// One line of the listing: a file or a collection.
struct ListingRow {
    /// A file's SHA-256 or a collection's infohash, which is what `seedhead rm` takes.
    hash: String,
    size: u64,
    uploaded: Timestamp,
    visibility: String,
    /// A collection's name ends in a slash.
    name: String,
}

impl LsArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let client = Client::new(options)?;
        let search = self.words.join(" ");
        let mut items = read_all_pages(&client, "collections", &search, collection_rows).await?;
        items.extend(read_all_pages(&client, "files", &search, file_rows).await?);
        items.sort_by_key(|(row, _)| Reverse(row.uploaded));
        if options.json {
            return print_result(items.into_iter().map(|(_, json)| json).collect::<Value>());
        }
        if items.is_empty() {
            print_notice(if search.is_empty() {
                "Nothing yet; `seedhead add FILE` uploads a file."
            } else {
                "No name has those words."
            });
        }
        items.iter().try_for_each(|(row, _)| print_result(row.line()))
    }
}

/// Returns every item of one of the caller's lists, as a row and as the JSON that the gateway sent.
/// `split_page` returns a page's rows and the next page's cursor.
async fn read_all_pages<P: DeserializeOwned>(
    client: &Client,
    list: &str,
    search: &str,
    split_page: fn(P) -> (Vec<ListingRow>, Option<String>),
) -> Result<Vec<(ListingRow, Value)>> {
    let mut items = Vec::new();
    let mut cursor = String::new();
    loop {
        let query = [("q", search), ("limit", "500"), ("cursor", &cursor)];
        let mut page = client.get_signed(&format!("/api/users/me/{list}"), &query).await?;
        let json = page.take_json(list);
        let (rows, next_cursor) = split_page(page.body);
        if let Value::Array(json) = json {
            items.extend(rows.into_iter().zip(json));
        }
        cursor = next_cursor.unwrap_or_default();
        if cursor.is_empty() {
            return Ok(items);
        }
    }
}

fn file_rows(page: FilePage) -> (Vec<ListingRow>, Option<String>) {
    let rows = page.files.into_iter().map(|file| ListingRow {
        hash: file.sha256.to_string(),
        size: file.size,
        uploaded: file.uploaded,
        visibility: file.visibility,
        name: file.name,
    });
    (rows.collect(), page.next_cursor)
}

fn collection_rows(page: CollectionPage) -> (Vec<ListingRow>, Option<String>) {
    let rows = page.collections.into_iter().map(|collection| ListingRow {
        hash: collection.torrent.infohash.to_string(),
        size: collection.size,
        uploaded: collection.uploaded,
        visibility: collection.visibility,
        name: collection.name + "/",
    });
    (rows.collect(), page.next_cursor)
}

impl ListingRow {
    fn line(&self) -> String {
        // The time is capped because humantime cannot format a year after 9999.
        let uploaded = Timestamp(self.uploaded.0.min(u32::MAX.into()));
        let date = humantime::format_rfc3339_seconds(SystemTime::from(uploaded)).to_string();
        format!(
            "{:<64}  {:>9}  {date:.10}  {:<8}  {}",
            self.hash,
            ByteCount(self.size).to_string(),
            printable(&self.visibility),
            printable(&self.name)
        )
    }
}
