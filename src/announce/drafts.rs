//! Builds the unsigned Nostr events with which the gateway announces files, folders and itself. No
//! I/O.

use nostr::RelayUrl;
use serde_json::json;

use super::limits::RelayEventSizeLimits;
use crate::{
    catalog::{Collection, FileRecord, MediaInfo, Rendition},
    content::{ContentId, FileName, Owner, SigningKeyId},
    torrent::{GatewayLinks, TorrentFile, TorrentSummary},
};

pub const TORRENT_KIND: u16 = 2003;
pub const FILE_KIND: u16 = 1063;
pub const VIDEO_KIND: u16 = 21;
pub const PORTRAIT_VIDEO_KIND: u16 = 22;
pub const DELETION_KIND: u16 = 5;
const SERVER_LIST_KIND: u16 = 10063;
pub const APP_DATA_KIND: u16 = 30078;
pub const IDENTITY_D_TAG: &str = "nostr-over-bt-identity";

const PROFILE_KIND: u16 = 0;
const RELAY_LIST_KIND: u16 = 10002;
/// The tag on the profile and relay list that the gateway publishes. It distinguishes them from a
/// profile or relay list that a person has published with the same key.
pub const CLIENT_TAG: [&str; 2] = ["client", "seedhead"];

/// Bytes to reserve in a relay message for everything but the event's tags, and for the `file` tag
/// that sums up the files of a folder that did not fit.
const MESSAGE_OVERHEAD: usize = 600;
/// The size in bytes of one `e` tag in a deletion event.
const RETRACTION_BYTES: usize = 73;

/// The tags of a Nostr event. Each tag is a name followed by its values.
type EventTags = Vec<Vec<String>>;

/// A Nostr event that has not been dated or signed yet.
pub struct EventDraft {
    pub kind: u16,
    pub owner: Option<Owner>,
    pub content: String,
    pub tags: EventTags,
    /// The facts that the event asserts. When they change, the published event is retracted and
    /// replaced. Details such as a port or a thumbnail that arrived late are left out, so that they
    /// cause no replacement.
    pub asserted_facts: String,
}

macro_rules! tag {
    ($($part:expr),+) => { vec![$($part.to_string()),+] };
}

impl EventDraft {
    fn of(
        kind: u16,
        owner: Owner,
        mut tags: EventTags,
        content: &str,
        asserted_facts: String,
    ) -> Self {
        if let Some(uploader) = owner.key() {
            tags.push(tag!("p", uploader.to_hex()));
        }
        Self { kind, owner: Some(owner), content: content.to_owned(), tags, asserted_facts }
    }
}

/// Returns the NIP-94 tags that describe a file. `original` is the hash of the uploaded bytes,
/// which differs from the file's hash if the gateway has transformed the upload.
pub fn file_tags(links: &GatewayLinks, file: &FileRecord, original: ContentId) -> EventTags {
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

fn thumbnail(links: &GatewayLinks, media: &MediaInfo) -> String {
    links.blob(media.thumbnail, &media.thumbnail_extension)
}

/// Builds a file's events: a file event, plus a torrent event and a video event where they apply.
/// `videos` are the file's playable renditions.
pub fn file_events(
    links: &GatewayLinks,
    file: &FileRecord,
    videos: &[Rendition],
) -> Vec<EventDraft> {
    let asserted_facts = format!("{} {}", file.media_type, file.name);
    let mut tags = file_tags(links, file, file.content);
    tags.push(tag!("alt", file.name));
    let mut drafts =
        vec![EventDraft::of(FILE_KIND, file.owner, tags, file.name.as_str(), asserted_facts)];
    if let Some(torrent) = &file.torrent {
        let listed =
            vec![tag!("file", torrent.name, torrent.size), tag!("t", file.media_type.kind())];
        drafts.insert(0, torrent_event(links, file.owner, &file.name, torrent, listed));
    }
    drafts.extend(file.media.as_ref().and_then(|media| video_event(links, file, media, videos)));
    drafts
}

/// Builds a folder's torrent event. If the list of files would exceed `limits`, the event lists the
/// first files, and then one entry with the total size of the rest. That entry is needed because
/// clients such as dtan add up the entries to get the torrent's size.
pub fn collection_event(
    links: &GatewayLinks,
    collection: &Collection,
    files: &[TorrentFile],
    limits: RelayEventSizeLimits,
) -> EventDraft {
    let torrent = &collection.torrent;
    let draft = |listed| torrent_event(links, collection.owner, &collection.name, torrent, listed);
    let other_tags = draft(Vec::new()).tags;
    let mut room =
        limits.bytes.saturating_sub(MESSAGE_OVERHEAD + json!(other_tags).to_string().len());
    let fitting = files.iter().map_while(|file| {
        let tag =
            tag!("file", if torrent.is_folder { &file.path } else { &torrent.name }, file.size);
        room = room.checked_sub(json!(tag).to_string().len() + 1)?;
        Some(tag)
    });
    let mut listed: EventTags =
        fitting.take(limits.tags.saturating_sub(other_tags.len() + 1)).collect();
    let rest = &files[listed.len()..];
    if !rest.is_empty() {
        let size: u64 = rest.iter().map(|file| file.size).sum();
        listed.push(tag!("file", format!("({} more)", rest.len()), size));
    }
    draft(listed)
}

fn torrent_event(
    links: &GatewayLinks,
    owner: Owner,
    title: &FileName,
    torrent: &TorrentSummary,
    listed: EventTags,
) -> EventDraft {
    let mut tags = vec![
        tag!("title", title),
        tag!("x", torrent.infohash),
        tag!("name", torrent.name),
        tag!("size", torrent.size),
        tag!("magnet", links.magnet(torrent)),
        tag!("webseed", links.webseed(torrent)),
    ];
    tags.extend(links.trackers.iter().map(|tracker| tag!("tracker", tracker)).chain(listed));
    EventDraft::of(TORRENT_KIND, owner, tags, "", format!("{} {title}", torrent.infohash))
}

fn video_event(
    links: &GatewayLinks,
    file: &FileRecord,
    media: &MediaInfo,
    videos: &[Rendition],
) -> Option<EventDraft> {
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
    // List the main MP4 first and then the widest, because clients play the first format they
    // support.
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
    let kind = if media.height > media.width { PORTRAIT_VIDEO_KIND } else { VIDEO_KIND };
    Some(EventDraft::of(kind, file.owner, tags, "", format!("{mp4} {hls} {}", file.name)))
}

/// Builds the gateway's Blossom server list, and the event that names the key of its DHT feed.
pub fn gateway_events(links: &GatewayLinks, transport: SigningKeyId) -> Vec<EventDraft> {
    let draft = |kind, tag, content: String| EventDraft {
        kind,
        owner: None,
        tags: vec![tag],
        asserted_facts: content.clone(),
        content,
    };
    vec![
        draft(SERVER_LIST_KIND, tag!("server", links.base), String::new()),
        draft(APP_DATA_KIND, tag!("d", IDENTITY_D_TAG), transport.to_string()),
    ]
}

/// Builds the gateway's profile (NIP-01), and the list of relays that have its events (NIP-65).
pub fn profile_events(links: &GatewayLinks, relays: &[&RelayUrl]) -> Vec<EventDraft> {
    let draft = |kind, mut tags: EventTags, content: String| {
        tags.push(CLIENT_TAG.map(str::to_owned).into());
        EventDraft {
            kind,
            owner: None,
            asserted_facts: json!([tags, content]).to_string(),
            tags,
            content,
        }
    };
    let profile = json!({
        "name": links.base.split_once("://").map_or(&*links.base, |(_, host)| host),
        "about": "The public files of a Seedhead gateway.",
        "website": links.base,
        "bot": true,
    });
    let mut drafts = vec![draft(PROFILE_KIND, Vec::new(), profile.to_string())];
    if !relays.is_empty() {
        let tags = relays.iter().map(|url| tag!("r", url.as_str_without_trailing_slash()));
        drafts.push(draft(RELAY_LIST_KIND, tags.collect(), String::new()));
    }
    drafts
}

/// Returns how many events one deletion event can retract without exceeding `limits`.
pub fn max_retracted(limits: RelayEventSizeLimits) -> usize {
    /// A deletion event has one `k` tag for each kind of event that it retracts: at most four.
    const KIND_TAGS: usize = 4;
    let by_size = limits.bytes.saturating_sub(MESSAGE_OVERHEAD) / RETRACTION_BYTES;
    by_size.min(limits.tags.saturating_sub(KIND_TAGS)).clamp(1, 200)
}

pub fn deletion(retracted: impl Iterator<Item = (crate::content::EventId, u16)>) -> EventDraft {
    let (ids, kinds): (Vec<_>, std::collections::BTreeSet<_>) = retracted.unzip();
    let tags = ids
        .iter()
        .map(|id| tag!("e", id))
        .chain(kinds.iter().map(|kind| tag!("k", kind)))
        .collect();
    EventDraft {
        kind: DELETION_KIND,
        owner: None,
        content: String::new(),
        tags,
        asserted_facts: String::new(),
    }
}
