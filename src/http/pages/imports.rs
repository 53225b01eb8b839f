//! The imports that the upload page shows.

use super::words;
use crate::{
    catalog::ImportRecord,
    content::{FileOrTorrentHash, ImportId, Owner, Visibility},
    gate::TorrentVisibilityOf,
    http::{Gateway, error::Result},
};

/// The most ended imports that the page shows. Imports in progress are always shown.
const MAX_ENDED_IMPORTS: usize = 10;

pub struct ImportRow {
    pub id: ImportId,
    pub name: String,
    pub icon: &'static str,
    pub facts: String,
    pub is_under_way: bool,
    pub percent: Option<i64>,
    pub error: Option<String>,
    pub has_failed: bool,
    /// Whether the user can choose which files of the import's torrent to download.
    pub may_choose: bool,
    /// The link to the imported file or folder, if that still exists.
    pub href: Option<String>,
}

pub async fn rows(gateway: &Gateway, owner: Owner) -> Result<Vec<ImportRow>> {
    let mut rows = Vec::new();
    let mut ended = 0;
    for import in gateway.library.imports().list(owner).await? {
        ended += usize::from(!import.is_under_way());
        if import.is_under_way() || ended <= MAX_ENDED_IMPORTS {
            rows.push(ImportRow::of(gateway, import).await?);
        }
    }
    Ok(rows)
}

impl ImportRow {
    /// The label of the button that removes the import.
    pub fn remove_label(&self) -> &'static str {
        if self.is_under_way { "Stop importing" } else { "Dismiss" }
    }

    async fn of(gateway: &Gateway, import: ImportRecord) -> Result<Self> {
        let library = &gateway.library;
        let links = &gateway.relative_links;
        let href = match import.result {
            Some(FileOrTorrentHash::Torrent(infohash)) => library
                .open(import.owner.into(), TorrentVisibilityOf(infohash))
                .await?
                .map(|_| links.page(infohash)),
            Some(FileOrTorrentHash::Content(id)) => {
                library.files().file(import.owner, id).await?.map(|file| {
                    file.torrent
                        .map_or_else(|| format!("/{id}"), |torrent| links.page(torrent.infohash))
                })
            }
            None => None,
        };
        let status = import.status();
        let is_under_way = import.is_under_way();
        let job = import.job.as_ref().filter(|_| status != "done");
        let percent = job.and_then(|job| job.progress);
        let error = job.and_then(|job| job.error.clone());
        let state = match (status, percent) {
            ("queued", _) if error.is_some() => "Waiting to try again".into(),
            ("queued", _) => "Waiting for its turn".into(),
            ("running", None) if import.size.is_none() && import.resume_point.is_none() => {
                "Looking for it".into()
            }
            ("running", None) => "Fetching".into(),
            ("running", Some(percent)) => format!("Fetching · {percent}%"),
            ("failed", _) => "Failed".into(),
            _ if import.result.is_none() => "Waiting for you to choose".into(),
            _ if href.is_none() => "Imported, and since deleted".into(),
            _ => "Imported".to_owned(),
        };
        let will_be_public =
            import.result.is_none() && import.visibility == Some(Visibility::Public);
        let state = if will_be_public { format!("{state} · Will be public") } else { state };
        Ok(Self {
            id: import.id,
            name: import.title.as_ref().map_or("Untitled".into(), ToString::to_string),
            icon: if import.source.starts_with("http") { "link" } else { "magnet" },
            facts: import
                .size
                .map_or(state.clone(), |size| format!("{} · {state}", words::size(size))),
            has_failed: status == "failed",
            may_choose: import.has_metainfo && !is_under_way,
            is_under_way,
            percent,
            error,
            href,
        })
    }
}
