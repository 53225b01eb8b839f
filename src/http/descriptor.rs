//! Builds the descriptors that clients see from the catalog's files and collections.

use crate::{
    announce,
    api::{CollectionDescriptor, FileDescriptor, MediaFields, TorrentLinks},
    catalog::{Collection, FileRecord, MediaInfo},
    content::ContentId,
    torrent::{GatewayLinks, TorrentSummary},
};

pub fn describe_file(links: &GatewayLinks, file: FileRecord) -> FileDescriptor {
    let original = file.content;
    describe_cleaned_copy(links, file, original)
}

/// Describes a file that the gateway derived from an upload. `original` is the hash of the uploaded
/// bytes, which goes into the NIP-94 tags.
pub fn describe_cleaned_copy(
    links: &GatewayLinks,
    file: FileRecord,
    original: ContentId,
) -> FileDescriptor {
    let nip94 = announce::file_tags(links, &file, original);
    let is_video = file.media_type.kind() == "video"
        || file.media.as_ref().is_some_and(|media| media.mp4.is_some());
    FileDescriptor {
        url: links.blob(file.content, file.media_type.extension(Some(&file.name))),
        sha256: file.content,
        size: file.size,
        media_type: file.media_type.as_str().to_owned(),
        uploaded: file.uploaded_at,
        name: file.name.as_str().to_owned(),
        visibility: file.visibility.as_str().to_owned(),
        torrent: file.torrent.map(|torrent| torrent_links(links, &torrent)),
        media: file.media.map(|media| media_fields(links, media)),
        stream: is_video.then(|| format!("{}/stream/{}", links.base, file.content)),
        nip94,
    }
}

pub fn describe_collection(links: &GatewayLinks, collection: Collection) -> CollectionDescriptor {
    CollectionDescriptor {
        name: collection.name.as_str().to_owned(),
        size: collection.torrent.size,
        file_count: collection.file_count,
        uploaded: collection.uploaded_at,
        visibility: collection.visibility.as_str().to_owned(),
        torrent: torrent_links(links, &collection.torrent),
    }
}

fn torrent_links(links: &GatewayLinks, torrent: &TorrentSummary) -> TorrentLinks {
    TorrentLinks {
        infohash: torrent.infohash,
        magnet: links.magnet(torrent),
        torrent: links.torrent(torrent.infohash),
        webseed: links.webseed(torrent),
        page: links.page(torrent.infohash),
    }
}

fn media_fields(links: &GatewayLinks, media: MediaInfo) -> MediaFields {
    MediaFields {
        dim: media.dim(),
        thumb: links.blob(media.thumbnail, &media.thumbnail_extension),
        duration: media.seconds(),
        blurhash: media.blurhash,
    }
}
