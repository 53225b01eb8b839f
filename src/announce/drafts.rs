//! What the gateway's events say. No I/O.

use crate::{
    catalog::{Collection, File, MediaInfo, Rendition},
    content::{ContentId, FileName, Owner, SigningKeyId},
    torrent::{Links, Summary, TorrentFile},
};

pub const TORRENT: u16 = 2003;
pub const FILE: u16 = 1063;
pub const VIDEO: u16 = 21;
pub const UPRIGHT_VIDEO: u16 = 22;
pub const DELETION: u16 = 5;
const SERVER_LIST: u16 = 10063;
pub const APP_DATA: u16 = 30078;
pub const IDENTITY: &str = "nostr-over-bt-identity";

/// Relays commonly take 64 KiB. A larger folder lists its first files; the torrent has them all.
const MAX_FILE_TAG_BYTES: usize = 32_000;

type Tags = Vec<Vec<String>>;

pub struct Draft {
    pub kind: u16,
    pub owner: Option<Owner>,
    pub content: String,
    pub tags: Tags,
    /// What would make the event untrue if it changed. A port or a late thumbnail does not.
    pub essence: String,
}

macro_rules! tag {
    ($($part:expr),+) => { vec![$($part.to_string()),+] };
}

impl Draft {
    fn of(kind: u16, owner: Owner, mut tags: Tags, content: &str, essence: String) -> Self {
        if let Owner::Key(uploader) = owner {
            tags.push(tag!("p", uploader.to_hex()));
        }
        Self { kind, owner: Some(owner), content: content.to_owned(), tags, essence }
    }
}

/// NIP-94's tags. `original` is the hash of what was uploaded, if that was something else.
pub fn file_tags(links: &Links, file: &File, original: ContentId) -> Tags {
    let mut tags = vec![
        tag!("url", links.blob(file.content, file.media_type.extension(Some(&file.name)))),
        tag!("m", file.media_type.essence()),
        tag!("x", file.content),
        tag!("ox", original),
        tag!("size", file.size),
    ];
    if let Some(torrent) = &file.torrent {
        tags.extend([tag!("magnet", links.magnet(torrent)), tag!("i", torrent.infohash)]);
    }
    if let Some(media) = &file.media {
        tags.extend([
            tag!("dim", media.dim()),
            tag!("thumb", thumbnail(links, media)),
            tag!("blurhash", media.blurhash),
        ]);
        tags.extend(media.seconds().map(|seconds| tag!("duration", seconds)));
    }
    tags
}

fn thumbnail(links: &Links, media: &MediaInfo) -> String {
    links.blob(media.thumbnail, &media.thumbnail_extension)
}

/// `videos` are the file's playable renditions.
pub fn of_file(links: &Links, file: &File, videos: &[Rendition]) -> Vec<Draft> {
    let essence = format!("{} {}", file.media_type, file.name);
    let mut tags = file_tags(links, file, file.content);
    tags.push(tag!("alt", file.name));
    let mut drafts = vec![Draft::of(FILE, file.owner, tags, file.name.as_str(), essence)];
    if let Some(torrent) = &file.torrent {
        let listed =
            vec![tag!("file", torrent.name, torrent.size), tag!("t", file.media_type.kind())];
        drafts.insert(0, of_torrent(links, file.owner, &file.name, torrent, listed));
    }
    drafts.extend(file.media.as_ref().and_then(|media| of_video(links, file, media, videos)));
    drafts
}

pub fn of_collection(links: &Links, collection: &Collection, files: &[TorrentFile]) -> Draft {
    let torrent = &collection.torrent;
    let mut room = MAX_FILE_TAG_BYTES;
    let listed = files.iter().map_while(|file| {
        let path = if torrent.is_folder { &file.path } else { &torrent.name };
        room = room.checked_sub(path.len() + 32)?;
        Some(tag!("file", path, file.size))
    });
    of_torrent(links, collection.owner, &collection.name, torrent, listed.collect())
}

fn of_torrent(
    links: &Links,
    owner: Owner,
    title: &FileName,
    torrent: &Summary,
    listed: Tags,
) -> Draft {
    let mut tags = vec![
        tag!("title", title),
        tag!("x", torrent.infohash),
        tag!("name", torrent.name),
        tag!("size", torrent.size),
        tag!("magnet", links.magnet(torrent)),
        tag!("webseed", links.webseed(torrent)),
    ];
    tags.extend(links.trackers.iter().map(|tracker| tag!("tracker", tracker)).chain(listed));
    Draft::of(TORRENT, owner, tags, "", format!("{} {title}", torrent.infohash))
}

fn of_video(links: &Links, file: &File, media: &MediaInfo, videos: &[Rendition]) -> Option<Draft> {
    let (mp4, hls) = media.mp4.zip(media.hls)?;
    let imeta = |id, extension, media_type: &str, dim: String, size: Option<u64>| {
        let mut fields = tag!(
            "imeta",
            format!("url {}", links.blob(id, extension)),
            format!("m {media_type}"),
            format!("x {id}")
        );
        fields.extend([
            format!("dim {dim}"),
            format!("image {}", thumbnail(links, media)),
            format!("blurhash {}", media.blurhash),
        ]);
        fields.extend(
            size.map(|size| format!("size {size}"))
                .into_iter()
                .chain(media.seconds().map(|seconds| format!("duration {seconds}"))),
        );
        fields
    };
    // Clients play the first that they can.
    let mut videos: Vec<_> = videos.iter().collect();
    videos.sort_by_key(|video| (video.id != mp4, std::cmp::Reverse(video.width)));
    let mut tags = vec![
        tag!("title", file.name),
        tag!("published_at", file.uploaded_at.0),
        tag!("alt", file.name),
    ];
    tags.extend(videos.iter().map(|video| {
        imeta(
            video.id,
            "mp4",
            "video/mp4",
            format!("{}x{}", video.width, video.height),
            Some(video.size),
        )
    }));
    tags.push(imeta(hls, "m3u8", "application/x-mpegURL", media.dim(), None));
    let kind = if media.height > media.width { UPRIGHT_VIDEO } else { VIDEO };
    Some(Draft::of(kind, file.owner, tags, "", format!("{mp4} {hls} {}", file.name)))
}

pub fn of_gateway(links: &Links, transport: SigningKeyId) -> Vec<Draft> {
    let draft = |kind, tag, content: String| Draft {
        kind,
        owner: None,
        tags: vec![tag],
        essence: content.clone(),
        content,
    };
    vec![
        draft(SERVER_LIST, tag!("server", links.base), String::new()),
        draft(APP_DATA, tag!("d", IDENTITY), transport.to_string()),
    ]
}

pub fn deletion(retracted: impl Iterator<Item = (crate::content::EventId, u16)>) -> Draft {
    let (ids, kinds): (Vec<_>, std::collections::BTreeSet<_>) = retracted.unzip();
    let tags = ids
        .iter()
        .map(|id| tag!("e", id))
        .chain(kinds.iter().map(|kind| tag!("k", kind)))
        .collect();
    Draft { kind: DELETION, owner: None, content: String::new(), tags, essence: String::new() }
}
