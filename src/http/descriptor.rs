//! Files and collections as clients see them. These shapes are part of the interface.

use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    announce,
    catalog::{Collection, File, MediaInfo},
    content::{ContentId, FileName, InfoHash, MediaType, Timestamp, Visibility},
    torrent::{Links, Summary},
};

#[derive(Serialize, ToSchema)]
pub struct TorrentLinks {
    infohash: InfoHash,
    magnet: String,
    torrent: String,
    webseed: String,
    /// The share page.
    page: String,
}

impl TorrentLinks {
    fn new(links: &Links, torrent: &Summary) -> Self {
        Self {
            infohash: torrent.infohash,
            magnet: links.magnet(torrent),
            torrent: links.torrent(torrent.infohash),
            webseed: links.webseed(torrent),
            page: links.page(torrent.infohash),
        }
    }
}

/// Named as NIP-94 and NIP-71 name them.
#[derive(Serialize, ToSchema)]
struct MediaFields {
    dim: String,
    thumb: String,
    blurhash: String,
    /// Seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    duration: Option<f64>,
}

impl MediaFields {
    fn new(links: &Links, media: MediaInfo) -> Self {
        Self {
            dim: media.dim(),
            thumb: links.blob(media.thumbnail, &media.thumbnail_extension),
            duration: media.seconds(),
            blurhash: media.blurhash,
        }
    }
}

/// BUD-02's blob descriptor, with our additions.
#[derive(Serialize, ToSchema)]
pub struct Descriptor {
    url: String,
    sha256: ContentId,
    size: u64,
    #[serde(rename = "type")]
    media_type: MediaType,
    uploaded: Timestamp,
    name: FileName,
    visibility: Visibility,
    #[serde(flatten)]
    torrent: Option<TorrentLinks>,
    #[serde(flatten)]
    media: Option<MediaFields>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<String>,
    nip94: Vec<Vec<String>>,
}

impl Descriptor {
    pub fn new(links: &Links, file: File) -> Self {
        let original = file.content;
        Self::of_copy(links, file, original)
    }

    /// For a file that was made from the bytes that were sent.
    pub fn of_copy(links: &Links, file: File, original: ContentId) -> Self {
        let nip94 = announce::file_tags(links, &file, original);
        let url = links.blob(file.content, file.media_type.extension(Some(&file.name)));
        let torrent = file.torrent.map(|torrent| TorrentLinks::new(links, &torrent));
        let is_video = file.media_type.kind() == "video"
            || file.media.as_ref().is_some_and(|media| media.mp4.is_some());
        let media = file.media.map(|media| MediaFields::new(links, media));
        Self {
            media,
            stream: is_video.then(|| format!("{}/stream/{}", links.base, file.content)),
            url,
            sha256: file.content,
            size: file.size,
            media_type: file.media_type,
            uploaded: file.uploaded_at,
            name: file.name,
            visibility: file.visibility,
            torrent,
            nip94,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct CollectionDescriptor {
    name: FileName,
    size: u64,
    file_count: u64,
    uploaded: Timestamp,
    visibility: Visibility,
    #[serde(flatten)]
    torrent: TorrentLinks,
}

impl CollectionDescriptor {
    pub fn new(links: &Links, collection: Collection) -> Self {
        Self {
            name: collection.name,
            size: collection.torrent.size,
            file_count: collection.file_count,
            uploaded: collection.uploaded_at,
            visibility: collection.visibility,
            torrent: TorrentLinks::new(links, &collection.torrent),
        }
    }
}
