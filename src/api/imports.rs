//! Imports: downloads that the gateway runs in the background, from a URL, a magnet or a .torrent.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{collections::CollectionDescriptor, files::FileDescriptor};
use crate::content::{ContentId, FileName, ImportId, RelativePath, Timestamp, Visibility};

/// Asks the gateway to download a file or a torrent in the background, and store it.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "struct NewImport")]
#[schema(as = NewImport)]
pub struct ImportRequest {
    /// A URL, a `blossom:` URI or a magnet.
    pub source: String,
    /// The hash that the file must have. Only for a file that is fetched over HTTP.
    pub sha256: Option<ContentId>,
    /// The name to give the file. Only for a file that is fetched over HTTP.
    pub name: Option<FileName>,
    /// Null for the gateway's default.
    pub visibility: Option<Visibility>,
    /// Which of a torrent's files to fetch. An empty array fetches only the list of files.
    pub select: Option<Vec<FileSelector>>,
}

/// Selects from a torrent: a file by its index, or a file or a folder by its path.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "a selection has indexes and paths")]
#[schema(as = Pick)]
pub enum FileSelector {
    Index(usize),
    Path(String),
}

/// Restarts an import, or makes its result unlisted.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Restart)]
pub struct ImportEdit {
    /// Which of the torrent's files to fetch this time.
    pub select: Option<Vec<FileSelector>>,
    /// Only `unlisted` is allowed, and only without `select`.
    pub visibility: Option<Visibility>,
}

/// The source and progress of a background download.
#[derive(Serialize, ToSchema)]
#[schema(as = Import)]
pub struct ImportSummary {
    pub id: ImportId,
    /// The URL or magnet. Empty if the import was started by uploading a .torrent.
    pub source: String,
    pub name: Option<FileName>,
    /// `queued`, `running`, `done` or `failed`.
    pub status: String,
    /// From 0 to 100, or null when it is not known.
    pub progress: Option<i64>,
    /// Why the import failed, or why it is queued for a retry.
    pub error: Option<String>,
    /// In bytes, or null when it is not known.
    pub size: Option<u64>,
    /// Null for the gateway's default.
    pub visibility: Option<Visibility>,
    pub created: Timestamp,
    /// The mirror that started this import. Absent if a user started it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mirror: Option<String>,
}

/// A list of imports, newest first.
#[derive(Serialize, ToSchema)]
pub struct ImportList {
    pub imports: Vec<ImportSummary>,
}

/// An import, with the files that it has stored.
#[derive(Serialize, ToSchema)]
pub struct ImportDetails {
    #[serde(flatten)]
    pub summary: ImportSummary,
    /// Present if the import created a collection.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub collection: Option<CollectionDescriptor>,
    pub files: Vec<ImportedFile>,
}

/// A file that an import has stored.
#[derive(Serialize, ToSchema)]
pub struct ImportedFile {
    #[serde(flatten)]
    pub descriptor: FileDescriptor,
    /// The file's path in the collection, if the import created one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<RelativePath>,
}

/// The files in the torrent that is being imported.
#[derive(Serialize, ToSchema)]
pub struct ImportContents {
    pub files: Vec<SelectableFile>,
}

/// A file in a torrent, which an import can select by its index or by its path.
#[derive(Serialize, ToSchema)]
pub struct SelectableFile {
    /// The file's position in the torrent. Padding files are counted (BEP 53).
    pub index: usize,
    pub path: RelativePath,
    /// In bytes.
    pub size: u64,
}
