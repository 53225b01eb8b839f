//! A torrent's files as one ZIP, made as it is sent. Nothing is compressed, so the place of every byte is
//! known beforehand, and a download can be resumed.

mod format;

use std::{io, ops::Range, pin::pin, sync::Arc, time::Duration};

use axum::{
    http::{HeaderMap, HeaderValue, header, request::Parts},
    response::Response,
};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use tokio::{sync::OwnedSemaphorePermit, task::spawn_blocking, time::timeout};

use self::format::{Entry, Layout, Section};
use super::{
    Gateway, GatewayState,
    client_address::ClientAddress,
    conditions::Validators,
    download,
    error::{ApiError, Result},
    extract::Path,
    gateway::MAX_LARGE_ZIPS,
    torrents,
};
use crate::{
    content::{ContentId, MediaType, Timestamp, portable, to_usize},
    gate::Readable,
    limits::PerIpPermit,
    store,
    torrent::Torrent,
};

/// A download holds its list of files in memory. With up to this many, that is about what a connection
/// takes anyway. Downloads of larger folders take turns.
const FEW_FILES: usize = 1000;

const MAX_WAIT: Duration = Duration::from_secs(600);
/// CRCs that had to be worked out are saved when they are this many, or are of this many bytes.
const SAVE_CRCS_AFTER: (usize, u64) = (500, 16 << 20);

/// All of a folder's files, as a ZIP.
#[utoipa::path(get, path = "/f/{infohash}/zip",
    responses((status = OK, description = "The archive"), (status = PARTIAL_CONTENT, description = "The range that was asked for")))]
pub async fn download(
    gateway: GatewayState,
    Path(infohash): Path<String>,
    request: Parts,
) -> Result<Response> {
    let torrent = torrents::find(&gateway, &infohash).await?;
    let turn = match torrent.files().len() {
        0..=FEW_FILES => None,
        _ => Some(wait_for_turn(&gateway, &request).await?),
    };
    let collection = torrent.collection().await?;
    let name = match collection.filter(|_| torrent.summary.is_folder) {
        Some(collection) => portable::folder_name(collection.name.as_str()),
        None => torrent.summary.name.clone(),
    };
    let (dates, crcs): (Vec<_>, Vec<_>) = torrent.dates_and_crcs().await?.into_iter().unzip();
    if dates.len() != torrent.files().len() {
        return Err(store::Error::Gone.into());
    }

    let etag = etag(&torrent, &name, &dates);
    let validators = Validators::of_etag(etag.as_bytes());
    let mut headers = HeaderMap::new();
    headers.extend(etag.parse().map(|etag| (header::ETAG, etag)));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    if let Some(response) = download::judge(&request, &validators, &headers, None)? {
        return Ok(response);
    }
    headers.insert(header::CONTENT_DISPOSITION, download::attachment(&format!("{name}.zip")));

    let listed = torrent.clone();
    let layout = spawn_blocking(move || layout(&listed, &name, &dates)).await;
    let layout = layout.map_err(|panic| store::Error::from(io::Error::from(panic)))?;
    let about = download::Unstored {
        media_type: &MediaType::from_static("application/zip"),
        size: Some(layout.size),
        validators: Some(&validators),
    };
    let archive = Archive { torrent, layout, crcs, unsaved: Vec::new(), _turn: turn };
    let sent = &gateway.traffic.http_bytes;
    let mut response =
        download::respond_unstored(&gateway, &request, about, sent, |range| archive.read(range));
    if response.status().is_success() {
        response.headers_mut().extend(headers);
    }
    Ok(response)
}

type Turn = (PerIpPermit, OwnedSemaphorePermit);

async fn wait_for_turn(gateway: &Gateway, request: &Parts) -> Result<Turn> {
    let waiting = async {
        let own =
            gateway.zippers.acquire(ClientAddress::of(request).ip, None, MAX_LARGE_ZIPS / 4).await;
        Some((own, Arc::clone(&gateway.zipping).acquire_owned().await.ok()?))
    };
    timeout(MAX_WAIT, waiting).await.ok().flatten().ok_or_else(|| {
        let message = "too many large ZIPs are being sent; try again soon, or use the torrent";
        ApiError::unavailable(message).retry_after(60)
    })
}

/// It covers all that decides the archive's bytes.
fn etag(torrent: &Torrent, name: &str, dates: &[Timestamp]) -> String {
    let mut hasher = blake3::Hasher::new();
    hasher.update(torrent.summary.infohash.as_bytes()).update(name.as_bytes());
    for date in dates {
        hasher.update(&date.0.to_le_bytes());
    }
    format!("\"{}\"", &hasher.finalize().to_hex()[..32])
}

fn layout(torrent: &Torrent, name: &str, dates: &[Timestamp]) -> Layout {
    let files = torrent.files();
    let paths = portable::archive_paths(files.iter().map(|file| file.path.as_str()));
    let entries = paths.into_iter().zip(files).zip(dates).map(|((path, file), &modified)| Entry {
        path: if torrent.summary.is_folder { format!("{name}/{path}") } else { name.to_owned() },
        size: file.size,
        modified,
    });
    Layout::new(entries.collect())
}

struct Archive {
    torrent: Readable<Torrent>,
    layout: Layout,
    crcs: Vec<Option<u32>>,
    /// The CRCs that this download has worked out.
    unsaved: Vec<(ContentId, u32)>,
    _turn: Option<Turn>,
}

impl Archive {
    fn read(self, range: Range<u64>) -> impl Stream<Item = io::Result<Bytes>> {
        let parts = stream::try_unfold((self, range), |(mut archive, mut range)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let bytes = archive.read_some(&range).await?;
            range.start += bytes.len() as u64;
            store::Result::Ok(Some((bytes, (archive, range))))
        });
        parts.map_err(io::Error::other)
    }

    /// The first bytes of a range that is not empty.
    async fn read_some(&mut self, range: &Range<u64>) -> store::Result<Bytes> {
        let wanted = range.end - range.start;
        let (section, skip) = self.layout.section_at(range.start);
        let whole = match section {
            Section::Data(index) => {
                let content = self.torrent.open_file(index).await?;
                let part = skip..content.size.min(skip + wanted);
                return content.read_next(&part).await;
            }
            Section::LocalHeader(index) => {
                let crc = self.crc(index).await?;
                self.layout.local_header(index, crc)
            }
            Section::CentralHeader(index) => {
                let crc = self.crc(index).await?;
                self.layout.central_header(index, crc)
            }
            Section::End => {
                self.save_crcs().await;
                self.layout.end()
            }
        };
        let end = whole.len().min(to_usize(skip + wanted));
        Ok(Bytes::from(whole).slice(to_usize(skip)..end))
    }

    /// Content from before CRCs were stored has to be read for it.
    async fn crc(&mut self, index: usize) -> store::Result<u32> {
        if let Some(crc) = self.crcs[index] {
            return Ok(crc);
        }
        let content = self.torrent.open_file(index).await?;
        let mut hasher = crc32fast::Hasher::new();
        let mut parts = pin!(content.read(0..content.size));
        while let Some(bytes) = parts.try_next().await? {
            hasher.update(&bytes);
        }
        let crc = *self.crcs[index].insert(hasher.finalize());
        self.unsaved.push((content.id, crc));
        if self.unsaved.len() >= SAVE_CRCS_AFTER.0 || content.size >= SAVE_CRCS_AFTER.1 {
            self.save_crcs().await;
        }
        Ok(crc)
    }

    async fn save_crcs(&mut self) {
        let crcs = std::mem::take(&mut self.unsaved);
        if !crcs.is_empty()
            && let Err(error) = self.torrent.save_crcs(&crcs).await
        {
            tracing::debug!("cannot save CRCs, so the next ZIP will work them out again: {error}");
        }
    }
}
