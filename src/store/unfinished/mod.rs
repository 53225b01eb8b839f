//! Uploads that arrive over many requests. Their bytes are written once, and hashed as they come.
//!
//! An upload's row says how many bytes are synced, and their checksum; a crash loses only what came
//! after. A folder may outlive its row, and is then swept.

mod files;
mod turns;

use std::{
    io,
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, future, stream};
use tokio::{sync::watch, task::spawn_blocking};
pub use turns::{Turn, Turns};

use self::files::Files;
use super::{
    Error, Result, Staged, Store,
    hashers::Hashers,
    read::is_damage,
    stage::{BATCH, HEAD, batches},
};
use crate::{
    catalog::{Progress, Upload},
    content::{Layout, PieceHasher, UploadId},
};

/// Progress is saved after this many bytes, or this long.
const SAVE_AFTER: (u64, Duration) = (16 << 20, Duration::from_secs(1));

impl Hashers {
    fn progress(&self, received: u64) -> Progress {
        Progress { received, checksum: self.pieces.checksum() }
    }
}

/// Writes at the end of an upload, and now and then offers its progress to be saved.
struct Appender {
    files: Files,
    received: u64,
    length: u64,
    offers: watch::Sender<Progress>,
    offered_at: Instant,
}

impl Appender {
    fn write(&mut self, batch: &[u8], pieces: &PieceHasher) -> io::Result<()> {
        self.files.write(self.received, batch)?;
        self.received += batch.len() as u64;
        let is_due = self.unoffered() >= SAVE_AFTER.0 || self.offered_at.elapsed() >= SAVE_AFTER.1;
        // The whole is never saved before the body has been seen to end there.
        if is_due && self.received < self.length { self.offer(pieces) } else { Ok(()) }
    }

    fn unoffered(&self) -> u64 {
        self.received - self.offers.borrow().received
    }

    /// Fails once saving has.
    fn offer(&mut self, pieces: &PieceHasher) -> io::Result<()> {
        self.offered_at = Instant::now();
        let progress = Progress { received: self.received, checksum: pieces.checksum() };
        self.offers.send(progress).map_err(io::Error::other)
    }
}

impl Store {
    /// How an upload of this length begins.
    pub fn plan_upload(&self, length: u64) -> (Layout, Progress) {
        (Layout::of(length, self.chunk_threshold.0), Hashers::default().progress(0))
    }

    /// Makes ready to go on where the upload's row says. That reads its bytes again if their hashes
    /// are not in memory. Returns false, and removes the bytes, if they are not as they were saved.
    pub async fn reopen_upload(&self, turn: &mut Turn, upload: &Upload) -> Result<bool> {
        let saved = upload.progress;
        let is_as_saved = |hashers: &Hashers| hashers.progress(saved.received) == saved;
        *turn.hashers = match turn.hashers.take().filter(is_as_saved) {
            Some(hashers) => Some(hashers),
            None => match renewed(self.files_of(upload), saved.received).await {
                Err(Error::Disk(error)) if is_damage(&error) => None,
                read => Some(read?).filter(is_as_saved),
            },
        };
        if turn.hashers.is_none() {
            let id = upload.id;
            self.on_disk(move |disk| files::remove(disk, id)).await?;
        }
        Ok(turn.hashers.is_some())
    }

    /// Adds a body to a reopened upload, and calls `save` with progress that is synced. What came
    /// before the body broke off is kept.
    pub async fn append_to_upload<F: Future<Output = Result<()>>>(
        &self,
        turn: &mut Turn,
        upload: &Upload,
        body: impl Stream<Item = io::Result<Bytes>>,
        save: impl Fn(Progress) -> F,
    ) -> Result<()> {
        let (files, start) = (self.files_of(upload), upload.progress.received);
        let hashers = turn.hashers.take().ok_or(Error::Gone)?;
        let Some(_place) = turn.ousted.run_until_cancelled(self.upload_slot()).await.transpose()?
        else {
            *turn.hashers = Some(hashers);
            return Ok(());
        };
        let mut broke_off = None;
        let body = body.take_until(turn.ousted.cancelled()).scan((), |(), frame| {
            future::ready(frame.map_err(|cause| broke_off = Some(cause)).ok().map(Ok))
        });

        let (offers, to_save) = watch::channel(upload.progress);
        let writing = async {
            let (files, length, offered_at) = (files.clone(), upload.length, Instant::now());
            let end = Appender { files, received: start, length, offers, offered_at };
            let batches = batches(body, None, length - start);
            let (hashers, mut end) = hashers.absorb(batches, end, Appender::write).await?;
            if end.unoffered() > 0 {
                end.offer(&hashers.pieces)?;
            }
            Ok::<_, Error>((hashers, end.received))
        };
        let saving = async {
            let (mut to_save, mut synced) = (to_save, start);
            while to_save.changed().await.is_ok() {
                let (progress, files) = (*to_save.borrow_and_update(), files.clone());
                let syncing = spawn_blocking(move || files.sync(synced..progress.received));
                syncing.await.map_err(io::Error::from)??;
                save(progress).await?;
                synced = progress.received;
            }
            Ok::<_, Error>(())
        };
        let (wrote, saved) = tokio::join!(writing, saving);
        let (hashers, received) = saved.and(wrote)?;
        *turn.hashers = Some(hashers);
        broke_off.map_or(Ok(()), |cause| Err(Error::Paused { received, cause }))
    }

    /// For a reopened upload that has all of its bytes.
    pub async fn stage_upload(&self, turn: &mut Turn, upload: &Upload) -> Result<Staged> {
        let hashers = turn.hashers.take().ok_or(Error::Gone)?;
        let (files, length) = (self.files_of(upload), upload.length);
        let linking = self
            .on_disk(move |_| Ok((files.read(0..length.min(HEAD as u64))?, files.link(length)?)));
        let (head, files) = linking.await?;
        Ok(Staged::new(hashers, length, upload.layout, head, files))
    }

    /// Gives an upload's files the form that new files get. No gateway may be running.
    pub async fn convert_upload(&self, upload: &Upload) -> Result<()> {
        if let Some(bucket) = &self.bucket {
            return self.convert_upload_in(bucket, upload).await;
        }
        let (files, id, length) = (self.files_of(upload), upload.id, upload.progress.received);
        let converting = self.on_disk(move |disk| match files.renew(length) {
            Err(error) if is_damage(&error) => files::remove(disk, id),
            outcome => outcome,
        });
        Ok(converting.await?)
    }

    /// For an upload whose row is finished or gone. What stays is swept later.
    pub async fn remove_upload(&self, id: UploadId) {
        self.turns.forget(id);
        if let Err(error) = self.on_disk(move |disk| files::remove(disk, id)).await {
            tracing::warn!("cannot remove the bytes of an unfinished upload yet: {error}");
        }
    }

    /// A row is made before its folder, so a folder with no unfinished row is no one's.
    pub async fn sweep_uploads(&self) -> Result<()> {
        for id in self.on_disk(files::list).await? {
            if self.catalog.upload(id).await?.is_none_or(|upload| upload.content.is_some()) {
                let _turn = self.turns.take(id).await;
                self.remove_upload(id).await;
            }
        }
        Ok(())
    }

    pub(super) fn read_upload(
        &self,
        upload: &Upload,
        range: Range<u64>,
    ) -> impl Stream<Item = io::Result<Bytes>> + use<> {
        stream_of(self.files_of(upload), range)
    }

    fn files_of(&self, upload: &Upload) -> Files {
        Files::new(&self.disk, upload.id, upload.layout)
    }
}

fn stream_of(files: Files, range: Range<u64>) -> impl Stream<Item = io::Result<Bytes>> {
    let end = range.end;
    stream::iter(range.step_by(BATCH)).then(move |start| {
        let (files, end) = (files.clone(), end.min(start + BATCH as u64));
        let reading = spawn_blocking(move || files.read(start..end));
        async { Ok(reading.await??.into()) }
    })
}

async fn renewed(files: Files, length: u64) -> Result<Hashers> {
    let renewing = spawn_blocking(move || files.renew(length).map(|()| files));
    let files = renewing.await.map_err(io::Error::from)??;
    let batches = stream_of(files, 0..length).map(|batch| Ok(batch?));
    Ok(Hashers::default().absorb(batches, (), |(), _, _| Ok(())).await?.0)
}
