//! Downloads a file over HTTP, and resumes with a range request if the connection breaks.
//!
//! A download is resumed only if two versions of the file cannot be mixed unnoticed: either the
//! server gave a validator (`ETag` or `Last-Modified`), or the caller will verify the file's hash.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, stream};
use reqwest::{
    Method, Response,
    header::{self, HeaderMap},
};
use tokio::time::{Instant, sleep, timeout_at};
use url::Url;

use super::{
    DownloadStorage, FetchError, Fetcher, HttpSource, ResponseFileInfo, Result,
    encoding::{DecompressedBodyMarker, is_encoded},
    http::{MIN_PROGRESS_BYTES, host, request_error, require_success, status_error},
    retry::pause_after,
    storage::run_blocking,
};
use crate::torrent::{MAX_METAINFO, Metainfo};

/// How many times in a row a download is resumed without progress before it fails.
const MAX_RESUME_ATTEMPTS: u32 = 3;
/// How often the downloaded bytes are synced to disk and the resume point is saved.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// Received bytes are collected until there are this many, and then written together.
const WRITE_BATCH_SIZE: usize = 256 << 10;

/// The saved state from which an HTTP download can be resumed: how many bytes have been received,
/// and of which version of the file.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct DownloadResumePoint {
    pub offset: u64,
    pub size: Option<u64>,
    /// The strong `ETag` or the `Last-Modified` date, to send as `If-Range`.
    validator: Option<String>,
    /// Whether the response had a `Content-Encoding` that was decoded. Such a download cannot be
    /// resumed, because `offset` counts decoded bytes and the server's ranges do not.
    #[serde(default)]
    is_decoded: bool,
}

/// An HTTP download in progress. It yields the body in order, and reconnects after transient
/// failures.
pub struct HttpDownload {
    pub head: ResponseFileInfo,
    pub resume_point: DownloadResumePoint,
    fetcher: Fetcher,
    url: Url,
    response: Response,
    /// Whether the caller will verify the file's hash, which makes resuming safe without a
    /// validator.
    is_hash_checked: bool,
    started: Instant,
    /// The offset at which the download last counted as making progress.
    last_progress_offset: u64,
    /// The time spent waiting for the server since the last progress or reconnection.
    waited: Duration,
    /// The number of attempts to resume since the last progress.
    resume_attempts: u32,
}

impl Fetcher {
    /// Starts downloading from the first of the source's URLs that works. The download resumes at
    /// `from` if that is safe, and otherwise starts at offset zero.
    pub async fn open(&self, web: &HttpSource, from: &DownloadResumePoint) -> Result<HttpDownload> {
        let mut fault = FetchError::Refused("it names no server to fetch from".into());
        for url in &web.urls {
            match self.open_url(url, web, from).await {
                Ok(download) => return Ok(download),
                Err(next) => fault = next,
            }
        }
        Err(fault)
    }

    async fn open_url(
        &self,
        url: &Url,
        web: &HttpSource,
        from: &DownloadResumePoint,
    ) -> Result<HttpDownload> {
        let is_hash_checked = web.hash.is_some();
        let mut download = match self.request_rest(url, from, is_hash_checked).await? {
            Some(download) => download,
            None => self.download(url, self.get(url).await?)?,
        };
        download.is_hash_checked = is_hash_checked;
        download.head.name = download.head.server_file_name(web.name.as_ref());
        match (web.size, download.head.size) {
            (Some(wanted), Some(found)) if wanted != found => Err(FetchError::Refused(format!(
                "{} has {found} bytes for it, not {wanted}",
                host(url)
            ))),
            _ => Ok(download),
        }
    }

    /// Turns the response to a GET without a `Range` header into a download. Fails unless the
    /// status is 200.
    pub fn download(&self, url: &Url, response: Response) -> Result<HttpDownload> {
        if response.status() != 200 {
            return Err(status_error(&response));
        }
        Ok(self.new_download(url, response))
    }

    fn new_download(&self, url: &Url, response: Response) -> HttpDownload {
        let head = ResponseFileInfo::of(&response);
        let offset = head.start.unwrap_or_default();
        HttpDownload {
            resume_point: DownloadResumePoint {
                offset,
                size: head.size,
                validator: head.validator(),
                is_decoded: response.extensions().get::<DecompressedBodyMarker>().is_some(),
            },
            head,
            fetcher: self.clone(),
            url: url.clone(),
            response,
            is_hash_checked: false,
            started: Instant::now(),
            last_progress_offset: offset,
            waited: Duration::ZERO,
            resume_attempts: 0,
        }
    }

    /// Requests the rest of the file, starting at `from`. The returned download is either the rest
    /// of the same version, or the whole current version if the server sent that instead. Returns
    /// `None` if resuming is unsafe or the server sent neither.
    async fn request_rest(
        &self,
        url: &Url,
        from: &DownloadResumePoint,
        is_hash_checked: bool,
    ) -> Result<Option<HttpDownload>> {
        let validator = from.validator.as_ref().filter(|_| !is_hash_checked);
        if from.offset == 0 || from.is_decoded || !(is_hash_checked || validator.is_some()) {
            return Ok(None);
        }
        let mut headers = HeaderMap::new();
        headers.extend(format!("bytes={}-", from.offset).parse().map(|it| (header::RANGE, it)));
        headers.extend(validator.and_then(|text| Some((header::IF_RANGE, text.parse().ok()?))));
        let response = self.send(Method::GET, url, headers).await?;
        if response.status() == 416 || (response.status() == 206 && is_encoded(&response)) {
            return Ok(None);
        }
        let is_whole = response.status() == 200;
        let mut download = self.new_download(url, require_success(response)?);
        // Some servers ignore `If-Range`, so compare the validator here as well.
        let DownloadResumePoint { offset, size, validator: now, .. } = &mut download.resume_point;
        let is_same = is_hash_checked || now.is_none() || *now == from.validator;
        let is_rest = *offset == from.offset && from.size.is_none_or(|known| *size == Some(known));
        if !is_whole {
            now.clone_from(&from.validator);
        }
        Ok((is_whole || (is_same && is_rest)).then_some(download))
    }
}

impl HttpDownload {
    /// The next bytes of the file, or `None` at its end. Resumes the download after a transient
    /// failure.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            match self.next_without_resuming().await {
                Err(fault) if fault.is_transient() => self.resume(fault).await?,
                next => return next,
            }
        }
    }

    /// Like [`Self::next`], but reads only the current response and never reconnects.
    pub(super) async fn next_without_resuming(&mut self) -> Result<Option<Bytes>> {
        let fetcher = &self.fetcher;
        let url = &self.url;
        let asked = Instant::now();
        let idle_time_left = fetcher.idle_timeout.saturating_sub(self.waited);
        let deadline = self.started + fetcher.time_limit;
        let next = timeout_at(deadline.min(asked + idle_time_left), self.response.chunk()).await;
        if Instant::now() >= deadline {
            return Err(fetcher.time_limit_error());
        }
        let next = next
            .map_err(|_| fetcher.stall_error(url))?
            .map_err(|error| request_error(url, &error))?;
        let DownloadResumePoint { offset, size, .. } = &mut self.resume_point;
        let Some(bytes) = next else {
            let short = || FetchError::Unavailable(format!("{} stopped before the end", host(url)));
            return if size.is_some_and(|size| *offset < size) { Err(short()) } else { Ok(None) };
        };
        *offset += bytes.len() as u64;
        self.waited += asked.elapsed();
        if size.is_some_and(|size| *offset > size) {
            return Err(FetchError::Refused(format!("{} sent more than it announced", host(url))));
        }
        if *offset - self.last_progress_offset >= MIN_PROGRESS_BYTES as u64 {
            self.last_progress_offset = *offset;
            self.waited = Duration::ZERO;
            self.resume_attempts = 0;
        }
        fetcher.throttle(bytes.len()).await;
        Ok(Some(bytes))
    }

    /// Tries to continue the download on a new connection. Returns the original `fault` if that
    /// fails.
    async fn resume(&mut self, fault: FetchError) -> Result<()> {
        while self.resume_attempts < MAX_RESUME_ATTEMPTS {
            match self
                .fetcher
                .request_rest(&self.url, &self.resume_point, self.is_hash_checked)
                .await
            {
                Ok(Some(rest)) if rest.resume_point.offset == self.resume_point.offset => {
                    self.response = rest.response;
                    self.waited = Duration::ZERO;
                    self.resume_point.size = self.resume_point.size.or(rest.resume_point.size);
                    self.resume_attempts += 1;
                    return Ok(());
                }
                Err(again) if again.is_transient() => self.resume_attempts += 1,
                _ => break,
            }
            sleep(pause_after(self.resume_attempts, Duration::MAX)).await;
        }
        Err(fault)
    }

    /// Reads the whole body and parses it as a .torrent file.
    pub async fn into_metainfo(self) -> Result<Metainfo> {
        let bytes = self.fetcher.read_whole(self.response, MAX_METAINFO).await?;
        Metainfo::parse(bytes).map_err(FetchError::Refused)
    }

    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes>> {
        stream::try_unfold(self, |mut download| async {
            Ok(download.next().await?.map(|bytes| (bytes, download)))
        })
    }

    /// Writes the rest of the download to `backing`, and returns the file's size.
    ///
    /// `on_progress` is called with the new offset whenever bytes arrive, and can abort the
    /// download by returning an error. `save` is called with a resume point after the bytes before
    /// that point have been synced to disk.
    pub async fn write_to<E: From<FetchError>, F: Future<Output = std::result::Result<(), E>>>(
        mut self,
        backing: Arc<dyn DownloadStorage>,
        mut on_progress: impl FnMut(u64) -> std::result::Result<(), E>,
        save: impl Fn(DownloadResumePoint) -> F,
    ) -> std::result::Result<u64, E> {
        let mut batch = Vec::new();
        let mut saved_at = Instant::now();
        loop {
            let next = self.next().await;
            if let Ok(Some(bytes)) = &next {
                batch.extend_from_slice(bytes);
                on_progress(self.resume_point.offset)?;
            }
            let is_over = !matches!(next, Ok(Some(_)));
            let is_due = is_over || saved_at.elapsed() >= SAVE_INTERVAL;
            if is_due || batch.len() >= WRITE_BATCH_SIZE {
                let start = self.resume_point.offset - batch.len() as u64;
                let batch = std::mem::take(&mut batch);
                run_blocking(&backing, move |backing| backing.write(start, &batch)).await?;
            }
            if is_due {
                run_blocking(&backing, |backing| backing.sync()).await?;
                // Save an offset one byte early. If the file is complete, a range request that
                // starts at its very end would be rejected.
                let offset = self.resume_point.offset.saturating_sub(1);
                save(DownloadResumePoint { offset, ..self.resume_point.clone() }).await?;
                saved_at = Instant::now();
            }
            if is_over {
                return Ok(next.map(|_| self.resume_point.offset)?);
            }
        }
    }
}

impl Fetcher {
    /// Requests the bytes `start..end` of a file once, without retrying. Fails if the response
    /// starts at another offset.
    pub(super) async fn range(&self, url: &Url, start: u64, end: u64) -> Result<HttpDownload> {
        let range = format!("bytes={start}-{}", end - 1).parse().map(|it| (header::RANGE, it));
        let response = self.send(Method::GET, url, range.into_iter().collect()).await?;
        let download = self.new_download(url, require_success(response)?);
        let no_ranges = || FetchError::Refused(format!("{} does not send ranges", host(url)));
        if download.head.start == Some(start) { Ok(download) } else { Err(no_ranges()) }
    }
}
