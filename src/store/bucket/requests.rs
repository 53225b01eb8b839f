//! The requests that the store makes to an S3 bucket. Transient failures are retried with back-off.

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
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::{
    ObjectStore, ObjectStoreExt, aws::AmazonS3, multipart::MultipartStore, path::Path,
    prefix::PrefixStore,
};
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

use super::{client, failure::S3Failure};
use crate::{
    backoff::Backoff,
    config::S3Url,
    content::{ObjectId, PieceGeometry, to_usize},
    store::{
        data_key::{DataKey, SALT_LENGTH},
        error::BucketError,
        object_dir::{StoreEncryption, object_path},
        piece_location::PieceLocation,
        stored_file::{ENCRYPTED_EXTENSION, is_missing},
    },
};

/// The name of the object or file that says which store the objects beside it belong to.
pub const STORE_MARKER: &str = "STORE";
/// An object above this size is sent as a multipart upload, in parts of at least this size.
const PART_SIZE: u64 = 8 << 20;
/// S3 accepts at most this many parts for one object.
const MAX_PARTS: u64 = 10_000;
/// How many objects or parts one upload sends at the same time.
pub(super) const PUTS_PER_UPLOAD: usize = 8;
/// How many objects or parts all uploads together send at the same time.
const MAX_CONCURRENT_PUTS: usize = 16;
pub(super) const BACKOFF: Backoff =
    Backoff::doubling(Duration::from_millis(100), Duration::from_secs(3)).with_jitter();
/// How long a request is retried while the bucket is known to be unavailable. This is short, so
/// that clients get their error quickly.
const UNAVAILABLE_RETRY_TIMEOUT: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// A client for the S3 bucket and prefix that hold the store's objects. Clones share all state.
#[derive(Clone)]
pub struct Bucket {
    pub(super) s3: Arc<PrefixStore<AmazonS3>>,
    pub(super) s3_without_bulk_delete: Arc<PrefixStore<AmazonS3>>,
    pub(super) lacks_bulk_delete: Arc<AtomicBool>,
    puts: Arc<Semaphore>,
    /// Whether the last request failed after all of its retries. Also true before the first
    /// request.
    pub(super) is_unavailable: Arc<AtomicBool>,
}

impl Bucket {
    /// Configures the client. Sends no request.
    pub fn new(url: &S3Url) -> io::Result<Self> {
        let builder = client::builder(url)?;
        let s3 = builder.clone().build().map_err(io::Error::other)?;
        let builder =
            builder.with_credentials(Arc::clone(s3.credentials())).with_disable_bulk_delete(true);
        let s3_without_bulk_delete = builder.build().map_err(io::Error::other)?;
        Ok(Self {
            s3: Arc::new(PrefixStore::new(s3, url.prefix.as_str())),
            s3_without_bulk_delete: Arc::new(PrefixStore::new(
                s3_without_bulk_delete,
                url.prefix.as_str(),
            )),
            lacks_bulk_delete: Arc::default(),
            puts: Arc::new(Semaphore::new(MAX_CONCURRENT_PUTS)),
            is_unavailable: Arc::new(true.into()),
        })
    }

    /// Sends a request, and retries it for as long as its kind of failure is worth retrying.
    async fn send<T, F>(&self, request: impl Fn() -> F) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.send_retrying_for(Duration::MAX, request).await
    }

    /// Like [`Self::send`], but stops retrying after `longest`.
    async fn send_retrying_for<T, F>(
        &self,
        longest: Duration,
        request: impl Fn() -> F,
    ) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let longest = if self.is_unavailable.load(Relaxed) {
            longest.min(UNAVAILABLE_RETRY_TIMEOUT)
        } else {
            longest
        };
        let mut retries = BACKOFF.retries(longest);
        loop {
            let outcome = request().await.map_err(|error| S3Failure::of(&error));
            match outcome.as_ref().err().and_then(S3Failure::retry_for) {
                Some(limit) if retries.set_time_limit(limit.min(longest)).wait().await => continue,
                // A failed probe has not been retried, so it does not mark the bucket as
                // unavailable. That would shorten the retries of other requests.
                Some(_) if longest.is_zero() => {}
                is_transient => self.is_unavailable.store(is_transient.is_some(), Relaxed),
            }
            return Ok(outcome?);
        }
    }

    /// The text of the [`STORE_MARKER`] object, or `None` if the bucket has no such object.
    pub async fn read_marker(&self) -> io::Result<Option<String>> {
        self.read_marker_retrying_for(Duration::MAX).await
    }

    async fn read_marker_retrying_for(&self, retry_for: Duration) -> io::Result<Option<String>> {
        match self
            .send_retrying_for(retry_for, || async {
                self.s3.get(&STORE_MARKER.into()).await?.bytes().await
            })
            .await
        {
            Err(error) if is_missing(&error) => Ok(None),
            read => Ok(Some(String::from_utf8_lossy(&read?).into_owned())),
        }
    }

    pub async fn write_marker(&self, text: String) -> io::Result<()> {
        let key = STORE_MARKER.into();
        self.send(|| self.s3.put(&key, text.clone().into())).await.map(drop)
    }

    /// Checks, without retrying, that the bucket answers and has its [`STORE_MARKER`] object.
    pub(super) async fn probe(&self) -> io::Result<()> {
        let fault =
            match timeout(PROBE_TIMEOUT, self.read_marker_retrying_for(Duration::ZERO)).await {
                Ok(Ok(None)) => format!("its {STORE_MARKER} object is missing"),
                Ok(read) => return read.map(drop),
                Err(_) => format!("no answer within {PROBE_TIMEOUT:?}"),
            };
        Err(io::Error::other(BucketError(fault)))
    }

    /// Reads and verifies a piece, from the encrypted object if there is a key and otherwise from
    /// the plain object.
    pub(super) async fn read_piece(
        &self,
        piece: &PieceLocation,
        data_key: Option<&DataKey>,
    ) -> io::Result<Bytes> {
        let key = key_of(&piece.object, data_key);
        let key = &key;
        let get = |range: Range<u64>| self.send(move || self.s3.get_range(key, range.clone()));
        let start = piece.offset;
        let end = piece.offset + piece.length as u64;
        let salt_length = SALT_LENGTH as u64;
        let (keystream, stored) = match data_key {
            None => (None, get(start..end).await?),
            Some(data_key) => {
                let (salt, stored) = if start == 0 {
                    let mut both = get(0..salt_length + end).await?;
                    (both.split_to(SALT_LENGTH.min(both.len())), both)
                } else {
                    tokio::try_join!(
                        get(0..salt_length),
                        get(salt_length + start..salt_length + end)
                    )?
                };
                let salt = salt.first_chunk().ok_or(io::ErrorKind::UnexpectedEof)?;
                (Some(data_key.keystream(salt)), stored)
            }
        };
        // Copy the bytes, because the reply may be a slice of a larger buffer, which the piece
        // cache would keep alive.
        let piece = *piece;
        let mut bytes = stored.to_vec();
        let checking = spawn_blocking(move || {
            keystream.inspect(|keystream| keystream.apply(start, &mut bytes));
            piece.verify(&bytes).map(|()| bytes.into())
        });
        checking.await?
    }

    pub(super) async fn has(
        &self,
        object: &ObjectId,
        data_key: Option<&DataKey>,
    ) -> io::Result<bool> {
        self.has_key(&key_of(object, data_key), Duration::MAX).await
    }

    pub(super) async fn has_key(&self, key: &Path, retry_for: Duration) -> io::Result<bool> {
        // Use a GET, because the reply to a HEAD has no error code that tells a missing object from
        // any other 404.
        match self.send_retrying_for(retry_for, || self.s3.get_range(key, 0..1)).await {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(true),
            Err(error) if is_missing(&error) => Ok(false),
            found => found.map(|_| true),
        }
    }

    /// Uploads a file as an object, replacing any existing object. The file must be encrypted with
    /// the given key, or be plain if there is no key.
    pub(super) async fn put(
        &self,
        object: &ObjectId,
        data_key: Option<&DataKey>,
        path: &LocalPath,
    ) -> io::Result<()> {
        let key = key_of(object, data_key);
        let file = Arc::new(tokio::fs::File::open(path).await?.into_std().await);
        let size = file.metadata()?.len();
        let load = async |range| {
            let slot = self.puts.acquire().await;
            read(Arc::clone(&file), range).await.map(|bytes| (slot, bytes))
        };
        if size <= PART_SIZE {
            let (_slot, bytes) = load(0..size).await?;
            return self.send(|| self.s3.put(&key, bytes.clone().into())).await.map(drop);
        }
        let key = &key;
        let id = &self.send(|| self.s3.create_multipart(key)).await?;
        let parts = PieceGeometry::new(size, PART_SIZE.max(size.div_ceil(MAX_PARTS)));
        let load = &load;
        let send_part = |index| async move {
            let (_slot, bytes) = load(parts.span(index)).await?;
            self.send(|| self.s3.put_part(key, id, index, bytes.clone().into())).await
        };
        let sent = stream::iter(0..parts.count())
            .map(send_part)
            .buffered(PUTS_PER_UPLOAD)
            .try_collect::<Vec<_>>()
            .boxed()
            .await;
        if sent.is_err() {
            let _ = timeout(PROBE_TIMEOUT, self.s3.abort_multipart(key, id)).await;
        }
        let sent = sent?;
        self.send(|| self.s3.complete_multipart(key, id, sent.clone())).await.map(drop)
    }

    /// Downloads an object of `size` bytes into an empty file, without decrypting it.
    pub async fn download(
        &self,
        object: &ObjectId,
        data_key: Option<&DataKey>,
        size: u64,
        mut to: &File,
    ) -> io::Result<()> {
        let key = key_of(object, data_key);
        if size == 0 && !self.has(object, data_key).await? {
            return Err(io::ErrorKind::NotFound.into());
        }
        let parts = PieceGeometry::new(size, PART_SIZE);
        for index in 0..parts.count() {
            to.write_all(&self.send(|| self.s3.get_range(&key, parts.span(index))).await?)?;
        }
        Ok(())
    }

    /// Calls `take` with the name of each object, relative to the prefix. After a transient
    /// failure, the listing resumes from the last name.
    pub(super) async fn list(&self, mut take: impl FnMut(&str)) -> io::Result<()> {
        let mut listed = self.s3.list(None);
        let mut last = None;
        let mut retries = BACKOFF.retries(Duration::ZERO);
        loop {
            match listed.try_next().await.map_err(|error| S3Failure::of(&error)) {
                Ok(None) => return Ok(()),
                Ok(Some(object)) => {
                    take(last.insert(object.location).as_ref());
                    retries.reset();
                }
                Err(failure)
                    if retries
                        .set_time_limit(failure.retry_for().unwrap_or_default())
                        .wait()
                        .await =>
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

    /// The name of some object that is plain although encryption is on, or the reverse.
    pub(super) async fn any_unconverted(
        &self,
        encryption: &StoreEncryption,
    ) -> io::Result<Option<String>> {
        let mut found = None;
        let look_at = |name: &str| {
            if name.split('/').count() == 3
                && name.ends_with(ENCRYPTED_EXTENSION) != encryption.encrypts_new_files
            {
                found = Some(name.to_owned());
            }
        };
        self.list(look_at).await.map(|()| found)
    }
}

pub(super) fn key_of(object: &ObjectId, data_key: Option<&DataKey>) -> Path {
    object_path(object, data_key).into()
}

async fn read(file: Arc<File>, range: Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; to_usize(range.end - range.start)];
    spawn_blocking(move || file.read_exact_at(&mut bytes, range.start).map(|()| bytes.into()))
        .await?
}
