//! Merges files and folders into one list, newest first, for My files, Browse and the RSS feed.

use std::{fmt, str::FromStr};

use axum::http::request::Parts;
use serde::Deserialize;
use utoipa::IntoParams;

use super::words;
use crate::{
    catalog::{Collection, FileRecord, ListPageRequest, ListScope, PageCursor},
    content::{ContentId, FileOrTorrentHash, Owner, Timestamp, Visibility},
    gate::Caller,
    http::{Gateway, api::check_search, error::Result, extract},
    library::Admin,
    torrent::{TorrentSummary, escape},
};

/// The number of rows on a page.
pub const PAGE: usize = 30;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ListingQuery {
    /// Words that must all be in the name.
    #[serde(default)]
    #[param(required = false)]
    pub q: String,
    /// `followed` lists what followed keys have announced.
    #[serde(default, deserialize_with = "extract::optional")]
    from: Option<String>,
    #[serde(default, deserialize_with = "extract::optional")]
    #[param(value_type = Option<String>)]
    pub cursor: Option<ListingCursor>,
}

impl ListingQuery {
    pub fn of(request: &Parts) -> Result<Self> {
        let query: Self = extract::query(request)?;
        check_search(&query.q)?;
        Ok(Self { q: query.q.trim().to_owned(), ..query })
    }

    pub fn is_followed(&self) -> bool {
        self.from.as_deref() == Some("followed")
    }

    /// Builds the catalog query, which asks for one extra row to show whether a next page exists.
    pub fn page(
        &self,
        scope: ListScope,
        after: Option<PageCursor>,
        limit: usize,
    ) -> ListPageRequest {
        ListPageRequest {
            scope,
            search: self.q.clone(),
            since: None,
            until: None,
            after,
            limit: limit + 1,
        }
    }

    /// Builds the URL of the same search at `path`, starting from `cursor`.
    pub fn url(&self, path: &str, cursor: Option<ListingCursor>) -> String {
        let fields = [
            self.is_followed().then(|| "from=followed".to_owned()),
            (!self.q.is_empty()).then(|| format!("q={}", escape(&self.q))),
            cursor.map(|cursor| format!("cursor={cursor}")),
        ];
        let query = fields.into_iter().flatten().collect::<Vec<_>>().join("&");
        if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
    }
}

/// A position in the merged list: the last file and the last folder that have been shown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ListingCursor {
    pub file: Option<PageCursor>,
    pub folder: Option<PageCursor>,
}

impl fmt::Display for ListingCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text =
            |position: Option<PageCursor>| position.map(|it| it.to_string()).unwrap_or_default();
        write!(f, "{}_{}", text(self.file), text(self.folder))
    }
}

impl FromStr for ListingCursor {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let (file, folder) = text.split_once('_').unwrap_or((text, ""));
        let read = |text: &str| (!text.is_empty()).then(|| text.parse()).transpose();
        Ok(Self { file: read(file)?, folder: read(folder)? })
    }
}

/// One file or folder in a list.
pub struct ListingRow {
    /// The API path at which the owner can edit or remove the item.
    pub api: String,
    pub target: FileOrTorrentHash,
    pub owner: Owner,
    pub name: String,
    /// The link to the item's share page. An empty file has no share page, so its link goes to the
    /// file itself.
    pub href: String,
    pub icon: &'static str,
    pub thumb: Option<String>,
    pub duration: Option<String>,
    pub size: u64,
    pub file_count: Option<u64>,
    /// When the item was uploaded or, in a public list, when it was made public.
    pub uploaded: Timestamp,
    pub visibility: Visibility,
    pub torrent: Option<TorrentSummary>,
    /// The file's content, unless the file is known not to need a video conversion.
    pub convertible: Option<ContentId>,
    pub has_location: bool,
}

impl ListingRow {
    fn of_file(gateway: &Gateway, file: FileRecord) -> Self {
        let links = &gateway.relative_links;
        let media = file.media.as_ref();
        let blob = || links.blob(file.content, file.media_type.extension(Some(&file.name)));
        Self {
            api: format!("/api/users/me/files/{}", file.content),
            target: FileOrTorrentHash::Content(file.content),
            owner: file.owner,
            href: file.torrent.as_ref().map_or_else(blob, |torrent| links.page(torrent.infohash)),
            icon: words::icon(&file.media_type),
            thumb: media.map(|media| links.blob(media.thumbnail, &media.thumbnail_extension)),
            duration: media.and_then(|media| media.duration_ms).map(words::duration),
            convertible: media.is_none_or(|media| media.mp4.is_some()).then_some(file.content),
            has_location: media.is_some_and(|media| media.has_location),
            name: file.name.to_string(),
            size: file.size,
            file_count: None,
            uploaded: file.uploaded_at,
            visibility: file.visibility,
            torrent: file.torrent,
        }
    }

    fn of_folder(gateway: &Gateway, folder: Collection) -> Self {
        Self {
            api: format!("/api/collections/{}", folder.torrent.infohash),
            target: FileOrTorrentHash::Torrent(folder.torrent.infohash),
            owner: folder.owner,
            name: folder.name.to_string(),
            href: gateway.relative_links.page(folder.torrent.infohash),
            icon: "folder",
            thumb: None,
            duration: None,
            size: folder.torrent.size,
            file_count: Some(folder.file_count),
            uploaded: folder.uploaded_at,
            visibility: folder.visibility,
            torrent: Some(folder.torrent),
            convertible: None,
            has_location: false,
        }
    }

    /// The row's summary line, such as "3 files · 2.4 MB · just now".
    pub fn facts(&self) -> String {
        let count = self.file_count.map(|count| words::count(count, "file") + " · ");
        let when = words::when(self.uploaded, Timestamp::now());
        format!("{}{} · {when}", count.unwrap_or_default(), words::size(self.size))
    }

    pub fn is_public(&self) -> bool {
        self.visibility == Visibility::Public
    }
}

/// For admins: lists every owner's files and folders that hold some content or a torrent.
pub async fn holders(
    gateway: &Gateway,
    admin: Admin,
    target: FileOrTorrentHash,
) -> Result<Vec<ListingRow>> {
    let (files, folders) = gateway.library.lists().holders(admin, target).await?;
    let files = files.into_iter().map(|file| ListingRow::of_file(gateway, file));
    let folders = folders.into_iter().map(|folder| ListingRow::of_folder(gateway, folder));
    Ok(files.chain(folders).collect())
}

/// Returns one page of rows, and the cursor of the next page if there is one.
pub async fn rows(
    gateway: &Gateway,
    caller: Caller,
    scope: ListScope,
    query: &ListingQuery,
    limit: usize,
) -> Result<(Vec<ListingRow>, Option<ListingCursor>)> {
    let lists = gateway.library.lists();
    let mut cursor = query.cursor.unwrap_or_default();
    let files = lists.files(caller, &query.page(scope, cursor.file, limit)).await?;
    let folders = lists.collections(caller, &query.page(scope, cursor.folder, limit)).await?;
    let mut files = files.into_iter().peekable();
    // Merge without reordering either list, because the cursor records a position in each.
    let mut merged = Vec::new();
    let of_file = |(position, file)| (position, ListingRow::of_file(gateway, file));
    for (position, folder) in folders {
        let newer = || files.next_if(|(file_position, _)| file_position.is_newer_than(position));
        merged.extend(std::iter::from_fn(newer).map(of_file));
        merged.push((position, ListingRow::of_folder(gateway, folder)));
    }
    merged.extend(files.map(of_file));
    let has_more = merged.len() > limit;
    merged.truncate(limit);
    for (position, row) in &mut merged {
        if matches!(scope, ListScope::Public) {
            row.uploaded = position.published_at();
        }
        let last = if row.file_count.is_some() { &mut cursor.folder } else { &mut cursor.file };
        *last = Some(*position);
    }
    Ok((merged.into_iter().map(|(_, row)| row).collect(), has_more.then_some(cursor)))
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_cursor_reads_back(text in "([1-9][0-9]{0,9}-[1-9])?_([1-9][0-9]{0,9}-[1-9])?", junk in "[^0-9]{1,3}") {
        proptest::prop_assert_eq!(&text.parse::<ListingCursor>().unwrap().to_string(), &text);
        let mangled = format!("{text}{junk}");
        proptest::prop_assert!(mangled.parse::<ListingCursor>().is_err());
    }
}
