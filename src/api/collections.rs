//! Collections: folders of files that share one torrent.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{IfAlreadyOwned, ItemEditRequest, discover::Announcement, files::TorrentLinks};
use crate::content::{ContentId, FileName, RelativePath, Timestamp, Visibility};

/// The metadata and links of a collection, which is a folder of files with one torrent.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct CollectionDescriptor {
    #[serde(default)]
    #[schema(value_type = FileName)]
    pub name: String,
    /// The size of all its files together, in bytes.
    pub size: u64,
    #[serde(default)]
    pub file_count: u64,
    pub uploaded: Timestamp,
    #[serde(default)]
    #[schema(value_type = Visibility)]
    pub visibility: String,
    #[serde(flatten)]
    pub torrent: TorrentLinks,
}

/// A collection's descriptor, with its files and where it has been announced.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct CollectionDetails {
    #[serde(flatten)]
    pub descriptor: CollectionDescriptor,
    #[serde(default)]
    pub announcements: Vec<Announcement>,
    #[serde(default)]
    pub files: Vec<CollectionFile>,
}

/// One file in a collection.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct CollectionFile {
    #[schema(value_type = RelativePath)]
    pub path: String,
    /// The file's path in the torrent. Present only if it differs from `path`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub torrent_path: Option<String>,
    pub sha256: ContentId,
    /// In bytes.
    #[serde(default)]
    pub size: u64,
    /// The download URL.
    #[serde(default)]
    pub url: String,
}

/// One page of a list of collections.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct CollectionPage {
    #[serde(default)]
    pub collections: Vec<CollectionDescriptor>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// Confirms that one file of a future collection was stored.
#[derive(Serialize, ToSchema)]
pub struct StoredCollectionPart {
    pub sha256: ContentId,
    /// In bytes.
    pub size: u64,
}

/// Asks for a collection to be created from content that the gateway already stores.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "struct NewCollection")]
#[schema(as = NewCollection)]
pub struct CollectionRequest {
    pub name: FileName,
    /// Null for the gateway's default.
    pub visibility: Option<Visibility>,
    pub files: Vec<CollectionRequestFile>,
    /// The `folder` value in the metadata of the resumable uploads that sent the files.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub folder: Option<FileName>,
    #[serde(default, skip_serializing_if = "IfAlreadyOwned::is_default")]
    pub if_held: IfAlreadyOwned,
}

/// One file of a new collection: its path in the folder, and the hash of its content.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(expecting = "struct Entry")]
#[schema(as = Entry)]
pub struct CollectionRequestFile {
    pub path: RelativePath,
    pub sha256: ContentId,
}

/// Changes to a collection. A field that is left out keeps its value.
#[derive(Deserialize, ToSchema)]
#[serde(transparent)]
pub struct CollectionEdit(#[schema(inline)] pub ItemEditRequest);
