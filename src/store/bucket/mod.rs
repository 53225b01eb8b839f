//! Content in an S3 bucket, under the names and in the forms that it has on disk. An upload is still
//! staged on the local disk, since its name is not known until it has been hashed.

mod client;
mod failure;
mod keeping;
mod moving;
mod removing;
mod uploads;

use std::{
    fs::File,
    io::{self, Write},
    ops::Range,
    os::unix::fs::FileExt,
    path::Path as LocalPath,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
pub use failure::Away;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
pub use keeping::Claimed;
use object_store::{
    ObjectStore, ObjectStoreExt, aws::AmazonS3, multipart::MultipartStore, path::Path,
    prefix::PrefixStore,
};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

use self::failure::Failure;
use super::{
    Sealing, Vault,
    shelves::{PieceAt, name_of},
    stored_file::{SUFFIX, is_missing},
    vault::SALT,
};
use crate::{
    backoff::Backoff,
    catalog::Claim,
    config::S3Url,
    content::{Object, Pieces, in_memory},
};

/// Says whose the objects are.
pub const MARK: &str = "STORE";
/// A larger object is sent in parts of this size, of which S3 takes 10,000.
const PART: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
/// Objects or parts on their way: of one upload, and of all together.
const PUTS_PER_UPLOAD: usize = 8;
const PUTS_AT_ONCE: usize = 16;
const BACKOFF: Backoff =
    Backoff::doubling(Duration::from_millis(100), Duration::from_secs(3)).with_jitter();
/// While the bucket is known to be away, clients are told so after this long.
const RETRY_WHILE_AWAY: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Bucket {
    s3: PrefixStore<AmazonS3>,
    s3_without_bulk_delete: PrefixStore<AmazonS3>,
    lacks_bulk_delete: AtomicBool,
    puts: Semaphore,
    /// Whether the last request has failed after all of its retries, or none has been made yet.
    is_away: AtomicBool,
    /// Of uploads that have failed, for the next sweep to end.
    abandoned: Arc<Mutex<Vec<Claim>>>,
}

impl Bucket {
    /// Nothing is sent yet.
    pub fn new(url: &S3Url) -> io::Result<Self> {
        let builder = client::builder(url)?;
        let s3 = builder.clone().build().map_err(io::Error::other)?;
        let builder =
            builder.with_credentials(Arc::clone(s3.credentials())).with_disable_bulk_delete(true);
        Ok(Self {
            s3: PrefixStore::new(s3, url.prefix.as_str()),
            s3_without_bulk_delete: PrefixStore::new(
                builder.build().map_err(io::Error::other)?,
                url.prefix.as_str(),
            ),
            lacks_bulk_delete: AtomicBool::default(),
            puts: Semaphore::new(PUTS_AT_ONCE),
            is_away: true.into(),
            abandoned: Arc::default(),
        })
    }

    /// Makes a request, and again for as long as its failure is worth retrying.
    async fn ask<T, F>(&self, request: impl Fn() -> F) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.ask_for(Duration::MAX, request).await
    }

    /// The same, with retries for no longer than `longest`.
    async fn ask_for<T, F>(&self, longest: Duration, request: impl Fn() -> F) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let longest =
            if self.is_away.load(Relaxed) { longest.min(RETRY_WHILE_AWAY) } else { longest };
        let mut retries = BACKOFF.retries(longest);
        loop {
            let outcome = request().await.map_err(|error| Failure::of(&error));
            match outcome.as_ref().err().and_then(Failure::retry_for) {
                Some(limit) if retries.limit_to(limit.min(longest)).wait().await => continue,
                // A probe, which does not retry, must not cut short the retries of others.
                Some(_) if longest.is_zero() => {}
                is_transient => self.is_away.store(is_transient.is_some(), Relaxed),
            }
            return Ok(outcome?);
        }
    }

    pub async fn read_mark(&self) -> io::Result<Option<String>> {
        self.read_mark_for(Duration::MAX).await
    }

    async fn read_mark_for(&self, retry_for: Duration) -> io::Result<Option<String>> {
        match self
            .ask_for(retry_for, || async { self.s3.get(&MARK.into()).await?.bytes().await })
            .await
        {
            Err(error) if is_missing(&error) => Ok(None),
            read => Ok(Some(String::from_utf8_lossy(&read?).into_owned())),
        }
    }

    pub async fn write_mark(&self, text: String) -> io::Result<()> {
        let key = MARK.into();
        self.ask(|| self.s3.put(&key, text.clone().into())).await.map(drop)
    }

    pub(super) async fn probe(&self) -> io::Result<()> {
        let fault = match timeout(PROBE_TIMEOUT, self.read_mark_for(Duration::ZERO)).await {
            Ok(Ok(None)) => format!("its {MARK} object is missing"),
            Ok(read) => return read.map(drop),
            Err(_) => format!("no answer within {PROBE_TIMEOUT:?}"),
        };
        Err(io::Error::other(Away(fault)))
    }

    /// A verified piece, from the first form that is there.
    pub(super) async fn read_piece(&self, sealing: &Sealing, piece: PieceAt) -> io::Result<Bytes> {
        for vault in sealing.forms() {
            match self.read_form(&piece, vault).await {
                Err(error) if is_missing(&error) => {}
                read => return read,
            }
        }
        Err(io::ErrorKind::NotFound.into())
    }

    async fn read_form(&self, piece: &PieceAt, vault: Option<&Vault>) -> io::Result<Bytes> {
        let key = key_of(&piece.object, vault);
        let key = &key;
        let get = |range: Range<u64>| self.ask(move || self.s3.get_range(key, range.clone()));
        let (start, end, salted) = (piece.offset, piece.offset + piece.length as u64, SALT as u64);
        let (keystream, stored) = match vault {
            None => (None, get(start..end).await?),
            Some(vault) => {
                let (salt, stored) = if start == 0 {
                    let mut both = get(0..salted + end).await?;
                    (both.split_to(SALT.min(both.len())), both)
                } else {
                    tokio::try_join!(get(0..salted), get(salted + start..salted + end))?
                };
                let salt = salt.first_chunk().ok_or(io::ErrorKind::UnexpectedEof)?;
                (Some(vault.keystream(salt)), stored)
            }
        };
        // A copy, since what came may be a slice of a larger buffer that the cache would keep alive.
        let (piece, mut bytes) = (*piece, stored.to_vec());
        let checking = spawn_blocking(move || {
            keystream.inspect(|keystream| keystream.apply(start, &mut bytes));
            piece.check(&bytes).map(|()| bytes.into())
        });
        checking.await?
    }

    pub(super) async fn has(&self, object: &Object, vault: Option<&Vault>) -> io::Result<bool> {
        self.has_key(&key_of(object, vault), Duration::MAX).await
    }

    async fn has_key(&self, key: &Path, retry_for: Duration) -> io::Result<bool> {
        // The reply to a HEAD would not say what is missing.
        match self.ask_for(retry_for, || self.s3.get_range(key, 0..1)).await {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(true),
            Err(error) if is_missing(&error) => Ok(false),
            found => found.map(|_| true),
        }
    }

    /// Sends a file that is in the form of `vault`. An object that is there already is replaced.
    async fn put(
        &self,
        object: &Object,
        vault: Option<&Vault>,
        path: &LocalPath,
    ) -> io::Result<()> {
        let (key, file) =
            (key_of(object, vault), Arc::new(tokio::fs::File::open(path).await?.into_std().await));
        let size = file.metadata()?.len();
        let load = async |range| {
            let turn = self.puts.acquire().await;
            read(Arc::clone(&file), range).await.map(|bytes| (turn, bytes))
        };
        if size <= PART {
            let (_turn, bytes) = load(0..size).await?;
            return self.ask(|| self.s3.put(&key, bytes.clone().into())).await.map(drop);
        }
        let key = &key;
        let id = &self.ask(|| self.s3.create_multipart(key)).await?;
        let parts = Pieces::new(size, PART.max(size.div_ceil(MAX_PARTS)));
        let load = &load;
        let send = |index| async move {
            let (_turn, bytes) = load(parts.span(index)).await?;
            self.ask(|| self.s3.put_part(key, id, index, bytes.clone().into())).await
        };
        let sent = stream::iter(0..parts.count())
            .map(send)
            .buffered(PUTS_PER_UPLOAD)
            .try_collect::<Vec<_>>()
            .boxed()
            .await;
        if sent.is_err() {
            let _ = timeout(PROBE_TIMEOUT, self.s3.abort_multipart(key, id)).await;
        }
        let sent = sent?;
        self.ask(|| self.s3.complete_multipart(key, id, sent.clone())).await.map(drop)
    }

    /// Writes an object into an empty file, as it is stored.
    pub(super) async fn download(
        &self,
        object: &Object,
        vault: Option<&Vault>,
        size: u64,
        mut to: &File,
    ) -> io::Result<()> {
        let key = key_of(object, vault);
        if size == 0 && !self.has(object, vault).await? {
            return Err(io::ErrorKind::NotFound.into());
        }
        let parts = Pieces::new(size, PART);
        for index in 0..parts.count() {
            to.write_all(&self.ask(|| self.s3.get_range(&key, parts.span(index))).await?)?;
        }
        Ok(())
    }

    /// Hands over the name of each object, below the prefix.
    pub(super) async fn list(&self, mut take: impl FnMut(&str)) -> io::Result<()> {
        let mut listed = self.s3.list(None);
        let mut last = None;
        let mut retries = BACKOFF.retries(Duration::ZERO);
        loop {
            match listed.try_next().await.map_err(|error| Failure::of(&error)) {
                Ok(None) => return Ok(()),
                Ok(Some(object)) => {
                    take(last.insert(object.location).as_ref());
                    retries.reset();
                }
                Err(failure)
                    if retries.limit_to(failure.retry_for().unwrap_or_default()).wait().await =>
                {
                    listed = last.as_ref().map_or_else(
                        || self.s3.list(None),
                        |last| self.s3.list_with_offset(None, last),
                    );
                }
                Err(failure) => return Err(failure.into()),
            }
        }
    }

    /// An encrypted object if new ones are plain, and the other way round.
    pub(super) async fn any_in_other_form(&self, sealing: &Sealing) -> io::Result<Option<String>> {
        let mut found = None;
        let look_at = |name: &str| {
            if name.split('/').count() == 3 && name.ends_with(SUFFIX) != sealing.is_on {
                found = Some(name.to_owned());
            }
        };
        self.list(look_at).await.map(|()| found)
    }
}

fn key_of(object: &Object, vault: Option<&Vault>) -> Path {
    name_of(object, vault).into()
}

async fn read(file: Arc<File>, range: Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; in_memory(range.end - range.start)];
    spawn_blocking(move || file.read_exact_at(&mut bytes, range.start).map(|()| bytes.into()))
        .await?
}
