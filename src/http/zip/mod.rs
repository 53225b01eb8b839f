//! Serves a torrent's files as one ZIP, which is generated while it is sent. Nothing is compressed,
//! so the offset of every byte is known in advance, and a download can be resumed.

mod format;

use std::{io, ops::Range, pin::pin, sync::Arc, time::Duration};

use axum::{
    http::{HeaderMap, HeaderValue, header, request::Parts},
    response::Response,
};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use tokio::{sync::OwnedSemaphorePermit, task::spawn_blocking, time::timeout};

use self::format::{ZipEntry, ZipLayout, ZipSection};
use super::{
    Gateway, GatewayState,
    client_address::ClientAddress,
    conditions::CacheValidators,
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

/// A download holds its list of files in memory. A list of up to this many files takes about as
/// much memory as the connection itself. The download of a larger folder must wait for a permit.
const MAX_FILES_WITHOUT_PERMIT: usize = 1000;

const PERMIT_TIMEOUT: Duration = Duration::from_secs(600);
/// The CRCs that a download has computed are saved once there are this many.
const MAX_UNSAVED_CRCS: usize = 500;
/// The computed CRCs are also saved right after computing the CRC of a file this large.
const SAVE_CRC_AT_ONCE_BYTES: u64 = 16 << 20;

/// Downloads all of a folder's files as a ZIP.
#[utoipa::path(get, path = "/f/{infohash}/zip",
    responses((status = OK, description = "The archive"), (status = PARTIAL_CONTENT, description = "The range that was asked for")))]
pub async fn download(
    gateway: GatewayState,
    Path(infohash): Path<String>,
    request: Parts,
) -> Result<Response> {
    let torrent = torrents::find(&gateway, &infohash).await?;
    let permits = match torrent.files().len() {
        0..=MAX_FILES_WITHOUT_PERMIT => None,
        _ => Some(acquire_permits(&gateway, &request).await?),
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
    let validators = CacheValidators::of_etag(etag.as_bytes());
    let mut headers = HeaderMap::new();
    headers.extend(etag.parse().map(|etag| (header::ETAG, etag)));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    if let Some(response) = download::conditional_response(&request, &validators, &headers, None)? {
        return Ok(response);
    }
    headers.insert(header::CONTENT_DISPOSITION, download::attachment(&format!("{name}.zip")));

    let torrent_for_layout = torrent.clone();
    let layout = spawn_blocking(move || layout(&torrent_for_layout, &name, &dates)).await;
    let layout = layout.map_err(|panic| store::Error::from(io::Error::from(panic)))?;
    let description = download::GeneratedBodyInfo {
        media_type: &MediaType::from_static("application/zip"),
        size: Some(layout.size),
        validators: Some(&validators),
    };
    let archive =
        ZipDownload { torrent, layout, crcs, unsaved_crcs: Vec::new(), _permits: permits };
    let sent = &gateway.traffic.http_bytes;
    let mut response = download::respond_unstored(&gateway, &request, description, sent, |range| {
        archive.read(range)
    });
    if response.status().is_success() {
        response.headers_mut().extend(headers);
    }
    Ok(response)
}

/// A large download's permits from the limit of its IP address and from the overall limit.
type ZipPermits = (PerIpPermit, OwnedSemaphorePermit);

async fn acquire_permits(gateway: &Gateway, request: &Parts) -> Result<ZipPermits> {
    let waiting = async {
        let ip_permit = gateway
            .large_zips_per_ip
            .acquire(ClientAddress::of(request).ip, None, MAX_LARGE_ZIPS / 4)
            .await;
        Some((ip_permit, Arc::clone(&gateway.large_zip_permits).acquire_owned().await.ok()?))
    };
    timeout(PERMIT_TIMEOUT, waiting).await.ok().flatten().ok_or_else(|| {
        let message = "too many large ZIPs are being sent; try again soon, or use the torrent";
        ApiError::unavailable(message).retry_after(60)
    })
}

/// Computes the archive's ETag from everything that determines the archive's bytes.
fn etag(torrent: &Torrent, name: &str, dates: &[Timestamp]) -> String {
    let mut hasher = blake3::Hasher::new();
    hasher.update(torrent.summary.infohash.as_bytes()).update(name.as_bytes());
    for date in dates {
        hasher.update(&date.0.to_le_bytes());
    }
    format!("\"{}\"", &hasher.finalize().to_hex()[..32])
}

fn layout(torrent: &Torrent, name: &str, dates: &[Timestamp]) -> ZipLayout {
    let files = torrent.files();
    let paths = portable::archive_paths(files.iter().map(|file| file.path.as_str()));
    let entries =
        paths.into_iter().zip(files).zip(dates).map(|((path, file), &modified)| ZipEntry {
            path: if torrent.summary.is_folder {
                format!("{name}/{path}")
            } else {
                name.to_owned()
            },
            size: file.size,
            modified,
        });
    ZipLayout::new(entries.collect())
}

struct ZipDownload {
    torrent: Readable<Torrent>,
    layout: ZipLayout,
    crcs: Vec<Option<u32>>,
    /// The CRCs that this download has computed but not yet saved.
    unsaved_crcs: Vec<(ContentId, u32)>,
    _permits: Option<ZipPermits>,
}

impl ZipDownload {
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

    /// Reads the start of a non-empty range, at most to the end of one section.
    async fn read_some(&mut self, range: &Range<u64>) -> store::Result<Bytes> {
        let wanted = range.end - range.start;
        let (section, skip) = self.layout.section_at(range.start);
        let section_bytes = match section {
            ZipSection::Data(index) => {
                let content = self.torrent.open_file(index).await?;
                let part = skip..content.size.min(skip + wanted);
                return content.read_next(&part).await;
            }
            ZipSection::LocalHeader(index) => {
                let crc = self.crc(index).await?;
                self.layout.local_header(index, crc)
            }
            ZipSection::CentralHeader(index) => {
                let crc = self.crc(index).await?;
                self.layout.central_header(index, crc)
            }
            ZipSection::End => {
                self.save_crcs().await;
                self.layout.end()
            }
        };
        let end = section_bytes.len().min(to_usize(skip + wanted));
        Ok(Bytes::from(section_bytes).slice(to_usize(skip)..end))
    }

    /// Returns the CRC-32 of a file. If the catalog has no CRC for the content, which is the case
    /// for content that an older release stored, the file is read to compute the CRC.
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
        self.unsaved_crcs.push((content.id, crc));
        if self.unsaved_crcs.len() >= MAX_UNSAVED_CRCS || content.size >= SAVE_CRC_AT_ONCE_BYTES {
            self.save_crcs().await;
        }
        Ok(crc)
    }

    async fn save_crcs(&mut self) {
        let crcs = std::mem::take(&mut self.unsaved_crcs);
        if !crcs.is_empty()
            && let Err(error) = self.torrent.save_crcs(&crcs).await
        {
            tracing::debug!("cannot save CRCs, so the next ZIP will work them out again: {error}");
        }
    }
}
