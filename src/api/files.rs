//! Single files: their descriptors, and the requests and replies that upload, change and delete them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::discover::Announcement;
use crate::content::{ContentId, FileName, InfoHash, MediaType, Timestamp, Visibility};

/// A file's hash, metadata and links: Blossom's blob descriptor (BUD-02), with extra fields.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Descriptor)]
pub struct FileDescriptor {
    /// The download URL.
    pub url: String,
    pub sha256: ContentId,
    /// In bytes.
    pub size: u64,
    #[serde(rename = "type", default)]
    #[schema(value_type = MediaType)]
    pub media_type: String,
    pub uploaded: Timestamp,
    #[serde(default)]
    #[schema(value_type = FileName)]
    pub name: String,
    #[serde(default)]
    #[schema(value_type = Visibility)]
    pub visibility: String,
    /// Absent for an empty file, and for another user's unlisted file.
    #[serde(flatten)]
    pub torrent: Option<TorrentLinks>,
    /// Present for an image or a video, once it has been processed.
    #[serde(flatten)]
    pub media: Option<MediaFields>,
    /// For a video, a URL that redirects to a playable version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream: Option<String>,
    /// The tags for a NIP-94 event about this file (BUD-08).
    #[serde(default)]
    pub nip94: Vec<Vec<String>>,
}

/// The infohash of a file's or a collection's torrent, and the links that contain that infohash.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TorrentLinks {
    pub infohash: InfoHash,
    #[serde(default)]
    pub magnet: String,
    /// The URL of the .torrent file.
    #[serde(default)]
    pub torrent: String,
    /// The web seed URL. For a single file, it also downloads the file under its name.
    #[serde(default)]
    pub webseed: String,
    /// The URL of the share page.
    #[serde(default)]
    pub page: String,
}

/// The dimensions and preview of an image or a video. The field names are those of NIP-94 and NIP-71.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct MediaFields {
    /// `WIDTHxHEIGHT`, in pixels.
    pub dim: String,
    /// The URL of a thumbnail.
    pub thumb: String,
    pub blurhash: String,
    /// A video's length, in seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duration: Option<f64>,
}

/// A file's descriptor, with how the file is stored and where it has been announced.
#[derive(Serialize, ToSchema)]
#[schema(as = Details)]
pub struct FileDetails {
    #[serde(flatten)]
    pub descriptor: FileDescriptor,
    /// `blob` (one object) or `chunked` (one object per piece).
    pub storage: &'static str,
    /// The number of pieces.
    pub pieces: usize,
    pub announcements: Vec<Announcement>,
}

/// One page of a list of files.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct FilePage {
    #[serde(default)]
    pub files: Vec<FileDescriptor>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// Changes to a file or a collection. A field that is left out keeps its value.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "struct Edit")]
#[schema(as = Edit)]
pub struct ItemEditRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<FileName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub visibility: Option<Visibility>,
}

/// Asks the gateway to download a file and store it (BUD-04).
#[derive(Deserialize, ToSchema)]
#[serde(expecting = "struct Mirror")]
#[schema(as = Mirror)]
pub struct MirrorRequest {
    /// Where to download the file from.
    pub url: String,
}

/// Confirms that the caller's file was deleted.
#[derive(Serialize, ToSchema)]
pub struct DeletedBlob {
    pub deleted: ContentId,
}

/// Confirms that an abuse report was recorded for the admins.
#[derive(Serialize, ToSchema)]
pub struct AbuseReportReceipt {
    pub message: &'static str,
}

/// The progress of a resumable upload, and the file that it created.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct UploadDetails {
    /// The number of bytes received so far.
    #[serde(default)]
    pub offset: u64,
    /// The size of the whole upload, in bytes.
    #[serde(default)]
    pub length: u64,
    pub expires: Timestamp,
    /// Null until the upload has finished.
    pub sha256: Option<ContentId>,
    /// The file that the upload created.
    pub file: Option<FileDescriptor>,
    /// Whether the caller already had that file before this upload.
    #[serde(default)]
    pub was_held: bool,
}

/// The state of a video's conversion, with links to the results once there are any.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Status)]
pub struct TranscodingStatus {
    /// `queued`, `running`, `done`, `failed` or `not_needed`.
    #[serde(default)]
    pub status: String,
    /// From 0 to 100, or null when it is not known.
    pub progress: Option<i64>,
    /// Why the conversion failed, or why it is waiting.
    pub error: Option<String>,
    #[serde(flatten)]
    pub renditions: Option<RenditionLinks>,
}

/// The URLs of a video's converted copies and poster image.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Published)]
pub struct RenditionLinks {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mp4: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hls: Option<String>,
    #[serde(default)]
    pub poster: String,
    /// Whether the original's metadata says where it was filmed. The converted copies never do.
    #[serde(default)]
    pub original_has_location: bool,
}

/// What an upload does if its owner already has a file or a collection with the same content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum IfAlreadyOwned {
    /// The existing item gets the name, the type and the visibility that the upload states.
    #[default]
    Update,
    /// The existing item is not changed.
    Keep,
}

impl IfAlreadyOwned {
    pub(super) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl std::str::FromStr for IfAlreadyOwned {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "update" => Ok(Self::Update),
            "keep" => Ok(Self::Keep),
            _ => Err("it is either update or keep"),
        }
    }
}
