//! A torrent's files as one ZIP, made as it is sent. Nothing is compressed, so its length is known
//! beforehand and it costs little more than the files' own downloads.

use std::{
    io::{self, Write},
    mem,
    sync::Arc,
};

use axum::{
    BoxError,
    body::Body,
    http::{HeaderValue, Method, header, request::Parts},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use parking_lot::Mutex;
use rawzip::{DataDescriptorOutput, ZipArchiveWriter, ZipEntryWriter, time::UtcDateTime};
use tokio::sync::mpsc;

use super::{
    Gateway, State,
    client_address::ClientAddress,
    download,
    error::{ApiError, Result},
    extract::Path,
    throttle, torrents,
};
use crate::{
    content::{Timestamp, in_memory},
    store,
    torrent::{Torrent, TorrentFile},
};

pub const AT_ONCE: usize = 64;
/// The most that is copied out of the cache at a time.
const SLICE: usize = 128 << 10;

type Outcome<T> = std::result::Result<T, BoxError>;

/// All of a folder's files, as a ZIP.
#[utoipa::path(get, path = "/f/{infohash}/zip", responses((status = OK, description = "The archive")))]
pub async fn download(
    gateway: State,
    Path(infohash): Path<String>,
    request: Parts,
) -> Result<Response> {
    let torrent = torrents::find(&gateway, &infohash).await?;
    let own = gateway.zippers.enter(ClientAddress::of(&request).ip, AT_ONCE / 4);
    let place =
        Arc::clone(&gateway.zipping).try_acquire_owned().ok().zip(own).ok_or_else(|| {
            ApiError::unavailable(
                "too many ZIPs are being sent; try again soon, or use the torrent",
            )
        })?;
    let measured = Arc::clone(&torrent);
    let length = tokio::task::spawn_blocking(move || length(&measured)).await;
    let length = length.unwrap_or_else(|panic| Err(panic.into()));
    let length = length.map_err(|error| store::Error::from(io::Error::other(error)))?;
    let headers = [
        (header::CONTENT_TYPE, HeaderValue::from_static("application/zip")),
        (
            header::CONTENT_DISPOSITION,
            download::attachment(&format!("{}.zip", torrent.summary.name)),
        ),
        (header::CONTENT_LENGTH, length.into()),
    ];
    let (sender, mut receiver) = mpsc::channel(1);
    if request.method != Method::HEAD {
        let gateway = gateway.clone();
        tokio::spawn(async move {
            if let Err(error) = send(&gateway, &torrent, &sender).await {
                let _ = sender.send(Err(error)).await;
            }
            drop(place);
        });
    }
    let body = Body::from_stream(stream::poll_fn(move |context| receiver.poll_recv(context)));
    Ok((headers, throttle::paced(&gateway, &request, body)).into_response())
}

/// Paths are the torrent's, which every system can create.
fn start<'a, W: Write>(
    archive: &'a mut ZipArchiveWriter<W>,
    torrent: &Torrent,
    file: &TorrentFile,
    modified: Timestamp,
) -> Outcome<ZipEntryWriter<'a, W>> {
    let path = format!("{}/{}", torrent.summary.name, file.path);
    let entry = archive.new_file(path.trim_end_matches('/')).unix_permissions(0o644);
    Ok(entry.last_modified(UtcDateTime::from_unix(modified.0.try_into()?)).start()?.0)
}

/// Writes the same archive with zeros for the files, to nowhere.
fn length(torrent: &Torrent) -> Outcome<u64> {
    let (mut counted, zeros) = (Counted(0), vec![0; 4 << 20]);
    let mut archive = ZipArchiveWriter::new(&mut counted);
    for file in torrent.files() {
        let mut entry = start(&mut archive, torrent, file, Timestamp::now())?;
        for done in (0..file.size).step_by(zeros.len()) {
            entry.write_all(&zeros[..zeros.len().min(in_memory(file.size - done))])?;
        }
        entry.finish(DataDescriptorOutput::new(0, file.size))?;
    }
    archive.finish()?;
    Ok(counted.0)
}

async fn send(
    gateway: &Gateway,
    torrent: &Torrent,
    to: &mpsc::Sender<Outcome<Vec<u8>>>,
) -> Outcome<()> {
    let (store, pending) = (&gateway.library.store, Mutex::default());
    let flush = || to.send(Ok(mem::take(&mut *pending.lock())));
    let mut archive = ZipArchiveWriter::new(Pending(&pending));
    for file in torrent.files() {
        let content = store.content(file.content).await?.ok_or(store::Error::Gone)?;
        let mut entry = start(&mut archive, torrent, file, content.created_at)?;
        let (mut crc, mut done) = (crc32fast::Hasher::new(), 0);
        while done < file.size {
            // No piece is held while the client is waited for.
            let bytes = store.read_on(&content, &(done..file.size)).await?;
            let slice = &bytes[..bytes.len().min(SLICE)];
            crc.update(slice);
            entry.write_all(slice)?;
            gateway.traffic.http_bytes.add(slice.len());
            done += slice.len() as u64;
            drop(bytes);
            flush().await?;
        }
        entry.finish(DataDescriptorOutput::new(crc.finalize(), file.size))?;
    }
    archive.finish()?;
    Ok(flush().await?)
}

struct Counted(u64);

impl Write for Counted {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What the archive has written and we have not sent.
struct Pending<'a>(&'a Mutex<Vec<u8>>);

impl Write for Pending<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
