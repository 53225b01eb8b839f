//! Chooses and builds the preview of a file or a folder for its share page.

use super::words;
use crate::{
    catalog::{Collection, JobStatus, MediaInfo},
    config::text::decode_lossy,
    content::{Content, ContentId, MediaType},
    gate::Readable,
    http::{Gateway, error::Result},
    media,
    torrent::Torrent,
};

const MAX_TEXT_BYTES: u64 = 64_000;
/// For an image larger than this, the thumbnail is shown instead.
const MAX_IMAGE_BYTES: u64 = 25_000_000;
const FILES_PER_PAGE: usize = 200;
const WEB_IMAGES: [&str; 7] = [
    "image/avif",
    "image/bmp",
    "image/gif",
    "image/jpeg",
    "image/png",
    "image/svg+xml",
    "image/webp",
];
const WEB_VIDEOS: [&str; 2] = ["video/mp4", "video/webm"];

pub enum Preview {
    Video(VideoPlayerView),
    Audio(String),
    Image(String),
    Text {
        text: String,
        is_cut: bool,
    },
    /// A link to a document that opens in the browser's viewer. Phones cannot embed that viewer in
    /// a page.
    Document(String),
    Folder(FolderListingPage),
    None,
}

pub struct VideoPlayerView {
    /// The video to play, or None while there is no version that browsers can play.
    pub source: Option<VideoSource>,
    /// The qualities that the viewer can choose from, largest first.
    pub qualities: Vec<VideoSource>,
    /// The state of the conversion, or None once the MP4 exists.
    pub conversion: Option<VideoConversionStatus>,
}

#[derive(Clone, Default, PartialEq)]
pub struct VideoSource {
    /// The length of the picture's shorter side, in pixels.
    pub side: u64,
    pub file: String,
    /// The playlist, if the source is an HLS rung. Given the rung's file instead of its playlist,
    /// Chromium reads every fragment before it starts to play.
    pub playlist: Option<String>,
}

pub struct FolderListingPage {
    pub entries: Vec<FolderListingEntry>,
    pub page: usize,
    pub pages: usize,
}

pub struct FolderListingEntry {
    pub folder: String,
    pub name: String,
    pub icon: &'static str,
    pub size: u64,
    pub url: String,
}

/// A video conversion that is queued, is running or has failed.
pub struct VideoConversionStatus {
    pub has_failed: bool,
    pub is_running: bool,
    pub percent: Option<i64>,
    /// Why the conversion has failed or is waiting.
    pub reason: Option<String>,
}

impl VideoConversionStatus {
    pub async fn of(gateway: &Gateway, content: &Readable<Content>) -> Result<Option<Self>> {
        let job = gateway.library.media_files().conversion(content).await?;
        Ok(job.map(|JobStatus { state, progress, error }| Self {
            has_failed: state == "failed",
            is_running: state == "running",
            percent: progress,
            reason: error.as_deref().map(words::sentence),
        }))
    }
}

impl Preview {
    /// Builds a file's preview. `quality` selects a video's rendition by its shorter side, in
    /// pixels.
    pub async fn of_file(
        gateway: &Gateway,
        content: &Readable<Content>,
        media: Option<&MediaInfo>,
        quality: Option<u64>,
    ) -> Result<Self> {
        let links = &gateway.relative_links;
        let media_type = &content.media_type;
        let original = links.blob(content.id, media_type.extension(None));
        if let Some(&MediaInfo { mp4: Some(mp4), hls, .. }) = media {
            return Ok(Self::Video(
                VideoPlayerView::converted(gateway, content, mp4, hls, quality).await?,
            ));
        }
        let conversion = VideoConversionStatus::of(gateway, content).await?;
        let is_one_of = |types: &[&str]| types.contains(&media_type.essence());
        let thumbnail = media.map(|media| links.blob(media.thumbnail, &media.thumbnail_extension));
        Ok(match media_type.kind() {
            "audio" => Self::Audio(original),
            _ if is_one_of(&["application/pdf"]) => Self::Document(original),
            _ if is_one_of(&WEB_VIDEOS) || conversion.is_some() => Self::Video(VideoPlayerView {
                source: is_one_of(&WEB_VIDEOS)
                    .then_some(VideoSource { file: original, ..VideoSource::default() }),
                qualities: Vec::new(),
                conversion,
            }),
            _ if is_one_of(&WEB_IMAGES) && content.size <= MAX_IMAGE_BYTES => Self::Image(original),
            _ => match thumbnail {
                Some(thumbnail) => Self::Image(thumbnail),
                None => Self::of_text(content).await?,
            },
        })
    }

    async fn of_text(content: &Readable<Content>) -> Result<Self> {
        let start = content.read_start(MAX_TEXT_BYTES).await?;
        let is_cut = content.size > MAX_TEXT_BYTES;
        Ok(as_text(&start, is_cut, &content.media_type)
            .map_or(Self::None, |text| Self::Text { text, is_cut }))
    }

    /// Builds one page of a folder's list of files. Pages are numbered from 1.
    pub async fn of_folder(
        gateway: &Gateway,
        torrent: &Readable<Torrent>,
        collection: Option<&Collection>,
        page: usize,
    ) -> Result<Self> {
        let pages = torrent.files().len().div_ceil(FILES_PER_PAGE);
        let page = page.clamp(1, pages);
        let range = (page - 1) * FILES_PER_PAGE..torrent.files().len().min(page * FILES_PER_PAGE);
        let owner_paths = match collection {
            Some(collection) => torrent.paths_in(collection, range.clone()).await?,
            None => Vec::new(),
        };
        let entries = torrent.files()[range].iter().enumerate().map(|(index, file)| {
            let path = owner_paths.get(index).map_or(file.path.as_str(), |path| path.as_str());
            let (folder, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
            let media_type = mime_guess::from_path(name).first_raw().map(MediaType::from_static);
            FolderListingEntry {
                folder: folder.to_owned(),
                name: name.to_owned(),
                icon: media_type.as_ref().map_or("file", words::icon),
                size: file.size,
                url: gateway.relative_links.download(&torrent.summary, &file.path),
            }
        });
        Ok(Self::Folder(FolderListingPage { entries: entries.collect(), page, pages }))
    }
}

impl VideoPlayerView {
    pub fn is_converting(&self) -> bool {
        self.conversion.as_ref().is_some_and(|conversion| !conversion.has_failed)
    }

    async fn converted(
        gateway: &Gateway,
        video: &Readable<Content>,
        mp4: ContentId,
        hls: Option<ContentId>,
        quality: Option<u64>,
    ) -> Result<Self> {
        let links = &gateway.relative_links;
        let master = match hls {
            Some(hls) => video.open_related(hls).await?,
            None => None,
        };
        let rungs = match master {
            Some(master) => {
                media::rungs(&String::from_utf8_lossy(&master.read_start(MAX_TEXT_BYTES).await?))
            }
            None => Vec::new(),
        };
        let mut full_mp4 = VideoSource { file: links.blob(mp4, "mp4"), ..VideoSource::default() };
        let mut qualities = Vec::new();
        for rendition in video.playable_renditions().await? {
            let side = rendition.width.min(rendition.height);
            if rendition.id == mp4 {
                full_mp4.side = side;
            } else if let Some(&(_, playlist)) = rungs.iter().find(|rung| rung.0 == side) {
                let file = links.blob(rendition.id, "mp4");
                let playlist = links.blob(playlist, "m3u8");
                qualities.push(VideoSource { side, file, playlist: Some(playlist) });
            }
        }
        qualities.insert(0, full_mp4.clone());
        qualities.sort_by_key(|source| std::cmp::Reverse(source.side));
        qualities.dedup_by_key(|source| source.side);
        let chosen = qualities.iter().find(|source| Some(source.side) == quality).cloned();
        Ok(Self { source: chosen.or(Some(full_mp4)), qualities, conversion: None })
    }
}

/// Decodes the start of a file as text, or returns None if the file is binary. Text that is not
/// Unicode is decoded with the charset of its media type, or else as Windows-1252.
fn as_text(start: &[u8], is_cut: bool, media_type: &MediaType) -> Option<String> {
    let (mut text, _) = decode_lossy(start);
    if is_cut {
        text.pop();
    }
    if text.contains('\u{fffd}') && str::from_utf8(start).is_err_and(|it| it.error_len().is_some())
    {
        let label = media_type.as_str().split_once("charset=").map_or("latin1", |(_, label)| label);
        let encoding = encoding_rs::Encoding::for_label(label.as_bytes());
        text = encoding.filter(|_| media_type.kind() == "text")?.decode(start).0.into_owned();
    }
    let is_binary = text.contains(|c: char| c.is_control() && !c.is_whitespace() && c != '\x1b');
    (!is_binary).then_some(text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn plain(bytes: &[u8], is_cut: bool) -> Option<String> {
        as_text(bytes, is_cut, &MediaType::from_static("text/plain"))
    }

    #[test]
    fn text_is_shown_however_it_was_saved_and_other_bytes_are_not() {
        assert_eq!(plain(b"caf\xe9 au lait", false).unwrap(), "café au lait");
        assert_eq!(plain(b"\xff\xfe\xe9\0\r\0\n\0", false).unwrap(), "é\n");
        assert_eq!(plain(b"ab\0\x01", false), None);
        assert_eq!(
            as_text(b"caf\xe9 au lait", false, &MediaType::from_static("application/zip")),
            None
        );
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_cut_leaves_no_broken_character(text in "[a-zé報😀]{2,9}", at: prop::sample::Index) {
            let shown = plain(&text.as_bytes()[..at.index(text.len())], true).unwrap();
            prop_assert!(text.starts_with(&shown));
        }
    }
}
