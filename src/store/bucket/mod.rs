//! Content in an S3 bucket, under the names and in the forms that it has on disk. An upload is still
//! staged on the local disk, since its name is not known until it has been hashed.

mod keeping;
mod moving;
mod uploads;

use std::{
    fs::File,
    io,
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
pub use keeping::Claimed;
use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey as Key},
    path::Path,
    prefix::PrefixStore,
};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

use super::{
    Sealing, Vault,
    shelves::{PieceAt, name_of},
    stored_file::{SUFFIX, is_missing},
    vault::SALT,
};
use crate::{
    catalog::Claim,
    config::S3Url,
    content::{Object, Pieces, in_memory, printable},
};

/// Says whose the objects are.
pub const MARK: &str = "STORE";
/// A larger object is sent in parts of this size, of which S3 takes 10,000.
const PART: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
/// Objects or parts on their way: of one upload, and of all together.
const PUTS_PER_UPLOAD: usize = 8;
const PUTS_AT_ONCE: usize = 16;
const REQUEST_TIMEOUT: &str = "20s";
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(2),
        base: 2.0,
    },
    max_retries: 4,
    retry_timeout: Duration::from_secs(25),
};
const NO_SUCH_KEY: &str = "NoSuchKey";
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// Why a request has failed, in words that anyone may see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Away(pub String);

pub struct Bucket {
    s3: Box<dyn ObjectStore>,
    puts: Semaphore,
    /// Whether the last request has failed.
    is_away: AtomicBool,
    /// Of uploads that have failed, for the next sweep to end.
    abandoned: Arc<Mutex<Vec<Claim>>>,
}

impl Bucket {
    /// Nothing is sent yet.
    pub fn new(url: &S3Url) -> io::Result<Self> {
        let timeout = Key::Client(ClientConfigKey::Timeout);
        let mut builder = AmazonS3Builder::new().with_config(timeout, REQUEST_TIMEOUT);
        // As `from_env`, but an empty variable counts as not set, and stray spaces do no harm.
        for (name, value) in std::env::vars_os() {
            let (name, value) = (name.to_string_lossy().to_lowercase(), value.to_string_lossy());
            if let Some(key) =
                name.parse().ok().filter(|_| name.starts_with("aws_") && !value.trim().is_empty())
            {
                builder = builder.with_config(key, value.trim());
            }
        }
        if let Some(endpoint) =
            [Key::S3Endpoint, Key::Endpoint].iter().find_map(|key| builder.get_config_value(key))
        {
            let is_plain = match url::Url::parse(&endpoint).as_ref().map(url::Url::scheme) {
                Ok("http") => true,
                Ok("https") => false,
                _ => {
                    return Err(io::Error::other(
                        "AWS_ENDPOINT_URL must start with https:// or http://",
                    ));
                }
            };
            let no_certificates = Key::Client(ClientConfigKey::NoSystemCertificates);
            let only_there = is_plain && builder.get_config_value(&Key::AccessKeyId).is_some();
            builder = builder
                .with_allow_http(is_plain)
                .with_config(no_certificates, only_there.to_string());
        }
        let s3 = builder
            .with_bucket_name(&url.bucket)
            .with_retry(RETRY)
            .build()
            .map_err(io::Error::other)?;
        Ok(Self {
            s3: Box::new(PrefixStore::new(s3, url.prefix.as_str())),
            puts: Semaphore::new(PUTS_AT_ONCE),
            is_away: AtomicBool::default(),
            abandoned: Arc::default(),
        })
    }

    /// An object that is missing or short fails as a file would, and all else with [`Away`].
    async fn ask<T>(
        &self,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> io::Result<T> {
        let outcome = request.await.map_err(|error| {
            let words = their_words(&error);
            match words.as_str() {
                // A proxy may answer a plain 404 while its server is down.
                _ if words.ends_with(NO_SUCH_KEY) => io::ErrorKind::NotFound.into(),
                _ if words.starts_with("416") => io::ErrorKind::UnexpectedEof.into(),
                _ => io::Error::other(Away(words)),
            }
        });
        self.is_away.store(
            outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Other),
            Relaxed,
        );
        outcome
    }

    pub async fn read_mark(&self) -> io::Result<Option<String>> {
        match self.ask(async { self.s3.get(&MARK.into()).await?.bytes().await }).await {
            Err(error) if is_missing(&error) => Ok(None),
            read => Ok(Some(String::from_utf8_lossy(&read?).into_owned())),
        }
    }

    pub async fn write_mark(&self, text: String) -> io::Result<()> {
        self.ask(self.s3.put(&MARK.into(), text.into())).await.map(drop)
    }

    pub(super) async fn probe(&self) -> io::Result<()> {
        let fault = match timeout(PROBE_TIMEOUT, self.read_mark()).await {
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
        let get = |range: Range<u64>| self.ask(self.s3.get_range(&key, range));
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
        // The reply to a HEAD would not say what is missing.
        match self.ask(self.s3.get_range(&key_of(object, vault), 0..1)).await {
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
            return self.ask(self.s3.put(&key, bytes.into())).await.map(drop);
        }
        let mut upload = self.ask(self.s3.put_multipart(&key)).await?;
        let parts = Pieces::new(size, PART.max(size.div_ceil(MAX_PARTS)));
        let loaded = stream::iter(0..parts.count()).then(|index| load(parts.span(index)));
        let sending = loaded.map_ok(|(turn, bytes)| {
            let part = self.ask(upload.put_part(bytes.into()));
            async move { part.await.map(|()| drop(turn)) }
        });
        let sent = sending.try_buffer_unordered(PUTS_PER_UPLOAD).try_collect::<()>().boxed().await;
        if sent.is_err() {
            let _ = timeout(PROBE_TIMEOUT, upload.abort()).await;
        }
        sent?;
        self.ask(upload.complete()).await.map(drop)
    }

    async fn remove(&self, keys: Vec<Path>) -> io::Result<()> {
        let is_gone = |outcome: object_store::Result<Path>| match outcome {
            Err(error) if their_words(&error).contains(NO_SUCH_KEY) => Ok(()),
            outcome => outcome.map(drop),
        };
        self.ask(
            self.s3.delete_stream(stream::iter(keys).map(Ok).boxed()).map(is_gone).try_collect(),
        )
        .await
    }

    /// An encrypted object if new ones are plain, and the other way round.
    pub(super) async fn any_in_other_form(&self, sealing: &Sealing) -> io::Result<Option<String>> {
        let mut listed = self.s3.list(None);
        while let Some(object) = self.ask(listed.try_next()).await? {
            let key = object.location;
            if key.parts().count() == 3 && (key.extension() == Some(SUFFIX)) != sealing.is_on {
                return Ok(Some(key.to_string()));
            }
        }
        Ok(None)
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

/// The innermost cause. Of a reply, only its status and code: the rest may name objects and keys.
fn their_words(error: &object_store::Error) -> String {
    let causes =
        std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    let words = causes.last().map(ToString::to_string).unwrap_or_default();
    let between = |start, end| Some(words.split_once(start)?.1.split_once(end)?.0);
    let parts = [between("status code: ", ":"), between("<Code>", "</Code>")];
    let short = parts.into_iter().flatten().collect::<Vec<_>>().join(", ");
    printable(&if short.is_empty() { words } else { short }).chars().take(200).collect()
}
