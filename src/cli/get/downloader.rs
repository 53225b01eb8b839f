//! The state that every kind of download shares. `url.rs`, `http.rs` and `torrent.rs` add the methods that
//! download.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::args::GetArgs;
use crate::{
    cli::{options::GlobalOptions, output::print_result},
    config::Config,
    content::{ContentId, InfoHash, printable},
    fetch::Fetcher,
};

/// One run of `seedhead get`: its arguments, its settings and its network client.
pub struct GetCommandRun<'a> {
    pub args: GetArgs,
    pub config: Config,
    pub fetcher: Fetcher,
    pub options: &'a GlobalOptions,
}

/// The result of a finished download, which `--json` prints.
#[derive(Default, Serialize)]
pub struct DownloadSummary {
    pub path: PathBuf,
    pub size: u64,
    /// None for a folder.
    pub sha256: Option<ContentId>,
    pub infohash: Option<InfoHash>,
    /// The bytes that this run fetched over HTTP.
    pub from_web: u64,
    /// The bytes that this run fetched from BitTorrent peers.
    pub from_peers: u64,
}

impl GetCommandRun<'_> {
    /// Enforces `--max-size`.
    pub fn check_size(&self, size: u64) -> Result<()> {
        ensure!(
            size <= self.args.max_size.0,
            "it is larger than {}; raise --max-size",
            self.args.max_size
        );
        Ok(())
    }

    pub fn report(&self, summary: &DownloadSummary) -> Result<()> {
        match self.options.json {
            true => print_result(serde_json::to_string(summary)?),
            false => print_result(printable(&summary.path.to_string_lossy())),
        }
    }
}
