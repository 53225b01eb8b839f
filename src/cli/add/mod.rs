//! `seedhead add`: uploads files and folders, and prints their links. Each file is read twice, because
//! its hash must be sent before its bytes so that the gateway can verify them.

mod file;
mod folder;
mod retry;
mod tus;
mod uploader;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};

use self::uploader::Uploader;
use super::{
    client::{Client, TransientError},
    local::UploadSource,
    options::GlobalOptions,
    output::{print_notice, print_result},
    reply::JsonReply,
};
use crate::{
    api::{CollectionDetails, FileDescriptor, NodeInfo, TorrentLinks},
    config::ByteCount,
    content::{Visibility, portable, printable},
};

const RESUME_HINT: &str = "run the same command again to go on where it stopped";

/// The arguments of `seedhead add`.
#[derive(clap::Args)]
pub struct AddArgs {
    /// Files or folders to upload. A folder becomes a collection with one torrent
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// List the uploads publicly, and announce them
    #[arg(long)]
    public: bool,
    /// Share the uploads only with those who get a link, whatever the gateway's default is
    #[arg(long, conflicts_with = "public")]
    unlisted: bool,
}

/// The gateway's reply to the upload of one file or one folder.
enum UploadedItem {
    File(Box<JsonReply<FileDescriptor>>),
    Folder(Box<JsonReply<CollectionDetails>>),
}

impl AddArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        // Check every path first, so that a typo in the last one is not found after an hour of uploading.
        let sources =
            self.paths.iter().map(|path| UploadSource::find(path)).collect::<Result<Vec<_>>>()?;
        let client = Client::new(options)?;
        let node: NodeInfo = client.get("/api/node").await?.body;
        let visibility = self
            .public
            .then_some(Visibility::Public)
            .or(self.unlisted.then_some(Visibility::Unlisted));
        let uploader = Uploader::new(client, &node, visibility);
        for (path, source) in self.paths.iter().zip(sources) {
            let uploading = async {
                anyhow::Ok(match &source {
                    UploadSource::File(file) => {
                        UploadedItem::File(file::upload(&uploader, file).await?.into())
                    }
                    UploadSource::Folder { name, files } => UploadedItem::Folder(
                        folder::upload(&uploader, path, name, files).await?.into(),
                    ),
                })
            };
            let uploaded = tokio::select! {
                uploaded = uploading => uploaded.map_err(|error| match error.downcast_ref() {
                    Some(TransientError { cause, .. }) => anyhow!("{cause}; {RESUME_HINT}"),
                    None => error,
                }),
                _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted; {RESUME_HINT}")),
            };
            match uploaded.with_context(|| format!("cannot add {}", path.display()))? {
                UploadedItem::File(file) if options.json => print_result(&file.json)?,
                UploadedItem::Folder(folder) if options.json => print_result(&folder.json)?,
                UploadedItem::File(file) => print_file(&file.body)?,
                UploadedItem::Folder(folder) => print_folder(&folder.body, &node.url)?,
            }
        }
        Ok(())
    }
}

fn print_file(file: &FileDescriptor) -> Result<()> {
    let name = printable(&file.name);
    if file.torrent.is_some() && portable::name(&name) != name {
        print_notice(format_args!("in the torrent, {name} is named {}", portable::name(&name)));
    }
    print_result(format_args!(
        "{name} ({}, {})",
        ByteCount(file.size),
        printable(&file.visibility)
    ))?;
    let torrent_link = |link: fn(&TorrentLinks) -> &str| file.torrent.as_ref().map_or("", link);
    print_links(&[
        ("URL", &file.url),
        ("Page", torrent_link(|links| &links.page)),
        ("By name", torrent_link(|links| &links.webseed)),
        ("Stream", file.stream.as_deref().unwrap_or_default()),
        ("Torrent", torrent_link(|links| &links.torrent)),
        ("Magnet", torrent_link(|links| &links.magnet)),
    ])
}

fn print_folder(details: &CollectionDetails, gateway_url: &str) -> Result<()> {
    for file in &details.files {
        if let Some(torrent_path) = &file.torrent_path {
            print_notice(printable(&format!(
                "in the torrent, {} is named {torrent_path}",
                file.path
            )));
        }
    }
    let folder = &details.descriptor;
    let count = match folder.file_count {
        1 => "1 file".to_owned(),
        count => format!("{count} files"),
    };
    print_result(format_args!(
        "{} ({count}, {}, {})",
        printable(&folder.name),
        ByteCount(folder.size),
        printable(&folder.visibility)
    ))?;
    print_links(&[
        ("URL", &format!("{gateway_url}/api/collections/{}", folder.torrent.infohash)),
        ("Page", &folder.torrent.page),
        ("Torrent", &folder.torrent.torrent),
        ("Magnet", &folder.torrent.magnet),
    ])
}

/// Prints each link with its label, and skips the links that are empty.
fn print_links(links: &[(&str, &str)]) -> Result<()> {
    links.iter().filter(|(_, link)| !link.is_empty()).try_for_each(|(label, link)| {
        print_result(format_args!("  {label:<8} {}", printable(link)))
    })
}
